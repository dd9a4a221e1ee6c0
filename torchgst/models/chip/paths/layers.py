"""Clifford circuits on a chip, as tables that move Pauli strings through a layer. This runs on the host.

In a layer each qubit has a *slot*: its gate, its side of a gate on two, or nothing. A slot's tables are indexed by
4a + b, for the letters a on the qubit and b on its partner. Noise follows its gate, and idling follows that.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.data.circuits import Circuits
from torchgst.data.durations import DELAY
from torchgst.errors import InputError, excerpt
from torchgst.models.chip.clusters.moments import layer_durations
from torchgst.models.chip.clusters.virtual_z import frame_angles, is_virtual
from torchgst.models.chip.layers import gates_by_qubit, results_in_order
from torchgst.models.chip.layout import Chip
from torchgst.models.chip.parts import Channels
from torchgst.quantum.cliffords import nearest_permutation

IDENTITY, X, Y, Z = range(4)
# In quarter turns. A program that writes π/2 as 1.5708 is that near.
_ROUNDED_ANGLE = 1e-4
# Of an entry of a transfer matrix that Pauli noise leaves at zero.
_ROUNDING = 1e-7


class NotClifford(InputError):
    """Pauli strings cannot be followed through these circuits."""


class Eigenvalues(NamedTuple):
    """All factors that a path can meet, or the number of each in their flat form."""

    single: Tensor  # (n₁, 4) by the string after the gate
    double: Tensor  # (n₂, 16)
    effects: Tensor  # (n, 1) the contrast of each readout
    states: Tensor  # (n, 1) ⟨Z⟩
    instruments: Tensor  # (m, 4) by 2·(whether the result is in the parity) + (whether Z leaves the measurement)

    def flat(self) -> Tensor:
        return torch.cat([part.flatten() for part in self])


def first_eigenvalues(chip: Chip) -> list[int]:
    """Where each part of `Eigenvalues` begins in the flat form, and then its length."""
    n_qubits, n_double = len(chip.qubits), len(chip.gates) - chip.n_single
    return np.cumsum([0, 4 * chip.n_single, 16 * n_double, n_qubits, n_qubits, 4 * len(chip.instruments)]).tolist()


def readout_offsets(channels: Channels) -> Tensor:
    """(n + m,): the mean of (−1)^bit that each readout, and then each instrument, gives a mixed state."""
    of_effects = (channels.effects[:, 0, IDENTITY] - channels.effects[:, 1, IDENTITY]) / math.sqrt(2)
    of_instruments = channels.instruments[:, 0, IDENTITY, IDENTITY] - channels.instruments[:, 1, IDENTITY, IDENTITY]
    return torch.cat([of_effects, of_instruments])


class CliffordLayers:
    """`single` (n₁, 4, 4) and `double` (n₂, 16, 16) are the ideal gates."""

    def __init__(self, chip: Chip, circuits: Circuits, single: np.ndarray, double: np.ndarray) -> None:
        self.chip, self.single, self.double = chip, single, double
        self.layer, self.lengths = circuits.all_layers(), circuits.lengths
        self.first_moment = self.lengths.cumsum() - self.lengths
        gate_at = gates_by_qubit(chip, circuits.labels)
        self.results = results_in_order(chip, gate_at, self.layer, self.lengths)
        self.n_results = np.bincount(self.results.circuit, minlength=len(circuits))
        self.turns = self._quarter_turns(circuits.labels)  # (L, n) of virtual Z, at the end of the layer
        self.idle_time = self._idle_times(circuits.labels, gate_at)  # (L, n)
        self.takes_time = self.idle_time.any(1) | (gate_at != chip.idles).any(1)  # (L,)
        self.instrument_at = chip.instrument_of[gate_at]  # (L, n)

        # The slots are the gates in their order, the second sides of those on two qubits, and nothing.
        n_double, qubits = len(double), np.arange(len(chip.qubits))
        ends = np.array([(site.qubits[0], site.qubits[-1]) for site in chip.gates])[gate_at]
        is_second = ends[..., 0] != qubits
        is_nothing = (gate_at == chip.idles) | (self.instrument_at < len(chip.instruments))
        self.slot = np.where(is_nothing, len(chip.gates) + n_double, gate_at + n_double * is_second).astype(np.int32)
        self.partner = np.where(is_second, ends[..., 0], ends[..., 1])
        self._set_tables()

    def _quarter_turns(self, labels: tuple[str, ...]) -> np.ndarray:
        if not self.chip.has_virtual_z:
            return np.zeros((len(labels), len(self.chip.qubits)), np.uint8)
        turns = np.stack([frame_angles(self.chip, label) for label in labels]) / (math.pi / 2)
        if (is_off := (np.abs(turns - turns.round()) > _ROUNDED_ANGLE).any(1)).any():
            raise NotClifford(f"the layer {excerpt(labels[is_off.argmax()])} has an angle that is no multiple of π/2")
        return (turns.round() % 4).astype(np.uint8)

    def _idle_times(self, labels: tuple[str, ...], gate_at: np.ndarray) -> np.ndarray:
        chip, is_idle = self.chip, gate_at == self.chip.idles
        if chip.timing is not None:
            times = layer_durations(chip, labels, gate_at)[:, None] - np.where(is_idle, 0, chip.timing.lengths[gate_at])
        elif delays := [label for label in labels if f"{DELAY};" in label]:
            raise InputError(f"a delay, as in {excerpt(delays[0])}, needs the times of the gates; give --durations")
        else:
            times = is_idle.astype(float)
        if chip.has_virtual_z:
            times[list(map(is_virtual, labels))] = 0
        return times

    def _set_tables(self) -> None:
        """Of shape (slots, 16). The sign and the eigenvalue of a gate on two qubits belong to its first side."""
        own, other = np.divmod(np.arange(16), 4)
        exchanged, starts = 4 * other + own, first_eigenvalues(self.chip)
        on_pairs = np.abs(self.double).argmax(2), np.abs(self.double).argmax(1)
        on_singles = np.abs(self.single).argmax(2), np.abs(self.single).argmax(1)
        self.before, self.after = (
            np.concatenate([single[:, own], double // 4, double[:, exchanged] % 4, own[None]]).astype(np.uint8)
            for single, double in zip(on_singles, on_pairs, strict=True)
        )
        n_further = len(self.double) + 1
        is_negative = self.single.sum(2)[:, own] < 0, self.double.sum(2) < 0
        self.is_negative = np.concatenate([*is_negative, np.zeros((n_further, 16), bool)])
        of_singles = np.where(own > 0, 4 * np.arange(len(self.single))[:, None] + own, -1)
        of_doubles = starts[1] + np.arange(16 * len(self.double)).reshape(-1, 16)
        of_doubles[:, 0] = -1
        self.eigenvalue = np.concatenate([of_singles, of_doubles, np.full((n_further, 16), -1)]).astype(np.int32)

    def eigenvalues(self, channels: Channels) -> Eigenvalues:
        """Of the channels' Pauli twirl."""
        single, double = (
            (gates * torch.from_numpy(ideal).to(gates)).sum(2)
            for gates, ideal in ((channels.single, self.single), (channels.double, self.double))
        )
        contrasts = (channels.effects[:, 0, Z:] - channels.effects[:, 1, Z:]) / math.sqrt(2)
        first, second = channels.instruments.unbind(1)
        total, difference = first + second, first - second
        if_kept = total[:, IDENTITY, IDENTITY], total[:, Z, Z], difference[:, IDENTITY, Z], difference[:, Z, IDENTITY]
        if_reset = if_kept[0], total[:, Z, IDENTITY], if_kept[2], difference[:, Z, Z]
        resets = torch.from_numpy(self.chip.resets).to(total.device)[:, None]
        instruments = torch.where(resets, torch.stack(if_reset, 1), torch.stack(if_kept, 1))
        return Eigenvalues(single, double, contrasts, channels.states[:, Z:] * math.sqrt(2), instruments)


def clifford_layers(chip: Chip, circuits: Circuits, channels: Channels) -> CliffordLayers | None:
    """None unless the channels are Clifford gates with Pauli noise, and the circuits turn by multiples of π/2."""
    own = Channels(*(part.detach().cpu().numpy() for part in channels))  # type: ignore[arg-type]
    single, double = (nearest_permutation(np.asarray(gates)) for gates in own[:2])
    total = np.asarray(own.instruments).sum(1)
    must_vanish = (
        np.where(single == 0, own.single, 0),
        np.where(double == 0, own.double, 0),
        *(own.effects[..., X:Z], own.states[:, X:Z], total[:, X:Z], total[:, :, X:Z], total[~chip.resets, Z, IDENTITY]),
        *(own.zz, own.drives, own.dephasing),
    )
    if any(np.abs(np.asarray(part)).max(initial=0) > _ROUNDING for part in must_vanish):
        return None
    try:
        return CliffordLayers(chip, circuits, single, double)
    except NotClifford:
        return None
