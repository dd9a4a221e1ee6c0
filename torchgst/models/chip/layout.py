"""What a local model consists of: the qubits, their couplers, the elementary gates and the terms of crosstalk.

Qubits are numbered by their place in the register, which is that of their bit in an outcome.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import filterfalse
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from torchgst.caching import cached_property
from torchgst.data.durations import DELAY
from torchgst.data.grammar import (
    RESETTING,
    STANDARD_INSTRUMENTS,
    Gate,
    canonical,
    gate_texts,
    in_natural_order,
    instrument_gates,
    layer_gates,
)
from torchgst.data.qubits import IDLES
from torchgst.errors import InputError, excerpt
from torchgst.models.chip.timing import Timing

LINE = "line"
VIRTUAL_Z = "Gzr"
# Each gate has its own channel and crosstalk, so more than this on one qubit can only be angles that never repeat.
_MOST_GATES_PER_QUBIT = 40
Edge = tuple[int, int]


class Site(NamedTuple):
    """An elementary gate, and where it acts."""

    label: str
    qubits: tuple[int, ...]

    @property
    def is_idle(self) -> bool:
        return self.name == IDLES[0]

    @property
    def is_instrument(self) -> bool:
        return self.name in STANDARD_INSTRUMENTS

    @property
    def name(self) -> str:
        """The label without its qubits."""
        return self.label.partition(":")[0]


class Drive(NamedTuple):
    """A rotation that a gate causes on a neighbour."""

    gate: int  # among `Chip.gates`
    qubit: int


@dataclass(frozen=True)
class Chip:
    qubits: tuple[str, ...]
    edges: tuple[Edge, ...]  # ascending, each with its lower qubit first
    gates: tuple[Site, ...]  # those on one qubit, and then those on two
    has_virtual_z: bool = False  # whether Gzr of any angle is a perfect change of frame, which takes no time
    timing: Timing | None = None  # without it, all layers last alike
    has_drives: bool = True  # the smaller noise models have none
    has_zz: bool = True  # and ZZ only if they are asked to

    @classmethod
    def of(cls, qubits: Sequence[str], coupling: Any, layers: Iterable[str], has_virtual_z: bool = False) -> Chip:
        """With the gates in these layers, and an idle on each qubit. `coupling` None takes the gates' own pairs."""
        position = {name: index for index, name in enumerate(qubits)}
        labels = {f"{IDLES[0]}:{name}": None for name in qubits}
        for layer in layers:
            labels |= dict.fromkeys(elementary_gates(layer, has_virtual_z))
        sites = sorted((_site(label, position) for label in labels), key=lambda site: (len(site.qubits), site[::-1]))
        pairs = [site for site in sites if len(site.qubits) == 2]
        edges = {_edge(*site.qubits) for site in pairs} if coupling is None else _edges(coupling, position)
        for site in pairs:
            if _edge(*site.qubits) not in edges:
                raise InputError(f"the gate {excerpt(site.label)} acts on two qubits that --coupling does not join")
        if len(sites) > _MOST_GATES_PER_QUBIT * len(qubits):
            raise InputError(
                f"there are {len(sites):,} different gates, too many for each to have its own channel; "
                f"if those with angles are virtual Z rotations, add --family {VIRTUAL_Z} --fix {VIRTUAL_Z}"
            )
        return cls(tuple(qubits), tuple(sorted(edges)), tuple(sites), has_virtual_z)

    @cached_property
    def n_single(self) -> int:
        """The number of gates on one qubit."""
        return sum(len(site.qubits) == 1 for site in self.gates)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        return tuple(site.label for site in self.gates)

    @cached_property
    def index(self) -> dict[str, int]:
        return {label: index for index, label in enumerate(self.labels)}

    @cached_property
    def edge_index(self) -> dict[Edge, int]:
        return {edge: index for index, edge in enumerate(self.edges)}

    @cached_property
    def neighbours(self) -> tuple[tuple[int, ...], ...]:
        found: list[list[int]] = [[] for _ in self.qubits]
        for a, b in self.edges:
            found[a].append(b)
            found[b].append(a)
        return tuple(tuple(sorted(own)) for own in found)

    @cached_property
    def drives(self) -> tuple[Drive, ...]:
        """Idles have none: what a qubit does beside idle neighbours is its own gate's error."""
        if not self.has_drives:
            return ()
        return tuple(
            Drive(index, other)
            for index, site in enumerate(self.gates)
            if not site.is_idle
            for other in sorted({other for qubit in site.qubits for other in self.neighbours[qubit]} - set(site.qubits))
        )

    @cached_property
    def idles(self) -> np.ndarray:
        """(n,): each qubit's idle, among `gates`."""
        return np.flatnonzero([site.is_idle for site in self.gates])

    @cached_property
    def instruments(self) -> np.ndarray:
        """(m,): the mid-circuit measurements, among `gates`."""
        return np.flatnonzero([site.is_instrument for site in self.gates])

    @cached_property
    def instrument_of(self) -> np.ndarray:
        """(gates + 1,): each gate's place among `instruments`, or else m."""
        return _places_of(self.instruments, len(self.gates))

    @cached_property
    def measured_qubits(self) -> np.ndarray:
        """(m,): that of each instrument."""
        return np.array([self.gates[gate].qubits[0] for gate in self.instruments], int)

    @cached_property
    def resets(self) -> np.ndarray:
        """(m,): whether each instrument leaves its qubit in 0."""
        return np.array([self.labels[gate].startswith(f"{RESETTING}:") for gate in self.instruments], bool)

    @cached_property
    def spectators(self) -> np.ndarray:
        """(w,): those of `drives` that a measurement causes. They come with dephasing."""
        return np.flatnonzero([self.gates[drive.gate].is_instrument for drive in self.drives])

    @cached_property
    def spectator_of(self) -> np.ndarray:
        """(drives + 1,): each drive's place among `spectators`, or else w."""
        return _places_of(self.spectators, len(self.drives))

    def edge_between(self, a: int, b: int) -> int | None:
        return self.edge_index.get(_edge(a, b))

    def gate(self, label: str) -> int:
        if (index := self.index.get(canonical(label))) is None:
            raise InputError(f"there is no gate {excerpt(label)} among {', '.join(self.labels[:8])}, ...")
        return index

    def position(self, qubit: int | str) -> int:
        if str(qubit) not in self.qubits:
            raise InputError(f"there is no qubit {excerpt(qubit)} among {', '.join(self.qubits[:8])}, ...")
        return self.qubits.index(str(qubit))

    def number(self, qubit: int) -> int:
        return number_of(self.qubits, qubit)


