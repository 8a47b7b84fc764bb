"""Tools for PyTensor graphs that know nothing of models: walk, evaluate, hash, compile."""
