import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from dask.distributed import Client, LocalCluster

import pymc_twostage as pts
from tests.harness import fit
from tests.models import one_sigma, ragged, ragged_rows


def assert_same_draws(first, second):
    for name in first.posterior.data_vars:
        np.testing.assert_array_equal(first.posterior[name], second.posterior[name])


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.long
def test_process_pool_gives_the_local_draws():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert_same_draws(fit(ragged(), executor=executor), fit(ragged()))


@pytest.mark.long
def test_anchors_and_repairs_go_through_dask(client, monkeypatch):
    model = one_sigma()
    local = fit(model)
    monkeypatch.setattr(
        "pymc_twostage.methods.two_stage.stage1.dispatch.one_blas_thread", None
    )  # no job runs here
    remote = fit(model, executor=client)
    assert_same_draws(local, remote)
    assert pts.diagnose(remote).groups.working_prior[7] == "pilot"


@pytest.mark.long
def test_worker_killed_mid_run(client, tmp_path):
    idx, y = ragged_rows()
    model, here = ragged(idx[:1], y[:1], list("abcde")), os.getpid()

    def load(label):
        if label == "c" and os.getpid() != here and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return {"values": y[idx == "abcde".index(label)]}

    assert_same_draws(fit(model, data=load, executor=client), fit(model, data=load))
    assert (tmp_path / "died").exists()
