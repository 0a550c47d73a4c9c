"""From a problem to flows: what `solve`, `FlowSolver` and `evolve` do round the solvers."""
