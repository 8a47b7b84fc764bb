"""``ParquetGroups`` on what pandas, Polars, DuckDB and Spark write, and on files that change."""

import datetime
import os
import pickle
import uuid
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pymc_twostage import ParquetGroups
from pymc_twostage.data import catalogue, parquet


def write(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path)


def values(source, label, name="y"):
    return source(label)[name].tolist()


def by_pandas(frame, path, partitioned):
    if partitioned and isinstance(frame.g.dtype, pd.PeriodDtype):  # Arrow cannot split by these
        frame = frame.astype({"g": str})
    frame.to_parquet(path, partition_cols=["g"] if partitioned else None)


def by_polars(frame, path, partitioned):
    pl.from_pandas(frame).write_parquet(path, partition_by="g" if partitioned else None)


def by_duckdb(frame, path, partitioned):
    connection = duckdb.connect(config={"autoinstall_known_extensions": False})
    connection.register("rows", pa.Table.from_pandas(frame))
    partitions = ", PARTITION_BY (g)" if partitioned else ""
    connection.sql(f"COPY rows TO '{path}' (FORMAT parquet{partitions})")


LABELS = {
    "text": ["a/b=c %20+", "Zürich"],
    "digits": ["007", "7"],
    "categories": pd.Categorical(["x", "y"], categories=["z", "y", "x"]),
    "integers": [-1, 2**60 + 1],
    "floats": [1.0, 2.5e-7],
    "single floats": np.array([0.1, 3], "float32"),
    "decimals": [Decimal("1.10"), Decimal("2.00")],
    "booleans": [False, True],
    "dates": [datetime.date(2024, 3, 1), datetime.date(2024, 3, 2)],
    "times": pd.to_datetime(["2024-03-01 00:00", "2024-03-02 09:30"]),
    "nanoseconds": pd.to_datetime([10**18 + 1, 10**18 + 2]),
    "zoned": pd.date_range("2024-10-27", periods=2, freq="h", tz="UTC").tz_convert("Europe/Paris"),
    "times of day": [datetime.time(8), datetime.time(9, 30, 1)],
    "periods": pd.period_range("2024-01", periods=2, freq="M"),
    "years": pd.period_range("2024", periods=2, freq="Y"),
    "durations": pd.to_timedelta([1, 36], unit="h"),
}
ONLY_PANDAS = ("periods", "years", "durations")


@pytest.mark.parametrize("partitioned", [False, True])
@pytest.mark.parametrize(
    ("kind", "writer"),
    [
        (kind, writer)
        for kind in LABELS
        for writer in ([by_pandas] if kind in ONLY_PANDAS else [by_pandas, by_polars, by_duckdb])
    ],
)
def test_labels_find_their_rows(tmp_path, kind, writer, partitioned):
    writer(pd.DataFrame({"g": LABELS[kind], "y": [1.0, 2.0]}), tmp_path / "rows", partitioned)
    source = ParquetGroups(tmp_path / "rows", "g", ["y"])
    source.check(LABELS[kind])
    assert [values(source, label) for label in LABELS[kind]] == [[1], [2]]


@pytest.mark.parametrize(
    ("stored", "label"),
    [
        (7, "7"),
        ("07", 7),
        (7.0, np.int8(7)),
        (np.float32(0.1), 0.1),
        ("True", True),
        ("2024-03", pd.Period("2024-03")),
        (datetime.date(2024, 3, 1), "2024-03-01"),
        (datetime.date(2024, 3, 1), np.datetime64("2024-03-01T00:00", "ns")),
        (pd.Timestamp("2024-03-01 09:00", tz="Asia/Tokyo"), pd.Timestamp("2024-03-01", tz="UTC")),
        (b"abc", "abc"),
        (uuid.UUID(int=5).bytes, uuid.UUID(int=5)),
    ],
)
def test_a_label_need_not_have_the_stored_type(tmp_path, stored, label):
    kind = pa.binary(16) if isinstance(label, uuid.UUID) else None
    write(tmp_path / "0.parquet", g=pa.array([stored], kind), y=[1.5])
    assert values(ParquetGroups(tmp_path, "g", ["y"]), label) == [1.5]


