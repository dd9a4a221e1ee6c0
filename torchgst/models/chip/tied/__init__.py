"""Chips whose channels follow from a few parameters: the physical model, and Pauli noise."""
