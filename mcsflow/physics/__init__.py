"""The discrete equations: their terms, their residual and its Jacobian."""
