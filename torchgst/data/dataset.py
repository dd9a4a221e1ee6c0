"""Circuits with their measured counts."""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from numbers import Integral
from typing import Any, overload

import numpy as np
import torch

from torchgst.caching import cached_property
from torchgst.data.circuits import Circuits, CircuitsLike
from torchgst.data.events import Events, count_measurements, results_in, split_outcomes
from torchgst.data.grammar import canonical, gate_texts, in_natural_order, instrument_gates, joined_lines, named_qubits
from torchgst.errors import InputError, excerpt, listed

# Up to here counts have a column for each bit string. A wider register lists only the strings that were seen.
MAX_QUBITS = 10
# One channel on more qubits would fill gigabytes.
_MOST_DENSE_QUBITS = 6
# Gates or outcomes that fill two or three lines of a terminal.
_NAMES_SHOWN = 20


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


def is_wide(outcomes: Iterable[str]) -> bool:
    """Whether the first outcome has a digit for each of more qubits than a table of all bit strings could hold."""
    first = next(iter(outcomes), "")
    final = first.rpartition(":")[2]
    return len(final) > MAX_QUBITS and not final.strip("012")


def complete_outcomes(seen: Iterable[str]) -> tuple[str, ...]:
    """Sorted outcomes, with the bit strings that were never observed filled in."""
    seen = set(seen)
    if is_wide(seen):
        return tuple(sorted(seen))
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

    With mid-circuit measurements, outcomes may be written as p0:1. `outcomes` and `counts` are then those of the
    final measurement, and `by_record()` gives the counts of each sequence of results.

    `counts` are summed over time, but `read_dataset` and `from_passes` keep the times for the analysis.

    Beyond ten qubits there are no `counts`: use `from_dict` or `read_dataset`, and `outcomes` lists what was seen.

    `data[i]` is the pair (circuit string, counts), so a `DataLoader` needs no collate function.
    A slice, a list of indices or a mask gives a `Dataset`, and `+` pools the shots of two.
    """

    origin: str | None = None  # how the layers were formed, if the circuits came from another toolkit

    def __init__(
        self,
        circuits: Circuits | CircuitsLike,
        counts: Any,
        outcomes: Sequence[str] | None = None,
        *,
        events: Events | None = None,
    ) -> None:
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
        if any(":" in outcome for outcome in self.outcomes) and count_measurements(circuits).any():
            self.outcomes, events = _with_records(self.outcomes, Events.of(counts), circuits)
            n_outcomes = len(self.outcomes)
            counts = _summed(events, len(circuits), n_outcomes)
        row_of_circuit = self._take_measured(circuits, counts.sum(1))
        sums = np.zeros((len(self), n_outcomes))
        np.add.at(sums, row_of_circuit[row_of_circuit >= 0], counts[row_of_circuit >= 0])
        self.counts = torch.from_numpy(sums)
        self.events = events and events.moved(row_of_circuit)

    def _take_measured(self, circuits: Circuits, shots: np.ndarray) -> np.ndarray:
        """Keep each circuit with shots once, and return the row (N,) that each has become, or −1."""
        measured = np.flatnonzero(shots > 0)
        if not len(measured):
            raise InputError("there are no counts")
        row_of_code: dict[str, int] = {}
        row_of_circuit = np.full(len(circuits), -1)
        row_of_circuit[measured] = [row_of_code.setdefault(circuits.codes[i], len(row_of_code)) for i in measured]
        self.circuits = Circuits.from_codes(list(row_of_code), circuits.labels, circuits.lines)
        self.first_lines: np.ndarray | None = None  # of each circuit, in the file that it was read from
        return row_of_circuit

    def place_of(self, circuit: int) -> str:
        return f"circuit {circuit}" if self.first_lines is None else f"line {self.first_lines[circuit]}"

    @classmethod
    def from_events(cls, circuits: Circuits, outcomes: Sequence[str], events: Events) -> Dataset:
        if is_wide(outcomes):
            return WideDataset(circuits, outcomes, events)
        has_detail = events.has_records or events.time is not None
        counts = _summed(events, len(circuits), len(outcomes))
        return cls(circuits, counts, outcomes, events=events if has_detail else None)

    @classmethod
    def from_dict(cls, counts: Mapping[Any, Mapping[str, float]], outcomes: Sequence[str] | None = None) -> Dataset:
        """From `{circuit: {outcome: count}}`. An omitted outcome has count zero."""
        seen = {str(outcome) for row in counts.values() for outcome in row}
        outcomes = complete_outcomes(seen) if outcomes is None else outcomes
        if unknown := seen - set(outcomes):
            raise InputError(f"outcome {excerpt(min(unknown))} is not among {', '.join(outcomes)}")
        circuits = Circuits(list(counts))
        has_records = any(":" in outcome for outcome in outcomes) and count_measurements(circuits).any()
        if is_wide(outcomes) or has_records:
            events = Events.of_rows(list(counts.values()), outcomes)
            if not (np.isfinite(events.count) & (events.count >= 0)).all():
                raise InputError("counts must be finite, and not negative")
            finals, events = _with_records(outcomes, events, circuits) if has_records else (outcomes, events)
            return cls.from_events(circuits, finals, events)
        rows = [{str(outcome): count for outcome, count in row.items()} for row in counts.values()]
        return cls(circuits, [[row.get(outcome, 0) for outcome in outcomes] for row in rows], outcomes)

    @classmethod
    def from_passes(cls, passes: Sequence[Dataset], times: Sequence[float] | None = None) -> Dataset:
        """One data set from several that were taken at `times`, which are 0, 1, 2, ... by default."""
        times = range(len(passes)) if times is None else times
        if not passes or len(times) != len(passes) or not np.isfinite(times).all():
            raise InputError(f"expected at least one pass and a finite time for each, got {len(passes)} and {times}")
        return reduce(pooled, (data.at_time(time) for data, time in zip(passes, times, strict=True)))

    def at_time(self, time: float) -> Dataset:
        events = self.all_events()
        events = replace(events, time=np.full(len(events.count), float(time)))
        return Dataset.from_events(self.circuits, self.outcomes, events)

    @cached_property
    def times(self) -> np.ndarray | None:
        """The distinct times at which counts were taken, in order; None if the data have none."""
        return None if self.events is None or self.events.time is None else np.unique(self.events.time)

    @property
    def labels(self) -> tuple[str, ...]:
        return self.circuits.labels

    @property
    def has_records(self) -> bool:
        """Whether there are results of mid-circuit measurements."""
        return self.events is not None and self.events.has_records

    def all_events(self) -> Events:
        # Unlike `numpy()`, this also works inside a function that torch.func is differentiating.
        return self.events or Events.of(np.from_dlpack(self.counts))

    def by_record(self) -> tuple[Circuits, list[str], torch.Tensor]:
        """A row for each sequence of mid-circuit results that a circuit gave: circuits, records and counts (R, m)."""
        circuit, records, counts = self.all_events().by_record(len(self.outcomes))
        return self.circuits.select(circuit), records, torch.from_numpy(counts)

    @property
    def n_shots(self) -> float:
        """The total count; an int unless counts are fractional."""
        total = float(self.all_events().count.sum() if self.events else self.counts.sum())
        return round(total) if abs(total - round(total)) < 1e-9 * total else total

    @property
    def n_independent(self) -> int:
        """The number of independent frequencies. An outcome that never occurs has none."""
        return int(self.independent_by_circuit().sum())

    def independent_by_circuit(self) -> np.ndarray:
        n_seen = int((self.counts.sum(0) > 0).sum())
        if self.events is None or not self.has_records:
            return np.full(len(self), n_seen - 1)
        n_results = len({result for record in self.events.records for result in results_in(record)})
        n_possible = n_seen * float(n_results) ** count_measurements(self.circuits).clip(max=60)
        # After many measurements, most records cannot occur for lack of shots.
        return np.minimum(n_possible - 1, self.counts.sum(1).numpy().clip(n_seen - 1)).astype(np.int64)

    def select(self, indices: Iterable[int]) -> Dataset:
        """The rows at `indices`."""
        indices = list(indices)
        if self.events is None:
            return Dataset(self.circuits.select(indices), self.counts.numpy()[indices], self.outcomes)
        # A row that is chosen twice counts twice.
        repeats = np.bincount(np.array(indices, int) % len(self), minlength=len(self))
        chosen = list(dict.fromkeys(index % len(self) for index in indices))
        position = np.full(len(self), -1)
        position[chosen] = np.arange(len(chosen))
        events = replace(self.events, count=self.events.count * repeats[self.events.circuit]).moved(position)
        return Dataset.from_events(_without_unused_instruments(self.circuits.select(chosen)), self.outcomes, events)

    def with_reversed_bits(self) -> Dataset:
        """Read every outcome from right to left, which converts from or to Qiskit's order."""
        if not digits_per_outcome(self.outcomes):
            raise InputError(f"the bit order needs bit strings as outcomes, got {', '.join(self.outcomes)}")
        mirrored = [outcome[::-1] for outcome in self.outcomes]
        return regrouped(self, self.circuits, mirrored, sorted(mirrored))

    def describe(self) -> dict[str, Any]:
        return {
            "n_circuits": len(self),
            "n_shots": self.n_shots,
            "max_length": int(self.circuits.lengths.max()),
            "gates": list(self.labels),
            "outcomes": list(self.outcomes),
        } | ({} if self.times is None else {"n_times": len(self.times)})

    def overview(self) -> str:
        """`describe`, in a few lines however many gates and outcomes there are."""
        facts = self.describe()
        if len(self.labels) > _NAMES_SHOWN:
            facts |= {"gates": _kinds_of_gates(self.labels), "n_layers": len(self.labels)}
        lines = (
            f"{name:<11} {listed(value, _NAMES_SHOWN, '  ') if isinstance(value, list) else value}"
            for name, value in facts.items()
        )
        return "\n".join([*lines, *(["", self.origin] if self.origin else [])])

    def fingerprint(self) -> str:
        """A hash of the labels, circuits and counts."""
        text = json.dumps([self.labels, self.outcomes, self.circuits.lengths.tolist()])
        digest = hashlib.sha256((text + "".join(self.circuits.codes)).encode(errors="surrogatepass"))
        digest.update(self.counts.numpy().astype("<f8").tobytes())
        if self.has_records:
            circuit, records, counts = self.all_events().by_record(len(self.outcomes))
            digest.update(json.dumps([circuit.tolist(), records]).encode() + counts.astype("<f8").tobytes())
        return digest.hexdigest()

    def __len__(self) -> int:
        return len(self.circuits)

    @overload
    def __getitem__(self, index: int) -> tuple[str, torch.Tensor]: ...

    @overload
    def __getitem__(self, index: slice | Sequence[int] | np.ndarray | torch.Tensor) -> Dataset: ...

    def __getitem__(self, index: Any) -> tuple[str, torch.Tensor] | Dataset:
        if isinstance(index, torch.Tensor):
            index = index.tolist()
        if isinstance(index, Integral):
            return self.circuits.text(int(index)), self.counts[int(index)]
        return self.select(np.arange(len(self))[index].tolist())

    def __add__(self, other: Dataset) -> Dataset:
        return pooled(self, as_dataset(other))

    def __radd__(self, other: object) -> Dataset:
        return self if other == 0 else NotImplemented  # `sum` begins with 0

    def __repr__(self) -> str:
        facts = (
            f"{key}=[{listed(value, _NAMES_SHOWN)}]" if isinstance(value, list) else f"{key}={value}"
            for key, value in self.describe().items()
        )
        return f"Dataset({', '.join(facts)})"


