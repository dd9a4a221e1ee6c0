"""Sequence probabilities and their derivatives: the only hot code."""

from torchgst.contraction.chain import Adjoint, Sweep, final_probabilities, layout_of, probabilities
from torchgst.contraction.layout import Layout

__all__ = ["Adjoint", "Layout", "Sweep", "final_probabilities", "layout_of", "probabilities"]
