"""Importance sampling of rare failures."""
