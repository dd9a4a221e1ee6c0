"""Counts with mid-circuit results, as circuits in which each result of an instrument is a gate of its own."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch

from torchgst.data.circuits import Circuits
from torchgst.data.dataset import Dataset
from torchgst.data.events import in_common_rows, results_in
from torchgst.data.grammar import instrument_gates
from torchgst.fitting.tree.likelihood import Records, TreeLikelihood


class Slot(NamedTuple):
    label: str
    result: str | None = None  # of an instrument; for several measurements in one layer, joined as in p0:p1

    @classmethod
    def parse(cls, text: str) -> Slot:
        label, _, result = text.rpartition("=")
        return cls(label, result) if instrument_gates(label) else cls(text)

    def __str__(self) -> str:
        return self.label if self.result is None else f"{self.label}={self.result}"


def _slot_sequences(circuits: Circuits, rows: list[int], records: list[str]) -> list[list[Slot]]:
    n_results = [len(instrument_gates(label)) for label in circuits.labels]
    sequences = []
    for circuit, record in zip(rows, records, strict=True):
        results, sequence = iter(results_in(record)), []
        for index in map(ord, circuits.codes[circuit]):
            own = ":".join(next(results) for _ in range(n_results[index]))
            sequence.append(Slot(circuits.labels[index], own or None))
        sequences.append(sequence)
    return sequences


def slots_of(data: Dataset) -> list[Slot]:
    """In the order of the labels, with the results that each instrument gave in alphabetical order."""
    if not data.has_records:
        return list(map(Slot, data.labels))
    rows, records, _ = data.all_events().rows()
    seen = {slot for sequence in _slot_sequences(data.circuits, rows.tolist(), records) for slot in sequence}
    return [
        slot for label in data.labels for slot in sorted(each for each in seen if each.label == label) or [Slot(label)]
    ]


def likelihood_in_slots(data: Sequence[Dataset], slots: Sequence[Slot], device: torch.device) -> TreeLikelihood:
    """For data sets on the same circuits. If no slot has a result, the records are summed over."""
    first = data[0]
    if all(slot.result is None for slot in slots):
        circuits = first.circuits.relabel([slot.label for slot in slots])
        return TreeLikelihood(circuits, torch.stack([each.counts for each in data]).to(device))
    rows, records, counts = in_common_rows([each.all_events() for each in data], len(first.outcomes))
    symbols = {slot: chr(index) for index, slot in enumerate(slots)}
    codes = ["".join(map(symbols.__getitem__, own)) for own in _slot_sequences(first.circuits, rows.tolist(), records)]
    shots = first.counts.sum(1)[torch.from_numpy(rows)].view(1, -1, 1).to(device)
    circuits = Circuits.from_codes(codes, tuple(map(str, range(len(slots)))))
    return TreeLikelihood(circuits, torch.from_numpy(counts).to(device), Records(rows, shots))