@pytest.mark.parametrize(
    ("stored", "labels", "message"),
    [
        (["7", "007"], [7], "has both '7' and '007'"),
        ([7], ["7", "07"], "would get the same rows"),
        (["01/02/2024"], [datetime.date(2024, 1, 2)], "'01/02/2024', which is not in"),
        ([pd.Timestamp("2024-03-01", tz="UTC")], [pd.Timestamp("2024-03-01")], "time zone"),
        (["2024-03-01 08:00"], [pd.Timestamp("2024-03-01 08:00", tz="UTC")], "time zone"),
        ([1.0, np.nan], [1.0], "has nulls"),
        (["a", None], ["a"], "has nulls"),
        (["a"], ["a", "b"], "no rows for group 'b'"),
    ],
)
def test_doubtful_labels_are_refused(tmp_path, stored, labels, message):
    write(tmp_path / "0.parquet", g=stored, y=np.ones(len(stored)))
    with pytest.raises(ValueError, match=message):
        ParquetGroups(tmp_path, "g", ["y"]).check(labels)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("one", "other", "expected"),
    [
        ([True], [7.000000001], [1, 7.000000001]),
        ([True], [7], [1, 7]),
        (np.ones(1, "float32"), [7.000000001], [1, 7.000000001]),
        (np.array([-1], "int8"), np.array([2**60 + 1], "uint64"), [-1, 2**60 + 1]),
        (pa.array([1]).dictionary_encode(), [Decimal("7.3")], [1, 7.3]),
        ([Decimal(2**60 + 1)], [1], [2**60 + 1, 1]),
    ],
)
def test_no_file_sets_the_type_of_another(tmp_path, one, other, expected, order):
    for number, column in enumerate([one, other][::order]):
        write(tmp_path / f"{number}.parquet", y=column, g=["a"])
    assert values(ParquetGroups(tmp_path, "g", ["y"]), "a") == expected[::order]


def test_a_folder_as_spark_writes_it(tmp_path):
    folder = tmp_path / "year=2024" / "g=2024-03-01 08%3A00%3A00"
    write(folder / "part-00000.c000.snappy.parquet", y=[Decimal("1.25")])
    write(folder / "part-00001.c000.snappy.parquet", y=pa.array([], pa.string()))
    write(tmp_path / "_temporary" / "0" / "part-00002.parquet", g=["a"], y=[9.0])
    (folder / ".part-00000.c000.snappy.parquet.crc").write_text("crc")
    (tmp_path / "_SUCCESS").touch()
    for path in (tmp_path, tmp_path.as_uri()):
        source = ParquetGroups(path, "g", {"X": ["y", "year"]})
        source.check([datetime.datetime(2024, 3, 1, 8)])
        assert values(source, datetime.datetime(2024, 3, 1, 8), "X") == [[1.25, 2024]]


def test_the_key_may_be_in_folders_in_files_or_in_both(tmp_path):
    write(tmp_path / "g=1" / "dose=0.5" / "0.parquet", g=[1], y=[1.0])
    write(tmp_path / "g=1" / "dose=2" / "0.parquet", y=[2.0])
    write(tmp_path / "late.parquet", g=[2.0, 1.0], y=[9.0, 3.0], dose=[9, 4])
    source = ParquetGroups(tmp_path, "g", {"X": ["g", "dose", "y"]})
    assert values(source, 1, "X") == [[1, 0.5, 1], [1, 2, 2], [1, 4, 3]]


@pytest.mark.parametrize(
    ("name", "columns", "message"),
    [
        ("1.parquet", {"g": ["a"], "y": ["high"]}, "types that do not go together.*1.parquet"),
        ("1.parquet", {"g": ["a"], "y": [2**60 + 1]}, "int64 in .*1.parquet.*cannot hold"),
        ("1.parquet", {"g": ["a"], "y": [None]}, "'y' of group 'a' has nulls"),
        ("1.parquet", {"g": ["a"]}, "1.parquet' has no column 'y'"),
        ("1.parquet", {"y": [1.0]}, "1.parquet' has no column 'g' to group by"),
        ("g=b/1.parquet", {"g": ["a"], "y": [1.0]}, "is 'a', but its folder says 'b'"),
        ("g=__HIVE_DEFAULT_PARTITION__/1.parquet", {"y": [1.0]}, "some rows have no group"),
        ("_delta_log/1.parquet", {"y": [1.0]}, "Delta Lake"),
        ("notes.txt", None, "notes.txt' is not a whole Parquet file"),
    ],
)
def test_a_file_that_does_not_fit_is_named(tmp_path, name, columns, message):
    write(tmp_path / "0.parquet", g=["a"], y=[1.5])
    if columns:
        write(tmp_path / name, **columns)
    else:
        (tmp_path / name).write_text("These are not rows.")
    with pytest.raises(ValueError, match=message):
        ParquetGroups(tmp_path, "g", ["y"])("a")


