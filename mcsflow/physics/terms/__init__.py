"""The terms of the momentum equation."""