def _places_of(chosen: np.ndarray, count: int) -> np.ndarray:
    places = np.full(count + 1, len(chosen))
    places[chosen] = np.arange(len(chosen))
    return places


def number_of(names: Sequence[str], qubit: int) -> int:
    """As `summary.json` gives a qubit: its name if all names are numbers, and else its place."""
    return int(names[qubit]) if all(map(str.isdecimal, names)) else qubit


def _edge(a: int, b: int) -> Edge:
    return min(a, b), max(a, b)


def elementary_gates(layer: str, has_virtual_z: bool = False) -> list[str]:
    """The labels of a layer's gates, without its idles, its delays and its virtual gates."""
    if (texts := gate_texts(layer)) is None:
        raise InputError(f"with --model local, the gate {excerpt(layer)} must be written as Gxpi2:0 is")
    return [text for text in filterfalse(_is_idle, texts) if not (has_virtual_z and is_z_rotation(text))]


def is_z_rotation(label: str) -> bool:
    return label.startswith(f"{VIRTUAL_Z};")


@lru_cache(maxsize=1 << 14)
def _is_idle(label: str) -> bool:
    gate = only_gate(label)
    if not gate.targets and gate.name not in (*IDLES, DELAY):
        raise InputError(f"with --model local, the gate {excerpt(label)} must name its qubits, as Gxpi2:0 does")
    if instrument_gates(label) and (gate.name not in STANDARD_INSTRUMENTS or gate.arguments or len(gate.targets) > 1):
        raise InputError(f"on a chip, a mid-circuit measurement is Iz:q, or Izr:q with a reset; got {excerpt(label)}")
    return gate.name in (*IDLES, DELAY)


def only_gate(label: str) -> Gate:
    return (layer_gates(label) or [Gate(label, (), ())])[0]


def _site(label: str, position: dict[str, int]) -> Site:
    targets = only_gate(label).targets
    if stray := [name for name in targets if name not in position]:
        raise InputError(f"the gate {excerpt(label)} acts on qubit {stray[0]}, which is not in the register")
    if len(targets) > 2:
        raise InputError(f"the gate {excerpt(label)} acts on {len(targets)} qubits; the local model allows two")
    return Site(label, tuple(position[name] for name in targets))


def checked_coupling(coupling: Any) -> str | tuple[tuple[str, str], ...]:
    """`"line"`, or pairs of the qubits' names."""
    if isinstance(coupling, str) and coupling == LINE:
        return LINE
    if isinstance(coupling, str | dict) or not isinstance(coupling, Iterable):
        raise InputError(f"expected 'line', or a list of pairs such as [[0, 1], [1, 2]]; got {excerpt(coupling)}")
    pairs: list[tuple[str, str]] = []
    for pair in coupling:
        names = list(pair) if isinstance(pair, Iterable) and not isinstance(pair, str | dict) else []
        are_names = all(isinstance(name, str | Integral) and not isinstance(name, bool) for name in names)
        if len(names) != 2 or not are_names or str(names[0]) == str(names[1]):
            raise InputError(f"pair {len(pairs) + 1}: expected two different qubits, as in [0, 1]; got {excerpt(pair)}")
        for name in map(str, names):
            if only_gate(f"Gi:{name}").targets != (name,):
                raise InputError(f"pair {len(pairs) + 1}: {excerpt(name)} is no name of a qubit, as 7 and Q7 are")
        pairs.append((str(names[0]), str(names[1])))
    return tuple(pairs)


def qubits_in(pairs: Iterable[tuple[str, str]]) -> tuple[str, ...]:
    return in_natural_order({name for pair in pairs for name in pair})


def _edges(coupling: Any, position: dict[str, int]) -> set[Edge]:
    """A device's map may hold more qubits than were measured."""
    pairs = checked_coupling(coupling)
    if isinstance(pairs, str):
        return {(qubit, qubit + 1) for qubit in range(len(position) - 1)}
    edges = {_edge(position[a], position[b]) for a, b in pairs if a in position and b in position}
    if pairs and not edges:
        raise InputError(f"--coupling joins none of the qubits {', '.join(list(position)[:8])}")
    return edges
