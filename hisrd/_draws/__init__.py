"""Draws of a vector, given that it stays within its bounds."""
