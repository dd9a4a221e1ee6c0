"""Which qubits a data set is on."""

from __future__ import annotations

from collections.abc import Sequence

from torchgst.data.dataset import Dataset
from torchgst.data.grammar import in_natural_order, named_qubits
from torchgst.errors import InputError

IDLES = ("Gi", "{idle}", "Gidle")


def register(labels: Sequence[str], n_qubits: int, lines: Sequence[str] | None = None) -> tuple[str, ...]:
    """The names of the measured qubits, in the order of the outcomes' digits.

    They are the circuits' line labels if those fit. Otherwise they are 0, 1, ... if the gates allow it, or else
    the qubits that the gates name.
    """
    named = named_qubits(labels)
    if lines and len(lines) == n_qubits:
        return tuple(lines)
    if lines and len(lines) > n_qubits == len(named):
        # Some lines are neither driven nor read.
        return tuple(line for line in lines if line in named)
    mentioned = named | set(lines or ())
    numbers = tuple(map(str, range(n_qubits)))
    if mentioned <= set(numbers):
        return numbers
    if len(mentioned) != n_qubits:
        raise InputError(
            f"the circuits are on {len(mentioned)} qubit(s) but the outcomes have {n_qubits} bit(s); "
            "list the measured qubits after a circuit, as in Gxpi2:3@(3,7)"
        )
    return in_natural_order(mentioned)


def register_of(data: Dataset) -> tuple[str, ...]:
    width, lines = len(data.outcomes[0]), data.circuits.lines
    return lines if lines and len(lines) == width else register(data.labels, width, lines)
