"""hiSRD, the paper's estimator."""
