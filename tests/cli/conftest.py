import shlex

import mesh_samples
import pytest

from mcsflow.cli import main


@pytest.fixture(autouse=True)
def box(tmp_path, monkeypatch):
    """[0, 2] x [0, 1] x [0, 3] with the inlet x = 0, the outlet 2 at x = 2, and a floor 7."""
    monkeypatch.chdir(tmp_path)
    outlet = [f"2 2 2 1 {a} {b} {c}" for a, b, c in mesh_samples.OUTLET + 1]
    (tmp_path / "box.msh").write_bytes(mesh_samples.gmsh22(extra=outlet).encode())


@pytest.fixture
def run(capsys):
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())
