"""Circuits for a chip in physical time. Their number does not depend on its size.

Over a delay of microseconds, ZZ entangles any two neighbours in superposition. So each circuit runs on pairs and
single qubits of which no two are neighbours, while the qubits between them rest in 0. A circuit is one of

    a scan:      pulses, one delay, and pulses           for T1, T2, detunings and ZZ
    a repeat:    pulses, a germ many times, and pulses   for amplitudes, Stark shifts and the entangling gates' phases
    random layers                                        for all that those leave open
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from torchgst.data.circuits import Circuits
from torchgst.data.durations import DELAY, NANOSECOND
from torchgst.errors import InputError
from torchgst.models.chip.layout import VIRTUAL_Z, Chip

# With 1,000 shots, so many give T1 and T2 to 2%, and frequencies to 0.1 kHz.
RECOMMENDED = 600
# In shortest gates. For 30 ns, the first is in phase at any detuning below a megahertz, and the last is 100 µs.
_SHORTEST_DELAY, _MIDDLE_DELAY, _LONGEST_DELAY = 4, 500, 3400
# Short delays find the frequencies, and long ones the decay, which needs more shots.
_SHARE_OF_SHORT_DELAYS = 0.4
# At 32, one circuit of 1,000 shots gives an angle to about 1 mrad, and a rate to 1e-3. The short ones keep it in phase.
_PULSE_REPEATS = (2, 4, 8, 12, 16, 24, 32)
_ENTANGLER_REPEATS = (2, 4, 6, 10, 16, 16, 24, 32, 40)
_RANDOM_LENGTHS = (0, 1, 2, 4, 6, 8, 16, 24)
# The order in which each set of groups gets its circuits.
_KINDS = (
    "scan",
    "entangler",
    "scan",
    "pulses",
    "scan",
    "random",
    "entangler",
    "scan",
    "pulses",
    "scan",
    "entangler",
    "random",
)
# Multiples of it fill the unit interval evenly, so that even a few circuits span all lengths.
_GOLDEN = (5**0.5 - 1) / 2
# Orders in which the edges are tried. On a grid of 3 × 4 the best of them needs a fifth fewer sets than the first.
_ORDERS_TRIED = 30
# The chances to prepare a qubit on the equator, in 1 and in 0. The first shows phases and T2, and the second T1.
_FOR_DECAY = (0.78, 0.22, 0.0)
_ANY_AXIS = (0.5, 0.15, 0.35)

# Among a local design's circuits. It is odd, so that it takes alike from all sets of pairs.
_SCAN_EVERY = 11

_Group = tuple[int, ...]
_Layer = list[str]


def separated_groups(chip: Chip) -> list[list[_Group]]:
    """Sets of pairs and single qubits, no two of them neighbours, which together hold every edge and every qubit."""
    random = np.random.default_rng(0)
    shuffled = ([chip.edges[index] for index in random.permutation(len(chip.edges))] for _ in range(_ORDERS_TRIED))
    crowded_first = (sorted(edges, key=lambda edge: -sum(len(chip.neighbours[q]) for q in edge)) for edges in shuffled)
    return min((_greedy_groups(chip, edges) for edges in (chip.edges, *crowded_first)), key=len)


def _greedy_groups(chip: Chip, edges: Sequence[_Group]) -> list[list[_Group]]:
    """Each set takes the least used edges that fit, and then the least used qubits."""
    uses = dict.fromkeys([*edges, *((qubit,) for qubit in range(len(chip.qubits)))], 0)
    active = np.zeros(len(chip.qubits), int)
    found: list[list[_Group]] = []
    while not active.all() or not all(uses[edge] for edge in chip.edges):
        blocked: set[int] = set()
        found.append([])
        singles = [(int(qubit),) for qubit in np.argsort(active, kind="stable")]
        for group in [*sorted(edges, key=uses.__getitem__), *singles]:
            if blocked.isdisjoint(group):
                found[-1].append(group)
                blocked.update(group, *(chip.neighbours[qubit] for qubit in group))
                uses[group] += 1
                active[list(group)] += 1
    return found


class _Planner:
    """Its methods return layers for some groups at once. Their `size` between 0 and 1 decides on the length."""

    def __init__(self, chip: Chip, random: np.random.Generator) -> None:
        assert chip.timing is not None
        self.chip, self.timing, self.random = chip, chip.timing, random
        self.quarters: list[list[str]] = [[] for _ in chip.qubits]
        self.flips: list[list[str]] = [[] for _ in chip.qubits]
        self.singles: list[list[str]] = [[] for _ in chip.qubits]
        for site, angle in zip(chip.gates, self.timing.angles, strict=False):
            (qubit,) = site.qubits
            self.singles[qubit] += [] if site.is_idle or site.is_instrument else [site.label]
            self.quarters[qubit] += [site.label] if math.isclose(angle, math.pi / 2, abs_tol=1e-2) else []
            self.flips[qubit] += [site.label] if math.isclose(angle, math.pi, abs_tol=1e-2) else []
        for name, quarters in zip(chip.qubits, self.quarters, strict=True):
            if not quarters or (len(quarters) < 2 and not chip.has_virtual_z):
                raise InputError(
                    f"a design needs quarter turns about two axes, which qubit {name} lacks; "
                    "name Gxpi2 and Gypi2 in --durations, or Gxpi2 and Gzr=0"
                )
        self.turns: Counter[_Group] = Counter()  # so that the two qubits of a pair are watched in turn
        self.entanglers: dict[_Group, list[str]] = {}
        for site in chip.gates[chip.n_single :]:
            self.entanglers.setdefault(tuple(sorted(site.qubits)), []).append(site.label)

    def _choice(self, options: Sequence[str]) -> str:
        return options[int(self.random.integers(len(options)))]

    def frames(self, qubits: Sequence[int]) -> list[_Layer]:
        """Virtual Z, if the chip has it. At multiples of a quarter turn, many circuits would hide a phase's sign."""
        if not self.chip.has_virtual_z:
            return []
        angles = np.pi / 8 * self.random.integers(-7, 9, len(qubits))
        turned = zip(qubits, angles, strict=True)
        layer = [f"{VIRTUAL_Z};{angle:.12g}:{self.chip.qubits[qubit]}" for qubit, angle in turned if angle]
        return [layer] if layer else []

    def _quarter_turns(self, qubits: Sequence[int]) -> list[_Layer]:
        return [*self.frames(qubits), [self._choice(self.quarters[qubit]) for qubit in qubits]] if qubits else []

    def _prepared(self, qubits: Sequence[int], chances: Sequence[float]) -> tuple[list[_Layer], list[int]]:
        """Each on the equator, in 1 or in 0, with these chances. Also those on the equator."""
        preparation = self.random.choice(3, len(qubits), p=chances)
        superposed, flipped = (np.array(qubits, int)[preparation == kind].tolist() for kind in (0, 1))
        twice = [self._choice(self.quarters[qubit]) for qubit in flipped if not self.flips[qubit]]
        at_once = [self._choice(self.flips[qubit]) for qubit in flipped if self.flips[qubit]]
        layer = [*twice, *at_once, *(self._choice(self.quarters[qubit]) for qubit in superposed)]
        return list(filter(None, [twice, layer])), superposed

    def _ramsey(self, groups: Sequence[_Group], middle: list[_Layer], driven: Sequence[int] = ()) -> list[_Layer]:
        """All qubits start on the equator. One of each pair is measured there, and its partner along Z, which shows
        the first one's phase for both states of the second. The `driven` qubits start and end along any axis."""
        others = [qubit for group in groups for qubit in group if qubit not in driven]
        watched = []
        for own in filter(None, ([qubit for qubit in group if qubit not in driven] for group in groups)):
            self.turns[tuple(own)] += 1
            watched.append(own[self.turns[tuple(own)] % len(own)])
        anywhere, _ = self._prepared(driven, _ANY_AXIS)
        on_equator = [self._choice(self.quarters[qubit]) for qubit in others]
        first = [*anywhere[:-1], [*on_equator, *(anywhere or [[]])[-1]]]
        watched += [qubit for qubit in driven if self.random.random() < _ANY_AXIS[0]]
        return [*filter(None, first), *middle, *self._quarter_turns(watched)]

    def scan(self, groups: Sequence[_Group], size: float) -> list[_Layer]:
        """Its delay is a multiple of a gate, and so lies on a controller's timing grid."""
        limits = np.log([_SHORTEST_DELAY, _MIDDLE_DELAY, _LONGEST_DELAY])
        n_gates = round(math.exp(np.interp(size, [0, _SHARE_OF_SHORT_DELAYS, 1], limits)))
        nanoseconds = round(n_gates * self.timing.shortest * self.timing.unit / NANOSECOND, 3)
        delay = [f"{DELAY};{nanoseconds:.15g}:{name}" for name in self.chip.qubits]
        if size < _SHARE_OF_SHORT_DELAYS:
            return self._ramsey(groups, [delay])
        first, superposed = self._prepared([qubit for group in groups for qubit in group], _FOR_DECAY)
        return [*first, delay, *self._quarter_turns(superposed)]

    def entangler(self, groups: Sequence[_Group], size: float) -> list[_Layer]:
        germ = [self._choice(self.entanglers[group]) for group in groups if group in self.entanglers]
        if not germ:
            return self.pulses(groups, size)
        # Repeating a gate cancels the errors that do not commute with it, unless pulses between the repeats turn them.
        driven = self._not_diagonal(groups)
        pulses = list(filter(None, (self._choice(["", *self.singles[qubit]]) for qubit in driven)))
        layers = [germ, *self.frames(driven), *filter(None, [pulses])]
        return self._ramsey(groups, layers * (_picked(_ENTANGLER_REPEATS, size) // (2 if driven else 1)), driven)

    def _not_diagonal(self, groups: Sequence[_Group]) -> list[int]:
        """The qubits of those pairs whose gates do more than add phases."""
        sites = zip(self.chip.gates[self.chip.n_single :], self.timing.is_diagonal, strict=True)
        return [
            qubit
            for site, is_diagonal in sites
            if not is_diagonal and tuple(sorted(site.qubits)) in groups
            for qubit in site.qubits
        ]

    def pulses(self, groups: Sequence[_Group], size: float) -> list[_Layer]:
        """One qubit of each group gets a germ of one or two pulses, which may shift its neighbour."""
        driven = [group[self.random.integers(len(group))] for group in groups]
        germ: list[_Layer] = []
        n_pulses = self.random.choice([1, 1, 2])
        for _ in range(n_pulses):
            germ += self.frames(driven) if self.random.random() < 0.5 else []
            germ.append([self._choice(self.singles[qubit]) for qubit in driven])
        return self._ramsey(groups, germ * (_picked(_PULSE_REPEATS, size) // n_pulses), driven)

    def random_layers(self, groups: Sequence[_Group], size: float) -> list[_Layer]:
        layers: list[_Layer] = []
        for _ in range(_picked(_RANDOM_LENGTHS, size)):
            layer: _Layer = []
            for group in groups:
                if group in self.entanglers and self.random.random() < 0.3:
                    layer.append(self._choice(self.entanglers[group]))
                else:
                    layer += filter(None, (self._choice(["", *self.singles[qubit]]) for qubit in group))
            layers += [*self.frames([qubit for group in groups for qubit in group]), layer] if layer else []
        return layers


def _picked(lengths: Sequence[int], size: float) -> int:
    return lengths[int(size * len(lengths))]


def draw_timed_circuits(chip: Chip, count: int, seed: int) -> tuple[Circuits, int]:
    """Distinct circuits, and the number of sets of groups. A small chip may have fewer."""
    planner, sets = _Planner(chip, np.random.default_rng([seed, 6])), separated_groups(chip)
    kinds = {
        "scan": planner.scan,
        "pulses": planner.pulses,
        "entangler": planner.entangler,
        "random": planner.random_layers,
    }
    circuits: dict[tuple[str, ...], None] = {}
    sizes: dict[tuple[str, int], float] = defaultdict(planner.random.random)
    for attempt in range(20 * count):
        turn, own = divmod(attempt, len(sets))
        kind = _KINDS[turn % len(_KINDS)]
        sizes[kind, own] = (sizes[kind, own] + _GOLDEN) % 1
        layers = kinds[kind](sets[own], sizes[kind, own])
        circuits[tuple(map(spelled_layer, layers))] = None
        if len(circuits) == count:
            break
    return as_circuits(chip, circuits), len(sets)


def with_frames_and_delays(chip: Chip, circuits: Circuits, seed: int) -> Circuits:
    """Random circuits with a virtual Z before each layer, if the chip has it, and with a scan in place of a few."""
    planner, sets = _Planner(chip, np.random.default_rng([seed, 7])), separated_groups(chip)
    found = []
    for index, circuit in enumerate(circuits):
        if index % _SCAN_EVERY == _SCAN_EVERY - 1:
            found.append(
                list(map(spelled_layer, planner.scan(sets[index // _SCAN_EVERY % len(sets)], planner.random.random())))
            )
        else:
            everyone = range(len(chip.qubits))
            found.append([each for layer in circuit for each in (*map(spelled_layer, planner.frames(everyone)), layer)])
    return as_circuits(chip, found)


def spelled_layer(layer: _Layer) -> str:
    return layer[0] if len(layer) == 1 else f"[{''.join(layer)}]"


def as_circuits(chip: Chip, circuits: Iterable[Sequence[str]]) -> Circuits:
    symbols: dict[str, str] = {}
    codes = ["".join(symbols.setdefault(layer, chr(len(symbols))) for layer in circuit) for circuit in circuits]
    return Circuits.from_codes(list(dict.fromkeys(codes)), list(symbols), chip.qubits)
