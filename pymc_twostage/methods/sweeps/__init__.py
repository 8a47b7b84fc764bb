"""Exact sweeps over the rows, for crossed factors. docs/method.md has the mathematics.

``row_model`` reads a model: ``effects`` restates it, ``slices`` and ``factors`` prove which of its
variables are factors, and ``sweep_density`` joins a ``likelihood`` and a ``prior``. A ``chain``
measures the ``geometry``, and runs the compiled ``sweep``, which takes the ``common_move``, the
``scale_moves`` and the ``level_move`` in turn.
"""
