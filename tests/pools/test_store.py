import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_twostage as pts
from tests.harness import QUIET, fit
from tests.models import one_sigma, ragged, ragged_rows

FIXTURE = Path(__file__).parent / "store-v1"


def files(store):
    return {path.name: path.stat().st_mtime_ns for path in store.glob("pool-*.nc")}


def rewritten(store, run):
    """The labels whose files a run writes."""
    before = files(store)
    run()
    new = [name for name, time in files(store).items() if before.get(name) != time]
    return {json.loads(xr.load_dataset(store / name).attrs["label"]) for name in new}


def stage1(model, store, **options):
    return pts.sample_stage1(pts.split(model, "theta"), store=store, **(QUIET | options))


@pytest.fixture
def store(tmp_path):
    stage1(ragged(), tmp_path)
    return tmp_path


def test_save_and_load_keep_everything(tmp_path):
    plan = pts.split(ragged(), "theta", stage1_prior={"theta": pm.Normal.dist(0, 20)})
    pools = pts.sample_stage1(plan, **QUIET)
    pools.save(tmp_path)
    loaded = pts.Pools.load(tmp_path)
    assert loaded.summary().equals(pools.summary())
    first, second = (pts.sample_stage2(plan, p, 200, **QUIET).posterior for p in (pools, loaded))
    np.testing.assert_array_equal(first["theta"], second["theta"])
    assert xr.load_dataset(next(tmp_path.glob("*.nc")), group="posterior").theta.shape == (4, 1000)


@pytest.mark.long
def test_only_what_changed_is_sampled(store, caplog):
    assert rewritten(store, lambda: fit(ragged(), store=store, random_seed=5)) == set()
    idx, y = ragged_rows((30, 50, 20, 40, 25, 35))
    assert rewritten(store, lambda: fit(ragged(idx, y), store=store)) == {"f"}
    y = y + 1e-9 * (np.arange(len(y)) == 40)
    with caplog.at_level("INFO", "pymc.twostage"):
        assert rewritten(store, lambda: fit(ragged(idx, y), store=store)) == {"b"}
    assert "Reused 5 of 6 pools from the store, and sampled 1: 'b'" in caplog.text
    assert len(rewritten(store, lambda: stage1(ragged(idx, y), store, draws=500))) == 6


@pytest.mark.long
def test_population_may_change_but_the_groups_model_may_not(store):
    def variant(local_prior):
        idx, y = ragged_rows()
        with pm.Model(coords={"site": list("abcde")}) as model:
            rows = pm.Data("idx", idx)
            theta = pm.StudentT("theta", 4, mu=pm.Normal("mu", 1, 3), sigma=1.5, dims="site")
            sigma2 = pm.InverseGamma("sigma2", *local_prior, dims="site")
            pm.Normal("y", theta[rows], sigma2[rows] ** 0.5, observed=pm.Data("values", y))
        return model

    assert rewritten(store, lambda: fit(ragged(mu_sd=2), store=store)) == set()
    assert rewritten(store, lambda: fit(variant((3, 8)), store=store)) == set()
    assert len(rewritten(store, lambda: fit(variant((3, 9)), store=store))) == 5


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:-9000] + bytes(9000)]
)
def test_damaged_file_is_redone(store, damage):
    path = next(store.glob("pool-*.nc"))
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match="truncated or damaged"):
        pts.Pools.load(store)
    assert len(rewritten(store, lambda: stage1(ragged(), store))) == 1
    assert len(pts.Pools.load(store)) == 5


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("thesis.tex", "my life's work", "not a store of pools"),
        ("twostage.json", '{"format": "pymc_twostage.pools", "version": 3}', "Upgrade"),
    ],
)
def test_other_directories_are_refused_and_left_alone(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=message):
        stage1(ragged(), tmp_path)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: text}


def test_full_disk_keeps_the_finished_groups(tmp_path, monkeypatch):
    def fsync(_):
        if len(files(tmp_path)) == 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space.*are kept"):
        patch.setattr(os, "fsync", fsync)
        stage1(ragged(), tmp_path)
    assert len(list(tmp_path.iterdir())) == 3
    assert len(rewritten(tmp_path, lambda: stage1(ragged(), tmp_path))) == 3


