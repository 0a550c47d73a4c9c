"""Importing this module puts all folders of benchmarks/ on Python's path.

Python finds only the modules that lie beside a script. So every folder has a symbolic link to this
file, and a script imports it before any other module of the benchmarks.
"""

import sys
from pathlib import Path

FOLDERS = ("shared", "paper", "verification", "performance", "peers", "design")

sys.path[:0] = [str(Path(__file__).resolve().parents[1] / folder) for folder in FOLDERS]
