"""A whole chip: small channels on a graph of qubits."""
