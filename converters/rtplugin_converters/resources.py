"""The memory and cores that this process may use, within the limits of a container or a SLURM job.

`root` is where `proc` and `sys` are found.
"""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import psutil

_ROOT = Path("/")
# Of a control group in versions 2 and 1: its limit, its use, and the prefix of the totals in `memory.stat`.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)
_CPU_FILES = (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))  # a quota and its period, likewise


def free_memory(root: Path = _ROOT) -> float:
    """In bytes."""
    machine = psutil.virtual_memory().available
    return max(min(machine, _free_in_job(), *_free_in_groups(root)), 0)


def available_threads(root: Path = _ROOT) -> int:
    """One for each core."""
    process = psutil.Process()
    cores = len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else psutil.cpu_count() or 1
    return min(cores, _cores_in_job() or cores, *_cores_in_groups(root))


def _free_in_job() -> float:
    """Some clusters use no control groups, and kill a job that they find too large."""
    mebibytes = _slurm("MEM_PER_NODE") or _slurm("MEM_PER_CPU") * _cores_in_job()
    return mebibytes * 2**20 - psutil.Process().memory_info().rss if mebibytes else math.inf


def _cores_in_job() -> int:
    return _slurm("CPUS_ON_NODE") or _slurm("CPUS_PER_TASK")


def _slurm(name: str) -> int:
    """0 for no limit."""
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() else 0


def _free_in_groups(root: Path) -> Iterator[int]:
    for group in _control_groups(root, "memory"):
        for limit, use, total in _MEMORY_FILES:
            with suppress(OSError, ValueError):  # the other version, or "max"
                free = int((group / limit).read_text()) - int((group / use).read_text())
                yield free + _cached_files(group / "memory.stat", total)


def _cached_files(path: Path, total: str) -> int:
    """They count as use, but the kernel drops them before it kills. Sandboxes may not state them."""
    stat = dict(map(str.split, path.read_text().splitlines())) if path.exists() else {}
    return sum(int(stat.get(f"{total}{age}_file", 0)) for age in ("active", "inactive"))


def _cores_in_groups(root: Path) -> Iterator[int]:
    for group in _control_groups(root, "cpu"):
        for names in _CPU_FILES:
            with suppress(OSError, ValueError):
                quota, period = (int(word) for name in names for word in (group / name).read_text().split())
                if quota > 0:
                    yield math.ceil(quota / period)


@cache
def _control_groups(root: Path, controller: str) -> list[Path]:
    """The folders of ours and of those above it, as a limit on any of them holds."""
    try:
        memberships, mounts = (
            os.fsdecode((root / "proc/self" / name).read_bytes()).splitlines()
            for name in ("cgroup", "mountinfo")
        )
    except OSError:  # not Linux
        return []
    paths: dict[str, PurePosixPath] = {}  # by controller; version 2 names none
    for line in memberships:
        _, controllers, path = line.split(":", 2)
        paths |= dict.fromkeys(controllers.split(","), PurePosixPath(path))
    folders = []
    for line in mounts:
        _, _, _, top, mount_point, *_, kind, _, options = line.split(" ")
        if kind == "cgroup2" or (kind == "cgroup" and controller in options.split(",")):
            ours = paths.get(controller if kind == "cgroup" else "", PurePosixPath(top))
            folders += [
                root / mount_point.lstrip("/") / group.relative_to(top)
                for group in (ours, *ours.parents)
                if group.is_relative_to(top)  # a container may see only its own part of the tree
            ]
    return folders
