"""The ways to evaluate a bilinear form on the facets' unknowns, and the sum of such operators."""
