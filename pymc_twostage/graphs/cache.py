"""The folder of compiled densities: bounded, and safe to share between processes.

Each density has a folder of its own, with the module that Numba compiles. A marker in it is
written last, says where Numba put the machine code, and is touched on every use.
"""

import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numba
import pytensor
from filelock import FileLock
from llvmlite import binding

from pymc_twostage.graphs.digest import digest

MAX_ENTRIES = 200  # bounds the disk space, and holds the densities of many edits of a model
_PREFIX = "density-"
_MARKER = "compiled"


class CacheEntry:
    """One density's place in the cache, for this interpreter and processor.

    ``key`` identifies the graph. ``folder`` holds ``module``, the source that Numba compiles.
    """

    def __init__(self, key: str) -> None:
        processor = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
        name = digest([key, sys.implementation.cache_tag, numba.__version__, *processor])
        self.folder = Path(pytensor.config.base_compiledir) / "twostage" / f"{_PREFIX}{name}"
        self.module = self.folder / f"twostage_{name}.py"

    @property
    def is_complete(self) -> bool:
        """Whether the entry has been compiled, and its machine code is still there."""
        machine_code = _machine_code(self.folder)
        return machine_code is not None and any(machine_code.glob("*.nbc"))

    def lock(self) -> FileLock:
        """The entry's file lock, under which others wait for it rather than compile it too."""
        self.folder.parent.mkdir(parents=True, exist_ok=True)
        return _lock(self.folder)

    def touch(self) -> None:
        """Mark the entry as just used, so that it is the last to be dropped."""
        with suppress(OSError):
            os.utime(self.folder / _MARKER)

    @contextmanager
    def writing(self, source: str) -> Iterator[None]:
        """Start the entry afresh, and leave nothing of it if the compilation fails."""
        _remove(self.folder)
        self.folder.mkdir(exist_ok=True)
        self.module.write_text(source)
        os.utime(self.module, (0, 0))  # Numba ties its cache to this time
        try:
            yield
        except BaseException:
            _remove(self.folder)
            raise

    def complete(self, machine_code: str) -> None:
        """Mark the entry as usable, and drop those that were not used for longest."""
        (self.folder / _MARKER).write_text(machine_code)
        folders = sorted(self.folder.parent.glob(f"{_PREFIX}*"), key=_last_use, reverse=True)
        for folder in folders[MAX_ENTRIES:]:
            with suppress(OSError), _lock(folder).acquire(timeout=0):  # skip one that is in use
                _remove(folder)


def _lock(folder: Path) -> FileLock:
    """A lock file cannot be deleted safely, so all entries share 256 of them."""
    return FileLock(folder.parent / f"{folder.name[-2:]}.lock")


def _machine_code(folder: Path) -> Path | None:
    try:
        path = Path((folder / _MARKER).read_text())
    except (OSError, ValueError):
        return None
    return path if folder.name in str(path) else None


def _last_use(folder: Path) -> float:
    for path in (folder / _MARKER, folder):
        with suppress(OSError):
            return path.stat().st_mtime
    return 0.0


def _remove(folder: Path) -> None:
    for path in (_machine_code(folder), folder):
        if path:
            shutil.rmtree(path, ignore_errors=True)
