"""Circuits to Cirq and counts back. Needs the `cirq` extra."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchgst.errors import InputError
from torchgst.io.toolkits.extras import require
from torchgst.io.toolkits.operations import Operation, count_qubits, is_unitary, layer_operations, plain_outcomes
from torchgst.model.dataset import Dataset
from torchgst.planning.design import Design

__all__ = ["from_results", "to_circuits"]
_KEY = "gst"


def to_circuits(design: Design, qubits: Sequence[Any] | None = None) -> list[Any]:
    """Circuits with one moment per layer, on `qubits` (by default a line). Operations are tagged `nocompile`."""
    cirq = require("cirq", "cirq")
    n_qubits = count_qubits(design.target)
    register = cirq.LineQubit.range(n_qubits) if qubits is None else list(qubits)
    if len(register) != n_qubits:
        raise InputError(f"qubits: expected {n_qubits}, got {len(register)}")
    named = {"id": cirq.I, "h": cirq.H, "cx": cirq.CNOT, "cz": cirq.CZ, "swap": cirq.SWAP, "iswap": cirq.ISWAP}

    def converted(operation: Operation) -> Any:
        if not is_unitary(operation):
            raise InputError("mid-circuit measurements are exported to OpenQASM and Qiskit, but not to Cirq")
        gate = named.get(operation.name) or cirq.MatrixGate(operation.matrix)
        if operation.name in ("rx", "ry", "rz"):
            gate = getattr(cirq, operation.name)(*operation.angles)
        return gate.on(*(register[qubit] for qubit in operation.qubits)).with_tags("nocompile")

    moments = {
        label: cirq.Moment(map(converted, ops))
        for label, ops in layer_operations(design.target, design.circuits).items()
    }
    measurement = cirq.Moment(cirq.measure(*register, key=_KEY))
    return [
        cirq.Circuit.from_moments(*(moments[label] for label in circuit), measurement) for circuit in design.circuits
    ]


def from_results(design: Design, results: Sequence[Any]) -> Dataset:
    """Data from one `cirq.Result` per circuit, or from what `run_batch` returns."""
    if len(results) != len(design.circuits):
        raise InputError(f"expected results for {len(design.circuits)} circuits, got {len(results)}")
    counts = np.zeros((len(results), 2 ** count_qubits(design.target)))
    for index, sweep in enumerate(results):
        for result in sweep if isinstance(sweep, Sequence) else [sweep]:
            for outcome, count in result.histogram(key=_KEY).items():
                counts[index, outcome] += count
    return Dataset(design.circuits, counts, plain_outcomes(design.target))
