"""Parameters that all groups share: their anchor, the expansion around it, and its check."""
