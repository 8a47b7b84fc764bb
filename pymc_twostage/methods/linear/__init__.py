"""Linear mixed models with nested factors, whose groups are integrated out exactly.

``linear_model`` finds a model's Normal ``terms``, their design matrices by ``probing``, and the
``hierarchy`` of its factors. ``sums`` reduces the rows to a small matrix for each group, and
``elimination`` integrates the groups out of those. That gives the ``marginal_density`` and the
``group_draws``, which ``integral`` joins and checks. docs/method.md has the derivation.
"""
