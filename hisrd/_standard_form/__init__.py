"""Bounds on variables of unit scale: a polytope for a factor, and a box for a field with no matrix."""
