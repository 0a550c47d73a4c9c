"""The notebooks run, draw their pictures, and are stored ready to be read."""

import os
import re
from pathlib import Path

import nbclient
import nbformat
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
# How many cells of each notebook print their "gap" from a closed form.
COMPARISONS = {
    "1-first-flow": 1,
    "2-two-methods": 0,
    "3-particle-drag": 2,
    "4-preconditioner": 0,
    "5-wall-shear": 1,
    "6-convection": 1,
    "7-design": 1,
}
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def gaps(notebook):
    """The last gap, in percent, of each cell that prints any: that of its finest mesh."""
    found = []
    for cell in notebook.cells:
        printed = "".join(output.get("text", "") for output in cell.get("outputs", []))
        found += re.findall(r"gap (\S+)%", printed)[-1:]
    return [float(gap) for gap in found]


@each_notebook
def test_a_notebook_runs_draws_its_pictures_and_ends_near_its_closed_forms(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    nbclient.NotebookClient(notebook, timeout=600).execute(cwd=tmp_path, env=dict(os.environ))
    assert pictures(notebook) == stored > 0
    assert gaps(notebook) == pytest.approx([0] * COMPARISONS[path.stem], abs=6)


@each_notebook
def test_a_stored_notebook_is_small_and_has_run_in_order_without_complaint(path):
    notebook = nbformat.read(path, as_version=4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert not [o for o in outputs(notebook) if "ename" in o or o.get("name") == "stderr"]
    assert len(gaps(notebook)) == COMPARISONS[path.stem]
    assert path.stat().st_size < 200_000
