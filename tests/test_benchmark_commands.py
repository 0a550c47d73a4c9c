"""Every benchmark starts as a user starts it: in its folder, and by its released command."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"
RELEASED = """
    accuracy.py bandwidth.py cavity.py coarse_meshes.py conditioning.py convergence.py costs.py
    curved.py curved_slip.py cylinder.py exact_flows.py hard_cases.py many_ranks.py
    ngsolve_stokes.py openfoam_cavity.py order_two.py peers.py pressure_robustness.py reading.py
    scaling.py scaling.slurm size.py smoothers.py sphere_array.py stability.py stretched.py
    time_steps.py worker.py
"""
FILES = sorted(path for path in BENCHMARKS.glob("*/*.py") if not path.is_symlink())
STUDIES = [path for path in FILES if "study.run(" in path.read_text()]

# Firedrake is imported once. Each script gets the path that Python would give it, and none of the
# benchmarks' modules that an earlier script has imported.
HELP = """
import runpy, sys
from pathlib import Path

scripts = [Path(word) for word in sys.argv[1:]]
del sys.argv[1:]
import firedrake

path = sys.path[1:]
for script in scripts:
    for module in script.resolve().parents[1].glob("*/*.py"):
        sys.modules.pop(module.stem, None)
    sys.path[:] = [str(script.resolve().parent), *path]
    sys.argv[:] = [str(script), "--help"]
    try:
        runpy.run_path(str(script), run_name="__main__")
    except SystemExit as end:
        assert end.code == 0, script
"""


def output(*command, folder):
    done = subprocess.run(list(map(str, command)), cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_every_released_command_leads_to_the_script_of_its_name():
    for name in RELEASED.split():
        link = BENCHMARKS / name
        assert not link.readlink().is_absolute()
        assert [link.resolve()] == [path.resolve() for path in BENCHMARKS.glob(f"*/{name}")]


def test_every_study_answers_help_also_by_its_released_command(tmp_path):
    links = [BENCHMARKS / s.name if s.name in RELEASED.split() else s for s in STUDIES]
    printed = output(sys.executable, "-c", HELP, *links, folder=tmp_path)
    assert len(links) >= 24
    assert [link.name for link in links if f"usage: {link.name}" not in printed] == []


@pytest.mark.parametrize(
    ("launcher", "script", "ranks"),
    [((), "paper/convergence.py", 1), (("mpiexec", "-n", 2), "convergence.py", 2)],
    ids=["in its folder", "released, under mpiexec"],
)
def test_a_study_runs_from_any_folder(launcher, script, ranks, tmp_path):
    output(*launcher, sys.executable, BENCHMARKS / script, "--levels", 0, folder=tmp_path)
    record = json.loads((tmp_path / "results" / "convergence.json").read_text())
    assert record["ranks"] == ranks
    assert [row["cells"] for row in record["rows"]] == [63, 63]


def test_the_index_names_every_module():
    index = (BENCHMARKS / "README.md").read_text()
    assert [path.name for path in FILES if f"`{path.name}`" not in index] == []
