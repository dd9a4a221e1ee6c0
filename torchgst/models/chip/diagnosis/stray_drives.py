"""Pulses that also reach another qubit: each turns it about the same axis, by a share of its own angle.

A score test cannot name this fault. Repeated pulses turn the qubit by radians, which no small change imitates, and a
qubit at rest shows it only in second order. So the share is searched for in the likelihood itself, with the model's
parameters held. Qubits that are no neighbours share no cluster in the circuits that matter, and are searched at once.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch

from torchgst.fitting.losses import circuit_deviances
from torchgst.models.chip.clusters.loss import ClusterLoss
from torchgst.models.chip.diagnosis.terms import SweepWithErrors, Term
from torchgst.models.chip.module import AXES
from torchgst.models.chip.parts import Channels
from torchgst.quantum.channels import unitary_generators

# The shares that are tried first, with both signs: from what 1,000 shots can show to what ruins any gate.
_SHARES = np.geomspace(0.003, 0.1, 8)
# The best of them is then multiplied and divided by each of these in turn.
_ZOOMS = (1.25, 1.1, 1.04, 1.015)
_SOURCES_PER_QUBIT = 2
# A drive must remove this much of its qubit's excess deviance. Other faults that one imitates lose far less.
_EXPLAINS = 0.3


class StrayDrives:
    def __init__(self, loss: ClusterLoss, channels: Channels) -> None:
        self.loss, self.channels, self.chip = loss, channels, loss.schedule.chip
        assert self.chip.timing is not None
        self.turns = np.pad(
            np.array(self.chip.timing.turns), ((0, len(self.chip.gates) + 1 - self.chip.n_single), (0, 0))
        )

    def found(self, leads: Sequence[Term], threshold: float) -> list[Term]:
        """One for each pulse, if it stands out by `threshold` standard errors. `leads` point to sources, best first."""
        sources: dict[int, list[int]] = {}
        for term in leads:
            gate, (qubit,) = self.chip.gate(term.gate or ""), term.qubits
            source, own = self.chip.gates[gate].qubits[0], sources.setdefault(qubit, [])
            if self.turns[gate].any() and source not in (qubit, *own) and len(own) < _SOURCES_PER_QUBIT:
                own.append(source)

        best: dict[int, tuple[float, list[Term]]] = {}
        while any(sources.values()):
            source_of: dict[int, int] = {}
            for qubit, own in sources.items():
                if own and source_of.keys().isdisjoint(self.chip.neighbours[qubit]):
                    source_of[qubit] = own.pop(0)
            for qubit, gain, terms in self._searched(source_of, threshold):
                best[qubit] = max(best.get(qubit, (0.0, [])), (gain, terms))
        return [term for _, terms in sorted(best.values(), reverse=True) for term in terms]

    def _deviances(self, source_of: dict[int, int], shares: np.ndarray) -> np.ndarray:
        """(3, m) over the clusters that hold each of m qubits: their deviance, their number of frequencies, and a
        sum that grows only with the logarithm of each, so that the longest circuits cannot trap the search."""
        loss, schedule, qubits = self.loss, self.loss.schedule, list(source_of)
        tables = loss.tables(self.channels)
        turns = np.zeros((len(schedule.layer), len(self.chip.qubits) + 1, 3), np.float32)
        turns[:, qubits] = self.turns[schedule.gate_at[:, list(source_of.values())]][schedule.layer] * shares[:, None]
        by_place = torch.from_numpy(turns).to(tables.zz).flatten(0, 1)
        generators = unitary_generators(2, tables.zz) / 2**0.5

        totals = self.channels.zz.new_zeros(len(self.chip.qubits), 3)
        for batch, own in zip(loss.batches, loss.losses, strict=True):
            turn = by_place[batch.own_fields]
            generator, angle = torch.tensordot(turn, generators, 1), turn.norm(dim=-1)[..., None, None] / math.pi
            errors = angle.sinc() * generator + (angle / 2).sinc().square() / 2 * generator @ generator  # Rodrigues
            probabilities = SweepWithErrors(batch, tables, loss.fields, errors).probabilities.double()
            deviances, size = circuit_deviances(probabilities, own.counts, own.shots), 2**batch.size - 1
            terms = torch.stack([deviances, torch.full_like(deviances, size), (deviances / (4 * size)).log1p()], 1)
            totals.index_add_(0, batch.sites.flatten(), terms.repeat_interleave(batch.size, 0))
        return loss.group.sum(totals).cpu().numpy()[qubits].T

    def _searched(self, source_of: dict[int, int], threshold: float) -> list[tuple[int, float, list[Term]]]:
        """For each qubit whose drive stands out: the deviance that it removes, and its terms."""
        shares = np.zeros(len(source_of))
        before = lowest = self._deviances(source_of, shares)

        def tried(trial: np.ndarray) -> np.ndarray:
            nonlocal shares, lowest
            found = self._deviances(source_of, trial)
            is_better = found[2] < lowest[2]
            shares, lowest = np.where(is_better, trial, shares), np.where(is_better, found, lowest)
            return found

        for share in (*_SHARES, *-_SHARES):
            tried(np.full(len(shares), share))
        for zoom in _ZOOMS:
            centre, at_centre = shares, lowest[0]
            second_difference = tried(centre * zoom)[0] + tried(centre / zoom)[0] - 2 * at_centre
            curvature = second_difference / (centre * math.log(zoom) + 1e-30) ** 2

        gains, misfit = before[0] - lowest[0], np.maximum(1, lowest[0] / lowest[1])
        stands_out = (gains > threshold**2 * misfit) & (gains > _EXPLAINS * (before[0] - before[1]))
        # The parameters that were held have followed the fault in part, and the last zoom is the search's resolution.
        errors = np.hypot(np.sqrt(2 * misfit / np.abs(curvature).clip(1)), (_ZOOMS[-2] - 1) * shares)
        return [
            (qubit, float(gains[index]), self._terms(source, qubit, shares[index], errors[index]))
            for index, (qubit, source) in enumerate(source_of.items())
            if stands_out[index]
        ]

    def _terms(self, source: int, qubit: int, share: float, error: float) -> list[Term]:
        pulses = [
            (site.label, turn)
            for site, turn in zip(self.chip.gates, self.turns, strict=False)
            if site.qubits == (source,) and turn.any()
        ]
        terms = []
        for label, turn in sorted(pulses, key=lambda pulse: np.abs(pulse[1]).max()):
            axis = int(np.abs(turn).argmax())
            size = float(share * turn[axis]), float(error * abs(turn[axis]))
            terms.append(Term("hamiltonian", label, (qubit,), AXES[axis], *size, is_fitted=True))
        return terms
