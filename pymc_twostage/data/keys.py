"""Which group each row of a Parquet file is in, by its key column or by its folder."""

import json
import re
import uuid
from collections.abc import Hashable
from functools import lru_cache

import numpy as np
import pandas as pd
import pyarrow as pa

from pymc_twostage.data.columns import decoded
from pymc_twostage.data.labels import plain
from pymc_twostage.graphs.walk import Array


class Keys:
    """Numbers the distinct values of the column ``by`` as it meets them."""

    def __init__(self, by: str) -> None:
        self.by = by
        self.codes: dict[Hashable, int] = {}

    def of_folder(self, text: str | None, schema: pa.Schema) -> int:
        """The code of the group that a folder ``by=text`` holds.

        pandas names a folder by the integer behind a duration, and records its unit in ``schema``.
        """
        dtype = self._pandas_dtype(schema)
        if text is not None and dtype is not None and re.fullmatch(r"-?\d+", text):
            return self._code(_from_integer(int(text), dtype))
        return self._code(text)

    def of_rows(self, column: pa.Array, schema: pa.Schema) -> tuple[dict[Hashable, int], Array]:
        """For a piece of the key column, the code of each distinct value, and that of each row."""
        if pa.types.is_nested(column.type):
            raise ValueError(f"Column {self.by!r} is {column.type}. Group by a plain column.")
        encoded = decoded(column).dictionary_encode(null_encoding="encode")
        values = encoded.dictionary.to_pylist()
        kind = encoded.dictionary.type
        dtype = self._pandas_dtype(schema)
        if encoded.dictionary.null_count:
            raise self._nulls()
        if dtype is not None and pa.types.is_integer(kind):
            values = [_from_integer(value, dtype) for value in values]
        elif kind == pa.binary(16):
            values = [uuid.UUID(bytes=value) for value in values]
        if kind not in (pa.string(), pa.large_string()):
            values = [plain(value) for value in values]
        codes = [self._code(value) for value in values]
        by_row = np.array(codes, dtype=np.int32)[encoded.indices.to_numpy()]
        return dict(zip(values, codes, strict=True)), by_row

    def _code(self, value: Hashable) -> int:
        if value is None or value != value:
            raise self._nulls()
        return self.codes.setdefault(value, len(self.codes))

    def _nulls(self) -> ValueError:
        return ValueError(f"Column {self.by!r} has nulls, so some rows have no group. Drop them.")

    def _pandas_dtype(self, schema: pa.Schema) -> pd.PeriodDtype | np.dtype | None:
        return _integer_backed((schema.metadata or {}).get(b"pandas", b"{}"), self.by)


@lru_cache(maxsize=16)
def _integer_backed(metadata: bytes, name: str) -> pd.PeriodDtype | np.dtype | None:
    """The column's dtype in the frame that pandas wrote, if it was of periods or durations."""
    for column in json.loads(metadata).get("columns", []):
        dtype = str(column.get("numpy_type"))
        if column.get("name") == name and dtype.startswith(("period[", "timedelta64[")):
            return pd.api.types.pandas_dtype(dtype)
    return None


def _from_integer(number: int, dtype: pd.PeriodDtype | np.dtype) -> Hashable:
    if isinstance(dtype, pd.PeriodDtype):
        return pd.Period(ordinal=number, freq=dtype.freq)
    return pd.Timedelta(np.int64(number).astype(dtype))
