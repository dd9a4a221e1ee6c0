"""Channels, states and measurements as plain tensors, and the standard gates."""
