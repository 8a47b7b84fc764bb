"""Where the rows of each group are in a set of Parquet files, and how to read them."""

import threading
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from pymc_twostage.data.columns import common_type, converted, folder_type
from pymc_twostage.data.files import Listing
from pymc_twostage.data.keys import Keys
from pymc_twostage.data.labels import Labels, contradicts
from pymc_twostage.data.regroup import CODE, Regrouped
from pymc_twostage.errors import listing

FEW_GROUPS = 4  # a part with no more is read in place, once for each of them
VALUES_AT_ONCE = 2**22  # bounds the memory, at 32 MB for each copy
LONG_FOOTER = 8  # row groups, beyond which a file's footer is parsed only once
PART = -2  # the column, before that of the codes, that numbers each row's part


class Part(NamedTuple):
    """Row groups of one file that are read together."""

    number: int
    path: str
    row_groups: list[int]
    code: int | None  # if all the rows have the same


class Catalogue:
    """An index of where each group's rows lie in Parquet files, which also reads them.

    One pass over the footers and the key column ``by`` makes it. ``types`` has the type of each of
    the columns ``names``, and ``labels`` finds a group's codes.

    Parts that mix many groups would be read again for each. Their rows are sorted into a temporary
    file when they are first needed. A pickled copy sorts its own, so that it works on any machine.
    """

    def __init__(self, files: Listing, by: str, names: Sequence[str]) -> None:
        self.files, self.by, self.keys = files, by, Keys(by)
        self.capacity = max(1, VALUES_AT_ONCE // (len(names) + 2))
        self.in_place: dict[int, list[Part]] = {}
        self.mixed: list[Part] = []
        self.mixed_rows: Counter[int] = Counter()
        self.available: dict[str, None] = {}  # every column's name, in order
        self._parts = 0
        self._forget()
        self.types = self._survey(names)
        self.labels = Labels(by, self.keys.codes)

    def _forget(self) -> None:
        self._lock = threading.Lock()
        self._regrouped: Regrouped | None = None
        self._footers: dict[str, pq.FileMetaData] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None, "_regrouped": None, "_footers": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget()

    def _survey(self, names: Sequence[str]) -> dict[str, pa.DataType]:
        """Find every file's groups, and return the type of each of ``names`` that exists."""
        stored: dict[str, dict[pa.DataType, str]] = defaultdict(dict)
        texts: dict[str, dict[str | None, str]] = defaultdict(dict)
        lacking = {}
        for path in self.files.files:
            with self._opened(path) as file:
                if not file.metadata.num_rows:  # writers give its columns any type
                    continue
                schema, partitions = file.schema_arrow, self.files.partitions(path)
                self.available.update(dict.fromkeys([*schema.names, *partitions]))
                self._index(path, file, partitions)
            for name in names:
                if name in schema.names:
                    stored[name].setdefault(schema.field(name).type, path)
                elif name in partitions:
                    texts[name].setdefault(partitions[name], path)
                else:
                    lacking[name] = path
        if not self.available:
            raise ValueError(f"{self.files.root!r} has no rows in Parquet files. Check the path.")
        for name, path in lacking.items():
            if name in self.available:
                raise ValueError(
                    f"{path!r} has no column {name!r}, though other files do. Add it there, or "
                    "move that file out of the dataset."
                )
        for name, found in texts.items():
            stored[name].setdefault(folder_type(found), next(iter(found.values())))
        return {name: common_type(name, found) for name, found in stored.items()}

    def _index(self, path: str, file: pq.ParquetFile, partitions: dict[str, str | None]) -> None:
        schema = file.schema_arrow
        row_groups = list(range(file.num_row_groups))
        if self.by in schema.names:
            for row_group in row_groups:
                counts = self._count(path, file, row_group, partitions.get(self.by))
                self._add(path, [row_group], counts)
        elif self.by in partitions:
            code = self.keys.of_folder(partitions[self.by], schema)
            self._add(path, row_groups, Counter({code: file.metadata.num_rows}))
        else:
            raise ValueError(
                f"{path!r} has no column {self.by!r} to group by. "
                f"It has {listing([*schema.names, *partitions], 20)}."
            )

    def _count(
        self, path: str, file: pq.ParquetFile, row_group: int, folder: str | None
    ) -> Counter[int]:
        """The number of rows with each code."""
        counts: Counter[int] = Counter()
        for batch in file.iter_batches(self.capacity, [row_group], [self.by], use_threads=False):
            values, codes = self.keys.of_rows(batch.column(self.by), file.schema_arrow)
            for value in values:
                if folder is not None and contradicts(folder, value):
                    raise ValueError(
                        f"{path!r} has rows whose {self.by!r} is {value!r}, but its folder says "
                        f"{folder!r}. Correct one of the two."
                    )
            distinct, rows = np.unique(codes, return_counts=True)
            counts.update(dict(zip(distinct.tolist(), rows.tolist(), strict=True)))
        return counts

    def _add(self, path: str, row_groups: list[int], counts: Counter[int]) -> None:
        part = Part(self._parts, path, row_groups, min(counts) if len(counts) == 1 else None)
        self._parts += 1
        if len(counts) > FEW_GROUPS:
            self.mixed.append(part)
            self.mixed_rows.update(counts)
        else:
            for code in counts:
                self.in_place.setdefault(code, []).append(part)

    def paths(self, codes: Sequence[int]) -> set[str]:
        """The files that are opened each time the rows with these codes are read."""
        return {part.path for code in codes for part in self.in_place.get(code, ())}

    def rows(self, codes: Sequence[int]) -> pa.Table:
        """The rows with these codes, in the order of the files, with the columns of ``types``."""
        tables = []
        for code in codes:
            for part in self.in_place.get(code, ()):
                for table in self._read(part):
                    if part.code is None:
                        table = table.filter(table.column(CODE).to_numpy() == code)
                    tables.append(table)
            if code in self.mixed_rows:
                tables.append(self._sorted().rows(code))
        table = pa.concat_tables(tables)
        parts = table.column(PART).to_numpy()
        if (parts[1:] < parts[:-1]).any():
            table = table.take(np.argsort(parts, kind="stable"))
        return table.select(range(len(self.types)))

    def _sorted(self) -> Regrouped:
        with self._lock:
            if self._regrouped is None:
                tables = (table for part in self.mixed for table in self._read(part))
                counts = np.array([self.mixed_rows[code] for code in self.keys.codes.values()])
                self._regrouped = Regrouped(tables, self._schema(), counts, self.capacity)
            return self._regrouped

    def _schema(self) -> pa.Schema:
        return pa.schema([*self.types.items(), ("part", pa.int32()), ("code", pa.int32())])

    def _read(self, part: Part) -> Iterator[pa.Table]:
        """A part in pieces of bounded size, in the common types, with its number and codes."""
        partitions = self.files.partitions(part.path)
        self.files.require_unchanged(part.path)
        with self._opened(part.path) as file:
            schema = file.schema_arrow
            needed = {*self.types, self.by} if part.code is None else set(self.types)
            stored = [name for name in schema.names if name in needed]
            for batch in file.iter_batches(
                self.capacity, part.row_groups, stored, use_threads=False
            ):
                size, columns = batch.num_rows, []
                for name in self.types:
                    column = batch[name] if name in stored else pa.repeat(partitions[name], size)
                    columns.append(self._converted(part.path, name, column))
                columns.append(np.full(size, part.number, np.int32))
                if part.code is None:
                    columns.append(self.keys.of_rows(batch[self.by], schema)[1])
                else:
                    columns.append(np.full(size, part.code, np.int32))
                yield pa.Table.from_arrays(columns, schema=self._schema())
        self.files.require_unchanged(part.path)

    def _converted(self, path: str, name: str, column: pa.Array) -> pa.Array:
        try:
            return converted(column, self.types[name])
        except pa.ArrowInvalid as error:
            raise ValueError(
                f"Column {name!r} is {column.type} in {path!r}, with values that {self.types[name]}"
                ", its type in the whole dataset, cannot hold. Write it with one type."
            ) from error

    @contextmanager
    def _opened(self, path: str) -> Iterator[pq.ParquetFile]:
        with self.files.open(path) as stream:
            try:
                # With a buffer, a large row group is streamed and not loaded whole.
                file = pq.ParquetFile(
                    stream, metadata=self._footers.get(path), buffer_size=2**16, pre_buffer=False
                )
            except pa.ArrowInvalid as error:
                raise ValueError(
                    f"{path!r} is not a whole Parquet file. Wait until it is written, or move it "
                    "out of the dataset. Names that start with _ or . are skipped."
                ) from error
            if file.num_row_groups > LONG_FOOTER:
                self._footers[path] = file.metadata
            yield file
