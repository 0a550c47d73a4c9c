"""Meshes that adapt to the error of a steady flow."""
