"""The cores and memory of this process, and the settings that a run holds while it lasts."""

import gc
import math
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path, PurePosixPath

import psutil
from threadpoolctl import ThreadpoolController

PROC = Path("/proc/self")


def available_cores() -> int:
    """The cores that this process may run on, or fewer under a container's CPU quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1]
    for folder in _control_groups("cpu"):
        version_2 = _numbers(folder / "cpu.max")
        version_1 = _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        match version_2 or version_1:
            case [quota, period] if quota > 0:
                limits.append(math.ceil(quota / period))
    return min(limits)


def available_memory() -> int:
    """The bytes that this process can still take, within a container's limit if it has one."""
    limits = [psutil.virtual_memory().available]
    for folder in _control_groups("memory"):
        version_2 = _numbers(folder / "memory.max") + _numbers(folder / "memory.current")
        version_1 = _numbers(folder / "memory.limit_in_bytes")
        version_1 += _numbers(folder / "memory.usage_in_bytes")
        match version_2 or version_1:
            case [limit, used]:
                limits.append(max(0, limit - used + _cached_files(folder)))
    return min(limits)


def _cached_files(folder: Path) -> int:
    """Bytes that count as used, but that the kernel gives back when they are needed."""
    counts = dict(line.split() for line in _lines(folder / "memory.stat"))
    names = "active_file", "inactive_file"
    return sum(int(counts.get(f"total_{name}", counts.get(name, 0))) for name in names)


def _control_groups(resource: str) -> Iterator[Path]:
    """The folders of this process's Linux control groups and their parents, whose limits all bind.

    Version 1 mounts a tree for each resource. Version 2 has one tree, which names no resource.
    """
    own = {}
    for line in _lines(PROC / "cgroup"):
        _, resources, path = line.split(":", 2)
        own.update(dict.fromkeys(resources.split(","), PurePosixPath(path)))
    for line in _lines(PROC / "mountinfo"):
        mount, _, system = line.partition(" - ")
        root, mount_point = mount.split()[3:5]
        kind, *_, options = system.split()
        if kind == "cgroup2":
            group = own.get("")
        elif kind == "cgroup" and resource in options.split(","):
            group = own.get(resource)
        else:
            continue
        visible = group.relative_to(root) if group and group.is_relative_to(root) else Path()
        for folder in (visible, *visible.parents):
            yield Path(mount_point, folder)


def _lines(path: Path) -> list[str]:
    with suppress(OSError):
        return path.read_text(errors="replace").splitlines()
    return []


def _numbers(path: Path) -> list[int]:
    """The integers in a control file. There are none if it is absent or says ``max``."""
    with suppress(ValueError):
        return [int(word) for line in _lines(path) for word in line.split()]
    return []


@contextmanager
def frozen_heap() -> Iterator[None]:
    """Spare the garbage collector the objects that exist already.

    Building graphs sets it off often, and with PyMC imported each full pass takes a while.
    """
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


class _OneBlasThread:
    """Keeps BLAS to one thread for as long as any job runs in this process."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.controller = cache(ThreadpoolController)

    def __enter__(self) -> None:
        with self.lock:
            self.users += 1
            if self.users == 1:
                self.limit = self.controller().limit(limits=1)

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if self.users == 0:
                self.limit.restore_original_limits()


one_blas_thread = _OneBlasThread()
