"""What the commands do once their options are parsed. Imported late, so that --help stays quick."""
