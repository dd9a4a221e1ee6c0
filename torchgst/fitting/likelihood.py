"""The counts of a fit, grouped as a contraction predicts them, and the order in which their circuits join."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from torch import Tensor

from torchgst.fitting.null_deviance import NullDeviance

# Circuits at most this much longer than a stage's limit do not need a stage of their own.
_STRETCH = 1.5


class Likelihood(ABC):
    """Of S data sets on the same circuits, or of one that S models share."""

    @property
    @abstractmethod
    def lengths(self) -> np.ndarray:
        """The number of layers of each circuit."""

    @abstractmethod
    def up_to_length(self, length: float) -> Self:
        """Without the longer circuits."""

    @abstractmethod
    def curvature_bound(self) -> Tensor:
        """(S or 1,): no curvature of the deviance along a model's manifolds exceeds it. It needs no Hessian."""

    @property
    def batch_key(self) -> Hashable | None:
        """Equal for likelihoods that can be `joined`."""
        return None

    def joined(self, others: Sequence[Self]) -> Self:
        """With their data sets after its own."""
        raise NotImplementedError

    def of_models(self, models: Tensor) -> Self:
        """With the data sets of just these of the S models."""
        return self


class Comparison(NamedTuple):
    """The frequencies of one term of a likelihood."""

    place: str
    observed: np.ndarray
    predicted: np.ndarray
    outcomes: tuple[str, ...] = ()  # unless they are those of the data set


class TermsByQubit(NamedTuple):
    """What the B terms of a likelihood of marginals say about single qubits."""

    names: tuple[str, ...]
    qubits: np.ndarray  # (B, k), padded with −1
    null_mean: np.ndarray  # (B,) of each term's deviance, if the model is right
    null_variance: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Residuals:
    """How well one model predicts each of B terms: whole circuits, or the clusters of qubits in them."""

    circuit: np.ndarray  # (B,)
    deviance: np.ndarray  # (B,)
    n_independent: np.ndarray  # (B,) frequencies
    null: NullDeviance  # of the sum, before anything is fitted
    outcomes: tuple[str, ...]  # empty if each term has its own
    compare: Callable[[int], Comparison]
    by_qubit: TermsByQubit | None = None
    usual_causes: str = ""  # of a poor fit, if the likelihood has others than the rank and memory
    smaller_models: str = "a lower rank"  # that fewer circuits could determine


def growing_cutoffs(sorted_lengths: np.ndarray, first: int, factor: float) -> list[int]:
    """The longest circuit within `first`, `factor` times that, and so on, up to the longest of all."""
    longest = int(sorted_lengths[-1])
    cutoffs = {longest}
    limit: float = first
    while _STRETCH * limit < longest:
        cutoffs.add(int(sorted_lengths[sorted_lengths <= limit][-1]))
        limit *= factor
    return sorted(cutoffs)
