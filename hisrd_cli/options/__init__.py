"""The commands' names, options and help. Nothing heavy is imported here."""
