"""The dispatcher, with a stand-in for the worker."""

import gc
import threading
import time
import uuid
from concurrent.futures import Executor, Future

import cloudpickle
import pytest
from dask.distributed import Client, LocalCluster, get_worker

from pymc_twostage.methods.two_stage.stage1.dispatch import Dispatcher

PATIENCE = 60  # seconds before a test counts as hung
SHARED = {}  # the cluster's workers are threads of this process


class Probe:
    def __init__(self, ballast=b""):
        self.ballast, self.copy, self.cancelled = ballast, uuid.uuid4(), threading.Event()

    def __reduce__(self):
        return Probe, (self.ballast,)

    def identify(self):
        return self.copy

    def meet(self, number):
        SHARED["barrier"].wait(PATIENCE)
        return number, get_worker().address, self.copy

    def linger(self):
        SHARED["started"].set()
        SHARED["cancelled"] = self.cancelled.wait(PATIENCE)


@pytest.fixture
def client():
    options = {"n_workers": 0, "threads_per_worker": 14, "dashboard_address": None}
    cluster = LocalCluster(host="127.0.0.1", processes=False, protocol="tcp", **options)
    with cluster, Client(cluster) as client:
        yield client


def eventually(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()


def deliveries(client):
    return [name for name in client.cluster.scheduler.worker_plugins if "twostage" in name]


@pytest.mark.long
def test_a_growing_cluster_is_filled_and_gets_the_worker_once(client, monkeypatch):
    sizes, submit = [], client.submit

    def measured(task, *arguments, **options):
        sizes.append(len(cloudpickle.dumps(task)))
        return submit(task, *arguments, **options)

    monkeypatch.setattr(client, "submit", measured)
    SHARED["barrier"] = threading.Barrier(42)  # opens only when all three workers are full
    dispatcher = Dispatcher(Probe(bytes(10**6)), client, 1, lambda: client.cluster.scale(3))
    with dispatcher.results(Probe.meet, ((n, (n,)) for n in range(42))) as finished:
        numbers, addresses, copies = zip(*(future.result() for _, future in finished), strict=True)
    assert sorted(numbers) == list(range(42))
    assert len(set(addresses)) == len(set(copies)) == 3
    assert max(sizes) < 10**4

    with dispatcher.results(Probe.identify, [(0, ())] * 50) as finished:
        assert {future.result() for _, future in finished} <= set(copies)
    assert len(deliveries(client)) == 1
    del dispatcher, finished
    gc.collect()
    assert eventually(lambda: not deliveries(client))


@pytest.mark.slow  # Dask waits out a timeout for results on a worker that has left
def test_a_cluster_that_shrinks_finishes_the_calls(client):
    client.cluster.scale(3)
    client.wait_for_workers(3, PATIENCE)
    dispatcher = Dispatcher(Probe(), client, 1, lambda: None)
    assert dispatcher.cores == 42
    with dispatcher.results(Probe.identify, [(0, ())] * 150) as finished:
        first = next(finished)
        client.cluster.scale(1)
        assert eventually(lambda: dispatcher.cores == 16)
        assert len([future.result() for _, future in (first, *finished)]) == 150


def test_an_interrupt_reaches_the_calls_that_run_on_the_cluster(client):
    client.cluster.scale(1)
    SHARED.update(started=threading.Event(), cancelled=False)

    def interrupt():
        if SHARED["started"].is_set():
            raise KeyboardInterrupt

    dispatcher = Dispatcher(Probe(), client, 1, interrupt)
    with (
        pytest.raises(KeyboardInterrupt),
        dispatcher.results(Probe.linger, [(0, ())]) as finished,
    ):
        list(finished)
    assert eventually(lambda: SHARED["cancelled"])


def test_another_executor_keeps_a_copy_for_one_fit_only():
    class Inline(Executor):
        def submit(self, task):
            future = Future()
            future.set_result(task())
            return future

    def copies():
        dispatcher = Dispatcher(Probe(), Inline(), 1, lambda: None)
        with dispatcher.results(Probe.identify, [(0, ())] * 3) as finished:
            return {future.result() for _, future in finished}

    first, second = copies(), copies()
    assert len(first) == len(second) == 1
    assert first != second
