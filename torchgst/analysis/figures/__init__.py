"""Figures of merit: numbers that compare a gate set with its target."""