def test_no_data(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        ParquetGroups(tmp_path / "absent", "g", ["y"])("a")
    with pytest.raises(ValueError, match="has no rows in Parquet files"):
        ParquetGroups(tmp_path, "g", ["y"])("a")


@pytest.mark.parametrize("few_files", [0, 100])
def test_a_source_follows_its_files(tmp_path, monkeypatch, few_files):
    monkeypatch.setattr(parquet, "FEW_FILES", few_files)
    monkeypatch.setattr(parquet, "LISTING_SHARE", 1e-9)
    write(first := tmp_path / "day=1" / "0.parquet", g=["a", "b"], y=[1.0, 2.0])
    source = ParquetGroups(tmp_path, "g", ["y"])
    assert values(source, "a") == [1]
    write(second := tmp_path / "day=1" / "1.parquet", g=["a"], y=[3.0])
    assert values(source, "a") == [1, 3]
    before = first.stat()
    write(first, g=["b", "a"], y=[1.0, 2.0])
    os.utime(first, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert values(source, "a") == [2, 3]
    second.unlink()
    assert values(pickle.loads(pickle.dumps(source)), "a") == values(source, "a") == [2]
    write(tmp_path / "day=2" / "0.parquet", g=["c"], y=[4.0])
    with pytest.raises(ValueError, match="has the group 'c'"):
        source.check(["a", "b"])


def test_a_group_is_seen_to_appear_in_another_folder_between_listings(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "FEW_FILES", 0)
    monkeypatch.setattr(parquet, "LISTING_SHARE", 1e-9)
    write(tmp_path / "year=2023" / "g=a" / "0.parquet", y=[1.0])
    write(tmp_path / "year=2024" / "g=b" / "0.parquet", y=[2.0])
    source = ParquetGroups(tmp_path, "g", ["y"])
    assert values(source, "a") == [1]
    write(tmp_path / "year=2024" / "g=a" / "0.parquet", y=[3.0])
    assert values(source, "a") == [1, 3]


def test_a_fit_keeps_to_the_files_that_it_started_with(tmp_path):
    write(tmp_path / "0.parquet", g=["a"], y=[1.0])
    during_fit = ParquetGroups(tmp_path, "g", ["y"]).snapshot()
    write(tmp_path / "1.parquet", g=["a"], y=[2.0])
    assert values(pickle.loads(pickle.dumps(during_fit)), "a") == [1]
    write(tmp_path / "0.parquet", g=["a"], y=[3.0])
    with pytest.raises(ValueError, match="changed during the fit"):
        during_fit("a")


@pytest.mark.parametrize("layout", ["shuffled", "sorted"])
def test_each_row_is_read_a_few_times_in_small_pieces(tmp_path, monkeypatch, layout):
    rng = np.random.default_rng(0)
    groups = np.where(rng.random(20_000) < 0.2, 17, rng.integers(100, size=20_000))
    frame = pd.DataFrame({"g": np.sort(groups) if layout == "sorted" else groups})
    frame = frame.assign(y=rng.normal(size=len(frame)), word=frame.index.astype(str))
    frame.loc[9_000:9_099, "g"] = np.arange(100) % 2  # these are read in place, among sorted rows
    for number, rows in enumerate([frame[:9_000], frame[9_000:9_100], frame[9_100:]]):
        rows.to_parquet(tmp_path / f"{number}.parquet", row_group_size=1_000)

    sizes, iter_batches = [], pq.ParquetFile.iter_batches

    def counted(*arguments, **options):
        for batch in iter_batches(*arguments, **options):
            sizes.append(len(batch))
            yield batch

    monkeypatch.setattr(pq.ParquetFile, "iter_batches", counted)
    monkeypatch.setattr(catalogue, "VALUES_AT_ONCE", 4 * 700)
    source = ParquetGroups(tmp_path, "g", ["y", "word"])
    with ThreadPoolExecutor(3) as threads:
        found = list(threads.map(source, range(100)))
    for label, rows in frame.groupby("g"):
        assert found[label]["y"].tolist() == rows.y.tolist()
        assert found[label]["word"].tolist() == rows.word.tolist()
    assert max(sizes) <= 700
    assert sum(sizes) < 3 * len(frame)
    assert values(pickle.loads(pickle.dumps(source)), 17) == found[17]["y"].tolist()