class WideDataset(Dataset):
    """The bit strings that each circuit gave on a register of many qubits, as its `events`."""

    def __init__(self, circuits: Circuits, outcomes: Sequence[str], events: Events) -> None:
        self.outcomes = tuple(outcomes)
        if len(set(map(len, outcomes))) > 1:
            raise InputError(
                f"the outcomes differ in length, from {min(map(len, outcomes))} to {max(map(len, outcomes))}"
            )
        if not (np.isfinite(events.count) & (events.count >= 0)).all():
            raise InputError("a wide register needs finite counts that are not negative")
        self.events = events.moved(
            self._take_measured(circuits, np.bincount(events.circuit, events.count, len(circuits)))
        )

    @property
    def counts(self) -> torch.Tensor:  # type: ignore[override]
        raise _too_wide(self)

    def describe(self) -> dict[str, Any]:
        gates = {gate for label in self.labels for gate in gate_texts(label) or [label]}
        sizes = {"n_circuits": len(self), "n_shots": self.n_shots, "max_length": int(self.circuits.lengths.max())}
        return sizes | {"n_qubits": len(self.outcomes[0]), "n_gates": len(gates), "n_outcomes": len(self.outcomes)}

    def fingerprint(self) -> str:
        events = self.all_events()
        cells, cell = np.unique(events.circuit * len(self.outcomes) + events.outcome, return_inverse=True)
        digest = hashlib.sha256(cells.astype("<i8").tobytes() + np.bincount(cell, events.count).astype("<f8").tobytes())
        if self.has_records:
            digest.update(events.record.astype("<i8").tobytes() + " ".join(events.records).encode())
        for strings in self.labels, self.circuits.lines or (), self.circuits.codes, self.outcomes:
            digest.update("\U0010ffff".join(strings).encode(errors="surrogatepass"))
        return digest.hexdigest()


