"""The memory that is free. The file readers ask too, so this needs no PETSc."""

from pathlib import Path

import psutil


def available_memory() -> int:
    """The bytes that are free on this machine, within the limits of a batch job or container."""
    free = psutil.virtual_memory().available
    try:
        group = Path(
            "/sys/fs/cgroup" + Path("/proc/self/cgroup").read_text().split("0::")[1].strip()
        )
    except (OSError, IndexError):
        return free
    for folder in (group, *group.parents):
        try:
            limit = int((folder / "memory.max").read_text())
            used = int((folder / "memory.stat").read_text().split("anon ")[1].split()[0])
        except (OSError, IndexError, ValueError):  # no limit here
            continue
        free = min(free, limit - used)
    return free
