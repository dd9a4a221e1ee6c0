"""Choosing one gate set among all that predict the same data."""
