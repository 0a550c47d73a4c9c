"""./run, and the package once it is installed."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import packaging
import pytest

from mcsflow.backend import installation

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


def wheel(folder, name, version):
    """An empty package."""
    with zipfile.ZipFile(folder / f"{name}-{version}-py3-none-any.whl", "w") as file:
        about = f"{name}-{version}.dist-info"
        file.writestr(
            f"{about}/METADATA", f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}"
        )
        file.writestr(
            f"{about}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any"
        )
        file.writestr(f"{about}/RECORD", "")


def test_run_gives_a_sites_firedrake_only_what_the_command_needs(clone, tmp_path):
    site = tmp_path / "site"
    output(sys.executable, "-m", "venv", site)
    (packages,) = site.glob("lib/*/site-packages")
    shutil.copytree(Path(packaging.__file__).parent, packages / "packaging")
    (packages / "firedrake.py").touch()
    for name, version in [
        ("old", 1),
        ("old", 2),
        ("mpi4py", 3),
        ("mpi4py", 4),
        ("lab", 1),
        ("tool", 1),
    ]:
        wheel(tmp_path, name, version)
    (clone / "setup.cfg").write_text(
        "[options]\ninstall_requires = old>=2 mpi4py>=4\n"
        "[options.extras_require]\nnotebooks = lab\ntest = absent tool\n"
    )
    env = {"PATH": f"{site}/bin:/usr/bin:/bin", "HOME": str(tmp_path), "PIP_NO_INDEX": "1"}
    env |= {"PIP_FIND_LINKS": str(tmp_path), "PIP_CONFIG_FILE": os.devnull}
    output(site / "bin" / "pip", "install", "old==1", "mpi4py==3", env=env)

    ran = subprocess.run([clone / "run", "echo", "pytest"], env=env, capture_output=True, text=True)
    installed = {path.stem for path in packages.glob("*.dist-info")}
    assert {"old-2", "mpi4py-3", "tool-1"} <= installed and "lab-1" not in installed
    assert ran.stdout == "pytest\n"
    assert "Could not install absent" in ran.stderr and "needs mpi4py>=4" in ran.stderr


def test_an_untested_firedrake_is_named(monkeypatch, recwarn):
    installation.warn_if_untested()
    assert not recwarn
    monkeypatch.setattr(installation, "TESTED", "2026.1")
    with pytest.warns(UserWarning, match="This is Firedrake 2026.10.* tested with 2026.1 only"):
        installation.warn_if_untested()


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
