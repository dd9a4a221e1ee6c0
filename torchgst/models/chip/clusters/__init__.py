"""The likelihood of a chip, from the clusters of qubits that each circuit entangles."""
