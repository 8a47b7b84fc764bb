import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_twostage as pts
from tests.harness import QUIET, fit
from tests.models import ragged, ragged_rows

IDX, Y = ragged_rows()
FRAME = pd.DataFrame({"site": np.array(list("abcde"))[IDX], "reading": Y})


def placeholder(rows=1):
    return ragged(np.zeros(rows, dtype=int), np.zeros(rows), list("abcde"))


def load(label):
    return {"values": FRAME.reading[FRAME.site == label].to_numpy()}


@pytest.fixture(scope="module")
def in_memory():
    return fit(ragged(), random_seed=2)


@pytest.mark.parametrize("rows", [0, 1, 5])
def test_callable_gives_the_posterior_of_the_rows_in_memory(in_memory, rows):
    idata = fit(placeholder(rows), data=load)
    assert pts.compare(idata, in_memory).diff_mcse.abs().max() < 4
    assert list(pts.diagnose(idata).groups.rows) == [30, 50, 20, 40, 25]
    assert not hasattr(idata, "observed_data")


@pytest.mark.parametrize("partitions", [None, ["site"]])
def test_parquet(tmp_path, in_memory, partitions):
    FRAME.to_parquet(path := tmp_path / "rows", partition_cols=partitions)
    plan = pts.split(placeholder(), "theta")
    source = pts.ParquetGroups(path, by="site", columns={"values": "reading"})
    idata = pts.sample_stage2(plan, pts.sample_stage1(plan, data=source, **QUIET), **QUIET)
    assert pts.compare(idata, in_memory).diff_mcse.abs().max() < 4


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (FRAME.rename(columns={"reading": "other"}), "Group '.' has no column 'reading'"),
        (
            FRAME.assign(reading=Y).mask((IDX == 2)[:, None] & [False, True]),
            "'reading' of group 'c' has nulls",
        ),
        (FRAME.replace({"site": {"e": "z"}}), "'site' has the group 'z', which is not in"),
        (FRAME[IDX != 3], "'site' has no rows for group 'd'"),
        (FRAME.assign(reading="high"), "'values' of group '.' has dtype"),
        (FRAME.assign(reading=2**60 + 1), "'values' of group '.' is int64.*would lose"),
    ],
)
def test_bad_parquet_names_group_and_column(tmp_path, frame, message):
    frame.to_parquet(path := tmp_path / "rows.parquet")
    with pytest.raises(ValueError, match=message):
        fit(placeholder(), data=pts.ParquetGroups(path, "site", {"values": "reading"}))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({}, "no column 'idx', 'values'|no column 'values', 'idx'"),
        ({"valeus": Y}, "'valeus', which the model does not use"),
        ({"values": Y, "idx": IDX}, "'idx' is out of range or points to another group"),
        ({"values": Y, "idx": IDX[:3]}, "differ in length"),
        ({"values": Y * np.nan}, "'values' of group '.' has missing"),
    ],
)
def test_bad_callable_names_group_and_column(rows, message):
    with pytest.raises(ValueError, match=message):
        fit(placeholder(), data=lambda label: rows)


def test_summary_over_rows_is_refused():
    with pm.Model() as model:
        idx, x = pm.Data("idx", [0, 1]), pm.Data("x", [0.0, 1.0])
        theta = pm.Normal("theta", pm.Normal("mu"), shape=3)
        pm.Normal("y", theta[idx] * (x - x.mean()), observed=pm.Data("values", np.zeros(2)))
    with pytest.raises(pts.SplitError, match="summarises 'x' over rows"):
        fit(model, data=lambda label: {"x": Y, "values": Y})


def test_one_groups_exception_loses_nothing(tmp_path, caplog):
    def flaky(label):
        return 1 / 0 if label == "a" else load(label)

    with pytest.raises(RuntimeError, match="group 'a'.*ZeroDivisionError.*in the store"):
        fit(placeholder(), data=flaky, store=tmp_path)
    assert list(pts.Pools.load(tmp_path)) == list("bcde")
    with caplog.at_level("INFO", "pymc.twostage"):
        fit(placeholder(), data=load, store=tmp_path)
    assert "Reused 4 of 5" in caplog.text


def test_the_store_follows_a_source_that_is_kept(tmp_path, caplog):
    (folder := tmp_path / "rows").mkdir()
    FRAME.to_parquet(folder / "monday.parquet")
    source = pts.ParquetGroups(folder, "site", {"values": "reading"})
    fit(placeholder(), data=source, store=tmp_path / "pools")
    FRAME[IDX == 2].to_parquet(folder / "tuesday.parquet")
    with caplog.at_level("INFO", "pymc.twostage"):
        idata = fit(placeholder(), data=source, store=tmp_path / "pools")
    assert list(pts.diagnose(idata).groups.rows) == [30, 50, 40, 40, 25]
    assert "Reused 4 of 5" in caplog.text


def test_row_data_outside_pm_data_is_refused_even_if_its_length_fits():
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu"), shape=3)
        mean = theta[pm.Data("idx", [0, 1, 2])] * np.array([1.0, 2.0, 3.0])
        pm.Normal("y", mean, observed=pm.Data("values", np.zeros(3)))
    with pytest.raises(ValueError, match="row data that data= cannot replace"):
        fit(model, data=lambda label: {"values": Y[:3]})
