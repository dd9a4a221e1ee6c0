"""The one simulator: shots of circuits, from the probabilities that a model gives.

At each mid-circuit measurement, the shots that share a record so far are split among its results, and results that
get no shot are dropped. So the work follows the records that occur, and not 2 to the number of measurements. On a
register too wide for a table of all outcomes, each cluster of qubits is drawn shot by shot.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch

from torchgst.data.circuits import Circuits
from torchgst.data.dataset import Dataset, complete_outcomes
from torchgst.data.events import Events, count_measurements
from torchgst.data.marginals import as_records, as_strings
from torchgst.errors import InputError

# Expected counts below this are left out of an exact data set.
_NEGLIGIBLE = 1e-9
# Bits that are drawn at once: 25 MB for 250 circuits on 100 qubits with 1,000 shots.
_BITS_AT_ONCE = 1 << 25

Generators = Sequence[np.random.Generator]
# It fills in bits (circuits, places, shots), given the number of the first of these circuits.
ShotSource = Callable[[np.ndarray, int, np.random.Generator], None]


class ClusterTable(NamedTuple):
    """The probabilities of B clusters of k qubits."""

    circuit: np.ndarray  # (B,)
    qubits: np.ndarray  # (B, k) places in the register, after which a circuit's mid-circuit results follow
    probabilities: np.ndarray  # (B, 2^k)


@dataclass(frozen=True, kw_only=True)
class Program:
    """Circuits as one model runs them. A *code* is a string with one symbol for each of the model's steps."""

    circuits: Circuits
    stretches: list[list[str]]
    """Each circuit's code, cut so that every second part is the symbol of a mid-circuit measurement."""
    branches: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    """For each such symbol, those that stand for its results, by their names."""
    outcomes: tuple[str, ...]
    """Of the final measurement; empty if they are too many to list."""
    probabilities: Callable[[list[str]], np.ndarray]
    """(codes, outcomes), jointly with the results in each code."""
    shots: Callable[[], ShotSource] | None = None
    """If the model draws its shots one by one."""


class Drawn(NamedTuple):
    """R rows, one for each record that occurred in any of K repetitions of the experiment."""

    circuit: np.ndarray  # (R,)
    records: list[str]
    probabilities: np.ndarray  # (R, m)
    counts: np.ndarray  # (K, R, m)

    def events(self, repetition: int) -> Events:
        row, outcome = np.nonzero(self.counts[repetition])
        records, record = np.unique(self.records, return_inverse=True)
        return Events(
            circuit=self.circuit[row],
            outcome=outcome,
            count=self.counts[repetition, row, outcome].astype(float),
            record=record[row],
            records=tuple(records.tolist()),
        )


def sample(program: Program, shots: np.ndarray, generators: Generators | None) -> list[Dataset]:
    """A data set with `shots` (N,) for each generator, which it alone decides. With None, the expected counts."""
    if generators and program.shots is not None:
        source = program.shots()
        return [_shot_by_shot(program.circuits, source, shots, generator) for generator in generators]
    drawn = draw(program, shots, generators)
    return [Dataset.from_events(program.circuits, program.outcomes, drawn.events(k)) for k in range(len(drawn.counts))]


def resample(data: Dataset, generators: Generators) -> list[Dataset]:
    """Data sets drawn from the frequencies of `data`."""
    events = data.all_events()
    order = np.argsort(events.circuit, kind="stable")
    exists = _right_aligned(np.bincount(events.circuit))
    chances = np.zeros(exists.shape)
    chances[exists] = events.count[order]
    shots = np.tile(whole_shots(data), (len(generators), 1))
    found = []
    for counts in _split(shots, chances, generators)[:, exists]:
        in_place = np.empty(len(order))
        in_place[order] = counts
        drawn = replace(events, count=in_place, time=None)
        found.append(Dataset.from_events(data.circuits, data.outcomes, drawn.moved()))
    return found


def whole_shots(data: Dataset) -> np.ndarray:
    """(N,), rounded to at least one."""
    events = data.all_events()
    return np.bincount(events.circuit, events.count, len(data)).round().clip(1).astype(np.int64)


class _Branch(NamedTuple):
    circuit: int
    code: str  # up to its latest measurement
    results: tuple[str, ...]
    shots: np.ndarray  # (K,)


@torch.no_grad()
def draw(program: Program, shots: np.ndarray, generators: Generators | None) -> Drawn:
    """`sample`, as one table for all repetitions."""
    stretches = program.stretches
    repeated = np.tile(shots[:, None], len(generators) if generators else 1)
    running = [_Branch(circuit, "", (), own) for circuit, own in enumerate(repeated)]
    finished = []
    for place in range(1, max(map(len, stretches)) + 1, 2):
        finished += [branch for branch in running if len(stretches[branch.circuit]) == place]
        parents = [branch for branch in running if len(stretches[branch.circuit]) > place]
        if not parents:
            break
        running = _measured(program, parents, place, generators)

    final = program.probabilities([branch.code + stretches[branch.circuit][-1] for branch in finished]).clip(0)
    counts = _split(np.array([branch.shots for branch in finished]).T, final, generators)
    records = [":".join(branch.results) for branch in finished]
    return Drawn(np.array([branch.circuit for branch in finished]), records, final, counts)


