"""Sort rows by group on disk, in time linear in the rows and in bounded memory.

The size of every group is known beforehand. So the groups can be cut into buckets that fit in
memory; one pass deals the rows out to the buckets, and a second sorts each bucket.
"""

import mmap
import tempfile
import weakref
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from pymc_twostage.graphs.walk import Array

CODE = -1  # the last column numbers each row's group


class Regrouped:
    """The rows of ``tables``, of which ``counts[code]`` have each code, ready to read by code.

    A bucket has fewer than ``capacity`` rows, plus those of its last group.
    """

    def __init__(
        self, tables: Iterable[pa.Table], schema: pa.Schema, counts: Array, capacity: int
    ) -> None:
        self._counts, self._starts = counts, np.cumsum(counts) - counts
        self._bucket_of = self._starts // capacity
        dealt, self._sorted = _Scratch(schema), _Scratch(schema)
        pieces: dict[int, array[int]] = defaultdict(lambda: array("q"))
        for table in _joined(tables, capacity):
            buckets = self._bucket_of[table.column(CODE).to_numpy()]
            table = table.take(np.argsort(buckets, kind="stable"))
            sizes = np.bincount(buckets)
            starts = np.cumsum(sizes) - sizes
            for bucket in np.flatnonzero(sizes).tolist():
                pieces[bucket].append(dealt.write(table.slice(starts[bucket], sizes[bucket])))
        self._places = {}
        for bucket, places in pieces.items():
            table = dealt.read(places)
            order = np.argsort(table.column(CODE).to_numpy(), kind="stable")
            self._places[bucket] = self._sorted.write(table.take(order))

    def rows(self, code: int) -> pa.Table:
        """The rows with one code, in their original order."""
        bucket = self._bucket_of[code]
        first = np.searchsorted(self._bucket_of, bucket)
        table = self._sorted.read([self._places[bucket]])
        return table.slice(self._starts[code] - self._starts[first], self._counts[code])


def _joined(tables: Iterable[pa.Table], rows: int) -> Iterator[pa.Table]:
    """The same rows in tables of at least ``rows``, so that many small files cost no more."""
    held, count = [], 0
    for table in tables:
        held.append(table)
        count += len(table)
        if count >= rows:
            yield pa.concat_tables(held)
            held, count = [], 0
    if held:
        yield pa.concat_tables(held)


class _Scratch:
    """Tables in a temporary file. It has no name, so not even a killed process leaves it behind."""

    def __init__(self, schema: pa.Schema) -> None:
        self.schema = schema
        self.file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self.file.raw.close)

    def write(self, table: pa.Table) -> int:
        """Append a table to the file, and return the place from which to read it."""
        place = self.file.tell()
        [batch] = table.combine_chunks().to_batches()
        try:
            self.file.write(batch.serialize())
            self.file.flush()
        except OSError as error:
            raise OSError(
                error.errno,
                f"Could not sort the rows by group in {tempfile.gettempdir()!r}: {error.strerror}. "
                "Set TMPDIR to a disk with more room, or partition the data by group.",
            ) from error
        return place

    def read(self, places: Iterable[int]) -> pa.Table:
        """Only the pages that get used are read, and they are let go with the result."""
        mapped = pa.py_buffer(mmap.mmap(self.file.fileno(), 0, access=mmap.ACCESS_READ))
        batches = [pa.ipc.read_record_batch(mapped.slice(place), self.schema) for place in places]
        return pa.Table.from_batches(batches)
