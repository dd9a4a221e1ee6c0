"""Sequence probabilities and their derivatives: the only hot code."""

from .chain import Sweep, probabilities
from .plan import Layout

__all__ = ["Layout", "Sweep", "probabilities"]
