"""Which derivative goes with an estimate, its replicates, and their error bars."""
