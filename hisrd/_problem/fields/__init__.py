"""Gaussian fields known by their draws and by columns of their correlations, which are never stored whole."""
