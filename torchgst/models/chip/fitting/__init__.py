"""The fit of a chip: its checked input, its first guess, and the Newton steps of free channels."""
