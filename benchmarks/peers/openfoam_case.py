"""A case of OpenFOAM, Debian's package openfoam: its files and its programs."""

import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

DEFAULTS = {
    "WM_PROJECT_DIR": "/usr/share/openfoam",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
}


@dataclass(frozen=True)
class Case:
    folder: Path

    def write(self, name: str, body: str, kind: str = "dictionary") -> None:
        path = self.folder / name
        path.parent.mkdir(exist_ok=True)
        header = f"FoamFile {{ version 2.0; format ascii; class {kind}; object {path.name}; }}\n"
        path.write_text(header + body + "\n")

    def run(self, *command: str) -> None:
        options = {"cwd": self.folder, "env": DEFAULTS | dict(os.environ)}
        done = subprocess.run(command, capture_output=True, text=True, **options)
        if done.returncode:
            sys.exit(done.stdout[-1500:] + done.stderr[-1500:])
