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
from torchgst.model.grammar import canonical, in_natural_order, joined_lines, named_qubits

# Counts are stored with a column for each bit string.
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


def digits_per_outcome(outcomes: Sequence[str]) -> int | None:
    """The number of qubits, if each outcome has one digit for each. Unlike bits, these may show a third level."""
    widths = {len(outcome) for outcome in outcomes}
    return max(widths) if len(widths) == 1 and all(map(str.isdigit, outcomes)) else None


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
        if not isinstance(circuits, Circuits):
            circuits = Circuits(circuits)
        counts = np.asarray(counts.tolist() if isinstance(counts, torch.Tensor) else counts, dtype=np.float64)
        if counts.ndim != 2 or len(counts) != len(circuits) or counts.shape[1] < 2:
            raise InputError(f"counts: expected shape ({len(circuits)}, outcomes >= 2), got {counts.shape}")
        n_outcomes = counts.shape[1]
        self.outcomes = default_outcomes(n_outcomes) if outcomes is None else tuple(map(str, outcomes))
        if not len(set(self.outcomes)) == len(self.outcomes) == n_outcomes:
            raise InputError(f"outcomes: expected {n_outcomes} distinct labels, got {self.outcomes}")
        invalid = np.flatnonzero(~(np.isfinite(counts) & (counts >= 0)).all(1))
        if len(invalid):
            raise InputError(f"circuit {excerpt(circuits.text(invalid[0]))} has a negative or non-finite count")
        measured = np.flatnonzero(counts.sum(1) > 0)
        if not len(measured):
            raise InputError("there are no counts")

        row_of_code: dict[str, int] = {}
        rows = [row_of_code.setdefault(circuits.codes[index], len(row_of_code)) for index in measured]
        sums = np.zeros((len(row_of_code), n_outcomes))
        np.add.at(sums, rows, counts[measured])
        self.circuits = Circuits.from_codes(list(row_of_code), circuits.labels, circuits.lines)
        self.counts = torch.from_numpy(sums)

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
        """The number of independent frequencies. An outcome that never occurs has none."""
        n_seen = int((self.counts.sum(0) > 0).sum())
        return len(self) * (n_seen - 1)

    def select(self, indices: Iterable[int]) -> Dataset:
        """The rows at `indices`."""
        indices = list(indices)
        return Dataset(self.circuits.select(indices), self.counts.numpy()[indices], self.outcomes)

    def with_reversed_bits(self) -> Dataset:
        """Read every outcome from right to left, which converts from or to Qiskit's order."""
        if not digits_per_outcome(self.outcomes):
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


def pooled(first: Dataset, second: Dataset) -> Dataset:
    """One data set with the circuits and shots of both, which must come from the same qubits."""
    lines = first.circuits.lines or second.circuits.lines
    if first.circuits.lines and second.circuits.lines:
        lines = joined_lines(first.circuits.lines, second.circuits.lines)
    width = digits_per_outcome(first.outcomes)
    are_alike = width == digits_per_outcome(second.outcomes) and not set(first.outcomes).isdisjoint(second.outcomes)
    if not are_alike:
        raise InputError(f"its outcomes {', '.join(second.outcomes[:8])} differ from {', '.join(first.outcomes[:8])}")
    qubits = [set(data.circuits.lines or named_qubits(data.labels)) for data in (first, second)]
    if width and len(qubits[0] | qubits[1]) > max(width, *map(len, qubits)):
        names = [", ".join(in_natural_order(each)) for each in qubits]
        raise InputError(f"it is on the qubits {names[1]}, but the data before it are on {names[0]}")

    # A gate keeps the spelling that it has in the first.
    by_canonical = {canonical(label): label for label in (*second.labels, *first.labels)}
    labels = [by_canonical[key] for key in sorted(by_canonical)]
    outcomes = complete_outcomes([*first.outcomes, *second.outcomes])
    codes = [code for data in (first, second) for code in data.circuits.relabel(labels).codes]
    counts = np.concatenate([counts_by_outcome(data, outcomes) for data in (first, second)])
    return Dataset(Circuits.from_codes(codes, labels, lines), counts, outcomes)


def counts_by_outcome(data: Dataset, outcomes: Sequence[str]) -> np.ndarray:
    """The columns (N, m) of these outcomes; zeros for one that the data do not have."""
    columns = dict(zip(data.outcomes, data.counts.numpy().T, strict=True))
    return np.stack([columns.get(outcome, np.zeros(len(data))) for outcome in outcomes], 1)
