"""Many small problems at once, each solved from start to end inside compiled code."""
