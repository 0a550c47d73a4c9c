import os
import subprocess


class Child(subprocess.Popen):
    """Starting MPI adds variables to the process's environment that make a child mpiexec fail.

    os.environ does not have them, so children, those of mpi-pytest and xdist too, get that instead.
    """

    def __init__(self, *arguments, env=None, **options):
        super().__init__(*arguments, env=os.environ if env is None else env, **options)


subprocess.Popen = Child

# Two workers share the cores with the ranks that they start, which must not wait by spinning.
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
os.environ.setdefault("OMPI_MCA_hwloc_base_binding_policy", "none")
os.environ.setdefault("PRTE_MCA_hwloc_default_binding_policy", "none")


def pytest_unconfigure():
    """Free what the tests left on all ranks at once. At exit, each would do so in its own order."""
    import gc
    import sys

    if "firedrake" in sys.modules:
        from mpi4py import MPI
        from petsc4py import PETSc

        for _ in range(3 if MPI.COMM_WORLD.size > 1 else 0):
            gc.collect()
            PETSc.garbage_cleanup(PETSc.COMM_SELF)
            PETSc.garbage_cleanup(PETSc.COMM_WORLD)
