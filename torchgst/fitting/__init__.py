"""Losses, starts, search, stages, stopping and callbacks."""
