"""Gauss-Newton matrices: dense, matrix-free and sparse."""
