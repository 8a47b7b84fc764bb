"""The paper's algorithm. ``method`` runs it, and the other modules here are its steps.

``stage1`` samples each group's ``likelihood`` into ``pools``, and ``stage2`` samples the whole
posterior from those. ``marginal`` makes the first estimate, and ``expansion`` lets shared
parameters move without the rows.
"""
