"""Saddle-free Newton on products of manifolds. Nothing here knows about tomography."""

from torchgst.optim.local_model import DenseSystem, LocalModel, Objective
from torchgst.optim.newton import SaddleFreeNewton, StepInfo

__all__ = ["DenseSystem", "LocalModel", "Objective", "SaddleFreeNewton", "StepInfo"]
