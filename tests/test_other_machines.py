"""Scripts in processes of their own: spawned children, signals, and folders that are read-only."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

import pymc_twostage

PACKAGE = Path(pymc_twostage.__file__).parent
CHAINS = """
import os, sys, time
from types import SimpleNamespace
from pymc_twostage.methods.two_stage.stage2.processes import run_each

class Chains:
    ballast = bytes(10**6)  # more than a pipe holds

    def run(self, start, seed, on_draw):
        on_draw()
        {body}

print("script", flush=True)
progress = SimpleNamespace(advance=lambda count: None, done=0, total=2)
print(run_each(Chains(), [({{}}, 3), ({{}}, 4)], progress, cores=2, groups=1, mp_ctx={method!r}))
"""
SLOW = pytest.mark.slow
posix = pytest.mark.skipif(os.name != "posix", reason="uses signals and fork")


def start(script, folder, **variables):
    (folder / "script.py").write_text(script)
    names = [name for name in os.environ if not name.startswith(("XDG", "NUMBA", "PYTENSOR"))]
    inherited = {name: os.environ[name] for name in names}
    return subprocess.Popen(
        [sys.executable, "script.py"],
        cwd=folder,
        env=inherited | {"PYTHONPATH": str(PACKAGE.parent)} | variables,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )


def finish(process):
    try:
        return process.communicate(timeout=300)
    finally:
        process.kill()


@pytest.mark.long
@pytest.mark.parametrize("method", ["spawn", pytest.param("forkserver", marks=[SLOW, posix])])
def test_a_script_needs_no_main_guard(tmp_path, method):
    output, errors = finish(start(CHAINS.format(body="return seed**2", method=method), tmp_path))
    assert output.splitlines() == ["script", "[9, 16]"], errors


@pytest.mark.long
@posix
@pytest.mark.parametrize(
    ("method", "name"),
    [
        ("fork", "SIGKILL"),
        pytest.param("fork", "SIGTERM", marks=SLOW),
        pytest.param("spawn", "SIGTERM", marks=SLOW),
        pytest.param("forkserver", "SIGKILL", marks=SLOW),
    ],
)
def test_no_child_outlives_a_killed_run(tmp_path, method, name):
    body = "os.write(1, b'running\\n'); time.sleep(600)"
    process = start(CHAINS.format(body=body, method=method), tmp_path)
    assert [process.stdout.readline().strip() for _ in range(3)] == ["script", "running", "running"]
    children = psutil.Process(process.pid).children(recursive=True)
    assert len(children) >= 2
    process.send_signal(getattr(signal, name))
    try:
        process.communicate(timeout=60)  # the pipes close when the last child has ended
    except subprocess.TimeoutExpired:
        for child in children:
            child.kill()
        raise
    assert process.returncode == -getattr(signal, name)


@SLOW
@posix
def test_a_child_that_dies_is_explained(tmp_path):
    _, errors = finish(start(CHAINS.format(body="os._exit(9)", method="fork"), tmp_path))
    assert "A process of stage 2 ended abruptly" in errors


@pytest.mark.long
@posix
@pytest.mark.parametrize("pytensor_first", [False, pytest.param(True, marks=SLOW)])
def test_import_with_no_writable_installation_or_home(tmp_path, pytensor_first):
    """Files stand where the folders would go, since permissions do not stop root."""
    copy = tmp_path / "pymc_twostage"
    shutil.copytree(PACKAGE, copy, ignore=shutil.ignore_patterns("__pycache__"))
    for module in copy.rglob("__init__.py"):
        (module.parent / "__pycache__").touch()
    (tmp_path / "home").touch()
    (tmp_path / "temporary").mkdir()
    variables = {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path / "temporary")}
    script = "import pymc_twostage as pts, pytensor\n"
    script += "print(pts.__file__, pytensor.config.base_compiledir, sep='\\n')"
    compiled = tmp_path / "temporary" / f"pymc_twostage-{os.getuid()}" / "pytensor"
    if pytensor_first:
        compiled = tmp_path / "chosen"
        variables["PYTENSOR_FLAGS"] = f"base_compiledir={compiled}"
        script = "import pytensor\n" + script
    output, errors = finish(start(script, tmp_path, **variables))
    assert output.splitlines() == [str(copy / "__init__.py"), str(compiled)], errors
