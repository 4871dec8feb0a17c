"""Figures. Each is drawn from tables and from nothing else."""
