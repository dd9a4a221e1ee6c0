"""Which operations a gate set has, and where their Kraus operators stand among its *slots*.

a gate         one slot
a family       G(θ) = N(θ) ∘ R(sθ),   with one slot for the noise N at each knot, and N linear between the knots
an instrument  one slot for each result. Together they are one isometry, so only their sum preserves the trace.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchgst.caching import cached_property
from torchgst.data.grammar import Gate, angle_of, canonical, layer_gates
from torchgst.errors import InputError, excerpt
from torchgst.models.register.extended.space import Space
from torchgst.quantum.gates import GENERATORS, embed


class Instrument(NamedTuple):
    label: str
    results: tuple[str, ...]  # for a layer of several measurements, joined as in p0:p1


class Family(NamedTuple):
    label: str  # without the angle, such as Gxr:0
    knots: tuple[float, ...]  # ascending angles

    def weights(self, angles: np.ndarray) -> np.ndarray:
        """(angles, knots). Beyond the outer knots the noise stays as it is there."""
        return np.stack([np.interp(angles, self.knots, unit) for unit in np.eye(len(self.knots))], -1)

    @property
    def reference_angle(self) -> float:
        """Where its figures are reported: a quarter turn either way, or the nearest to that in its range."""
        options = np.clip([np.pi / 2, -np.pi / 2], self.knots[0], self.knots[-1])
        return float(options[np.abs(np.abs(options) - np.pi / 2).argmin()])


@dataclass(frozen=True)
class Roster:
    """Slots are ordered as the gates, the families, the instruments."""

    space: Space
    gates: tuple[str, ...]
    families: tuple[Family, ...] = ()
    instruments: tuple[Instrument, ...] = ()

    @cached_property
    def _slot_names(self) -> dict[str, list[str]]:
        names = {label: [label] for label in self.gates}
        names |= {label: [f"{label}@{knot!r}" for knot in knots] for label, knots in self.families}
        return names | {label: [f"{label}={result}" for result in results] for label, results in self.instruments}

    @property
    def operations(self) -> tuple[str, ...]:
        return tuple(self._slot_names)

    @property
    def slots(self) -> tuple[str, ...]:
        return tuple(name for names in self._slot_names.values() for name in names)

    @cached_property
    def _ranges(self) -> dict[str, range]:
        ends = np.cumsum([len(names) for names in self._slot_names.values()]).tolist()
        return dict(zip(map(canonical, self._slot_names), map(range, [0, *ends], ends), strict=True))

    def has(self, label: str) -> bool:
        return canonical(label) in self._ranges

    def slots_of(self, label: str) -> range:
        if not self.has(label):
            raise InputError(f"there is no gate {excerpt(label)} among {', '.join(self.operations)}")
        return self._ranges[canonical(label)]

    @property
    def instrument_slots(self) -> tuple[tuple[int, ...], ...]:
        return tuple(tuple(self.slots_of(instrument.label)) for instrument in self.instruments)

    @property
    def family_names(self) -> frozenset[str]:
        return frozenset(only_gate(family.label).name for family in self.families)

    def generators(self) -> np.ndarray:
        """H of each family's R(θ) = exp(−iθH), and a last one of zeros for every other step: (F + 1, d, d)."""
        own = [generator_of(family.label, self.space) for family in self.families]
        return np.stack([*own, np.zeros((self.space.dim, self.space.dim), complex)])


def only_gate(label: str) -> Gate:
    gates = layer_gates(label)
    if not gates or len(gates) > 1:
        raise InputError(f"expected a single gate, got {excerpt(label)}")
    return gates[0]


def positions_of(gate: Gate, space: Space) -> list[int]:
    """A gate that names no qubits acts on all."""
    if stray := set(gate.targets) - set(space.qubits):
        raise InputError(f"{gate.name} acts on qubit {min(stray)}, but the qubits are {', '.join(space.qubits)}")
    return [space.qubits.index(target) for target in gate.targets] or list(range(len(space.qubits)))


def generator_of(label: str, space: Space) -> np.ndarray:
    gate = only_gate(label)
    positions = positions_of(gate, space)
    if gate.name not in GENERATORS or len(GENERATORS[gate.name]) != 2 ** len(positions):
        raise InputError(
            f"{excerpt(label)} is no family: expected Gxr, Gyr or Gzr on one qubit, or Gczr or Gzzr on two"
        )
    own = Space(gate.targets or space.qubits, space.levels).padded(GENERATORS[gate.name]).astype(complex)
    if gate.name == "Gzr" and space.levels == 3:
        # A change of frame turns level 2 twice as far as level 1. The other families leave it alone.
        own[2, 2] = 2 * own[1, 1] - own[0, 0]
    return embed(own, positions, len(space.qubits), space.levels)


class Piece(NamedTuple):
    label: str
    angle: float | None = None


def pieces_of(label: str, family_names: frozenset[str]) -> list[Piece]:
    """A layer as its gates without an angle, if it has any, followed by each member of a family on its own."""
    gates = layer_gates(label) if ";" in label else None
    members = [gate for gate in gates or () if gate.name in family_names]
    if not gates or not members:
        return [Piece(label)]
    others = [str(gate) for gate in gates if gate not in members]
    pieces = [Piece(canonical(f"[{''.join(others)}]"))] if others else []
    return pieces + [Piece(str(gate._replace(arguments=())), angle_of(gate)) for gate in members]
