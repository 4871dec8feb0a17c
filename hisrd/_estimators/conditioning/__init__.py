"""Sequential conditioning, with and without a tilt."""
