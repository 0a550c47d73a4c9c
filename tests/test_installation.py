"""./run, and the package once it is installed."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
WHERE = """import importlib.util, os
print(importlib.util.find_spec("mcsflow.preconditioners").origin, os.getcwd())"""


@pytest.fixture
def clone(tmp_path):
    target = tmp_path / "another clone"
    for name in ("mcsflow", "preconditioners", "env"):
        shutil.copytree(ROOT / name, target / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("run", "setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, target)
    return target


def output(*command, **options):
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, **options).stdout


def test_run_uses_its_own_checkout_and_keeps_the_directory(clone):
    printed = output(clone / "run", "python", "-c", WHERE, cwd=ROOT)
    assert printed == f"{clone / 'preconditioners' / '__init__.py'} {ROOT}\n"


def test_run_passes_on_the_exit_status_and_prints_nothing_of_its_own():
    result = subprocess.run([ROOT / "run", "sh", "-c", "exit 7"], capture_output=True)
    assert (result.returncode, result.stdout) == (7, b"")


def test_the_installed_wheel_solves_the_papers_example(clone, tmp_path):
    pip = (sys.executable, "-m", "pip", "--quiet")
    output(*pip, "wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", tmp_path, clone)
    shutil.rmtree(clone)
    site = tmp_path / "site"
    output(*pip, "install", "--no-deps", "--target", site, *tmp_path.glob("*.whl"))
    (tmp_path / "preconditioners.py").write_text("raise SystemExit('a user file was imported')")
    options = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": f"{site}:{tmp_path}"}}
    assert output(sys.executable, "-c", WHERE, **options).startswith(str(site))
    output(site / "bin" / "mcsflow", "paper", "--levels", "0", "--json", "rows.json", **options)
    rows = json.loads((tmp_path / "rows.json").read_text())
    assert [row["errors"]["pressure"] for row in rows] == pytest.approx([0.21231] * 2, rel=1e-4)
