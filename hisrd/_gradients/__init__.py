"""Derivatives of the probability, with error bars."""
