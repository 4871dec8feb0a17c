"""Linear-quadratic control under a joint bound on the state."""
