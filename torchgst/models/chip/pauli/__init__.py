"""A chip with Pauli or depolarising noise, on clusters or along Pauli paths."""
