"""Clifford circuits of any width under Pauli noise, where a measured parity is one Pauli string at every moment."""
