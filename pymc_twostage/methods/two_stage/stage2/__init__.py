"""Blueprint and pools to posterior. Nothing here evaluates the likelihood."""
