"""From the physical model's parameters to seconds, hertz, and each gate's error budget.

With the idle's duration T, and angles θ of exp(−iθP/2) per idle,

    detuning = −(θ_Z + Σ_edges θ_ZZ)/2πT,    zz = θ_ZZ/πT,    Stark shift = −θ/2πT

A diagonal gate's angles give the conditional phase −2θ_ZZ, and the phases θ_ZI + θ_ZZ and θ_IZ + θ_ZZ. Any other gate
has the same conditional phase, about its own axes in place of ZZ, and the phases θ_ZI and θ_IZ.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgst.analysis.posterior import ANGLE, PROBABILITY, Measurement, Posterior, Unit
from torchgst.analysis.sections.figure import Figure
from torchgst.analysis.sections.intervals import Z95
from torchgst.caching import cached_property
from torchgst.contraction.plan import on_device
from torchgst.data.grammar import in_natural_order
from torchgst.models.chip.physical.parameters import PAIR_TERMS, Parameters, Transmons
from torchgst.models.chip.physical.sections import CAUSES, PhysicalFacts
from torchgst.quantum import channels

_REASON = (
    "They do not show in these circuits, or belong to a qubit that does not respond. "
    "The circuits of `torchgst design --model physical` show all of a working chip."
)
_TOO_SLOW = "These qubits decay too slowly for these circuits to show it; add longer delays."
# A time is the inverse of a rate, whose interval must stay this many standard errors clear of zero.
_RESOLVED = 3.0
# As `PROBABILITY`, but these rates are not held at zero, so that their intervals are symmetric.
_RATE = Unit(PROBABILITY.open_from)


class PhysicalFigures:
    """The last P numbers of the posterior's channels are the parameters."""

    def __init__(self, posterior: Posterior, transmons: Transmons) -> None:
        self.posterior, self.transmons, self.chip = posterior, transmons, transmons.chip
        self.is_used = transmons.named(transmons.is_used.cpu())
        self.to_hertz = 1 / (2 * math.pi * transmons.timing.unit)
        self.edges = self._index(np.array(self.chip.edges, int).reshape(-1, 2))

    def _index(self, array: np.ndarray) -> Tensor:
        return on_device(array, self.transmons.like.device)

    def _measured(self, function: Callable[[Parameters], Tensor]) -> Measurement:
        """Without the pull of positivity, which would shorten T2 by what a gate's depolarising cannot go below zero."""
        size = sum(self.transmons.sizes)
        (found,) = self.posterior.of_last(size).measure(lambda rows: [function(self.transmons.named(rows))])
        return replace(found, value=found.corrected)

    def _figures(self, function: Callable[[Parameters], Tensor], factor: float = 1.0, unit: Unit = ANGLE) -> Any:
        def scaled(tree: Any) -> Any:
            if isinstance(tree, tuple):
                return tuple(map(scaled, tree))
            if tree.value is None:
                return tree
            return Figure.estimated(factor * tree.value, tree.standard_error and abs(factor) * tree.error)

        return scaled(self._measured(function).figures(unit, _REASON))

    def _at_qubits(self, of_edges: Tensor) -> Tensor:
        """(..., n): the sum over each qubit's edges of (..., e)."""
        total = of_edges.new_zeros(*of_edges.shape[:-1], len(self.chip.qubits))
        return total.index_add(-1, self.edges[:, 0], of_edges).index_add(-1, self.edges[:, 1], of_edges)

    def section(self, unresponsive: Collection[str]) -> PhysicalFacts:
        """With the figures of these qubits withheld. The fit gives them values with small errors all the same, since
        the model's qubit then does what the real one does not."""

        def withheld(by_place: dict[str, Any]) -> dict[str, Any]:
            return {
                place: tree if set(place.split(":")).isdisjoint(unresponsive) else _undetermined(tree)
                for place, tree in by_place.items()
            }

        return PhysicalFacts(**{name: withheld(by_place) for name, by_place in vars(self._all_figures()).items()})

    def _all_figures(self) -> PhysicalFacts:
        return PhysicalFacts(
            qubits=self._of_qubits(),
            couplers=self._of_couplers(),
            stark=self._stark(),
            gates=self._of_gates(),
            error_budget={
                label: dict(zip(CAUSES, causes, strict=True))
                for label, causes in zip(self.chip.labels, self._figures(self._budget, unit=_RATE), strict=True)
            },
        )

    def _of_qubits(self) -> dict[str, dict[str, Figure]]:
        columns = {
            "t1": map(self._time, self._figures(lambda own: own.relaxation, unit=_RATE)),
            "t2": map(self._time, self._figures(lambda own: own.relaxation / 2 + own.dephasing, unit=_RATE)),
            "detuning": self._figures(lambda own: own.z_angle + self._at_qubits(own.zz), -self.to_hertz),
            "amplitude_error": _only(self.is_used.amplitude, self._figures(lambda own: own.amplitude)),
            "drag_error": _only(self.is_used.drag, self._figures(lambda own: own.drag)),
        }
        rows = zip(*columns.values(), strict=True)
        return {name: dict(zip(columns, row, strict=True)) for name, row in zip(self.chip.qubits, rows, strict=True)}

    def _time(self, rate: Figure) -> Figure:
        if rate.value is None:
            return rate
        if rate.value <= _RESOLVED * rate.error:
            return Figure(undetermined=_TOO_SLOW)
        unit = self.transmons.timing.unit
        if rate.standard_error is None:
            return Figure(unit / rate.value)
        interval = unit / (rate.value + Z95 * rate.error), unit / (rate.value - Z95 * rate.error)
        return Figure(unit / rate.value, unit * rate.error / rate.value**2, interval)

    def _of_couplers(self) -> dict[str, dict[str, Any]]:
        names, found = self.chip.qubits, {}
        for edge, zz in zip(self.chip.edges, self._figures(lambda own: own.zz, 2 * self.to_hertz), strict=True):
            found[":".join(in_natural_order(names[qubit] for qubit in edge))] = {"zz": zz}

        weights = self._phase_weights()
        phases = self._figures(lambda own: (weights * self._pair_angles(own).unsqueeze(-2)).sum(-1))
        for pair, (conditional, *singles) in zip(self.transmons.pairs.tolist(), phases, strict=True):
            by_name = dict(zip((names[qubit] for qubit in pair), singles, strict=True))
            in_order = in_natural_order(by_name)
            coupler = found[":".join(in_order)]
            coupler.setdefault("conditional_phase", conditional)
            coupler.setdefault("phases", tuple(by_name[name] for name in in_order))
        return found

    def _pair_angles(self, own: Parameters) -> Tensor:
        return own.pair_angles.unflatten(-1, (len(self.transmons.pairs), len(PAIR_TERMS)))

    def _phase_weights(self) -> Tensor:
        """(n₂, 3, 15): from each gate's angles to its conditional phase and its two phases."""
        gates, is_diagonal = self.transmons.target.double.cpu(), self.transmons.timing.is_diagonal
        weights = np.zeros((len(gates), 3, len(PAIR_TERMS)))
        for own, gate, has_phases in zip(weights, gates, is_diagonal, strict=True):
            entangling = PAIR_TERMS.index(_axes_of(gate))
            own[0, entangling] = -2
            own[1, PAIR_TERMS.index("ZI")] = own[2, PAIR_TERMS.index("IZ")] = 1
            own[1:, entangling] = has_phases
        return torch.from_numpy(weights).to(self.transmons.like)

    def _stark(self) -> dict[str, Figure]:
        names, edges = self.chip.qubits, self.chip.edges
        pairs = [f"{names[a]}:{names[b]}" for a, b in (*edges, *(edge[::-1] for edge in edges))]
        shifts = zip(
            pairs, self._figures(lambda own: own.stark, -self.to_hertz), self.is_used.stark.tolist(), strict=True
        )
        return {pair: figure for pair, figure, is_used in shifts if is_used}

    def _of_gates(self) -> dict[str, dict[str, Figure]]:
        rates = zip(self.chip.gates, self._figures(lambda own: own.depolarising, unit=_RATE), strict=True)
        found = {site.label: {"depolarizing": rate} for site, rate in rates if not site.is_idle}
        phases = self._figures(lambda own: own.phase)
        for label, phase, is_used in zip(self.chip.labels, phases, self.is_used.phase.tolist(), strict=False):
            if is_used:
                found[label]["phase_error"] = phase
        return found

    def _budget(self, own: Parameters) -> Tensor:
        """(..., gates, causes), each to its leading order. An angle θ costs θ²/4, and a rate half of itself."""
        transmons, n_single = self.transmons, self.chip.n_single
        owner, pairs, lengths = self._index(transmons.owner), self._index(transmons.pairs), transmons.lengths

        def on_gates(of_qubits: Tensor) -> Tensor:
            return torch.cat([of_qubits[..., owner], of_qubits[..., pairs].sum(-1)], -1)

        # A pulse averages a rotation about Z over its turn.
        turns = transmons.turns.norm(dim=1)
        averaged = torch.nn.functional.pad(torch.sinc(turns / (2 * math.pi)).square(), (0, len(pairs)), value=1)
        drag = own.drag[..., owner] * transmons.exposures[:n_single] / transmons.reference_lengths.clamp_min(1e-9)
        of_pulses = (own.amplitude[..., owner] * turns) ** 2 + averaged[:n_single] * (
            drag**2 + (own.phase * turns) ** 2
        )
        calibration = torch.cat([of_pulses, self._pair_angles(own).square().sum(-1)], -1)

        own_edges = self._index(np.array([self.chip.edge_between(a, b) for a, b in transmons.pairs.tolist()], int))
        counted_twice = torch.nn.functional.pad(own.zz[..., own_edges] ** 2, (n_single, 0))
        shifts = (own.stark[..., self._stark_of_drives] * transmons.drive_exposures) ** 2
        driving = self._index(np.array([drive.gate for drive in self.chip.drives], int))
        causes = (
            lengths * on_gates(own.relaxation) / 2,
            lengths * on_gates(own.dephasing) / 2,
            lengths**2 * averaged * on_gates(own.z_angle**2) / 4,
            calibration / 4,
            lengths**2 * averaged * (on_gates(self._at_qubits(own.zz**2)) - counted_twice) / 4,
            torch.zeros_like(calibration).index_add(-1, driving, shifts) / 4,
            own.depolarising,
        )
        return torch.stack(causes, -1)

    @cached_property
    def _stark_of_drives(self) -> Tensor:
        return self._index(np.array([self.transmons.stark_index(*drive) for drive in self.chip.drives], int))


def _undetermined(tree: Any) -> Any:
    if isinstance(tree, Figure):
        return Figure(undetermined=_REASON)
    if isinstance(tree, tuple):
        return tuple(map(_undetermined, tree))
    return {key: _undetermined(member) for key, member in tree.items()}


def _only(is_used: Tensor, figures: tuple[Figure, ...]) -> list[Figure]:
    return [figure if used else Figure() for figure, used in zip(figures, is_used.tolist(), strict=True)]


def _axes_of(gate: Tensor) -> str:
    """For a transfer matrix (16, 16), the axis on each qubit that the gate does not entangle: ZZ, or ZX for a CNOT."""
    names = channels.basis_names(4)
    is_local = torch.tensor([channels.pauli_weight(name, 4) == 1 for name in names])
    locality = dict(zip(names, gate[:, is_local].square().sum(1).round(decimals=3).tolist(), strict=True))
    return max("ZXY", key=lambda axis: locality[f"{axis}I"]) + max("ZXY", key=lambda axis: locality[f"I{axis}"])
