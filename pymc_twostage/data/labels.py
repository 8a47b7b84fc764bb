"""Match a model's labels with the values that a dataset groups by, whatever their types.

A folder's name is only text, and each writer spells a time or a number in its own way. So text is
read as the type that it is compared with, and two texts match only if they are the same.
"""

import datetime
import re
import uuid
from collections import defaultdict
from collections.abc import Hashable, Mapping
from contextlib import suppress
from decimal import Decimal

import numpy as np
import pandas as pd

YEAR_FIRST = re.compile(r"\d{4}-\d\d|\d{8}$")  # 01/02/2024 could be either of two days
NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)", re.IGNORECASE)
TRUTH = {"true": True, "false": False, "1": True, "0": False}


def plain(value: Hashable) -> Hashable:
    """One form for values that mean the same, so that they are equal as keys of a dict."""
    if isinstance(value, datetime.date | np.datetime64):
        moment = pd.Timestamp(value)
        return moment.tz_convert("UTC") if moment.tzinfo else moment
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(value)
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, uuid.UUID):
        return str(value)
    if isinstance(value, bytes):
        return value.decode(errors="surrogateescape")
    if isinstance(value, Decimal):
        value = int(value) if value == value.to_integral_value() else float(value)
    if isinstance(value, float) and not value.is_integer() and float(np.float32(value)) == value:
        return float(str(np.float32(value)))  # 0.1 in single precision is the label 0.1
    return value


def read_as(text: str, example: Hashable) -> Hashable | None:
    """The value of the type of ``example`` that ``text`` spells, if it spells one."""
    with suppress(ValueError, OverflowError):
        match example:
            case bool():
                return TRUTH.get(text.lower())
            case int() | float() if NUMBER.fullmatch(text):
                return plain(Decimal(text))
            case pd.Timestamp() if YEAR_FIRST.match(text):
                return plain(pd.Timestamp(text))
            case pd.Period() if str(period := pd.Period(text, example.freq)) == text:
                return period
            case pd.Timedelta() if not NUMBER.fullmatch(text):  # a bare number has no unit
                return pd.Timedelta(text)
            case datetime.time():
                return datetime.time.fromisoformat(text)
    return None


def contradicts(text: str, value: Hashable) -> bool:
    """Whether a folder's name clearly says something other than a value in its file."""
    named = text if isinstance(value, str) else read_as(text, value)
    return named is not None and _kind(named) == _kind(value) and named != value


def _kind(value: Hashable) -> Hashable:
    if isinstance(value, pd.Timestamp):
        return pd.Timestamp, value.tzinfo is not None
    return (pd.Period, value.freqstr) if isinstance(value, pd.Period) else type(value)


class Labels:
    """Looks labels up among a column's distinct values, each of which has a code."""

    def __init__(self, column: str, codes: Mapping[Hashable, int]) -> None:
        self.column, self.codes = column, codes
        self._examples = {_kind(value): value for value in codes if not isinstance(value, str)}
        self._readings: dict[Hashable, dict[Hashable, list[str]]] = {}

    def find(self, label: Hashable) -> list[int]:
        """The codes of the values that stand for ``label``."""
        wanted = plain(label)
        if isinstance(wanted, str):
            readings = [read_as(wanted, example) for example in self._examples.values()]
            values = [wanted, *(value for value in readings if value is not None)]
        else:
            values = [wanted, str(label), *self._spellings(wanted)]
        for value in values:
            if isinstance(value, pd.Timestamp):
                self._require_same_clock(label, value)
        return sorted({self.codes[value] for value in values if value in self.codes})

    def _spellings(self, wanted: Hashable) -> list[str]:
        """The column's texts that read as ``wanted``."""
        kind = _kind(wanted)
        if kind not in self._readings:
            readings = defaultdict(list)
            for text in self.codes:
                if isinstance(text, str) and (value := read_as(text, wanted)) is not None:
                    readings[value].append(text)
            if isinstance(wanted, pd.Timestamp):
                for value in readings:
                    if _kind(value) != kind:
                        raise self._zone_error(wanted)
            self._readings[kind] = dict(readings)
        texts = self._readings[kind].get(wanted, [])
        if kind in (int, float) and len({text.removesuffix(".0") for text in texts}) > 1:
            raise ValueError(
                f"Column {self.column!r} has both {texts[0]!r} and {texts[1]!r}, and group "
                f"{wanted!r} could be either. Give the model's labels as text."
            )
        return texts

    def _require_same_clock(self, label: Hashable, moment: pd.Timestamp) -> None:
        if (pd.Timestamp, moment.tzinfo is None) in self._examples:
            raise self._zone_error(label)

    def _zone_error(self, label: Hashable) -> ValueError:
        return ValueError(
            f"Of group {label!r} and the times in column {self.column!r}, one has a time zone and "
            "the other has none. Use tz_localize to give the model's labels a zone, or to drop it."
        )
