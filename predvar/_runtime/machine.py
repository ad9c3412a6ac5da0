"""The cores and the memory that this process may really use, inside a container or not."""

import math
import os
import re
from functools import cache
from pathlib import Path, PurePosixPath

from predvar._core.parallel import physical_memory

_ROOT = Path("/")  # only Linux has the files below; one that is absent sets no limit
# For versions 2 and 1 of cgroups: the limit, the use, and the prefix of the page cache's entries.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""


def _number_after(label: str, text: str) -> int | None:
    found = re.search(rf"^{label}\s+(\d+)", text, re.MULTILINE)
    return int(found[1]) if found else None


@cache
def _control_groups(controller: str) -> list[Path]:
    """Return the folders of this process's control groups and of those above them."""
    groups = {}  # by controller, which is "" in version 2
    for line in _read(_ROOT / "proc/self/cgroup").splitlines():
        _, names, path = line.split(":", 2)
        groups.update(dict.fromkeys(names.split(","), PurePosixPath(path)))
    folders = []
    mounts = r"^(?:\S+ ){3}(\S+) /(\S*) .* - cgroup(2?) \S+ (\S+)$"
    for top, mount, v2, options in re.findall(mounts, _read(_ROOT / "proc/self/mountinfo"), re.M):
        group = groups.get("" if v2 else controller)
        if group and (v2 or controller in options.split(",")):
            # A container sees only its own part of the tree, mounted as if it were the whole.
            inner = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
            folders += [_ROOT / mount / level for level in (inner, *inner.parents)]
    return folders


@cache
def _cpu_quota() -> float:
    """Return the least number of cores' worth of time that any control group grants."""
    quota = math.inf
    for folder in _control_groups("cpu"):
        words = _read(folder / "cpu.max").split() or [
            _read(folder / f"cpu.cfs_{name}_us") for name in ("quota", "period")
        ]
        if len(words) == 2 and all(map(str.isdecimal, words)):
            quota = min(quota, int(words[0]) / int(words[1]))
    return quota


def n_cores() -> int:
    """Return the cores that this process may run on, or its CPU quota, rounded up, if less."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, _cpu_quota()))


def available_memory() -> int:
    """Return the bytes that can still be taken, under the tightest of all the limits."""
    free = _number_after("MemAvailable:", _read(_ROOT / "proc/meminfo"))
    left = [physical_memory() if free is None else 1024 * free]
    for folder in _control_groups("memory"):
        for limit_file, use_file, prefix in _MEMORY_FILES:
            limit = _read(folder / limit_file)
            if limit.isdecimal() and int(limit) < 1 << 62:  # version 1 spells "none" as about 2^63
                # Cached files count as used, but are dropped when the memory is wanted.
                stat = _read(folder / "memory.stat")
                cached = (_number_after(f"{prefix}{k}active_file", stat) or 0 for k in ("", "in"))
                left.append(int(limit) - max(int(_read(folder / use_file) or 0) - sum(cached), 0))
    space = _number_after("Max address space", _read(_ROOT / "proc/self/limits"))
    if space is not None:
        mapped = _number_after("VmSize:", _read(_ROOT / "proc/self/status")) or 0
        left.append(space - 1024 * mapped)
    return max(min(left), 0)
