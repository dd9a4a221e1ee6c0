"""The counts of a few qubits of a wide register, taken from the bit strings that were seen."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from torchgst.caching import cached_property
from torchgst.data.dataset import Dataset
from torchgst.data.events import results_in
from torchgst.errors import InputError, excerpt

_ROWS_IN_CACHE = 2048
# Events in a cell for each joint outcome that is counted. With fewer, the sums would cost more than the passes saved.
_EVENTS_PER_OUTCOME = 8
# Six qubits. Along a line, one pass then serves five pairs, and little is left to save.
_MOST_JOINT_OUTCOMES = 64


class RecordCounts(NamedTuple):
    """A row for each record that a cell has shown, ascending."""

    cell: np.ndarray  # (R,)
    record: np.ndarray  # (R,) with its first result as the lowest bit
    counts: np.ndarray  # (R, 2^k)


class Marginals:
    """Counts are kept apart by the number in `cells` (E,) of each event, which is at first that of its circuit."""

    def __init__(self, data: Dataset) -> None:
        self.data = data
        events = data.all_events()
        self.bits = _transposed(bits_of(data.outcomes).take(events.outcome, 0))  # (n, E)
        self.cells = events.circuit
        self.n_cells = len(data)
        self.weights = events.count
        self._known: dict[tuple[int, ...], Any] = {}

    @classmethod
    def of_data(cls, data: Dataset) -> Marginals:
        """They are kept with the circuits' plans, so that the analysis finds what the fit has counted."""
        marginals = data.circuits._plans.get("marginals")
        if marginals is None or marginals.data is not data:
            marginals = data.circuits._plans["marginals"] = cls(data)
        return marginals

    @cached_property
    def shots(self) -> np.ndarray:
        """(cells,)."""
        return np.bincount(self.cells, self.weights, self.n_cells)

    @cached_property
    def chances_of_one(self) -> np.ndarray:
        """(cells, n): the share of each cell's shots in which each bit is 1."""
        ones = [self.bits[:, own] @ self.weights[own] for own in self._events_by_cell()]
        return np.stack(ones) / self.shots[:, None]

    def _events_by_cell(self) -> Sequence[slice | np.ndarray]:
        ends = np.bincount(self.cells, minlength=self.n_cells).cumsum()
        if (np.diff(self.cells) >= 0).all():
            return [slice(*own) for own in pairwise([0, *ends])]
        return np.split(np.argsort(self.cells, kind="stable"), ends[:-1])

    @cached_property
    def covariances(self) -> np.ndarray:
        """(cells, n, n): of the bits, over each cell's shots."""
        found = np.empty((self.n_cells, len(self.bits), len(self.bits)), np.float32)
        for covariance, own, total in zip(found, self._events_by_cell(), self.shots, strict=True):
            shares, bits = (self.weights[own] / total).astype(np.float32), self.bits[:, own].astype(np.float32)
            centred = (bits - (bits @ shares)[:, None]) * np.sqrt(shares)
            covariance[:] = centred @ centred.T
        return found

    @cached_property
    def results(self) -> np.ndarray:
        """(most + 1, E): each event's mid-circuit results in their order, and then zeros."""
        events = self.data.all_events()
        return np.ascontiguousarray(results_of(events.records)[events.record].T)

    def with_bits(self, bits: np.ndarray) -> Marginals:
        """Of other bits (k, E) of the same events, such as parities."""
        other = Marginals.__new__(Marginals)
        vars(other).update({name: vars(self)[name] for name in ("data", "cells", "n_cells", "weights")})
        other.bits, other._known = bits, {}
        return other

    def weighted(self, factors: np.ndarray) -> Marginals:
        """With each event's count multiplied by its factor (E,)."""
        other = copy.copy(self)
        other.weights, other._known = self.weights * factors, {}
        return other

    def of(self, qubits: Sequence[int]) -> np.ndarray:
        """(cells, 2^k), with the first qubit as the left bit."""
        return self._counted(qubits, self.cells, self.n_cells)

    def _counted(self, qubits: Sequence[int], rows: np.ndarray, n_rows: int) -> np.ndarray:
        outcome = np.zeros(len(rows), np.uint16)
        for qubit in qubits:
            outcome += outcome + self.bits[qubit]
        places = rows << len(qubits)
        places += outcome
        return np.bincount(places, self.weights, n_rows << len(qubits)).reshape(n_rows, -1)

    def by_record(self, qubits: Sequence[int], places: np.ndarray) -> RecordCounts:
        """`places` (cells, r) says which of each cell's mid-circuit results are wanted, and is padded with −1."""
        if (key := (-1, *qubits)) not in self._known:
            rows, events = self.cells << places.shape[1], np.arange(len(self.cells))
            for order, place in enumerate(places.T):
                rows += self.results[place[self.cells], events].astype(np.int64) << order
            seen, row = _distinct(rows, self.n_cells << places.shape[1])
            cell, record = np.divmod(seen, 1 << places.shape[1])
            self._known[key] = RecordCounts(cell, record, self._counted(qubits, row, len(seen)))
        return self._known[key]

    def of_clusters(self, cell: np.ndarray, qubits: np.ndarray) -> np.ndarray:
        """(B, 2^k), for the cells (B,) and the qubits (B, k) of some clusters."""
        counts = np.empty((len(cell), 2 ** qubits.shape[1]))
        regions, region = distinct_rows(qubits)
        wanted = list(map(tuple, regions.tolist()))
        events_per_cell = len(self.cells) / self.n_cells
        most_outcomes = min(events_per_cell / _EVENTS_PER_OUTCOME, _MOST_JOINT_OUTCOMES)
        for together in _in_runs([own for own in wanted if own not in self._known], most_outcomes):
            self._count_together(together)
        for index, own in enumerate(wanted):
            is_member = region == index
            counts[is_member] = self._known[own][cell[is_member]]
        return counts

    def _count_together(self, regions: list[tuple[int, ...]]) -> None:
        """One pass over the events gives the joint counts of all their qubits, of which each region's are sums."""
        qubits = sorted(set().union(*regions))
        joint = self.of(qubits)
        bits = np.indices((2,) * len(qubits)).reshape(len(qubits), -1)
        for region in regions:
            outcome = np.ravel_multi_index([bits[qubits.index(qubit)] for qubit in region], (2,) * len(region))
            self._known[region] = np.einsum("cj,jo->co", joint, np.eye(2 ** len(region))[outcome])


