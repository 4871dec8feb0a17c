"""The forms in which a covariance can be given, each with its own numerics."""
