"""A property for graphs that several threads want at the same moment."""

from functools import cached_property
from typing import Any, TypeVar

from pymc_twostage.graphs.stable import rewriting

T = TypeVar("T")


class built_once(cached_property[T]):
    """A ``cached_property`` that one thread builds while the others wait for it."""

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        with rewriting():
            return super().__get__(instance, owner)
