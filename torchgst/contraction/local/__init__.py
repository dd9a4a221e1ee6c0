"""The contraction of the local model, over the clusters of qubits that each circuit entangles."""
