"""One run of the mesher: its input, its limits on time and memory, and its report to the caller."""

import json
import math
import os
import pickle
import resource
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import psutil

from mcsflow.common.errors import InputError
from mcsflow.common.memory import available_memory
from mcsflow.meshing.request import Request

BASE_SECONDS = 10
"""Each stage gets this much CPU time, beside the time in proportion to its work."""

GMSH = (
    "That needs Gmsh ({}). Install it with `pip install gmsh`. On Debian it also needs "
    "`apt install libglu1-mesa libgl1 libxrender1 libxcursor1 libxft2 libxinerama1`."
)
MMG = "That needs Mmg ({}). Install it with `pip install mmgpy`."
"""What to say if a library is missing, with a place for the cause."""


class Work:
    """What a program is to do. It writes its mesh, and a report that outlives a crash, to `folder`.

    The caller calls `run`, and the program `attempt`.
    """

    folder: Path

    @property
    def target(self) -> Path:
        return self.folder / "mesh.msh"

    def run(self, program: str, missing: str) -> None:
        """Run a module, with this work pickled on its standard input. Raise if it makes no mesh."""
        done = subprocess.run(
            [sys.executable, "-P", "-m", program],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            input=pickle.dumps(self),
            capture_output=True,
        )
        if errors := self.reported("error"):
            raise InputError(" ".join([errors[-1], *self.reported("warning")]))
        if not (stages := self.reported("stage")):  # The program failed at its imports.
            cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise InputError(missing.format(cause))
        if done.returncode or not self.target.exists():
            is_late = done.returncode == -signal.SIGXCPU
            fate = "ran out of time" if is_late else "crashed or ran out of memory"
            raise InputError(f"The mesher {fate} {stages[-1]}")

    def attempt(self, mesh: Callable[[], None], cure: str, spare: int = 0) -> None:
        """Call `mesh` within the limits, and report why it fails.

        `cure` is for a failed start. A library may reserve `spare` bytes that it never touches.
        """
        try:
            self.begin("starting", cure, 0)
            _limit_memory(spare)
            mesh()
        except InputError as error:
            self.report("error", str(error))
        except MemoryError:
            self.report("error", f"The mesher ran out of memory {self.reported('stage')[-1]}")
        except Exception as error:  # Gmsh and Mmg raise no kinds of their own.
            cause = " ".join(str(error).split()).rstrip(".")
            self.report("error", f"The mesher failed ({cause}) {self.reported('stage')[-1]}")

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


@dataclass(frozen=True)
class Job(Work):
    """The meshing of a geometry's file."""

    source: Path
    request: Request
    folder: Path


def _limit_memory(spare: int) -> None:
    """Let allocations fail once this process has taken the memory that is free now."""
    used = psutil.Process().memory_info()
    _limit(resource.RLIMIT_DATA, getattr(used, "data", used.vms) + available_memory() + spare)
    _limit(resource.RLIMIT_CORE, 0)


def _limit(kind: int, value: int) -> None:
    hard = resource.getrlimit(kind)[1]
    resource.setrlimit(kind, (value if hard == resource.RLIM_INFINITY else min(value, hard), hard))
