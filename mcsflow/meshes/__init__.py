"""Meshes: reading them, checking them, and naming their parts."""
