"""The paper's experiments. Private: the command line is their interface."""
