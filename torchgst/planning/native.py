"""The gates that a Qiskit back end runs as single pulses, as a target."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

from torchgst.errors import InputError, InputWarning, listed
from torchgst.models.chip.layout import checked_coupling, only_gate, qubits_in
from torchgst.models.register.gateset import GateSet
from torchgst.models.register.standard import named_gate_set

# Our name for each native gate. Of a gate with a free angle, a quarter turn is taken.
_ONE_QUBIT = {"sx": "Gxpi2", "x": "Gxpi", "rz": "Gzpi2", "rx": "Gxpi2", "ry": "Gypi2"}
# In order of preference: only the first that a pair has is taken.
_TWO_QUBIT = {"cz": "Gcphase", "ecr": "Gecr", "cx": "Gcnot", "iswap": "Giswap", "rzz": "Gzz", "rxx": "Gxx"}

Pair = tuple[int, int]


def checked_qubits(backend: Any, qubits: Sequence[int]) -> list[int]:
    """Distinct physical qubits of `backend`."""
    size = backend.target.num_qubits
    if not qubits or len(set(qubits)) < len(qubits) or not all(qubit in range(size or 10**6) for qubit in qubits):
        raise InputError(f"qubits: expected distinct qubits of a back end with {size}, got {list(qubits)}")
    return [int(qubit) for qubit in qubits]


def native_gates(backend: Any, qubits: Sequence[int] | None, coupling: Any = None) -> GateSet:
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
    labels += _entanglers(backend, qubits, list(itertools.combinations(qubits, 2)), coupling).values()
    return named_gate_set(labels, len(qubits))


def is_dead(device: Any, name: str, qubits: tuple[int, ...]) -> bool:
    """Whether a Qiskit target lists the error 1 for this instruction, which is how IBM marks a failed calibration."""
    error = getattr(device[name].get(qubits), "error", None)
    return error is not None and error >= 1


def _entanglers(backend: Any, qubits: list[int], pairs: list[Pair], coupling: Any) -> dict[Pair, str]:
    """The native gate of each of `pairs` that has a working one; or of each pair in `coupling`, working or not."""
    device = backend.target
    if coupling is not None:
        pairs = _chosen_pairs(coupling, qubits)
    labels, dead = {}, []
    for pair in pairs:
        native = [
            (name, order)
            for name in _TWO_QUBIT
            for order in (pair, pair[::-1])
            if device.instruction_supported(name, order)
        ]
        working = [(name, order) for name, order in native if not is_dead(device, name, order)]
        if coupling is not None and not native:
            raise InputError(f"coupling: this back end has no two-qubit gate on {pair[0]} and {pair[1]}")
        if working or coupling is not None:
            labels[pair] = _label(*(working or native)[0])
        elif native:
            dead.append(f"{pair[0]}-{pair[1]}")
    if dead:
        warnings.warn(
            f"left out {len(dead)} coupler(s) for which the back end lists an error of 1: {listed(dead, 20)}; "
            "choose the pairs yourself with coupling=",
            InputWarning,
            stacklevel=2,
        )
    return labels


def _chosen_pairs(coupling: Any, qubits: list[int]) -> list[Pair]:
    """Ascending. A map may hold more qubits than are used."""
    given = checked_coupling(coupling)
    if isinstance(given, str):
        return list(itertools.pairwise(qubits))
    number = {str(qubit): qubit for qubit in qubits}
    inside = ((number[a], number[b]) for a, b in given if a in number and b in number)
    return sorted({(min(pair), max(pair)) for pair in inside})


def _label(name: str, qubits: Pair) -> str:
    # Qiskit's ECR lists its qubits the other way round.
    first, second = qubits[::-1] if name == "ecr" else qubits
    return f"{_TWO_QUBIT[name]}:{first}:{second}"


def native_entanglers(
    backend: Any, names: list[str] | None, coupling: Any
) -> tuple[list[str], list[tuple[str, str]], list[str]]:
    """The qubits of a back end, or those `names`; its couplers among them; and the native gate of each."""
    if not hasattr(getattr(backend, "target", None), "instruction_supported"):
        raise InputError(f"target: expected a LocalGateSet, a name, or a Qiskit back end; got {backend!r}")
    if coupling is None and backend.coupling_map is None:
        raise InputError("this back end has no coupling map; give the pairs as coupling=")
    if names is None and coupling is not None and not isinstance(given := checked_coupling(coupling), str):
        names = list(qubits_in(given))
    if not all(map(str.isdecimal, names or ())):
        raise InputError(f"the qubits of a back end are numbers, got {listed(names or ())}")
    qubits = sorted(checked_qubits(backend, list(map(int, names or range(backend.target.num_qubits)))))
    edges = _chosen_pairs(backend.coupling_map.get_edges(), qubits) if coupling is None else []
    entanglers = _entanglers(backend, qubits, edges, coupling)
    # A coupler without any gate that we know still has its ZZ.
    is_known = partial(_has_known_gate, backend.target)
    pairs = sorted({*entanglers, *itertools.filterfalse(is_known, edges)})
    return list(map(str, qubits)), [(str(a), str(b)) for a, b in pairs], list(entanglers.values())


def _has_known_gate(device: Any, pair: Pair) -> bool:
    return any(device.instruction_supported(name, order) for name in _TWO_QUBIT for order in (pair, pair[::-1]))


def native_pulses(backend: Any, names: Sequence[str]) -> list[str]:
    """The labels of the gates on one qubit that are single pulses."""
    is_native = backend.target.instruction_supported
    pulses = {name: label for name, label in _ONE_QUBIT.items() if name != "rz"}
    labels = (f"{label}:{qubit}" for qubit in names for name, label in pulses.items() if is_native(name, (int(qubit),)))
    return list(dict.fromkeys(labels))


def native_durations(backend: Any, labels: Sequence[str]) -> dict[str, float] | None:
    """Seconds by label, for gates that are one pulse between virtual Z. None unless the back end lists them all."""
    device, found = backend.target, {}
    for gate in map(only_gate, labels):
        if gate.name == "Gi":
            continue
        names = [name for name, label in (_ONE_QUBIT | _TWO_QUBIT).items() if label == gate.name]
        if gate.name == "Gypi2":  # a quarter turn about X, between virtual Z
            names += ["sx", "rx"]
        qubits = tuple(map(int, gate.targets))
        properties = (
            device[name].get(qubits[::-1] if name == "ecr" else qubits)
            for name in names
            if name in device.operation_names
        )
        seconds = next(filter(None, (getattr(each, "duration", None) for each in properties)), None)
        if seconds is None:
            return None
        found[str(gate)] = float(seconds)
    return found | {"Gi": min(found.values())} if found else None
