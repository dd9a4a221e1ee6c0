"""What the optimizer needs to know about a loss: its expansion f(exp_x(v)) ≈ f + gᵀv + ½ vᵀHv.

S independent problems advance together. A tangent vector is real and flat, of length P.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

from torch import Tensor


class DenseSystem(NamedTuple):
    """A Newton system in p real coordinates of the objective's choice."""

    hessian: Tensor  # (S, p, p)
    gradient: Tensor  # (S, p)
    lift: Callable[[Tensor], Tensor]  # coordinates (S, K, p) to the model's vectors (S, K, P)
    convex: bool = False  # whether the Hessian is known to have no negative eigenvalue


class LocalModel(Protocol):
    """A loss to second order along geodesics.

    A model that several processes compute together may also have a method `agree(decision: Tensor) -> bool`,
    which returns the same answer on all of them. The optimizer then takes every branch through it.
    A model in a curved valley may have `bent(vectors) -> vectors`, which corrects trial steps (S, K, P) to follow it.
    A model with an approximate Hessian may set `is_exact = False`, which saves the trials that leave saddles.
    """

    value: Tensor  # (S,)
    gradient: Tensor  # (S, P)
    dimension: int  # p, the size of the dense system

    def dense(self) -> DenseSystem:
        """The whole Hessian."""

    def hessian_product(self, vector: Tensor) -> Tensor:
        """The Riemannian Hessian times `vector` (S, P)."""

    def preconditioner(self, damping: Tensor) -> Callable[[Tensor], Tensor]:
        """A positive definite approximation of (|H| + damping)⁻¹, for damping (S,)."""

    def tangents(self, vectors: Tensor) -> list[Tensor]:
        """Vectors (S, K, P) as one tangent of shape (K, *parameter.shape) per parameter."""


@runtime_checkable
class Objective(Protocol):
    """A loss that brings its own derivatives. With S > 1, each parameter's first dimension is S."""

    def expand(self, points: Sequence[Tensor]) -> LocalModel:
        """The expansion around `points`, which are the optimizer's parameters."""

    def values(self, candidates: Sequence[Tensor]) -> Tensor:
        """The loss (K, S) at K candidates, stacked along a new first dimension of every point."""
