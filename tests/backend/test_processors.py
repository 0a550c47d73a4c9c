"""Kernels that were compiled for one processor are not loaded on another."""

import os
import platform
import subprocess

from mpi4py import MPI

from mcsflow.backend import processors
from mcsflow.backend.compiled import Library, key_kernels

HERE = processors.features()
OLDER = tuple(name for name in HERE if not name.startswith(("avx", "sve")))[:-1]


def test_each_kind_of_processor_has_its_own_entry_in_the_cache(tmp_path, monkeypatch):
    (tmp_path / "one.c").write_text("int one(double x) { return 1; }")

    def file_on(features):
        monkeypatch.setattr(processors, "features", lambda: features)
        comm = MPI.COMM_SELF.Dup()
        return Library([tmp_path / "one.c"], {}, comm)._library._name

    files = [file_on(features) for features in (HERE, OLDER, HERE)]
    monkeypatch.undo()
    key_kernels(MPI.COMM_SELF)
    assert files[0] == files[2] != files[1]


def test_a_job_on_mixed_processors_uses_only_what_all_have():
    flags = processors.flags_for([HERE, OLDER, HERE])
    assert flags == processors.flags_for([OLDER, HERE])
    command = ["mpicc", "-march=native", *flags.split(), "-dM", "-E", "-xc", os.devnull]
    macros = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert f"__{platform.machine()}__" in macros
    assert "__AVX" not in macros and "FEATURE_SVE" not in macros