SCRIPT = """
import sys
import pymc_twostage as pts
from tests.models import one_sigma, ragged, ragged_rows
model = ragged(*ragged_rows((30,) * 8))
pts.sample_stage1(pts.split(model, "theta"), tune=20_000, store=sys.argv[1], cores=1)
"""


def start(store):
    return subprocess.Popen([sys.executable, "-c", SCRIPT, store], stderr=subprocess.DEVNULL)


@pytest.mark.long
def test_killed_run_resumes(tmp_path):
    with start(tmp_path) as process:
        while len(files(tmp_path)) < 2 and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(signal.SIGKILL)
    kept = set(pts.Pools.load(tmp_path))
    model = ragged(*ragged_rows((30,) * 8))
    assert 2 <= len(kept) < 8
    assert (
        rewritten(tmp_path, lambda: stage1(model, tmp_path, tune=20_000)) == set("abcdefgh") - kept
    )


@pytest.mark.long
def test_two_runs_share_a_store(tmp_path):
    with start(tmp_path / "new") as first, start(tmp_path / "new") as second:
        assert (first.wait(), second.wait()) == (0, 0)
    assert list(pts.Pools.load(tmp_path / "new")) == list("abcdefgh")


def test_store_of_format_1_opens_whole():
    pools = pts.Pools.load(FIXTURE)
    expected = json.loads((FIXTURE.parent / "store-v1.json").read_text())
    assert list(pools) == ["Zoë", "a/b", 7]
    for label, sums in zip(pools, expected, strict=True):
        found = {
            f"{group}/{name}": float(array.sum())
            for group in ("posterior", "sample_stats", "expansion")
            for name, array in pools[label][group].data_vars.items()
        }
        assert found == pytest.approx(sums)
    assert set(pools.summary().working_prior) == {"given"}


@pytest.mark.filterwarnings("ignore::pymc_twostage.TwoStageWarning")  # unchecked without rows
@pytest.mark.parametrize("name", ["store-v1-posterior", "store-v2"])
def test_stored_pools_give_the_posterior_that_their_release_gave(name):
    pools = pts.Pools.load(FIXTURE.with_name(name))
    then = pd.read_json(FIXTURE.with_name(f"{name}.json"))
    idata = pts.sample_stage2(pts.split(one_sigma(), "theta"), pools, 2000, **QUIET)
    now = pts.diagnose(idata).parameters.loc[then.index]
    noise = then.sd * np.sqrt(1 / then.ess_chains + 1 / now.ess_chains)
    assert (abs(now["mean"] - then["mean"]) < 4 * noise).all()
    np.testing.assert_allclose(now.sd.drop("tau2"), then.sd.drop("tau2"), rtol=0.06)


def test_store_of_format_1_takes_new_pools_beside_its_own(tmp_path):
    old = FIXTURE.with_name("store-v1-posterior")
    store = Path(shutil.copytree(old, tmp_path / "store"))
    min(store.glob("*.nc")).unlink()
    idata = fit(one_sigma(), store=store, stage1_draws=250)
    then, now = pd.read_json(f"{old}.json"), pts.diagnose(idata).parameters
    assert (abs(now["mean"] - then["mean"]) < 0.2 * then.sd).all()
    assert json.loads((store / "twostage.json").read_text())["version"] == 2
    assert len(pts.Pools.load(store)) == 8


def test_tables_survive_the_store(tmp_path):
    plan = pts.split(one_sigma(), "theta")
    pools = pts.sample_stage1(plan, 200, store=tmp_path, repair=True, **QUIET)
    loaded = pts.Pools.load(tmp_path)
    for label in pools:
        for group in ("expansion", "sample_stats"):
            xr.testing.assert_equal(pools[label][group], loaded[label][group])


def test_unreadable_file_is_not_called_damaged(store, monkeypatch):
    read = Path.read_bytes

    def denied(path):
        if path.suffix == ".nc":
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        return read(path)

    monkeypatch.setattr(Path, "read_bytes", denied)
    for action in (lambda: pts.Pools.load(store), lambda: stage1(ragged(), store)):
        with pytest.raises(PermissionError, match="Permission denied.*left untouched"):
            action()