def as_dataset(data: Any) -> Dataset:
    """Also from the parts and unions of data sets that `torch.utils.data` makes, such as those of `random_split`."""
    if isinstance(data, Dataset):
        return data
    if isinstance(data, torch.utils.data.ConcatDataset):
        return reduce(pooled, map(as_dataset, data.datasets))
    if isinstance(data, torch.utils.data.Subset):
        return _rows_of(data.dataset, np.array(list(map(int, data.indices)), int))
    raise InputError(f"data: expected a Dataset, such as read_dataset returns; got {excerpt(data)}")


def _rows_of(data: Any, rows: np.ndarray) -> Dataset:
    """Rows are chosen before anything is pooled, since pooling renumbers them."""
    rows = np.arange(len(data))[rows]
    if isinstance(data, torch.utils.data.Subset):
        return _rows_of(data.dataset, np.array(list(map(int, data.indices)), int)[rows])
    if isinstance(data, torch.utils.data.ConcatDataset):
        starts = [0, *data.cumulative_sizes]
        part_of_row = np.searchsorted(starts, rows, "right") - 1
        parts = (_rows_of(data.datasets[i], rows[part_of_row == i] - starts[i]) for i in np.unique(part_of_row))
        return reduce(pooled, parts)
    return as_dataset(data).select(rows.tolist())


