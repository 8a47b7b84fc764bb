"""Where rows come from when they are not in the model: a callable, or Parquet."""
