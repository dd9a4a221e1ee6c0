"""Circuits for a whole chip. Their number does not depend on its size.

The edges are coloured so that no two of one colour share a qubit. Each circuit entangles only the pairs of one
colour, so its clusters are pairs, while every qubit has a random gate or an idle in every layer.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from torchgst.data.circuits import Circuits
from torchgst.data.grammar import STANDARD_INSTRUMENTS, in_natural_order
from torchgst.errors import InputError, excerpt, whole_number
from torchgst.models.chip.clusters.records import MOST_SIMULATED
from torchgst.models.chip.clusters.schedule import LARGEST_CLUSTER
from torchgst.models.chip.layout import LINE, VIRTUAL_Z, Chip, Edge, checked_coupling, only_gate, qubits_in
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.chip.timing import is_idle
from torchgst.models.register.builtins import SUFFIXES
from torchgst.planning.native import native_durations, native_entanglers, native_pulses
from torchgst.quantum.gates import UNITARIES

LENGTHS = (1, 2, 4, 6, 8, 12, 16, 24)
# With 1,000 shots, so many give each ZZ angle to about 1 mrad, and each drive to about 2.
PER_COLOUR = 400
# The chance that a pair has its entangling gate in a layer. More would leave too few gates to turn the qubits.
_ENTANGLING = 0.25
# Layers of measurements in one circuit. Each doubles the records of a measured qubit.
_MOST_MEASURING = 3
# The chance that a qubit is measured in such a layer. Its effect shows only on a neighbour that is not.
_MEASURED = 0.35
# The share of circuits that repeat one such layer at once, which shows what it leaves behind and adds up its kicks.
_REPEATED = 0.5
_NAME = re.compile(r"(\d{1,4})q-xyi(|-cz|-cnot)(|-measure|-reset)")
_ENTANGLERS = {"": None, "-cz": "Gcphase", "-cnot": "Gcnot"}
# Up to this size, a built-in name only says which gates are wanted.
_LARGEST_DENSE = 4
# Nearly every layer is another one, and each must have its own code point.
_MOST_LAYERS = 500_000


def is_chip_name(name: str) -> bool:
    return bool(_NAME.fullmatch(name))


def chip_target(
    target: Any, coupling: Any, qubits: int | Sequence[int] | None, durations: Mapping[str, float] | None = None
) -> LocalGateSet:
    """X(π/2) and Y(π/2) on each qubit, and an entangling gate on each edge.

    `target` is a local model, a Qiskit back end, a name such as `20q-xyi-cnot`, or None for CZ gates. With
    `durations`, the gates are those that they name. A back end then gives its native gates, and their durations.
    """
    if isinstance(target, LocalGateSet):
        if coupling is not None or qubits is not None:
            raise InputError("a local target brings its own coupling and qubits")
        return target.with_durations((target.durations or {}) | dict(durations)) if durations else target
    if isinstance(qubits, int):
        qubits = range(whole_number("qubits", qubits, 1, 9999))
    names = None if qubits is None else list(map(str, qubits))
    if target is not None and not isinstance(target, str):
        names, pairs, entanglers = native_entanglers(target, names, coupling)
        return _of_backend(target, names, pairs, entanglers, durations)
    if not (match := _NAME.fullmatch(target or "2q-xyi-cz")):
        raise InputError(f"for a chip, the target is a name such as 20q-xyi-cz or 20q-xyi-cnot, not {target}")
    names, pairs = _graph(int(match[1]) if target else None, coupling, names)
    instruments = [f"{kind}:{name}" for name in names for kind in SUFFIXES.get(match[3], ())]
    if durations:
        return LocalGateSet.ideal([*_gates_named(durations, names, pairs), *instruments], pairs, names, durations)
    entanglers = [f"{name}:{a}:{b}" for a, b in pairs if (name := _ENTANGLERS[match[2]])]
    return LocalGateSet.ideal([*_quarter_turns(names), *entanglers, *instruments], pairs, names)


def _quarter_turns(names: Sequence[str]) -> list[str]:
    return [f"G{axis}pi2:{name}" for name in names for axis in "xy"]


def _gates_named(durations: Mapping[str, float], names: Sequence[str], pairs: Sequence[tuple[str, str]]) -> list[str]:
    """A name without qubits stands for a gate on each qubit, or on each pair that has no label of its own."""
    gates = [only_gate(key) for key in durations if not is_idle(key) and key != VIRTUAL_Z]
    labels = {
        (gate.name, gate.arguments, frozenset(gate.targets)): str(gate)
        for gate in gates
        if gate.targets and set(gate.targets) <= set(names)
    }
    for gate in (gate for gate in gates if not gate.targets):
        if gate.name not in (*UNITARIES, *STANDARD_INSTRUMENTS):
            raise InputError(f"--durations: the gate {excerpt(gate.name)} has no standard meaning")
        is_on_pairs = gate.name in UNITARIES and len(UNITARIES[gate.name]) > 2
        for place in pairs if is_on_pairs else [(name,) for name in names]:
            labels.setdefault((gate.name, gate.arguments, frozenset(place)), str(gate._replace(targets=place)))
    return list(labels.values())


def _of_backend(
    backend: Any,
    names: list[str],
    pairs: list[tuple[str, str]],
    entanglers: list[str],
    durations: Mapping[str, float] | None,
) -> LocalGateSet:
    if durations is None:
        ideal = LocalGateSet.ideal([*_quarter_turns(names), *entanglers], pairs, names)
        known = native_durations(backend, ideal.labels)
        return ideal if known is None else ideal.with_durations(known)

    labels = [*native_pulses(backend, names), *entanglers]
    known = native_durations(backend, labels) or {}
    if not known and not durations:
        raise InputError("this back end does not list its gates' durations; give them as durations=")
    known = {label: seconds for label, seconds in known.items() if label.partition(":")[0] not in durations}
    virtual = {VIRTUAL_Z: 0.0} if "rz" in backend.target.operation_names else {}
    return LocalGateSet.ideal(labels, pairs, names, known | virtual | dict(durations))


def _graph(size: int | None, coupling: Any, names: list[str] | None) -> tuple[list[str], list[tuple[str, str]]]:
    given = checked_coupling(LINE if coupling is None else coupling)
    if names is None and isinstance(given, str):
        if not size:
            raise InputError("a line needs its number of qubits, as in --qubits 20 or --target 20q-xyi-cz")
        names = list(map(str, range(size)))
    if isinstance(given, str):
        pairs = list(pairwise(names or ()))
    else:
        names = names or list(qubits_in(given))
        inside = (pair for pair in given if set(pair) <= set(names))
        pairs = list({frozenset(pair): pair for pair in reversed(list(inside))}.values())
    if not names or (size and size > _LARGEST_DENSE and size != len(names)):
        conflict = f", but the target has {size}" if size else ""
        raise InputError(f"the coupling has {len(names or ())} qubits{conflict}")
    return names, pairs


def colours(edges: Sequence[Edge]) -> list[list[Edge]]:
    """Sets of disjoint edges that cover them all. On lines, grids and heavy hexagons, as few as the highest degree."""
    partner: dict[tuple[int, int], int] = {}  # by qubit and colour

    def free(*qubits: int) -> int:
        return next(colour for colour in range(len(edges) + 1) if all((q, colour) not in partner for q in qubits))

    for a, b in edges:
        colour, other = free(a), free(b)
        # Exchanging the two colours along the path from b frees a's colour there, unless that path leads to a.
        path, turn = [b], [colour, other]
        while (path[-1], turn[0]) in partner:
            path.append(partner[path[-1], turn[0]])
            turn.reverse()
        if a in path:
            colour, path = free(a, b), [b]
        links = [(x, y, (colour, other)[index % 2]) for index, (x, y) in enumerate(pairwise(path))]
        for x, y, old in links:
            del partner[x, old], partner[y, old]
        for x, y, new in [*((x, y, colour + other - old) for x, y, old in links), (a, b, colour)]:
            partner[x, new], partner[y, new] = y, x
    used = sorted({colour for _, colour in partner})
    return [_filled([(a, b) for a, b in edges if partner.get((a, colour)) == b], edges) for colour in used] or [[]]


def _filled(own: list[Edge], edges: Sequence[Edge]) -> list[Edge]:
    """With every further edge that fits, since it costs nothing."""
    busy = {qubit for edge in own for qubit in edge}
    for edge in edges:
        if busy.isdisjoint(edge):
            own.append(edge)
            busy.update(edge)
    return own


@dataclass(frozen=True)
class _Choices:
    """For each of some places, its gates as a padded array (places, most), and how many it has."""

    gates: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, chip: Chip, places: Sequence[Sequence[int]], of_instruments: bool = False) -> _Choices:
        by_place: dict[frozenset[int], list[int]] = {frozenset(place): [] for place in places}
        for index, site in enumerate(chip.gates):
            if site.is_instrument == of_instruments:
                by_place.get(frozenset(site.qubits), []).append(index)
        counts = np.array(list(map(len, by_place.values())), int)
        gates = np.zeros((len(places), counts.max(initial=1)), int)
        for row, own in zip(gates, by_place.values(), strict=True):
            row[: len(own)] = own
        return cls(gates, counts)

    def drawn(self, n_layers: int, random: np.random.Generator) -> np.ndarray:
        """(layers, places)."""
        return self.gates[np.arange(len(self.gates)), random.integers(self.counts, size=(n_layers, len(self.gates)))]


def _with_measurements(chip: Chip, gates: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Layers (length, n), with some inserted in which the qubits are measured or idle."""
    measurable = np.unique(chip.measured_qubits)
    instruments = _Choices.of(chip, measurable[:, None].tolist(), of_instruments=True)
    n_layers = int(random.integers(_MOST_MEASURING + 1))
    measuring = np.full((n_layers, len(chip.qubits)), -1)
    is_measured = random.random((n_layers, len(measurable))) < _MEASURED
    measuring[:, measurable] = np.where(is_measured, instruments.drawn(n_layers, random), -1)
    times = random.integers(len(gates) + 1, size=n_layers)
    if random.random() < _REPEATED:
        measuring, times = measuring[:1].repeat(n_layers, 0), times[:1].repeat(n_layers)
    if len(chip.qubits) <= LARGEST_CLUSTER:  # it is one cluster, whose records all have to be listed
        fits = (measuring >= 0).sum(1).cumsum() <= MOST_SIMULATED
        measuring, times = measuring[fits], times[fits]
    return np.insert(gates, times, measuring, 0)


