"""Kraus operators as the optimizer sees them: their map to transfer matrices, its derivatives, and a fit's stage."""
