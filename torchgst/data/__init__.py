"""Circuits and counts, and the simulator that draws them. Nothing here knows about gate sets."""
