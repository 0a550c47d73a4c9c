"""The memory that is free. The file readers ask too, so this needs no PETSc."""

import os
import resource
from collections.abc import Iterator
from pathlib import Path

import psutil

from mcsflow.common.errors import InputError

OVERRIDE = "MCSFLOW_MEMORY"
ADVICE = f"If it does fit, set {OVERRIDE} to the GiB that are free, or to inf."
_UNLIMITED = 2**60  # bytes; it stands for inf, and a resource limit can still hold it

# By a control group's version: the file with its limit, and the entry of memory.stat for its use.
_NAMES = {1: ("memory.limit_in_bytes", "total_rss"), 2: ("memory.max", "anon")}


def available_memory(root: Path = Path("/"), *, ranks: int = 1) -> int:
    """Return the bytes that are free on this machine, within the limits of a job or container.

    Args:
        root: the folder that holds /proc and /sys.
        ranks: the processes that will share the bytes equally. `ulimit` limits each on its own.
    """
    if given := os.environ.get(OVERRIDE):
        return _as_bytes(given)
    per_process = (ranks * free for free in _free_in_process())
    return min([psutil.virtual_memory().available, *_free_in_groups(root), *per_process])


def _as_bytes(given: str) -> int:
    try:
        if float(given) > 0:
            return int(min(float(given) * 2**30, _UNLIMITED))
    except ValueError:
        pass
    raise InputError(f"{OVERRIDE} is {given!r}: give the GiB that are free, such as 64, or inf.")


def _free_in_process() -> Iterator[int]:
    """Yield the bytes that `ulimit -v` and `ulimit -d` leave to this process, if they are set."""
    for kind, use in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            yield max(limit - getattr(psutil.Process().memory_info(), use, 0), 0)


def _free_in_groups(root: Path) -> Iterator[int]:
    """Yield the bytes that are free in this process's control group, and in each one above it."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, name in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        limit, use = _NAMES[1 if controllers else 2]
        group = Path(name.lstrip("/"))
        for folder in (root / "sys/fs/cgroup" / controllers / f for f in (group, *group.parents)):
            try:
                words = (folder / "memory.stat").read_text().split()
                yield max(int((folder / limit).read_text()) - int(words[words.index(use) + 1]), 0)
            except (OSError, IndexError, ValueError):  # no limit here
                continue
