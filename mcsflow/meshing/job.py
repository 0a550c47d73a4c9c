"""One run of the mesher: its input, its limits on time and memory, and its report to the caller."""

import json
import math
import resource
import time
from dataclasses import dataclass
from pathlib import Path

import psutil

from mcsflow.common.memory import available_memory
from mcsflow.meshing.request import Request

BASE_SECONDS = 10
"""Each stage gets this much CPU time, beside the time in proportion to its work."""


@dataclass(frozen=True)
class Job:
    """The mesher writes its mesh and its report into `folder`. The report outlives a crash."""

    source: Path
    request: Request
    folder: Path

    @property
    def target(self) -> Path:
        return self.folder / "mesh.msh"

    def report(self, kind: str, text: str) -> None:
        """Record a "stage", a "warning" or an "error"."""
        with (self.folder / "report").open("a") as file:
            print(json.dumps([kind, text]), file=file)

    def reported(self, kind: str) -> list[str]:
        path = self.folder / "report"
        lines = path.read_text().splitlines() if path.exists() else []
        return [text for own, text in map(json.loads, lines) if own == kind]

    def warn(self, text: str) -> None:
        self.report("warning", text)

    def begin(self, doing: str, cure: str, seconds: float) -> None:
        """Start a stage. The system ends the process if that takes much over `seconds` of CPU."""
        self.report("stage", f"while {doing}. {cure}")
        _limit(resource.RLIMIT_CPU, math.ceil(time.process_time() + BASE_SECONDS + seconds))


def limit_memory() -> None:
    """Let allocations fail once this process has taken the memory that is free now."""
    used = psutil.Process().memory_info()
    _limit(resource.RLIMIT_DATA, getattr(used, "data", used.vms) + available_memory())
    _limit(resource.RLIMIT_CORE, 0)


def _limit(kind: int, value: int) -> None:
    hard = resource.getrlimit(kind)[1]
    resource.setrlimit(kind, (value if hard == resource.RLIM_INFINITY else min(value, hard), hard))
