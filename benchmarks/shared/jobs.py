"""Starting a measurement in new processes, so that time and memory are its own."""

import json
import shlex
import subprocess
import sys
from pathlib import Path
from typing import Any

from study import Row, say

HERE = Path(__file__).parent


def run_json(command: list[Any]) -> Row:
    """Return the JSON line that a command prints."""
    result = subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, text=True)
    if result.returncode:
        sys.exit(f"{shlex.join(map(str, command))} failed:\n{result.stdout}")
    return json.loads([line for line in result.stdout.splitlines() if line.startswith("{")][-1])


def job(task: str, ranks: int, launcher: str = "mpiexec -n", **arguments: Any) -> Row:
    """Return the result of a function of worker.py on `ranks` ranks."""
    worker = [sys.executable, HERE / "worker.py", task, json.dumps(arguments)]
    return {"ranks": ranks, **run_json([*shlex.split(launcher), ranks, *worker])}


def job_in(checkout: Path, task: str, ranks: int, **arguments: Any) -> Row:
    """Return the result of the same job with the mcsflow of another checkout."""
    worker = ["python", HERE / "worker.py", task, json.dumps(arguments)]
    return run_json([checkout / "run", "mpiexec", "-n", ranks, *worker])


def warm_up(ranks: int, launcher: str = "mpiexec -n", **arguments: Any) -> None:
    """Compile the kernels of a "solve" job, also those that only a large mesh takes."""
    say("Warming the kernel caches")
    for arithmetic in ("double", "single"):
        options = {"velocity_smoother_arithmetic": arithmetic}
        job("solve", ranks, launcher, parameters=options, **arguments)
