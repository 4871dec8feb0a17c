"""Many joint probabilities from one run: the excursion function, and adjusted p-values."""
