"""Groups read from Parquet, one at a time."""

import datetime
import os
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_twostage.errors import listing
from pymc_twostage.graphs.walk import Array

_SCAN = {"batch_readahead": 1, "fragment_readahead": 1, "use_threads": False}


class ParquetGroups:
    """A source for ``data=`` that reads one group's rows from a Parquet file or dataset.

    Parameters
    ----------
    path
        One file, or a directory, which may be partitioned in Hive's style (``by=label/``).
        Reading is fastest if the data are partitioned or sorted by ``by``.
    by
        The column that holds the group labels.
    columns
        ``{Data name: column}``, with a list of columns for a matrix. A plain list means that
        the names are the same. The index of the groups needs no column.

    Examples
    --------
    >>> source = pts.ParquetGroups("sales/", by="shop", columns={"y": "log_sales", "X": ["a", "b"]})
    >>> idata = pts.sample(split="theta", data=source)
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        by: str,
        columns: Mapping[str, str | Sequence[str]] | Sequence[str],
    ) -> None:
        self.path, self.by = os.path.abspath(path) if os.path.exists(path) else os.fspath(path), by
        self.columns = dict(columns) if isinstance(columns, Mapping) else {c: c for c in columns}

    @cached_property
    def _dataset(self) -> Any:
        import pyarrow as pa
        import pyarrow.dataset as ds

        options = ds.ParquetFragmentScanOptions(pre_buffer=False)
        form = ds.ParquetFileFormat(default_fragment_scan_options=options)
        dataset = ds.dataset(self.path, format=form, partitioning="hive")
        first = next(dataset.get_fragments(), None)
        if first is not None and self.by in dataset.schema.names:
            if self.by not in first.physical_schema.names:  # as text, or "007" would become 7
                folders = ds.partitioning(pa.schema([(self.by, pa.string())]), flavor="hive")
                return ds.dataset(self.path, format=form, partitioning=folders)
            return dataset
        raise ValueError(
            f"{self.path!r} has no column {self.by!r} to group by. "
            f"It has {listing(dataset.schema.names, 20)}."
        )

    @cached_property
    def _labels(self) -> dict[str, Any]:
        """The distinct values of ``by``, under a spelling that ignores their type."""
        found: set[Any] = set()
        for batch in self._dataset.to_batches(columns=[self.by], **_SCAN):
            found.update(batch.column(0).unique().to_pylist())
        if None in found:
            raise ValueError(
                f"Column {self.by!r} has nulls, so some rows have no group. Drop them."
            )
        return {_spelling(value): value for value in found}

    def check(self, labels: Sequence[Hashable]) -> None:
        """Refuse to go on if rows would be left out because the model lacks their group."""
        if extra := sorted(set(self._labels) - set(map(_spelling, labels))):
            raise ValueError(
                f"Column {self.by!r} has the group {listing(extra)}, which is not in the model's "
                "coords. Add it there, or leave it out of the dataset."
            )

    def __call__(self, label: Hashable) -> dict[str, Array]:
        import pyarrow.dataset as ds

        if _spelling(label) not in self._labels:
            raise ValueError(
                f"Column {self.by!r} has no rows for group {label!r}. Check its spelling, or take "
                "it out of the model's coords."
            )
        names = [n for c in self.columns.values() for n in ([c] if isinstance(c, str) else c)]
        if missing := [name for name in names if name not in self._dataset.schema.names]:
            raise ValueError(
                f"Group {label!r} has no column {listing(missing)}. "
                f"The dataset has {listing(self._dataset.schema.names, 20)}."
            )
        rows = ds.field(self.by) == self._labels[_spelling(label)]
        table = self._dataset.to_table(columns=list(dict.fromkeys(names)), filter=rows, **_SCAN)
        if nulls := [name for name in names if table[name].null_count]:
            raise ValueError(
                f"Column {listing(nulls)} of group {label!r} has nulls. Drop or fill those rows."
            )
        return {
            name: table[c].to_numpy()
            if isinstance(c, str)
            else np.column_stack([table[n] for n in c])
            for name, c in self.columns.items()
        }


def _spelling(label: Any) -> str:
    if isinstance(label, datetime.date):
        return str(pd.Timestamp(label)).removesuffix(" 00:00:00")
    return str(label)