def _kinds_of_gates(labels: Sequence[str]) -> list[str]:
    """The gates in these layers. If they are too many to show, without their angles, and then without their qubits."""
    gates = sorted({gate for label in labels for gate in gate_texts(label) or [label]})
    for detail, placeholder in (r";[^:;]+", ";θ"), (r":[^:]+", ":q"):
        if len(gates) > _NAMES_SHOWN:
            gates = sorted({re.sub(detail, placeholder, gate) for gate in gates})
    return gates


def _too_wide(data: Dataset) -> InputError:
    return InputError(
        f"{len(data.outcomes[0])} qubits are too many for channels on the whole register; "
        "use --model local, or choose a few with --keep-qubits"
    )


def require_narrow(data: Dataset) -> None:
    if isinstance(data, WideDataset) or (outcome_qubits(data.outcomes) or 0) > _MOST_DENSE_QUBITS:
        raise _too_wide(data)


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
    are_alike = width == digits_per_outcome(second.outcomes) and (
        is_wide(first.outcomes) or not set(first.outcomes).isdisjoint(second.outcomes)
    )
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
    first, second = (with_outcomes(data, outcomes) for data in (first, second))
    events = first.all_events().followed_by(second.all_events(), len(first))
    return Dataset.from_events(Circuits.from_codes(codes, labels, lines), outcomes, events)


def regrouped(data: Dataset, circuits: Circuits, new_names: Sequence[str | None], outcomes: Sequence[str]) -> Dataset:
    """Each column is added to the one of its new name, or left out if `outcomes` has none."""
    position = {outcome: index for index, outcome in enumerate(outcomes)}
    columns = np.array([position.get(name or "", -1) for name in new_names])
    result = Dataset.from_events(circuits, outcomes, data.all_events().moved(None, columns))
    if len(result) == len(data):
        result.first_lines = data.first_lines
    result.origin = data.origin
    return result


def with_outcomes(data: Dataset, outcomes: Sequence[str]) -> Dataset:
    """With the columns of these outcomes; zeros for one that the data do not have."""
    return data if tuple(outcomes) == data.outcomes else regrouped(data, data.circuits, data.outcomes, outcomes)


def _without_unused_instruments(circuits: Circuits) -> Circuits:
    """An unused gate is merely undetermined, but an unused measurement would have no results to go by."""
    used = circuits.relabel().labels
    return circuits.relabel([label for label in circuits.labels if label in used or not instrument_gates(label)])


def _summed(events: Events, n_circuits: int, n_outcomes: int) -> np.ndarray:
    cells = events.circuit * n_outcomes + events.outcome
    return np.bincount(cells, events.count, n_circuits * n_outcomes).reshape(n_circuits, n_outcomes)


def _with_records(names: Sequence[str], by_name: Events, circuits: Circuits) -> tuple[tuple[str, ...], Events]:
    """The final outcomes and the events, from events whose outcomes index names such as p0:1."""
    records, record_of_name, finals = split_outcomes(names)
    outcomes = complete_outcomes(finals)
    events = replace(by_name, record=record_of_name[by_name.outcome], records=records)
    if (misfits := events.misfits(circuits)).any():
        raise InputError(events.describe_misfit(int(misfits.argmax()), circuits))
    column = {outcome: index for index, outcome in enumerate(outcomes)}
    return outcomes, events.moved(None, np.array([column[final] for final in finals]))
