"""Circuits with their measured counts."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from torchgst.errors import InputError, excerpt
from torchgst.model.circuits import Circuits, CircuitsLike

MAX_QUBITS = 10


def bit_strings(n_qubits: int) -> tuple[str, ...]:
    return tuple(format(index, f"0{n_qubits}b") for index in range(2**n_qubits))


def outcome_qubits(outcomes: Iterable[str]) -> int | None:
    """The number of qubits, if the outcomes are bit strings of one width."""
    outcomes = list(outcomes)
    widths = {len(outcome) for outcome in outcomes}
    if len(widths) == 1 and set("".join(outcomes)) <= {"0", "1"} and 0 < max(widths) <= MAX_QUBITS:
        return max(widths)
    return None


def complete_outcomes(seen: Iterable[str]) -> tuple[str, ...]:
    """Sorted outcomes, with the bit strings that were never observed filled in."""
    seen = set(seen)
    n_qubits = outcome_qubits(seen)
    if n_qubits:
        return bit_strings(n_qubits)
    return tuple(sorted(seen, key=lambda outcome: (len(outcome) if outcome.isdigit() else 0, outcome)))


class Dataset:
    """Counts of shape (circuits, outcomes). Repeated circuits are pooled; unmeasured ones are dropped.

    Args:
        circuits: a `Circuits`, or anything that its constructor takes.
        counts: a tensor, array or nested list. Counts may be fractional.
        outcomes: the column labels. By default bit strings, or 0, 1, ... if that count is no power of 2.

    `data[i]` is the pair (circuit string, counts), so a `DataLoader` needs no collate function.
    """

    def __init__(self, circuits: Circuits | CircuitsLike, counts: Any, outcomes: Sequence[str] | None = None) -> None:
        circuits = circuits if isinstance(circuits, Circuits) else Circuits(circuits)
        counts = np.array(counts.tolist() if isinstance(counts, torch.Tensor) else counts, dtype=np.float64)
        if counts.ndim != 2 or len(counts) != len(circuits) or counts.shape[1] < 2:
            raise InputError(f"counts: expected shape ({len(circuits)}, outcomes >= 2), got {counts.shape}")
        self.outcomes = default_outcomes(counts.shape[1]) if outcomes is None else tuple(map(str, outcomes))
        if len(set(self.outcomes)) != counts.shape[1] or len(self.outcomes) != counts.shape[1]:
            raise InputError(f"outcomes: expected {counts.shape[1]} distinct labels, got {self.outcomes}")
        invalid = np.flatnonzero(~(np.isfinite(counts) & (counts >= 0)).all(1))
        if len(invalid):
            raise InputError(f"circuit {excerpt(circuits.text(invalid[0]))} has a negative or non-finite count")
        measured = np.flatnonzero(counts.sum(1) > 0)
        if not len(measured):
            raise InputError("there are no counts")
        rows: dict[str, int] = {}
        destination = [rows.setdefault(circuits.codes[i], len(rows)) for i in measured]
        pooled = np.zeros((len(rows), counts.shape[1]))
        np.add.at(pooled, destination, counts[measured])
        self.circuits = Circuits.from_codes(list(rows), circuits.labels, circuits.lines)
        self.counts = torch.from_numpy(pooled)

    @classmethod
    def from_dict(cls, counts: Mapping[Any, Mapping[str, float]], outcomes: Sequence[str] | None = None) -> Dataset:
        """From `{circuit: {outcome: count}}`. An omitted outcome has count zero."""
        seen = {str(outcome) for row in counts.values() for outcome in row}
        outcomes = complete_outcomes(seen) if outcomes is None else outcomes
        if unknown := seen - set(outcomes):
            raise InputError(f"outcome {excerpt(min(unknown))} is not among {', '.join(outcomes)}")
        rows = [{str(outcome): count for outcome, count in row.items()} for row in counts.values()]
        return cls(list(counts), [[row.get(outcome, 0) for outcome in outcomes] for row in rows], outcomes)

    @property
    def labels(self) -> tuple[str, ...]:
        return self.circuits.labels

    @property
    def n_shots(self) -> float:
        """The total count; an int unless counts are fractional."""
        total = float(self.counts.sum())
        return round(total) if abs(total - round(total)) < 1e-9 * total else total

    @property
    def n_independent(self) -> int:
        """The number of independent frequencies."""
        return len(self) * (len(self.outcomes) - 1)

    def select(self, indices: Iterable[int]) -> Dataset:
        """The rows at `indices`."""
        indices = list(indices)
        return Dataset(self.circuits.select(indices), self.counts.numpy()[indices], self.outcomes)

    def with_reversed_bits(self) -> Dataset:
        """Read every outcome from right to left, which converts from or to Qiskit's order."""
        if not outcome_qubits(self.outcomes):
            raise InputError(f"the bit order needs bit strings as outcomes, got {', '.join(self.outcomes)}")
        mirrored = [outcome[::-1] for outcome in self.outcomes]
        order = np.argsort(mirrored)
        return Dataset(self.circuits, self.counts.numpy()[:, order], sorted(mirrored))

    def describe(self) -> dict[str, Any]:
        return {
            "n_circuits": len(self),
            "n_shots": self.n_shots,
            "max_length": int(self.circuits.lengths.max()),
            "gates": list(self.labels),
            "outcomes": list(self.outcomes),
        }

    def fingerprint(self) -> str:
        """A hash of the labels, circuits and counts."""
        text = json.dumps([self.labels, self.outcomes, self.circuits.lengths.tolist()])
        digest = hashlib.sha256((text + "".join(self.circuits.codes)).encode(errors="surrogatepass"))
        digest.update(self.counts.numpy().astype("<f8").tobytes())
        return digest.hexdigest()

    def __len__(self) -> int:
        return len(self.circuits)

    def __getitem__(self, index: int) -> tuple[str, torch.Tensor]:
        return self.circuits.text(index), self.counts[index]

    def __repr__(self) -> str:
        return f"Dataset({', '.join(f'{key}={value}' for key, value in self.describe().items())})"


def default_outcomes(count: int) -> tuple[str, ...]:
    if count > 1 and count & (count - 1) == 0:
        return bit_strings(count.bit_length() - 1)
    return tuple(map(str, range(count)))
