"""requirements.py [EXTRA...]: install what setup.cfg asks for, where this Python lacks it.

What Firedrake was built with is never changed. Each package is installed by itself, so that one
without a wheel holds up no other.
"""

import configparser
import subprocess
import sys
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement

BUILT_WITH = ("firedrake", "h5py", "mpi4py", "numpy", "petsc4py")


def version(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None


def is_met(wanted: Requirement) -> bool:
    found = version(wanted.name)
    return found is not None and wanted.specifier.contains(found, prereleases=True)


def install(wanted: Requirement) -> bool:
    """Whether nothing is left to try."""
    kept = {name: found for name in BUILT_WITH if (found := version(name))}
    if wanted.name in kept:
        print(
            f"mcsflow needs {wanted}, and this Firedrake has {kept[wanted.name]}: use a newer one."
        )
        return True
    print(f"Installing into {sys.prefix}: {wanted}", flush=True)
    pins = [f"{name}=={kept[name]}" for name in kept if name not in ("firedrake", "petsc4py")]
    if subprocess.call([sys.executable, "-m", "pip", "install", "--quiet", str(wanted), *pins]):
        print(f"Could not install {wanted}; going on without it.")
        return False
    return True


setup = configparser.ConfigParser()
setup.read(Path(__file__).parents[1] / "setup.cfg")
extras = [setup["options.extras_require"][name] for name in sys.argv[1:]]
lines = sorted(set(" ".join([setup["options"]["install_requires"], *extras]).split()))
done = [is_met(wanted) or install(wanted) for wanted in map(Requirement, lines)]
sys.exit(not all(done))
