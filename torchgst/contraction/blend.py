"""Tokens that are not gates themselves but blends of them, as the members of a family are:

    W_u = (Σ_g w_ug G_g) R_u

with fixed weights w and rotations R. This is linear in the gates G, so it has no second derivative, and a fit has
the same few gates however many angles occur. Each chunk of circuits holds only its own tokens.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.contraction.real_form import GATES
from torchgst.data.circuits import Circuits


class Steps(NamedTuple):
    weights: np.ndarray  # (U, slots)
    family: np.ndarray  # (U,), and the number of families for a step with no rotation
    angle: np.ndarray  # (U,)

    def take(self, indices: np.ndarray) -> Steps:
        return Steps(*(array[indices] for array in self))

    def rotations(self, generators: np.ndarray, scales: Tensor) -> Tensor:
        """R(sθ) of shape (U, d, d), for `Roster.generators` and the families' scales s (F,)."""
        device, dtype = scales.device, scales.dtype.to_complex()
        energies, axes = (torch.from_numpy(part[self.family]).to(device) for part in np.linalg.eigh(generators))
        own_scales = torch.cat([scales, scales.new_zeros(1)])[torch.from_numpy(self.family).to(device)]
        phases = (own_scales * torch.from_numpy(self.angle).to(scales))[:, None] * energies.to(scales)
        return axes.to(dtype) * torch.exp(-1j * phases)[:, None] @ axes.to(dtype).mH

    def kraus(self, slots: Tensor, rotations: Tensor) -> Tensor:
        """The steps' Kraus operators (U, k·rank, d, d), from those of the slots (n, rank, d, d)."""
        most = int(np.count_nonzero(self.weights, axis=1).max(initial=1))
        used = np.argsort(-self.weights, axis=1, kind="stable")[:, :most]
        amplitudes = torch.from_numpy(np.sqrt(np.take_along_axis(self.weights, used, 1))).to(slots)
        weighted = slots[torch.from_numpy(used).to(slots.device)] * amplitudes[..., None, None, None]
        return weighted.flatten(1, 2) @ rotations[:, None]


class Blend(NamedTuple):
    """In the real form, not the Pauli basis."""

    weights: Tensor  # (U, n)
    rotations: Tensor  # (U, D, D)

    def apply(self, gates: Tensor) -> Tensor:
        """From gates, or changes of them, (n, ..., D, D) to tokens (U, ..., D, D)."""
        mixed = (self.weights.to(gates.dtype) @ gates.flatten(1)).view(len(self.weights), -1, gates.shape[-1])
        return torch.bmm(mixed, self.rotations.to(gates.dtype)).view(-1, *gates.shape[1:])

    def pull_back(self, gradients: Tensor) -> Tensor:
        """The adjoint of `apply`."""
        rows = gradients.reshape(len(self.weights), -1, gradients.shape[-1])
        unturned = torch.bmm(rows, self.rotations.to(gradients.dtype).mT)
        return (self.weights.to(gradients.dtype).mT @ unturned.flatten(1)).view(-1, *gradients.shape[1:])


class BlendedCircuits(Circuits):
    """Circuits whose symbols stand for `steps`. Only the steps that occur are kept."""

    def __init__(self, codes: list[str], steps: Steps, generators: np.ndarray, scales: np.ndarray) -> None:
        used = sorted(map(ord, set("".join(codes)))) or [0]
        recoding = {old: new for new, old in enumerate(used)}
        self.codes = [code.translate(recoding) for code in codes]
        self.labels = tuple(map(str, used))
        self.lines = None
        self._plans = {}
        self.steps = steps.take(np.array(used))
        self.generators = generators
        self.scales = scales

    def select(self, indices: Iterable[int]) -> BlendedCircuits:
        return BlendedCircuits([self.codes[index] for index in indices], self.steps, self.generators, self.scales)

    def blend(self, device: torch.device) -> Blend:
        # Plans are cached, and autograd cannot use tensors that were made in inference mode.
        with torch.inference_mode(False):
            return blend_of(self.steps, self.generators, torch.from_numpy(self.scales).to(device))


def blend_of(steps: Steps, generators: np.ndarray, scales: Tensor) -> Blend:
    rows = steps.rotations(generators, scales).flatten(1).unsqueeze(1)
    return Blend(torch.from_numpy(steps.weights).to(scales), GATES.fold(rows.mH @ rows))
