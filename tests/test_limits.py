"""Container limits, on control group trees laid out as Docker, Kubernetes and SLURM do."""

import os
from types import SimpleNamespace

import psutil
import pytest

from pymc_twostage.runtime import process

GB = 10**9
VERSION_2 = "0::/job/step", "/ {} rw - cgroup2 cgroup2 rw"
VERSION_1 = "3:cpu,cpuacct:/box\n4:memory:/box", "/box {} rw shared:1 - cgroup none rw,cpu,memory"
CASES = {
    "no control groups": (("", "/ {} rw - ext4 disk rw"), {}, 64, 100 * GB),
    "version 2 without limits": (
        VERSION_2,
        {"job/step/cpu.max": "max 100000", "job/step/memory.max": "max", "job/memory.current": 5},
        64,
        100 * GB,
    ),
    "version 2, limited by a parent": (
        VERSION_2,
        {
            "job/step/cpu.max": "800000 100000",
            "job/cpu.max": "250000 100000",
            "job/memory.max": 8 * GB,
            "job/memory.current": 7 * GB,
            "job/memory.stat": f"anon {4 * GB}\nactive_file {GB}\ninactive_file {2 * GB}",
        },
        3,
        4 * GB,
    ),
    "version 1 without limits": (
        VERSION_1,
        {
            "cpu.cfs_quota_us": -1,
            "cpu.cfs_period_us": 100000,
            "memory.limit_in_bytes": 2**63 - 4096,
            "memory.usage_in_bytes": GB,
        },
        64,
        100 * GB,
    ),
    "version 1, half a core": (
        VERSION_1,
        {
            "cpu.cfs_quota_us": 50000,
            "cpu.cfs_period_us": 100000,
            "memory.limit_in_bytes": 4 * GB,
            "memory.usage_in_bytes": 3 * GB,
            "memory.stat": f"inactive_file 0\ntotal_inactive_file {GB}",
        },
        1,
        2 * GB,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_limits_of_the_container(tmp_path, monkeypatch, case):
    (groups, mount), files, cores, memory = CASES[case]
    (tmp_path / "cgroup").write_text(groups)
    (tmp_path / "mountinfo").write_text("30 20 0:26 " + mount.format(tmp_path / "tree"))
    for name, content in files.items():
        path = tmp_path / "tree" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{content}\n")
    monkeypatch.setattr(process, "PROC", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=100 * GB))
    assert process.available_cores() == cores
    assert process.available_memory() == memory
