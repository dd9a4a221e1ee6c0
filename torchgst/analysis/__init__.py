"""Gauge, metrics, fit test, error bars and experiment design."""
