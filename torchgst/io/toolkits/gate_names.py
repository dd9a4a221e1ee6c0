"""Our names for the gates of a Qiskit circuit. The matrix decides, so no name can be misread."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from torchgst.data.grammar import Gate
from torchgst.errors import InputError, excerpt
from torchgst.io.toolkits.extras import require
from torchgst.models.chip.layout import VIRTUAL_Z
from torchgst.quantum.gates import UNITARIES, embed, is_same_unitary, local_unitary

# These only shift the phase of later pulses.
_FRAMES = ("rz", "p", "phase", "u1")
_FAMILIES = {"rx": "Gxr", "ry": "Gyr", "rzz": "Gzzr", "cp": "Gczr", "cu1": "Gczr", "cphase": "Gczr"}
_GENERAL = ("u", "u3", "u2", "r")
_FIXED = ("id", "x", "y", "z", "h", "s", "sdg", "t", "tdg", "sx", "sxdg", "cx", "cz", "swap", "iswap", "ecr", "rxx")
# In order of preference, since some have the same matrix.
_OUR_NAMES = (
    *(f"G{axis}{angle}" for axis in "xyz" for angle in ("pi2", "mpi2", "pi", "pi4")),
    *("Gtdag", "Gh", "Gcphase", "Gcnot", "Gzz", "Gxx", "Gswap", "Giswap", "Gecr"),
    *(f"Gc{index}" for index in range(1, 24)),
)
# Radians. This admits π/2 written as 1.5708.
_ALIKE = 3e-5


def spelled_angle(angle: float) -> str:
    return f"{math.remainder(angle, 2 * math.pi) + 0.0:.12g}"


class GateNames:
    """It remembers the gates that it has seen, since finding a matrix takes a hundred times as long as a look-up."""

    def __init__(self) -> None:
        self._known: dict[tuple, tuple[Gate, bool, bool]] = {}

    def of(self, instruction: Any, qubits: Sequence[int]) -> Gate:
        try:
            key = instruction.name, *map(float, instruction.params)
        except (TypeError, ValueError):
            key = (instruction.name,)
            if _plain_name(instruction.name) in (*_FRAMES, *_FAMILIES, *_GENERAL, *_FIXED):
                raise InputError(f"the gate {excerpt(instruction.name)} has a parameter without a value") from None
        if key not in self._known:
            self._known[key] = _identified(instruction.operation, key[1:])
        gate, is_reversed, is_symmetric = self._known[key]
        in_order = sorted(qubits) if is_symmetric else qubits[::-1] if is_reversed else qubits
        return Gate(gate.name, gate.arguments, tuple(map(str, in_order)))


def _plain_name(name: str) -> str:
    """Our own OpenQASM programs define some gates with a prefix."""
    return name.lower().removeprefix("gst_")


def _identified(operation: Any, angles: Sequence[float]) -> tuple[Gate, bool, bool]:
    """Also whether it lists its two qubits the other way round, and whether their order does not matter."""
    name = _plain_name(operation.name)
    shown = operation.name + (f"({', '.join(f'{angle:.6g}' for angle in angles)})" if angles else "")
    unknown = InputError(
        f"the gate {excerpt(shown)} is unknown; transpile the circuit to gates such as rz, sx, x and cz"
    )
    if name not in (*_FRAMES, *_FAMILIES, *_GENERAL, *_FIXED) or operation.num_qubits > 2:
        raise unknown
    if not all(map(math.isfinite, angles)):
        raise InputError(f"the gate {excerpt(shown)} has an angle that is not finite")
    qiskit = require("qiskit", "qiskit")
    try:
        matrix = qiskit.quantum_info.Operator(operation).reverse_qargs().data
    except qiskit.exceptions.QiskitError:
        raise unknown from None
    exchanged = matrix if len(matrix) == 2 else embed(matrix, [1, 0], 2)
    for gate in _candidates(name, angles):
        unitary = unitary_of(gate, operation.num_qubits)
        fits = [unitary is not None and is_same_unitary(unitary, own, _ALIKE) for own in (matrix, exchanged)]
        if any(fits):
            return gate, not fits[0], all(fits)
    raise unknown


def _candidates(name: str, angles: Sequence[float]) -> list[Gate]:
    spelled = tuple(map(spelled_angle, angles))
    if name in _FRAMES:
        return [Gate(VIRTUAL_Z, spelled, ())]
    found = [Gate(own, (), ()) for own in ("Gi", *_OUR_NAMES)]
    if name in _FAMILIES:
        found.append(Gate(_FAMILIES[name], spelled, ()))
    if name in _GENERAL:
        euler = {"u2": [math.pi / 2, *angles], "r": [angles[0], angles[-1] - math.pi / 2, math.pi / 2 - angles[-1]]}
        found.append(Gate("Gu3", tuple(map(spelled_angle, euler.get(name, angles))), ()))
    return found


@lru_cache(maxsize=4096)
def unitary_of(gate: Gate, n_qubits: int) -> np.ndarray | None:
    """None unless it is a gate on so many qubits."""
    if (gate.name == "Gi" and n_qubits > 1) or len(UNITARIES.get(gate.name, np.eye(2**n_qubits))) != 2**n_qubits:
        return None
    qubits = tuple(map(str, range(n_qubits)))
    try:
        found = local_unitary(gate._replace(targets=qubits), qubits, {})
    except InputError:
        return None
    return None if found is None else found[0]
