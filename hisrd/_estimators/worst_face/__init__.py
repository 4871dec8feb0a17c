"""The estimator for rough and large Gaussian fields."""
