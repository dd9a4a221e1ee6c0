"""The likelihood of the definite parities, each taken as a coin of its own.

Parities of the same shots are correlated. That costs the estimate a little precision and gives it no bias, and the
error bars and the fit test allow for it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchgst.caching import cached_property
from torchgst.data.marginals import Marginals
from torchgst.fitting.likelihood import Likelihood
from torchgst.models.chip.layout import Chip
from torchgst.models.chip.paths.layers import CliffordLayers
from torchgst.models.chip.paths.trace import Paths, paths_of


class Parities:
    """The T definite parities of some circuits, from a basis (bits, k) for each."""

    def __init__(self, layers: CliffordLayers, bases: list[np.ndarray]) -> None:
        self.layers, self.bases = layers, bases
        self.sizes = np.array([basis.shape[1] for basis in bases])
        self.exists = np.arange(self.sizes.max()) < self.sizes[:, None]  # (N, most)

    @cached_property
    def paths(self) -> Paths:
        return paths_of(self.layers, self.bases)

    @cached_property
    def readouts(self) -> np.ndarray:
        """(T, most): the readout of each bit, as in `readout_offsets`, padded with the index after the last."""
        layers, n_qubits = self.layers, len(self.layers.chip.qubits)
        results = layers.results
        instruments = n_qubits + layers.instrument_at[layers.layer[results.moment], results.qubit]
        members, weights = [], []
        for basis, own in zip(self.bases, np.split(instruments, layers.n_results.cumsum()[:-1]), strict=True):
            members.append(np.concatenate([np.arange(n_qubits), own])[np.nonzero(basis.T)[1]])
            weights.append(basis.sum(0))
        weight = np.concatenate(weights)
        found = np.full((len(weight), weight.max()), n_qubits + len(layers.chip.instruments))
        found[np.arange(weight.max()) < weight[:, None]] = np.concatenate(members)
        return found

    @cached_property
    def qubits(self) -> np.ndarray:
        """(T, most) of those bits, padded with −1."""
        chip = self.layers.chip
        return np.concatenate([np.arange(len(chip.qubits)), chip.measured_qubits, [-1]])[self.readouts]

    def observed(self, marginals: Marginals, finals: np.ndarray) -> Marginals:
        """With each event's parities as its bits, given its final bits (n, E)."""
        bits = np.concatenate([finals, marginals.results])
        parities = np.zeros((self.exists.shape[1], bits.shape[1]), np.uint8)
        by_circuit = np.split(np.argsort(marginals.cells, kind="stable"), np.bincount(marginals.cells).cumsum()[:-1])
        for basis, events in zip(self.bases, by_circuit, strict=True):
            own = bits[: len(basis), events].astype(np.float32)
            parities[: basis.shape[1], events] = (basis.T.astype(np.float32) @ own).astype(np.int32) & 1
        return marginals.with_bits(parities)


@dataclass(frozen=True)
class PathLikelihood(Likelihood):
    """Of one data set. It is nearly convex in the rates, so all circuits join at once."""

    parities: Parities
    marginals: Marginals
    device: torch.device

    @property
    def chip(self) -> Chip:
        return self.parities.layers.chip

    @property
    def lengths(self) -> np.ndarray:
        return self.parities.layers.lengths

    def up_to_length(self, length: float) -> PathLikelihood:
        return self

    def curvature_bound(self) -> Tensor:
        """A parity's mean changes by at most twice the rates along its path."""
        paths = self.parities.paths
        bound = 8 * self.marginals.shots[paths.circuit] @ np.square(paths.uses.sum(1))
        return torch.tensor([bound], dtype=torch.float64, device=self.device)

    @cached_property
    def observed(self) -> Marginals:
        return self.parities.observed(self.marginals, self.marginals.bits)

    @cached_property
    def counts(self) -> Tensor:
        """(T, 2), of even and of odd."""
        odd = self.observed.chances_of_one[self.parities.exists]
        shots = self.marginals.shots[self.parities.paths.circuit, None]
        return torch.from_numpy(shots * np.stack([1 - odd, odd], 1)).to(self.device)

    def agreement(self, observed: Marginals) -> float:
        """The mean of the parities, each times its ideal sign."""
        means = 1 - 2 * observed.chances_of_one[self.parities.exists]
        return float(np.where(self.parities.paths.is_odd, -means, means).mean())
