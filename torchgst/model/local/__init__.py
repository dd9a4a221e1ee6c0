"""The local model of a whole chip: small channels on a graph of qubits."""
