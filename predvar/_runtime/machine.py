"""The cores and the memory that this process may really use, inside a container or not.

Linux limits a container through control groups (cgroups), whose versions 1 and 2 have different
files. A file that is absent, as all are on other systems, sets no limit.
"""

import math
import os
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from predvar._core.parallel import physical_memory

_ROOT = Path("/")
_KILOBYTE = 1024
_NO_LIMIT = 1 << 62  # Version 1 writes a number near 2**63 for "no limit".
# A line of /proc/self/mountinfo that mounts a tree of control groups.
_CGROUP_MOUNT = re.compile(
    r"^(?:\S+ ){3}(?P<top>\S+) /(?P<folder>\S*) .* - cgroup(?P<version_2>2?) \S+ (?P<options>\S+)$",
    re.MULTILINE,
)


class _MemoryFiles(NamedTuple):
    """Where one version of cgroups keeps its figures."""

    limit: str
    usage: str
    stat_prefix: str  # of the entries in memory.stat


_MEMORY_FILES = (
    _MemoryFiles(limit="memory.max", usage="memory.current", stat_prefix=""),
    _MemoryFiles(
        limit="memory.limit_in_bytes", usage="memory.usage_in_bytes", stat_prefix="total_"
    ),
)


def n_cores() -> int:
    """Return the cores that this process may run on, or its CPU quota, rounded up, if less."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, _cpu_quota()))


def available_memory() -> int:
    """Return the bytes that can still be taken, under the tightest of all the limits."""
    kilobytes = _number_after("MemAvailable:", _read(_ROOT / "proc/meminfo"))
    system = physical_memory() if kilobytes is None else _KILOBYTE * kilobytes
    headrooms = [system, *_control_group_headrooms()]

    address_limit = _number_after("Max address space", _read(_ROOT / "proc/self/limits"))
    if address_limit is not None:
        mapped_kilobytes = _number_after("VmSize:", _read(_ROOT / "proc/self/status")) or 0
        headrooms.append(address_limit - _KILOBYTE * mapped_kilobytes)
    return max(min(headrooms), 0)


def _control_group_headrooms() -> Iterator[int]:
    """Yield the bytes that are left in each control group that limits memory."""
    for folder in _control_groups("memory"):
        for files in _MEMORY_FILES:
            limit = _read(folder / files.limit)
            if not limit.isdecimal() or int(limit) >= _NO_LIMIT:
                continue
            # Cached files count as used, but are dropped when the memory is wanted.
            stat = _read(folder / "memory.stat")
            cached = sum(
                _number_after(files.stat_prefix + entry, stat) or 0
                for entry in ("active_file", "inactive_file")
            )
            used = int(_read(folder / files.usage) or 0)
            yield int(limit) - max(used - cached, 0)


@cache
def _cpu_quota() -> float:
    """Return the least number of cores' worth of time that any control group grants."""
    least = math.inf
    for folder in _control_groups("cpu"):
        words = _read(folder / "cpu.max").split()
        if not words:  # Version 1 has a file for each number.
            words = [_read(folder / "cpu.cfs_quota_us"), _read(folder / "cpu.cfs_period_us")]
        if len(words) == 2 and all(map(str.isdecimal, words)):
            quota, period = map(int, words)
            least = min(least, quota / period)
    return least


@cache
def _control_groups(controller: str) -> list[Path]:
    """Return the folders of this process's control groups and of those above them."""
    groups = {}  # by controller, whose name is "" in version 2
    for line in _read(_ROOT / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        for name in controllers.split(","):
            groups[name] = PurePosixPath(path)

    folders = []
    for mount in _CGROUP_MOUNT.finditer(_read(_ROOT / "proc/self/mountinfo")):
        if mount["version_2"]:
            group = groups.get("")
        elif controller in mount["options"].split(","):
            group = groups.get(controller)
        else:
            continue
        if group is None:
            continue
        # A container sees only its own part of the tree, mounted as if it were the whole.
        top = mount["top"]
        inner = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
        folders += [_ROOT / mount["folder"] / level for level in (inner, *inner.parents)]
    return folders


def _read(path: Path) -> str:
    """Return a file's text, or "" if it cannot be read."""
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""


def _number_after(label: str, text: str) -> int | None:
    """Return the number on the line that begins with the label, if there is one."""
    found = re.search(rf"^{label}\s+(\d+)", text, re.MULTILINE)
    return int(found[1]) if found else None
