"""The command line. Private: the commands and their options are the interface."""
