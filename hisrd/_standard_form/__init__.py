"""Bounds on variables of unit scale: a polytope for a factor, and a box for a field that is never a matrix.
"""
