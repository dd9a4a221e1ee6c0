"""The complex Stiefel manifold and random matrices on it."""

from torchgst.geometry import amsgrad  # noqa: F401  (importing it installs the hook)
from torchgst.geometry.sampling import gaussian, gue, gue_isometry, haar_isometry, random_signs, seeded
from torchgst.geometry.stiefel import ComplexStiefel

__all__ = ["ComplexStiefel", "gaussian", "gue", "gue_isometry", "haar_isometry", "random_signs", "seeded"]
