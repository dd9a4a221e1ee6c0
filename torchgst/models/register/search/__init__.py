"""Finding the right basin of the likelihood."""
