"""What all optimisers share: the constraint as a quantile, its stages, and the check on fresh samples."""
