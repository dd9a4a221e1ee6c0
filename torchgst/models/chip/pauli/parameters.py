"""Pauli noise, as tied parameters. Each gate is its target, followed by exp Σ_P r_P (P·P − 1).

A readout is a bit that jumps up and down at the rates r₀ and r₁, so that its contrast is exp(−r₀ − r₁). An instrument
is such a readout between two flips of its qubit. The logarithm of every eigenvalue is thus linear in the rates.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgst.caching import cached_property
from torchgst.models.chip.layout import Chip, Site
from torchgst.models.chip.parts import DOUBLE, EFFECTS, INSTRUMENTS, SINGLE, STATES, ZZ, Channels
from torchgst.models.chip.paths.layers import IDENTITY, Z, first_eigenvalues
from torchgst.models.chip.tied.tying import Tying, excited_states, misreading_effects, only_coordinate
from torchgst.quantum.cliffords import anticommutes, rates_of

# The parts of `Channels` that have eigenvalues, in their order.
ON_PATHS = (SINGLE, DOUBLE, EFFECTS, STATES, INSTRUMENTS)
# Of an instrument: the rates of misreading 0 and 1, and of the flips before and after.
_INSTRUMENT_RATES = ("up", "down", "before", "after")
# −log of its eigenvalues per unit of these, if the qubit stays and if it is reset.
_IF_KEPT = [[0, 0, 0, 0], [0, 0, 2, 2], [1, 1, 2, 0], [1, 1, 0, 2]]
_IF_RESET = [[0, 0, 0, 0], [0, 0, 0, 2], [1, 1, 2, 0], [1, 1, 2, 2]]
# The rates of the best gates and readouts of today.
_START_OF_GATES, _START_OF_READOUTS = 3e-5, 5e-3
_UNUSED = 0  # the parameter behind every coordinate that stays zero


def misreading_chances(rates: Tensor) -> Tensor:
    """(..., 2), from r₀ and r₁."""
    total = rates.sum(-1, keepdim=True) + 1e-12
    return -rates * torch.expm1(-total) / total


def _misreading_rates(chances: Tensor) -> Tensor:
    total = chances.sum(-1, keepdim=True).clamp(1e-12, 1 - 1e-6)
    return -chances * torch.log1p(-total) / total


class PauliNoise(Tying):
    """With `is_depolarising`, a gate's rates are equal. With `is_shared`, so are those of all gates of one name."""

    def __init__(
        self,
        chip: Chip,
        target: Channels,
        held: Channels,
        is_free: Sequence[Tensor],
        *,
        is_depolarising: bool,
        is_shared: bool,
    ) -> None:
        super().__init__(chip, target, held, is_free)
        self._numbers: dict[Hashable, int] = {None: _UNUSED}
        self._owners = [0]

        def of_gate(site: Site, terms: Sequence[Hashable]) -> list[int]:
            return [self._number((site.name if is_shared else site.label, term), site.qubits[0]) for term in terms]

        def terms_of(site: Site) -> list[Hashable]:
            if site.is_idle and chip.timing is not None and not is_depolarising:
                return ["X or Y", "X or Y", "Z"]  # a wait commutes with rotations about Z
            return [None if is_depolarising else term for term in range(1, 4 ** len(site.qubits))]

        def of_qubits(*names: str) -> list[list[int]]:
            qubits = range(len(chip.qubits))
            return [[self._number((name, None if is_shared else qubit), qubit) for name in names] for qubit in qubits]

        gates = [of_gate(site, terms_of(site)) for site in chip.gates]
        instruments = [of_gate(chip.gates[gate], _INSTRUMENT_RATES) for gate in chip.instruments]
        spam = of_qubits("misreads 0", "misreads 1"), of_qubits("starts in 1")
        n_rates = len(self._numbers)
        zz = [self._number(edge, edge[0]) if chip.has_zz else _UNUSED for edge in chip.edges]
        parts: Sequence[list] = gates[: chip.n_single], gates[chip.n_single :], *spam, zz, [], instruments, []
        sources = [
            np.array(part, int).reshape(-1, width) for part, width in zip(parts, (3, 15, 2, 1, 1, 1, 4, 1), strict=True)
        ]
        for own, free in zip(sources, is_free, strict=True):
            own[~free.cpu().numpy()] = _UNUSED
        # Before a reset, a flip is just one more way to misread.
        sources[INSTRUMENTS][chip.resets, _INSTRUMENT_RATES.index("before")] = _UNUSED
        numbers = np.arange(len(self._numbers))
        is_used = np.isin(numbers, np.concatenate([own.ravel() for own in sources])) & (numbers != _UNUSED)
        self._tie(sources, is_used, numbers < n_rates)
        self.resets = torch.from_numpy(chip.resets).to(self.like.device)
        # Kept on the device, so that no step uploads them.
        self._signs_of_bits = self.like.new_tensor([1, -1])
        self._identity_and_z = self.like.new_tensor(np.eye(4)[[IDENTITY, Z]])

    def _number(self, key: Hashable, owner: int) -> int:
        if key not in self._numbers:
            self._numbers[key] = len(self._numbers)
            self._owners.append(owner)
        return self._numbers[key]

    def owners(self) -> np.ndarray:
        return np.array(self._owners)

    @cached_property
    def functions(self) -> Sequence[Callable[[Tensor], Tensor]]:
        def noisy(ideal: Tensor) -> Callable[[Tensor], Tensor]:
            with torch.inference_mode(False):
                decays = ideal.new_tensor(2 * anticommutes(ideal.shape[-1])[1:])
            return lambda rates: (-rates @ decays).exp()[..., None] * ideal

        return (
            noisy(self.target.single),
            noisy(self.target.double),
            lambda rates: misreading_effects(misreading_chances(rates)),
            lambda rates: excited_states(-torch.expm1(-2 * rates) / 2),
            only_coordinate,
            only_coordinate,
            self._instruments,
            only_coordinate,
        )

    def _instruments(self, rates: Tensor) -> Tensor:
        up, down = misreading_chances(rates[:, :2]).unbind(1)
        before, after = (-2 * rates[:, 2:]).exp().unbind(1)
        reads = torch.stack([torch.stack([1 - up, down], 1), torch.stack([up, 1 - down], 1)], 1)  # by result and bit
        signs, axes = self._signs_of_bits, self._identity_and_z
        # By bit (m, 2, 4): the effect that finds it, and the state that is left.
        found = axes[0] + (before[:, None] * signs)[..., None] * axes[1]
        left = axes[0] + (after[:, None] * torch.where(self.resets[:, None], 1, signs))[..., None] * axes[1]
        return torch.einsum("mkb,mbi,mbj->mkij", reads, left, found) / 2

    def nearest(self, channels: Channels) -> Tensor:
        """The parameters (P,) of these channels' Pauli twirl. Each is the mean over its copies."""
        pairs = zip(channels[:2], self.target[:2], strict=True)
        gates = (torch.from_numpy(rates_of((own * ideal).sum(2).cpu().numpy())).to(own) for own, ideal in pairs)
        misreads, starts_in_one = channels.spam_errors()
        states = -torch.log1p(-2 * starts_in_one.clamp_max(0.5 - 1e-6)) / 2
        coordinates = *gates, _misreading_rates(misreads), states, channels.zz, self._instrument_rates(channels)
        flat, copies = torch.cat([part.flatten() for part in coordinates]), self.source_of_coordinate
        totals, counts = (flat.new_zeros(self.size).index_add_(0, copies, own) for own in (flat, torch.ones_like(flat)))
        values = self.is_used * totals / counts.clamp_min(1)
        return torch.where(self.is_rate, values.clamp_min(0), values)

    def _instrument_rates(self, channels: Channels) -> Tensor:
        total, difference = channels.instruments.sum(1), channels.instruments[:, 0] - channels.instruments[:, 1]
        logarithms = (
            own.clamp_min(1e-6).log()
            for own in (total[:, Z, Z], difference[:, IDENTITY, Z], difference[:, Z, IDENTITY], total[:, Z, IDENTITY])
        )
        kept, read, prepared, reset = logarithms
        before = torch.where(self.resets, 0, (prepared - kept - read) / 4)
        after = torch.where(self.resets, -reset / 2, (read - kept - prepared) / 4)
        lost, offset = -torch.expm1(read + 2 * before), difference[:, IDENTITY, IDENTITY]
        misreading = _misreading_rates(torch.stack([lost - offset, lost + offset], 1) / 2)
        return torch.cat([misreading, torch.stack([before, after], 1)], 1)

    def decays(self) -> Any:
        """A sparse (eigenvalues, P): −log of each eigenvalue of a free entry, per unit of each parameter."""
        from scipy import sparse

        of_instruments = np.where(self.chip.resets[:, None, None], _IF_RESET, _IF_KEPT)
        blocks = (
            2 * anticommutes(4)[:, 1:],
            2 * anticommutes(16)[:, 1:],
            np.ones((1, 2)),
            np.full((1, 1), 2),
            of_instruments,
        )
        starts, entries = first_eigenvalues(self.chip), []
        for part, block, start in zip(ON_PATHS, blocks, starts, strict=False):
            sources = self.sources[part]
            weights = block * (sources[:, None] != _UNUSED)
            entry, row, coordinate = np.nonzero(weights)
            eigenvalue = start + entry * weights.shape[1] + row
            entries.append((weights[entry, row, coordinate], eigenvalue, sources[entry, coordinate]))
        weight, eigenvalue, parameter = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((weight, (eigenvalue, parameter)), shape=(starts[-1], self.size))

    def readout_sources(self) -> np.ndarray:
        """(n + m + 1, 2): the parameters r₀ and r₁ of each readout and each instrument, and then of none."""
        return np.concatenate([self.sources[EFFECTS], self.sources[INSTRUMENTS][:, :2], [[_UNUSED, _UNUSED]]])

    def mediocre(self) -> Tensor:
        """Parameters to start from. Too little noise is safer than too much, which leaves long circuits no slope."""
        values = self.like.new_full((self.size,), _START_OF_GATES).masked_fill(self.belongs_to(ZZ), 0)
        return self.is_used * values.masked_fill(self.is_readout | self.belongs_to(INSTRUMENTS), _START_OF_READOUTS)
