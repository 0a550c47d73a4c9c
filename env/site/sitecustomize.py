"""Under ./run, `import mcsflow` means this checkout, whatever is installed or lies nearby."""

import sys
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

HERE = Path(__file__).resolve().parent
FOLDERS = {"mcsflow": "mcsflow", "mcsflow.preconditioners": "preconditioners"}


class CheckoutFinder:
    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name not in FOLDERS:
            return None
        return spec_from_file_location(name, HERE.parents[1] / FOLDERS[name] / "__init__.py")


sys.meta_path.insert(0, CheckoutFinder)

# This file hides the environment's own sitecustomize, if it has one: run that too.
others = [p for p in sys.path if not (Path(p).parent / "bin" / "mcsflow").exists()]
hidden = PathFinder.find_spec("sitecustomize", others)
if hidden and hidden.loader:
    hidden.loader.exec_module(module_from_spec(hidden))
