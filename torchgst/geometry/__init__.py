"""The complex Stiefel manifold and random matrices on it."""

from .sampling import gaussian, gue, gue_isometry, haar_isometry, seeded
from .stiefel import ComplexStiefel

__all__ = ["ComplexStiefel", "gaussian", "gue", "gue_isometry", "haar_isometry", "seeded"]