def _measured(program: Program, parents: list[_Branch], place: int, generators: Generators | None) -> list[_Branch]:
    """The branches that get shots at the measurement in this `place` of each parent's stretches."""
    children, n_results = [], []
    for parent in parents:
        before, measurement = program.stretches[parent.circuit][place - 1 : place + 1]
        n_results.append(len(program.branches[measurement]))
        for name, symbol in program.branches[measurement].items():
            children.append(parent._replace(code=parent.code + before + symbol, results=(*parent.results, name)))
    exists = _right_aligned(np.array(n_results))
    chances = np.zeros(exists.shape)
    chances[exists] = program.probabilities([child.code for child in children]).clip(0).sum(1)
    counts = _split(np.array([parent.shots for parent in parents]).T, chances, generators)[:, exists].T
    return [child._replace(shots=own) for child, own in zip(children, counts, strict=True) if own.max() > _NEGLIGIBLE]


def _right_aligned(sizes: np.ndarray) -> np.ndarray:
    """A mask for rows of these sizes. The last category of a multinomial draw takes what rounding leaves over, so
    it must be a real one."""
    return np.arange(sizes.max())[::-1] < sizes[:, None]


def _split(shots: np.ndarray, chances: np.ndarray, generators: Generators | None) -> np.ndarray:
    """Shots (K, R) among categories in proportion to `chances` (R, c), as counts (K, R, c)."""
    shares = chances / chances.sum(1, keepdims=True).clip(1e-300)
    if not generators:
        return shots[..., None] * shares
    return np.stack([generator.multinomial(own, shares) for generator, own in zip(generators, shots, strict=True)])


def _shot_by_shot(circuits: Circuits, source: ShotSource, shots: np.ndarray, generator: np.random.Generator) -> Dataset:
    n_qubits, n_results, most_shots = len(circuits.lines or ()), count_measurements(circuits), int(shots.max())
    width = n_qubits + int(n_results.max())
    if most_shots * width > 10 * _BITS_AT_ONCE:
        raise InputError(f"{most_shots:,} shots of {n_qubits} qubits are too many to draw one by one")
    at_once = max(1, _BITS_AT_ONCE // (most_shots * width))
    names: dict[str, int] = {}
    records: dict[str, int] = {}
    entries = []
    for first in range(0, len(circuits), at_once):
        bits = np.zeros((min(at_once, len(circuits) - first), width, most_shots), np.uint8)
        source(bits, first, generator)
        for circuit, own in enumerate(bits, first):
            finals, results = np.split(own[: n_qubits + n_results[circuit], : shots[circuit]].T, [n_qubits], 1)
            outcome = np.array([names.setdefault(name, len(names)) for name in as_strings(finals)])
            record = np.array([records.setdefault(name, len(records)) for name in as_records(results)])
            seen, counts = np.unique(record * len(names) + outcome, return_counts=True)
            entries.append((np.full(len(seen), circuit), *np.divmod(seen, len(names)), counts.astype(float)))
    rows, record, outcome, counts = map(np.concatenate, zip(*entries, strict=True))
    in_order = complete_outcomes(names)
    position = {name: index for index, name in enumerate(in_order)}
    columns = np.array([position[name] for name in names])
    events = Events(circuit=rows, outcome=columns[outcome], count=counts, record=record, records=tuple(records))
    return Dataset.from_events(circuits, in_order, events)


def draw_from_tables(tables: list[ClusterTable], bits: np.ndarray, first: int, generator: np.random.Generator) -> None:
    """A `ShotSource` for probabilities that are products over clusters."""
    for table in tables:
        _draw_bits(table, bits, first, generator)


def _draw_bits(table: ClusterTable, bits: np.ndarray, first: int, generator: np.random.Generator) -> None:
    """Fill in the table's qubits among `bits` (circuits, n, shots), which begin at the circuit `first`."""
    rows = np.flatnonzero((table.circuit >= first) & (table.circuit < first + len(bits)))
    cumulative = table.probabilities[rows].clip(0).cumsum(1)
    uniform = generator.random((len(rows), bits.shape[2])) * cumulative[:, -1:]
    outcomes = torch.searchsorted(torch.from_numpy(cumulative[:, :-1].copy()), torch.from_numpy(uniform)).numpy()
    for place, qubits in enumerate(table.qubits[rows].T[::-1]):
        bits[table.circuit[rows] - first, qubits] = (outcomes >> place) & 1
