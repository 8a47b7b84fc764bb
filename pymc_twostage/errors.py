"""What the package raises, and how its messages list things."""

from collections.abc import Iterable


class SplitError(ValueError):
    """The model cannot be split as asked. The message names the variable and a remedy."""


class TwoStageWarning(UserWarning):
    """The result needs attention before it is used."""


def listing(items: Iterable[object], limit: int = 5) -> str:
    """The first few items, quoted, and a count of the rest."""
    names = [repr(item) for item in items]
    rest = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + rest
