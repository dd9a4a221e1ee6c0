"""Sequence probabilities and their derivatives: the only hot code."""

from torchgst.contraction.chain import Sweep, probabilities
from torchgst.contraction.plan import Layout

__all__ = ["Layout", "Sweep", "probabilities"]
