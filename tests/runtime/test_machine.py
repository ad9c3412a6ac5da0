"""Cores and memory under containers' limits, on made-up /proc and /sys trees."""

import math
import os

import pytest

from predvar._runtime import machine as _machine
from predvar._runtime.memory import require_memory

GB = 10**9
V2 = "30 23 0:26 {} /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = """\
33 32 0:30 {0} /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct
35 32 0:32 {0} /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset
36 32 0:33 {0} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory"""


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Return a function that writes the files of a machine with 64 cores and 100 GiB free."""

    def write(groups="", mounts="", files=None):
        proc = {"self/cgroup": groups, "self/mountinfo": mounts}
        proc["meminfo"] = f"MemTotal: {200 << 20} kB\nMemAvailable: {100 << 20} kB"
        for name, text in {**{f"/proc/{k}": v for k, v in proc.items()}, **(files or {})}.items():
            path = tmp_path / (name[1:] if name[0] == "/" else f"sys/fs/cgroup/{name}")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"{text}\n")

    def forget():
        _machine._control_groups.cache_clear()
        _machine._cpu_quota.cache_clear()

    monkeypatch.setattr(_machine, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    forget()
    yield write
    forget()


def test_no_limits(machine):
    machine("0::/", V2.format("/"), {"cpu.max": "max 100000", "memory.max": "max"})
    assert (_machine.n_cores(), _machine.available_memory()) == (64, 100 << 30)


def test_the_tightest_of_nested_limits_less_what_is_in_use(machine):
    files = {
        "slurm/cpu.max": "250000 100000",
        "slurm/job/cpu.max": "800000 100000",
        "slurm/memory.max": 16 * GB,
        "slurm/memory.current": 15 * GB,
        "slurm/memory.stat": f"anon 1\ninactive_file {2 * GB}\nactive_file {GB}",
        "slurm/job/memory.max": 8 * GB,
        "slurm/job/memory.current": GB,
        "slurm/job/step/memory.max": "max",
        "other/memory.max": 1,
    }
    machine("0::/slurm/job/step", V2.format("/"), files)
    assert (_machine.n_cores(), _machine.available_memory()) == (3, 4 * GB)
    with pytest.raises(MemoryError, match=r"needs about 5\.0 GB .* only 4\.0 GB"):
        require_memory(5 * GB, "This", "")


@pytest.mark.parametrize(("top", "folder"), [("/", "docker/abc/"), ("/docker/abc", "")])
def test_version_1_from_the_host_and_from_within(machine, top, folder):
    files = {
        f"cpu,cpuacct/{folder}cpu.cfs_quota_us": 50000,
        f"cpu,cpuacct/{folder}cpu.cfs_period_us": 100000,
        f"cpu,cpuacct/{folder}job/cpu.cfs_quota_us": -1,
        f"cpu,cpuacct/{folder}job/cpu.cfs_period_us": 100000,
        f"memory/{folder}memory.limit_in_bytes": 2**63 - 4096,
        f"memory/{folder}job/memory.limit_in_bytes": 2 * GB,
        f"memory/{folder}job/memory.usage_in_bytes": GB,
        f"memory/{folder}job/memory.stat": "inactive_file 1\ntotal_inactive_file 500",
    }
    groups = "4:memory:/docker/abc/job\n3:cpuset:/\n1:cpu,cpuacct:/docker/abc/job"
    machine(groups, V1.format(top), files)
    assert (_machine.n_cores(), _machine.available_memory()) == (1, GB + 500)


def test_a_limit_on_the_address_space(machine):
    limits = f"Max address space         {3 * GB}           unlimited            bytes"
    machine(files={"/proc/self/limits": limits, "/proc/self/status": "VmSize:\t 1000 kB"})
    assert _machine.available_memory() == 3 * GB - 1024_000


def test_a_system_without_these_files_or_an_affinity(machine, monkeypatch):
    monkeypatch.delattr(os, "sched_getaffinity")
    assert _machine._cpu_quota() == math.inf
    assert _machine.n_cores() == os.cpu_count()
    assert 2**26 < _machine.available_memory() < 2**50
