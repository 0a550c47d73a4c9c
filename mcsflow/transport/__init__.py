"""Scalars that the flow carries: their forms, their solver, and their effect on the flow."""
