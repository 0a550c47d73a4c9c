"""What runs the work: the C loader, halo exchange, PETSc's lifetimes, and Firedrake's internals."""

import firedrake  # noqa: F401  (it must be the one to start PETSc)
