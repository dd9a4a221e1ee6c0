"""The analysis of a whole chip."""
