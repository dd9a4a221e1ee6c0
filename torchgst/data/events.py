"""Counts in more detail than one number per circuit and outcome: by mid-circuit results, and by time.

Only what was seen is listed, so memory follows the data and not the number of possible records or of times.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import compress

import numpy as np

from torchgst.data.circuits import Circuits
from torchgst.data.grammar import instrument_gates
from torchgst.errors import InputError, excerpt


@dataclass(frozen=True, kw_only=True)
class Events:
    """E entries, which add up to a data set's counts. A *record* lists a shot's mid-circuit results, as in p0:p1."""

    circuit: np.ndarray  # (E,) an index into the circuits
    outcome: np.ndarray  # (E,) of the final measurement
    count: np.ndarray  # (E,)
    record: np.ndarray  # (E,) an index into `records`
    records: tuple[str, ...] = ("",)
    time: np.ndarray | None = None  # (E,)

    @classmethod
    def of(cls, counts: np.ndarray) -> Events:
        """From counts (N, m) with no further detail."""
        circuit, outcome = np.nonzero(counts)
        return cls(circuit=circuit, outcome=outcome, count=counts[circuit, outcome], record=np.zeros_like(circuit))

    @classmethod
    def of_rows(cls, rows: Sequence[Mapping[str, float]], outcomes: Sequence[str]) -> Events:
        """From each circuit's counts by name."""
        position = {outcome: index for index, outcome in enumerate(outcomes)}
        circuit = np.repeat(np.arange(len(rows)), list(map(len, rows)))
        outcome = np.array([position[str(name)] for row in rows for name in row], int)
        count = np.array([count for row in rows for count in row.values()], float)
        return cls(circuit=circuit, outcome=outcome, count=count, record=np.zeros_like(circuit))

    @property
    def has_records(self) -> bool:
        return any(self.records)

    def moved(self, circuit_map: np.ndarray | None = None, outcome_map: np.ndarray | None = None) -> Events:
        """With new indices for the circuits or the outcomes. Entries are left out if one becomes −1, or are empty."""
        circuit = self.circuit if circuit_map is None else circuit_map[self.circuit]
        outcome = self.outcome if outcome_map is None else outcome_map[self.outcome]
        kept = (circuit >= 0) & (outcome >= 0) & (self.count > 0)
        is_used = np.bincount(self.record[kept], minlength=len(self.records)) > 0
        return Events(
            circuit=circuit[kept],
            outcome=outcome[kept],
            count=self.count[kept],
            record=(is_used.cumsum() - 1)[self.record[kept]],
            records=tuple(compress(self.records, is_used)),
            time=None if self.time is None else self.time[kept],
        )

    def followed_by(self, other: Events, n_circuits: int) -> Events:
        """`other` belongs to circuits that come after these `n_circuits`. Times are kept only if both have them."""
        records = tuple(dict.fromkeys(self.records + other.records))
        position = {record: index for index, record in enumerate(records)}
        other = replace(other, record=np.array([position[record] for record in other.records])[other.record])
        times = [events.time for events in (self, other) if events.time is not None]
        return Events(
            circuit=np.concatenate([self.circuit, other.circuit + n_circuits]),
            outcome=np.concatenate([self.outcome, other.outcome]),
            count=np.concatenate([self.count, other.count]),
            record=np.concatenate([self.record, other.record]),
            records=records,
            time=np.concatenate(times) if len(times) == 2 else None,
        )

    def rows(self) -> tuple[np.ndarray, list[str], np.ndarray]:
        """A row for each record of each circuit: its circuit (R,), the record, and the row of each entry (E,)."""
        in_order = sorted(self.records)
        rank = np.argsort(np.argsort(self.records))
        keys, row = np.unique(self.circuit * len(in_order) + rank[self.record], return_inverse=True)
        circuit, record = np.divmod(keys, len(in_order))
        return circuit, [in_order[index] for index in record], row

    def by_record(self, n_outcomes: int) -> tuple[np.ndarray, list[str], np.ndarray]:
        """For each of `rows`: its circuit (R,), the record, and the counts (R, m)."""
        circuit, records, counts = in_common_rows([self], n_outcomes)
        return circuit, records, counts[0]

    def with_results_of(self, qubits: Sequence[str], circuits: Circuits) -> Events:
        """Without the results of measurements on other qubits."""
        by_label = [
            [not gate.targets or gate.targets[0] in qubits for gate in instrument_gates(label)]
            for label in circuits.labels
        ]
        is_kept = [[each for symbol in code for each in by_label[ord(symbol)]] for code in circuits.codes]
        index: dict[str, int] = {}
        record = [
            index.setdefault(":".join(compress(results_in(self.records[old]), is_kept[circuit])), len(index))
            for circuit, old in zip(self.circuit, self.record, strict=True)
        ]
        return replace(self, record=np.array(record), records=tuple(index))

    def misfits(self, circuits: Circuits) -> np.ndarray:
        """(E,) where a record has not one result for each measurement in its circuit."""
        n_results = np.array([record.count(":") + 1 if record else 0 for record in self.records])
        return (n_results[self.record] != count_measurements(circuits)[self.circuit]) & (self.count > 0)

    def describe_misfit(self, entry: int, circuits: Circuits) -> str:
        circuit, results = int(self.circuit[entry]), results_in(self.records[self.record[entry]])
        expected = count_measurements(circuits)[circuit]
        return (
            f"the circuit {excerpt(circuits.text(circuit))} has {expected} mid-circuit measurement(s), but an outcome "
            f"lists {len(results)} result(s); write each result before the final outcome, as in p0:1"
        )


def results_in(record: str) -> list[str]:
    return record.split(":") if record else []


def count_measurements(circuits: Circuits) -> np.ndarray:
    """(N,): how many results a shot of each circuit has before its final outcome."""
    by_label = np.array([len(instrument_gates(label)) for label in circuits.labels], np.int64)
    if not by_label.any():
        return np.zeros(len(circuits), np.int64)
    circuit = np.repeat(np.arange(len(circuits)), circuits.lengths)
    return np.bincount(circuit, by_label[circuits.all_layers()], len(circuits)).astype(np.int64)


def split_outcomes(names: Sequence[str]) -> tuple[tuple[str, ...], np.ndarray, list[str]]:
    """From names such as p0:1: the distinct records, each name's index among them, and its final outcome."""
    if ":" not in "".join(names):  # a chip has a million names
        return ("",), np.zeros(len(names), int), list(names)
    parts = [name.rpartition(":") for name in names]
    if broken := [name for name in names if "::" in f":{name}:"]:
        raise InputError(f"the outcome {excerpt(broken[0])} has an empty part; write it as in p0:1")
    index: dict[str, int] = {}
    indices = [index.setdefault(record, len(index)) for record, _, _ in parts]
    return tuple(index), np.array(indices), [final for _, _, final in parts]


def in_common_rows(all_events: Sequence[Events], n_outcomes: int) -> tuple[np.ndarray, list[str], np.ndarray]:
    """`Events.by_record` for S data sets on the same circuits, with counts (S, R, m) for every row that any has."""
    joined = reduce(lambda first, second: first.followed_by(second, 0), all_events)
    circuit, records, row = joined.rows()
    owner = np.repeat(np.arange(len(all_events)), [len(events.count) for events in all_events])
    shape = len(all_events), len(circuit), n_outcomes
    cells = np.ravel_multi_index((owner, row, joined.outcome), shape)
    return circuit, records, np.bincount(cells, joined.count, math.prod(shape)).reshape(shape)
