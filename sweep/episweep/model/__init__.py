"""From the text of a model to one checked, symbolic form."""
