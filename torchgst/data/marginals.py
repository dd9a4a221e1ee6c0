"""The counts of a few qubits of a wide register, taken from the bit strings that were seen."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from torchgst.data.dataset import Dataset
from torchgst.errors import InputError


class Marginals:
    """With `cells` (E,), counts are kept apart by that number for each event, and not by its circuit."""

    def __init__(self, data: Dataset, cells: np.ndarray | None = None, n_cells: int | None = None) -> None:
        self.data = data
        events = data.all_events()
        self.bits = np.ascontiguousarray(bits_of(data.outcomes)[events.outcome].T)  # (n, E)
        self.cells = events.circuit if cells is None else cells
        self.n_cells = n_cells or len(data)
        self.weights = events.count
        self._known: dict[tuple[int, ...], np.ndarray] = {}

    @cached_property
    def shots(self) -> np.ndarray:
        """(cells,)."""
        return np.bincount(self.cells, self.weights, self.n_cells)

    @cached_property
    def chances_of_one(self) -> np.ndarray:
        """(cells, n): the share of each cell's shots in which each bit is 1."""
        ones = [np.bincount(self.cells, self.weights * bit, self.n_cells) for bit in self.bits]
        return np.stack(ones, 1) / self.shots[:, None]

    @cached_property
    def covariances(self) -> np.ndarray:
        """(cells, n, n): of the bits, over each cell's shots."""
        by_cell = np.split(np.argsort(self.cells, kind="stable"), np.bincount(self.cells).cumsum()[:-1])
        found = np.empty((self.n_cells, len(self.bits), len(self.bits)), np.float32)
        for covariance, own, total in zip(found, by_cell, self.shots, strict=True):
            shares, bits = (self.weights[own] / total).astype(np.float32), self.bits[:, own].astype(np.float32)
            centred = (bits - (bits @ shares)[:, None]) * np.sqrt(shares)
            covariance[:] = centred @ centred.T
        return found

    def weighted(self, factors: np.ndarray) -> Marginals:
        """With each event's count multiplied by its factor (E,)."""
        other = copy.copy(self)
        other.weights, other._known = self.weights * factors, {}
        return other

    def of(self, qubits: Sequence[int]) -> np.ndarray:
        """(cells, 2^k), with the first qubit as the left bit."""
        outcome = np.zeros(len(self.cells), np.uint16)
        for qubit in qubits:
            outcome += outcome + self.bits[qubit]
        counts = np.bincount((self.cells << len(qubits)) + outcome, self.weights, self.n_cells << len(qubits))
        return counts.reshape(self.n_cells, -1)

    def of_clusters(self, cell: np.ndarray, qubits: np.ndarray) -> np.ndarray:
        """(B, 2^k), for the cells (B,) and the qubits (B, k) of some clusters."""
        counts = np.empty((len(cell), 2 ** qubits.shape[1]))
        regions, region = distinct_rows(qubits)
        for index, own in enumerate(map(tuple, regions.tolist())):
            if own not in self._known:
                self._known[own] = self.of(own)
            is_member = region == index
            counts[is_member] = self._known[own][cell[is_member]]
        return counts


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
