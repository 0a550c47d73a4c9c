"""Compiler flags for the instruction sets that all processors of a job have."""

import hashlib
import platform
import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path

Features = tuple[str, ...]
_BASELINES = {"x86_64": "-march=x86-64", "aarch64": "-march=armv8-a"}


@cache
def features() -> Features:
    """Return the architecture of this processor, followed by its instruction set extensions."""
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    line = re.search(r"^(?:flags|Features|cpu|isa)\s*:(.*)$", text, re.MULTILINE)
    return platform.machine(), *sorted((line[1] if line else platform.processor()).split())


def flags_for(processors: Sequence[Features]) -> str:
    """Return the flags for code that runs on all these processors.

    The flags hold a hash of the features, so that other processors get other cached kernels.
    """
    kinds = sorted(set(processors))
    name = f"-DPROCESSORS_{hashlib.sha1(repr(kinds).encode()).hexdigest()[:12]}"
    if len(kinds) == 1:
        return name
    wide = ["-mavx2", "-mfma"] if all({"avx2", "fma"} <= set(kind) for kind in kinds) else []
    return " ".join([name, _BASELINES.get(kinds[0][0], ""), *wide])
