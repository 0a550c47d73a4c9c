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
# A test that hangs fails, and does not hold up the others.
os.environ.setdefault("MPIEXEC_TIMEOUT", "900")
