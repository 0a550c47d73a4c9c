"""From the discrete equations to their solution: the linear solver, Newton's method and BDF2."""
