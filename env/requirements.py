"""Install those requirements of setup.cfg, extras included, that this Python lacks."""

import configparser
import re
import subprocess
import sys
from importlib import metadata
from pathlib import Path


def is_installed(requirement: str) -> bool:
    try:
        metadata.version(re.split(r"[<>=!\[]", requirement)[0])
    except metadata.PackageNotFoundError:
        return False
    return True


setup = configparser.ConfigParser()
setup.read(Path(__file__).parents[1] / "setup.cfg")
groups = [setup["options"]["install_requires"], *setup["options.extras_require"].values()]
missing = sorted({r for group in groups for r in group.split() if not is_installed(r)})
if missing:
    print(f"Installing into {sys.prefix}: {' '.join(missing)}", flush=True)
    sys.exit(subprocess.call([sys.executable, "-m", "pip", "install", "--quiet", *missing]))
