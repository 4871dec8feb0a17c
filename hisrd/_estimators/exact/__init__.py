"""Answers that need no samples."""
