"""Ideal gate sets from their conventional names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torchgst.data.dataset import Dataset, bit_strings, outcome_qubits
from torchgst.data.qubits import register
from torchgst.errors import InputError
from torchgst.lockstep import along_batch
from torchgst.models.register.gateset import GateSet
from torchgst.quantum.channels import qubit_count
from torchgst.quantum.factors import Factors
from torchgst.quantum.gates import MAX_TARGET_QUBITS, layer_unitary


def qubit_names(data: Dataset, dim: int) -> tuple[str, ...]:
    """The names under which figures are reported. A target file may describe a register that the names do not."""
    n_qubits = qubit_count(dim)
    try:
        return register(data.labels, n_qubits, data.circuits.lines)
    except InputError:
        return tuple(map(str, range(n_qubits)))


def plain_target(data: Dataset, custom: Mapping[str, np.ndarray] | None = None) -> GateSet:
    """The ideal gate set that the data's gate names stand for; `custom` defines further names."""
    return ideal_gates(data, data.labels, custom)


def ideal_gates(data: Dataset, labels: Sequence[str], custom: Mapping[str, np.ndarray] | None = None) -> GateSet:
    """`plain_target`, for some of the data's labels."""
    basis = bit_strings(outcome_qubits(data.outcomes) or 1)
    if set(data.outcomes) == {"minus", "plus"}:  # the names in early pyGSTi files
        basis = ("minus", "plus")
    if set(basis) != set(data.outcomes):
        raise InputError(
            f"the outcomes {', '.join(data.outcomes[:8])} are not the bit strings of a qubit register; "
            "leave some out with --drop, as in --drop 2, or relabel them, as in --merge 2=1; "
            "or describe the device in a --target file, or use --init random"
        )
    n_qubits = len(basis).bit_length() - 1
    if n_qubits > MAX_TARGET_QUBITS:
        raise InputError(f"{n_qubits} qubits need {16**n_qubits / 2**27:,.0f} GB for each gate's transfer matrix")
    qubits = register(data.labels, n_qubits, data.circuits.lines)
    unitaries = {label: layer_unitary(label, qubits, custom or {}) for label in labels}
    if custom or not labels:
        return GateSet.from_unitaries(unitaries, outcomes=basis).select(labels, data.outcomes)
    factors = _standard_factors(torch.from_numpy(np.array(list(unitaries.values()), complex)))
    return GateSet(factors.map(Tensor.clone), labels, basis).select(labels, data.outcomes)


@along_batch()
def _standard_factors(unitaries: Tensor) -> Factors:
    """Of (n, d, d), whatever they are called: in a list of data sets, all qubits share them."""
    return GateSet.from_unitaries({str(index): own for index, own in enumerate(unitaries)}).factors().map(Tensor.detach)


PLAIN_NAMES = ("1q-xyi", *(f"{n}q-xyi{entangler}" for n in (2, 3, 4) for entangler in ("", "-cnot", "-cz")))


def plain_builtin(name: str) -> GateSet:
    """For one of `PLAIN_NAMES`."""
    n_qubits = int(name[0])
    labels = ["[]", *(f"G{axis}pi2:{qubit}" for qubit in range(n_qubits) for axis in "xy")]
    if entangler := {"cnot": "Gcnot", "cz": "Gcphase"}.get(name.split("-")[-1]):
        labels += [f"{entangler}:{qubit}:{qubit + 1}" for qubit in range(n_qubits - 1)]
    return named_gate_set(labels, n_qubits)


def named_gate_set(labels: Sequence[str], n_qubits: int) -> GateSet:
    """The ideal gates that these standard names stand for."""
    qubits = register(labels, n_qubits)
    return GateSet.from_unitaries({label: layer_unitary(label, qubits, {}) for label in labels})
