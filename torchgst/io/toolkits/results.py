"""From the bits that another toolkit measured to a `Dataset`."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from numbers import Integral

import numpy as np

from torchgst.data.dataset import Dataset, complete_outcomes
from torchgst.data.events import Events
from torchgst.errors import InputError, excerpt
from torchgst.io.toolkits.operations import count_qubits, plain_outcomes
from torchgst.models.chip.module import LocalGateSet
from torchgst.planning.records import Design


def dataset_of(design: Design, counts: Sequence[Mapping[str, float]]) -> Dataset:
    """For each circuit, the counts of its bit strings: qubit 0 on the left, and then any mid-circuit results."""
    n_qubits = count_qubits(design.target)
    circuit = np.repeat(np.arange(len(counts)), list(map(len, counts)))
    if not len(circuit):
        raise InputError("there are no counts")
    seen = [bits for row in counts for bits in row]
    outcomes = complete_outcomes(bits[:n_qubits] for bits in seen)
    column = {outcome: index for index, outcome in enumerate(outcomes)}
    records: dict[str, int] = {}
    record = [records.setdefault(":".join(f"p{bit}" for bit in bits[n_qubits:]), len(records)) for bits in seen]
    events = Events(
        circuit=circuit,
        outcome=np.array([column[bits[:n_qubits]] for bits in seen]),
        count=np.array([count for row in counts for count in row.values()], float),
        record=np.array(record),
        records=tuple(records),
    )
    names = outcomes if isinstance(design.target, LocalGateSet) else plain_outcomes(design.target)
    return Dataset.from_events(design.circuits, names, events)


def from_bit_zero(key: str | int, n_bits: int) -> str:
    """From bit 0 on, of one of Qiskit's outcomes: a number, hexadecimal text, or bits with spaces between registers."""
    bits = str(key).replace(" ", "")
    if isinstance(key, Integral) or re.fullmatch("0x[0-9a-f]+", bits):
        bits = format(int(bits, 0), f"0{n_bits}b")
    if not re.fullmatch(f"[01]{{{n_bits}}}", bits):
        raise InputError(f"expected outcomes of {n_bits} bit(s), got {excerpt(key)}")
    return bits[::-1]
