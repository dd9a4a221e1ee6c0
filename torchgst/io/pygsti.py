"""Gate sets to and from pyGSTi models. Needs the `pygsti` extra."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchgst.errors import InputError, excerpt
from torchgst.io.toolkits.extras import require
from torchgst.model import channels
from torchgst.model.extended.ideal import extend
from torchgst.model.extended.module import ExtendedGateSet
from torchgst.model.gateset import GateSet, kraus_of
from torchgst.model.grammar import is_layer, layer_gates
from torchgst.model.standard import register

__all__ = ["from_pygsti", "to_pygsti"]


def to_pygsti(model: GateSet, qubits: Sequence[str] | None = None) -> Any:
    """An `ExplicitOpModel` with the same probabilities. `qubits` are the line labels, in outcome order."""
    pygsti = require("pygsti", "pygsti")
    if isinstance(model, ExtendedGateSet) and model.roster.families:
        raise InputError("pyGSTi's explicit models have no gates that take an angle")
    if bad := [label for label in model.operations if not is_layer(label)]:
        raise InputError(f"the gate name {excerpt(bad[0])} is outside pyGSTi's grammar")
    space, basis = _state_space(pygsti, model, qubits)
    result = pygsti.models.ExplicitOpModel(space, basis)
    gates, effects, state = (part.detach().cpu().double().numpy() for part in model.factors().pauli())
    change = _basis_change(result.basis, model.dim)
    result["rho0"] = change @ state
    result["Mdefault"] = pygsti.modelmembers.povms.UnconstrainedPOVM(
        dict(zip(model.outcomes, effects @ change.T, strict=True)), evotype="default", state_space=space
    )
    matrices = dict(zip(model.labels, change @ gates @ change.T, strict=True))
    instruments = dict(model.roster.instruments) if isinstance(model, ExtendedGateSet) else {}
    if layers := [label for label in instruments if label.startswith("[")]:
        raise InputError(
            f"pyGSTi's explicit models cannot hold a measurement beside other operations, as in {layers[0]}"
        )
    # An instrument is given on the whole register, whichever qubit it names.
    result.instruments.flags["auto_embed"] = False
    for label in model.operations:
        key = pygsti.circuits.Circuit(label)[0]
        if label in instruments:
            members = {name: matrices[f"{label}={name}"] for name in instruments[label]}
            result.instruments[key] = pygsti.modelmembers.instruments.Instrument(members, "default", space)
        else:
            result[key] = matrices[label]
    return result


def _state_space(pygsti: Any, model: GateSet, qubits: Sequence[str] | None) -> tuple[Any, str]:
    """With the name of its basis: Pauli products for qubits, and otherwise Gell-Mann matrices."""
    if model.dim & (model.dim - 1):
        return pygsti.baseobjs.ExplicitStateSpace(["T0"], [model.dim]), "gm"
    lines = register(model.operations, channels.qubit_count(model.dim), qubits)
    gates_name_qubits = any(gate.targets for label in model.operations for gate in layer_gates(label) or ())
    if gates_name_qubits or qubits:
        return pygsti.baseobjs.QubitSpace([int(line) if line.isdigit() else line for line in lines]), "pp"
    return pygsti.baseobjs.QubitSpace([f"Q{line}" for line in lines]), "pp"


def from_pygsti(model: Any) -> GateSet:
    """The gate set of an `ExplicitOpModel`, which must be physical and have one state and one POVM."""
    if len(model.preps) != 1 or len(model.povms) != 1:
        raise InputError("the pyGSTi model must have one state and one POVM")
    change = _basis_change(model.basis, round(model.dim**0.5))

    def operator(member: Any) -> torch.Tensor:
        return channels.vector_to_operator(torch.from_numpy(change.T @ np.ravel(member.to_dense("HilbertSchmidt"))))

    (state,), (povm,) = model.preps.values(), model.povms.values()

    def matrix(member: Any) -> np.ndarray:
        return change.T @ member.to_dense("HilbertSchmidt") @ change

    gates = {str(label): matrix(gate) for label, gate in model.operations.items()}
    effects = torch.stack([operator(effect) for effect in povm.values()])
    plain = GateSet.from_ptm(gates, rho=operator(state), effects=effects, outcomes=list(povm.keys()))
    instruments = {
        str(label): {
            name: kraus_of(channels.ptm_to_choi(torch.from_numpy(matrix(each))), f"{label}={name}")
            for name, each in members.items()
        }
        for label, members in model.instruments.items()
    }
    return extend(plain, instruments=instruments) if instruments else plain


def _basis_change(basis: Any, dim: int) -> np.ndarray:
    """From our coefficients to those in pyGSTi's basis."""
    elements = torch.from_numpy(np.array(list(basis.elements), dtype=complex))
    if elements.shape[1:] != (dim, dim) or not torch.allclose(elements, elements.mH):
        raise InputError("the pyGSTi model must use a Hermitian basis, such as 'pp' or 'gm'")
    return channels.operator_to_vector(elements).numpy()
