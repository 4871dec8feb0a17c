"""The comparison with the paper. Its numbers appear here and in the tests, and nowhere else."""
