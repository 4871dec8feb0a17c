"""Chance-constrained optimisation: one solver, and the two kinds of problem that use it."""
