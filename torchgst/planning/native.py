"""The gates that a Qiskit back end runs as single pulses, as a target."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

from torchgst.errors import InputError
from torchgst.model.gateset import GateSet
from torchgst.model.standard import named_gate_set

# Our name for each native gate. Of a gate with a free angle, a quarter turn is taken.
_ONE_QUBIT = {"sx": "Gxpi2", "x": "Gxpi", "rz": "Gzpi2", "rx": "Gxpi2", "ry": "Gypi2"}
# In order of preference: only the first that a pair has is taken.
_TWO_QUBIT = {"cz": "Gcphase", "ecr": "Gecr", "cx": "Gcnot", "iswap": "Giswap", "rzz": "Gzz", "rxx": "Gxx"}


def checked_qubits(backend: Any, qubits: Sequence[int]) -> list[int]:
    """Distinct physical qubits of `backend`."""
    size = backend.target.num_qubits
    if not qubits or len(set(qubits)) < len(qubits) or not all(qubit in range(size or 10**6) for qubit in qubits):
        raise InputError(f"qubits: expected distinct qubits of a back end with {size}, got {list(qubits)}")
    return [int(qubit) for qubit in qubits]


def native_gates(backend: Any, qubits: Sequence[int] | None) -> GateSet:
    """An idle and the native gates on these physical qubits, which the labels name."""
    if not hasattr(getattr(backend, "target", None), "instruction_supported"):
        raise InputError(f"target: expected a GateSet, the name of one, or a Qiskit back end; got {backend!r}")
    if qubits is None:
        raise InputError("a design for a back end needs its physical qubits, as in qubits=[3, 7]")
    qubits = checked_qubits(backend, qubits)
    if qubits != sorted(qubits):
        raise InputError("qubits: list them in ascending order, which is the order of the outcomes' bits")
    is_native = backend.target.instruction_supported
    labels = ["[]"]
    for qubit in qubits:
        own = [f"{label}:{qubit}" for name, label in _ONE_QUBIT.items() if is_native(name, (qubit,))]
        if not own:
            raise InputError(f"qubit {qubit} of this back end has none of the gates {', '.join(_ONE_QUBIT)}")
        labels += dict.fromkeys(own)
    labels += filter(None, (_entangler(is_native, pair) for pair in itertools.combinations(qubits, 2)))
    return named_gate_set(labels, len(qubits))


def _entangler(is_native: Callable[..., bool], pair: tuple[int, int]) -> str | None:
    options = ((name, order) for name in _TWO_QUBIT for order in (pair, pair[::-1]) if is_native(name, order))
    for name, (first, second) in options:
        # Qiskit's ECR lists its qubits the other way round.
        return f"Gecr:{second}:{first}" if name == "ecr" else f"{_TWO_QUBIT[name]}:{first}:{second}"
    return None


def native_entanglers(
    backend: Any, names: list[str] | None, coupling: Any
) -> tuple[list[str], list[tuple[str, str]], list[str]]:
    """The qubits of a back end, or those `names`; its couplers among them; and the native gate of each."""
    if not hasattr(getattr(backend, "target", None), "instruction_supported"):
        raise InputError(f"target: expected a LocalGateSet, a name, or a Qiskit back end; got {backend!r}")
    if coupling is not None or backend.coupling_map is None:
        raise InputError("a back end must bring its own coupling map, and then no other can be given")
    qubits = sorted(checked_qubits(backend, list(map(int, names or range(backend.target.num_qubits)))))
    pairs = sorted({(min(pair), max(pair)) for pair in backend.coupling_map.get_edges() if set(pair) <= set(qubits)})
    entanglers = filter(None, (_entangler(backend.target.instruction_supported, pair) for pair in pairs))
    return list(map(str, qubits)), [(str(a), str(b)) for a, b in pairs], list(entanglers)
