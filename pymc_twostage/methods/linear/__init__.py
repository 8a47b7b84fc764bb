"""Linear mixed models with nested factors, whose groups are integrated out exactly.

``recognise`` finds the Normal ``terms`` of a model, their design matrices by ``probing``, and the
``hierarchy`` of its factors. ``sums`` reduces the rows to a small matrix for each group, and
``elimination`` integrates the groups out of those. That gives the ``marginal_density`` and the
``group_draws``, which ``integral`` joins and checks. docs/linear.md has the derivation.
"""
