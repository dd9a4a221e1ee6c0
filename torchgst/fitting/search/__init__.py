"""Finding the right basin when there is no target to start from."""
