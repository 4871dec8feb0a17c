"""Measurements for the docs. Run from the checkout: python -m benchmarks --help."""