def draw_circuits(chip: Chip, count: int | None, lengths: Sequence[int], seed: int) -> tuple[Circuits, int]:
    """Distinct circuits, and the number of colours. A very small chip may have fewer than were asked for."""
    matchings = colours(sorted({(min(site.qubits), max(site.qubits)) for site in chip.gates[chip.n_single :]}))
    count = count or PER_COLOUR * max(2, len(matchings))
    random = np.random.default_rng([seed, 5])
    singles = _Choices.of(chip, [(qubit,) for qubit in range(len(chip.qubits))])
    doubles = [(np.array(pairs, int).reshape(-1, 2), _Choices.of(chip, pairs)) for pairs in matchings]
    # An idle, and the second qubit of a pair, leave no text.
    texts = np.array([*("" if site.is_idle else site.label for site in chip.gates), ""], object)
    # The results of a layer are listed by the names of their qubits.
    in_order = list(map(chip.qubits.index, in_natural_order(chip.qubits) if len(chip.instruments) else chip.qubits))
    layers: dict[str, str] = {}
    codes: dict[str, None] = {}
    if count * sum(lengths) > _MOST_LAYERS * len(lengths):
        raise InputError(f"these circuits would have more than {_MOST_LAYERS:,} layers; ask for fewer or shorter ones")
    for attempt in range(20 * count):
        length, (pairs, choices) = random.choice(lengths), doubles[attempt % len(doubles)]
        gates = singles.drawn(length, random)
        layer, pair = np.nonzero(random.random((length, len(pairs))) < _ENTANGLING)
        gates[layer, pairs[pair, 0]] = choices.drawn(length, random)[layer, pair]
        gates[layer, pairs[pair, 1]] = -1
        if len(chip.instruments):
            gates = _with_measurements(chip, gates, random)
        spelled = (
            own[0] if len(own := list(filter(None, row))) == 1 else f"[{''.join(own)}]"
            for row in texts[gates][:, in_order]
        )
        codes["".join(layers.setdefault(text, chr(len(layers))) for text in spelled)] = None
        if len(codes) == count:
            break
    return Circuits.from_codes(list(codes), list(layers), chip.qubits), len(matchings)
