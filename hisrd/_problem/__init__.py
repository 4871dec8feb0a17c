"""From the arguments of a verb to one `Problem`, and from its results back."""
