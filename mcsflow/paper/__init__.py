"""The example of Gopalakrishnan, Kogler, Lederer and Schöberl: its meshes, problem and tables."""

from mcsflow.paper.example import errors, exact, problem, published
from mcsflow.paper.meshes import mesh

__all__ = ["errors", "exact", "mesh", "problem", "published"]
