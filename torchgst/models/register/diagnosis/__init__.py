"""Larger models that may explain a poor fit: a higher rank, drift, context and leakage."""
