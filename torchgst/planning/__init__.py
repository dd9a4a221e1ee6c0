"""Choosing the circuits of an experiment."""
