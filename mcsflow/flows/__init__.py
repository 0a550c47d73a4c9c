"""A computed flow, and the integrals that are asked of it."""
