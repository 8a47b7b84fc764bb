"""Judging a result: diagnostics, comparison with a full fit, and their pictures."""
