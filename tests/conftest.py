import functools
import os
import subprocess

# Starting MPI adds variables to the process's environment that make a child mpiexec fail.
# os.environ does not have them, so children, those of mpi-pytest too, get that instead.
subprocess.run = functools.partial(subprocess.run, env=os.environ)
