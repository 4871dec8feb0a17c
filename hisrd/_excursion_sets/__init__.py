"""Where a field exceeds a level everywhere at once."""
