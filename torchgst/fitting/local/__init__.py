"""The fit of the local model."""
