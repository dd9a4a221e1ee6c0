"""Gate sets to and from pyGSTi models. Needs the `pygsti` extra."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchgst.errors import InputError, excerpt
from torchgst.io.toolkits.extras import require
from torchgst.model import channels
from torchgst.model.gateset import GateSet
from torchgst.model.grammar import is_layer, layer_gates
from torchgst.model.standard import register

__all__ = ["from_pygsti", "to_pygsti"]


def to_pygsti(model: GateSet, qubits: Sequence[str] | None = None) -> Any:
    """An `ExplicitOpModel` with the same probabilities. `qubits` are the line labels, in outcome order."""
    pygsti = require("pygsti", "pygsti")
    if bad := [label for label in model.labels if not is_layer(label)]:
        raise InputError(f"the gate name {excerpt(bad[0])} is outside pyGSTi's grammar")
    space, basis = _state_space(pygsti, model, qubits)
    result = pygsti.models.ExplicitOpModel(space, basis)
    gates, effects, state = (part.detach().cpu().double().numpy() for part in model.factors().pauli())
    change = _basis_change(result.basis, model.dim)
    result["rho0"] = change @ state
    result["Mdefault"] = pygsti.modelmembers.povms.UnconstrainedPOVM(
        dict(zip(model.outcomes, effects @ change.T, strict=True)), evotype="default", state_space=space
    )
    for label, gate in zip(model.labels, gates, strict=True):
        result[pygsti.circuits.Circuit(label)[0]] = change @ gate @ change.T
    return result


def _state_space(pygsti: Any, model: GateSet, qubits: Sequence[str] | None) -> tuple[Any, str]:
    """With the name of its basis: Pauli products for qubits, and otherwise Gell-Mann matrices."""
    if model.dim & (model.dim - 1):
        return pygsti.baseobjs.ExplicitStateSpace(["T0"], [model.dim]), "gm"
    lines = register(model.labels, channels.qubit_count(model.dim), qubits)
    gates_name_qubits = any(gate.targets for label in model.labels for gate in layer_gates(label) or ())
    if gates_name_qubits or qubits:
        return pygsti.baseobjs.QubitSpace([int(line) if line.isdigit() else line for line in lines]), "pp"
    return pygsti.baseobjs.QubitSpace([f"Q{line}" for line in lines]), "pp"


def from_pygsti(model: Any) -> GateSet:
    """The gate set of an `ExplicitOpModel`, which must be physical and have one state and one POVM."""
    if len(model.preps) != 1 or len(model.povms) != 1 or len(model.instruments):
        raise InputError("the pyGSTi model must have one state, one POVM and no instruments")
    change = _basis_change(model.basis, round(model.dim**0.5))

    def operator(member: Any) -> torch.Tensor:
        return channels.vector_to_operator(torch.from_numpy(change.T @ np.ravel(member.to_dense("HilbertSchmidt"))))

    (state,), (povm,) = model.preps.values(), model.povms.values()
    gates = {
        str(label): change.T @ gate.to_dense("HilbertSchmidt") @ change for label, gate in model.operations.items()
    }
    effects = torch.stack([operator(effect) for effect in povm.values()])
    return GateSet.from_ptm(gates, rho=operator(state), effects=effects, outcomes=list(povm.keys()))


def _basis_change(basis: Any, dim: int) -> np.ndarray:
    """From our coefficients to those in pyGSTi's basis."""
    elements = torch.from_numpy(np.array(list(basis.elements), dtype=complex))
    if elements.shape[1:] != (dim, dim) or not torch.allclose(elements, elements.mH):
        raise InputError("the pyGSTi model must use a Hermitian basis, such as 'pp' or 'gm'")
    return channels.operator_to_vector(elements).numpy()
