"""Which method fits a model: its ``facts``, the ``rules``, and the ``fit`` that follows them."""
