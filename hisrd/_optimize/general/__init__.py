"""The arguments of `minimize`, as the functions that the solver takes."""
