"""The settings that would make a device's gates ideal. Each is a linear function of the gates' error angles θ_P.

    amplitude scale     1 − ε/(1 + ε),   ε = Σ_pulses θ·v / Σ_pulses v·v,   for a pulse with the ideal turn v
    frequency shift     −(θ_Z of the idle + Σ_edges θ_ZZ) / 2πT
    conditional phase   2 θ_ZZ
    virtual Z           −θ_ZI − θ_ZZ, and likewise on the second qubit

An entangling gate's angles include the static ZZ during it, and what the frequency shift will change. Only a diagonal
gate has a conditional phase; the others get the virtual Z that removes their ZI and IZ.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.analysis.gates import GateGroup
from torchgst.analysis.posterior import ANGLE, Posterior
from torchgst.analysis.sections.corrections import Corrections
from torchgst.analysis.sections.figure import Figure
from torchgst.contraction.plan import on_device
from torchgst.data.grammar import in_natural_order, layer_gates
from torchgst.data.qubits import IDLES
from torchgst.quantum import channels
from torchgst.quantum.gates import is_diagonal, tensor_factors, turn_of

# Beyond this error a gate needs more than a knob, and the series for its angles loses its third digit.
_LARGEST_ANGLE = 0.6

_Sum = list[tuple[int, float]]  # of some angles, by their place among all, each with its weight


class StaticZZ(NamedTuple):
    """Of a chip."""

    edges: Sequence[tuple[str, str]]
    angles_in: Callable[[Tensor], Tensor]  # from channels (C, T) to (C, e), per idle
    durations: Mapping[str, float] | None  # seconds by gate, unless all layers last alike


def error_angles(gates: Tensor, ideal: Tensor) -> Tensor:
    """(..., n, D − 1) of transfer matrices (..., n, D, D). The odd part of exp(L) is sinh L."""
    errors = gates @ ideal.mT
    odd = (errors - errors.mT) / 2
    square = odd @ odd
    logarithm = odd - odd @ (square / 6 - 3 * square @ square / 40)
    dim = math.isqrt(ideal.shape[-1])
    generators = channels.unitary_generators(dim, ideal).flatten(1) * dim**0.5 / 2
    return logarithm.flatten(-2) @ generators.mT / generators[0].square().sum()


def corrections_of(posterior: Posterior, groups: Sequence[GateGroup], static: StaticZZ | None = None) -> Corrections:
    """For groups of gates on one or two qubits."""
    knobs = _Knobs(groups, static)
    sums = knobs.sums()
    if not sums or posterior.error_bars.method is None:
        return Corrections()
    like = posterior.channels
    table = np.array([(row, *term) for row, terms in enumerate(sums.values()) for term in terms])
    rows, places = (on_device(table[:, column].astype(np.int64), like.device) for column in (0, 1))
    weights = torch.from_numpy(table[:, 2]).to(like)
    ideals = [channels.unitary_to_ptm(group.targets) for group in groups]

    def values(own: Tensor) -> list[Tensor]:
        angles = [
            error_angles(group.gates_in(own), ideal).flatten(-2) for group, ideal in zip(groups, ideals, strict=True)
        ]
        terms = torch.cat([*angles, *([static.angles_in(own)] if static else [])], -1)[..., places] * weights
        return [own.new_zeros(*own.shape[:-1], len(sums)).index_add_(-1, rows, terms)]

    (measured,) = posterior.measure(values)
    figures = replace(measured, value=measured.corrected).figures(ANGLE, "open")
    # An error near a half turn has a small odd part too.
    is_far = {
        label
        for group, ideal in zip(groups, ideals, strict=True)
        for label, overlap in zip(group.labels, (group.gates_in(like) * ideal).sum((1, 2)).tolist(), strict=True)
        if overlap < ideal.shape[-1] * math.cos(_LARGEST_ANGLE)
    }
    known = {
        key: figure.cautious()
        for key, figure in zip(sums, figures, strict=True)
        if figure.value is not None and is_far.isdisjoint(knobs.gates_of[key.place])
    }
    return _in_units_of_knobs(known, knobs.unit)


class _Key(NamedTuple):
    knob: str  # a field of `Corrections`
    place: str
    side: int = 0


def _in_units_of_knobs(known: dict[_Key, Figure], unit: float) -> Corrections:
    def of(knob: str) -> dict[str, Figure]:
        return {key.place: figure for key, figure in known.items() if key.knob == knob and not key.side}

    def scale(excess: Figure) -> Figure:
        value = 1 / (1 + (excess.value or 0))
        return Figure.estimated(value, excess.error * value**2)

    def in_hertz(angle: Figure) -> Figure:
        return Figure.estimated((angle.value or 0) / (2 * math.pi * unit), angle.error / (2 * math.pi * unit))

    seconds = {pair: known.get(_Key("virtual_z", pair, 1)) for pair in of("virtual_z")}
    return Corrections(
        amplitude_scale={qubit: scale(figure) for qubit, figure in of("amplitude_scale").items()},
        frequency_shift={qubit: in_hertz(figure) for qubit, figure in of("frequency_shift").items()},
        conditional_phase=of("conditional_phase"),
        virtual_z={pair: (first, second) for pair, first in of("virtual_z").items() if (second := seconds[pair])},
    )


class _Gate(NamedTuple):
    label: str
    qubits: tuple[str, ...]  # those that it names
    register: Sequence[str]  # those that its channel acts on
    unitary: np.ndarray
    first_angle: int  # its place among all angles

    def angle(self, letters: Mapping[str, str]) -> int:
        """The place of the angle about these Paulis, by qubit."""
        word = "".join(letters.get(qubit, "I") for qubit in self.register)
        return self.first_angle + channels.basis_names(len(self.unitary)).index(word) - 1


class _Knobs:
    """Which angles make up each knob. This runs on the host."""

    def __init__(self, groups: Sequence[GateGroup], static: StaticZZ | None) -> None:
        self.durations = (static and static.durations) or {}
        self.idles: dict[str, _Gate] = {}
        self.pulses: dict[str, list[tuple[_Gate, tuple[float, ...]]]] = defaultdict(list)
        self.entanglers: dict[frozenset[str], _Gate] = {}
        self.gates_of: dict[str, set[str]] = defaultdict(set)
        n_angles = 0
        for group in groups:
            for label, register, unitary in zip(
                group.labels, group.qubits, group.targets.cpu().resolve_conj().numpy(), strict=True
            ):
                parts = layer_gates(label) or ()
                if (
                    len(parts) == 1
                    and parts[0].targets
                    and set(parts[0].targets) <= set(register)
                    and label not in group.fixed
                ):
                    self._add(_Gate(label, parts[0].targets, register, unitary, n_angles), parts[0].name)
                n_angles += unitary.size - 1
        self.unit = next((self.durations.get(idle.label, 1.0) for idle in self.idles.values()), 1.0)
        self.edges: dict[str, dict[str, int]] = defaultdict(dict)
        for place, (a, b) in enumerate(static.edges if static else (), n_angles):
            self.edges[a][b] = self.edges[b][a] = place

    def _add(self, gate: _Gate, name: str) -> None:
        factors = dict(tensor_factors(gate.unitary, len(gate.register)))
        if name in IDLES:
            self.idles[gate.qubits[0]] = gate
        elif (0, 1) in factors:
            self.entanglers.setdefault(frozenset(gate.register), gate)
        elif len(gate.qubits) == 1 and any(turn := turn_of(factors[(list(gate.register).index(gate.qubits[0]),)])):
            self.pulses[gate.qubits[0]].append((gate, turn))

    def sums(self) -> dict[_Key, _Sum]:
        found: dict[_Key, _Sum] = {}
        for qubit, pulses in self.pulses.items():
            total = sum(angle**2 for _, turn in pulses for angle in turn)
            self.gates_of[qubit] |= {gate.label for gate, _ in pulses}
            found[_Key("amplitude_scale", qubit)] = [
                (gate.angle({qubit: axis}), angle / total)
                for gate, turn in pulses
                for axis, angle in zip("XYZ", turn, strict=True)
            ]
        for qubit, idle in self.idles.items() if self.durations else ():
            places = idle.angle({qubit: "Z"}), *self.edges[qubit].values()
            found[_Key("frequency_shift", qubit)] = [(place, -1.0) for place in places]
        for gate in self.entanglers.values():
            found |= self._of_entangler(gate, found)
        return found

    def _of_entangler(self, gate: _Gate, others: Mapping[_Key, _Sum]) -> dict[_Key, _Sum]:
        a, b = in_natural_order(gate.register)
        pair, length = f"{a}:{b}", self.durations.get(gate.label, self.unit) / self.unit
        self.gates_of[pair].add(gate.label)
        found: dict[_Key, _Sum] = {}
        zz: _Sum = []
        if is_diagonal(gate.unitary):
            static = [(self.edges[a][b], length)] if b in self.edges[a] else []
            zz = [(gate.angle({a: "Z", b: "Z"}), 1.0), *static]
            found[_Key("conditional_phase", pair)] = _times(2, zz)
        for side, (qubit, partner) in enumerate([(a, b), (b, a)]):
            spectators = [(place, length) for other, place in self.edges[qubit].items() if other != partner]
            shift = _times(length, others.get(_Key("frequency_shift", qubit), []))
            found[_Key("virtual_z", pair, side)] = _times(
                -1, [(gate.angle({qubit: "Z"}), 1.0), *spectators, *shift, *zz]
            )
        return found


def _times(factor: float, terms: _Sum) -> _Sum:
    return [(place, factor * weight) for place, weight in terms]