def _in_runs(regions: list[tuple[int, ...]], most_outcomes: float) -> list[list[tuple[int, ...]]]:
    """Consecutive regions whose qubits have at most so many joint outcomes, or else single ones."""
    runs: list[list[tuple[int, ...]]] = []
    for region in regions:
        if runs and 2 ** len(set(region).union(*runs[-1])) <= most_outcomes:
            runs[-1].append(region)
        else:
            runs.append([region])
    return runs


def _transposed(rows: np.ndarray) -> np.ndarray:
    """A copy, made in pieces that stay in the cache: five times as fast for a million rows."""
    columns = np.empty(rows.shape[::-1], rows.dtype)
    for first in range(0, len(rows), _ROWS_IN_CACHE):
        columns[:, first : first + _ROWS_IN_CACHE] = rows[first : first + _ROWS_IN_CACHE].T
    return columns


def bits_of(outcomes: Sequence[str]) -> np.ndarray:
    """(outcomes, n) of 0 and 1."""
    text = "".join(outcomes).encode()
    bits = np.frombuffer(text, np.uint8) - ord("0")
    if len(set(map(len, outcomes))) > 1 or bits.max() > 1:
        raise InputError(
            f"--model local needs bit strings as outcomes, got {', '.join(outcomes[:4])}; "
            "relabel others with --merge, as in --merge 2=1"
        )
    return bits.reshape(len(outcomes), -1)


def results_of(records: Sequence[str]) -> np.ndarray:
    """(records, most + 1) of 0 and 1, from records such as p0:p1."""
    width = max(map(len, records)) // 3 + 2
    text = "".join(f"{record}:".lstrip(":").ljust(3 * width) for record in records).encode()
    bits = np.frombuffer(text, np.uint8)[1::3]
    if text.replace(b"p0:", b"").replace(b"p1:", b"").strip():
        odd = next(result for record in records for result in results_in(record) if result not in ("p0", "p1"))
        raise InputError(f"on a chip, each mid-circuit result must be p0 or p1, got {excerpt(odd)}")
    return (bits == ord("1")).astype(np.uint8).reshape(len(records), width)


def as_records(results: np.ndarray) -> list[str]:
    """Undo `results_of`, for rows without padding."""
    spelled = np.empty((*results.shape, 3), np.uint8)
    spelled[..., 0], spelled[..., 1], spelled[..., 2] = ord("p"), results + ord("0"), ord(":")
    text, width = spelled.tobytes().decode(), 3 * results.shape[1]
    return [text[row * width : (row + 1) * width - 1] for row in range(len(results))] if width else [""] * len(results)


def _distinct(numbers: np.ndarray, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` with its inverse, for numbers below `limit`. Counting is far faster than sorting."""
    if limit > 4 * len(numbers):
        return np.unique(numbers, return_inverse=True)
    is_seen = np.bincount(numbers, minlength=limit) > 0
    return np.flatnonzero(is_seen), (is_seen.cumsum() - 1)[numbers]


def as_strings(bits: np.ndarray) -> list[str]:
    """Undo `bits_of`."""
    text, width = (bits + ord("0")).astype(np.uint8).tobytes().decode(), bits.shape[1]
    return [text[start : start + width] for start in range(0, len(text), width)]


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of whole numbers (B, k), ascending, and which of them each row is.

    `np.unique` with an axis gives the same, but sorts ten times slower.
    """
    order = np.lexsort(rows.T[::-1])
    is_new = np.ones(len(rows), bool)
    is_new[1:] = np.diff(rows[order], axis=0).any(1)
    index = np.empty(len(rows), np.int64)
    index[order] = is_new.cumsum() - 1
    return rows[order[is_new]], index
