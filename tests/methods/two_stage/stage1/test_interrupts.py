"""Ctrl-C, pressed at awkward moments and many times."""

import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress

import psutil
import pytest

import pymc_twostage as pts
from pymc_twostage.methods.two_stage.stage2.processes import run_each
from pymc_twostage.runtime import interrupts
from pymc_twostage.runtime.display import Progress

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses signals and fork")


@pytest.fixture(autouse=True)
def default_handler():
    """A test runner in the background starts with Ctrl-C ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler


def press():
    signal.raise_signal(signal.SIGINT)


def test_a_second_press_leaves_the_cleaning_up_alone():
    done = []
    with pytest.raises(KeyboardInterrupt), Progress(False):
        try:
            press()
        finally:
            press()
            done.append("cleaning")
    assert done == ["cleaning"]


def test_a_swallowed_press_is_raised_again():
    done = []
    with pytest.raises(KeyboardInterrupt), Progress(False) as progress:
        with suppress(KeyboardInterrupt):
            press()
        progress.advance(1)
        done.append("too much")
    assert not done


def test_a_press_waits_for_a_block_that_must_be_whole():
    done = []
    with pytest.raises(KeyboardInterrupt), interrupts.uninterrupted():
        press()
        done.append("block")
    assert done == ["block"]


def test_a_thread_that_is_stuck_is_left_behind(monkeypatch):
    monkeypatch.setattr(interrupts, "GRACE", 0.05)
    started, released = threading.Event(), threading.Event()
    with pytest.raises(KeyboardInterrupt), interrupts.DaemonThreads(1) as threads:
        stuck = threads.submit(lambda: started.set() or released.wait(60))
        started.wait(60)
        press()
    assert stuck.running()
    released.set()


class Stuck:
    """Chains that interrupt their parent, and never look up again."""

    def run(self, start, seed, on_draw):
        if seed:
            os.kill(os.getppid(), signal.SIGINT)
        time.sleep(600)


class Failing:
    def run(self, start, seed, on_draw):
        return 1 / seed if seed < 1 else time.sleep(600)


@pytest.mark.parametrize(
    ("runner", "error"), [(Stuck(), KeyboardInterrupt), (Failing(), ZeroDivisionError)]
)
def test_chains_that_are_stuck_end_with_the_call(runner, error):
    before = psutil.Process().children()
    with pytest.raises(error), Progress(False) as progress:
        run_each(runner, [(None, 0), (None, 1)], progress, cores=2, groups=1, mp_ctx="fork")
    assert psutil.Process().children() == before


SCRIPT = """
import sys, time
import numpy as np
import pymc_twostage as pts
from tests.models import ragged, ragged_rows

stage, store = sys.argv[1:]
index, y = ragged_rows()

def load(label):
    while label == "e" and stage == "1":
        time.sleep(1)
    return {"values": y[index == "abcde".index(label)]}

model = ragged(index[:1], y[:1], list("abcde"))
pts.sample(split="theta", model=model, data=load, store=store, tune=10**7, cores=2, repair=False)
"""


@pytest.mark.long
@pytest.mark.parametrize("stage", [pytest.param("1", marks=pytest.mark.slow), "2"])
def test_a_storm_of_presses_ends_the_fit_and_keeps_the_store(stage, tmp_path):
    process = psutil.Popen(
        [sys.executable, "-c", SCRIPT, stage, tmp_path],
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    try:
        expected = list("abcd" if stage == "1" else "abcde")
        while len(list(tmp_path.glob("pool-*"))) < len(expected) or (
            stage == "2" and len(process.children()) < 2
        ):
            assert process.poll() is None
            time.sleep(0.05)
        children, deadline = process.children(), time.monotonic() + 60
        while process.poll() is None and time.monotonic() < deadline:
            os.killpg(process.pid, signal.SIGINT)  # as a terminal does
            time.sleep(0.002)
        assert process.poll() is not None
        assert not any(child.is_running() for child in children)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    assert list(pts.Pools.load(tmp_path)) == expected
