"""Gate sets to and from pyGSTi models. Needs the `pygsti` extra."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchgst.data.grammar import in_natural_order, is_layer, named_qubits
from torchgst.data.qubits import register
from torchgst.errors import InputError, InputWarning, excerpt
from torchgst.io.toolkits.extras import require
from torchgst.models.register.extended.ideal import assembled, checked_branches
from torchgst.models.register.extended.module import ExtendedGateSet
from torchgst.models.register.extended.space import Space
from torchgst.models.register.gateset import GateSet, kraus_of
from torchgst.quantum import channels

__all__ = ["from_pygsti", "to_pygsti"]


def to_pygsti(model: GateSet, qubits: Sequence[str] | None = None) -> Any:
    """An `ExplicitOpModel` with the same probabilities. `qubits` are the line labels, in outcome order."""
    pygsti = require("pygsti", "pygsti")
    if not isinstance(model, GateSet):
        raise InputError(
            "pyGSTi's explicit models hold channels on the whole register, so a chip cannot become one; "
            "fit a few of its qubits with --keep-qubits, or export it with torchgst.io.qiskit.to_noise_model"
        )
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


def _state_space(pygsti: Any, model: GateSet, qubits: Sequence[str] | None) -> tuple[Any, Any]:
    """With its basis: Pauli products for qubits, and otherwise products of Gell-Mann matrices."""
    gates_name_qubits = bool(named_qubits(model.operations))
    if isinstance(model, ExtendedGateSet):
        lines, levels = model.roster.space.qubits, model.levels
        lines = register(model.operations, len(lines), qubits or lines)
    elif n_qubits := channels.qubit_count(model.dim):
        lines, levels = register(model.operations, n_qubits, qubits), 2
    else:
        lines = tuple(qubits or in_natural_order(named_qubits(model.operations)) or ["T0"])
        levels = round(model.dim ** (1 / len(lines)))
        if levels ** len(lines) != model.dim:
            raise InputError(f"the dimension {model.dim} is not that of {len(lines)} equal qudits")
    if not gates_name_qubits and not qubits:
        lines = tuple(line if not line.isdigit() else f"{'Q' if levels == 2 else 'T'}{line}" for line in lines)
    labels = [int(line) if line.isdigit() else line for line in lines]
    if levels == 2:
        return pygsti.baseobjs.QubitSpace(labels), "pp"
    space = pygsti.baseobjs.statespace.QuditSpace(labels, levels)
    return space, pygsti.baseobjs.Basis.cast("gm", space)


def from_pygsti(model: Any) -> GateSet:
    """The gate set of an `ExplicitOpModel`, which must be physical and have one state and one POVM.

    Its qubits are put in ascending order, in its matrices and in its outcomes.
    """
    if not hasattr(model, "operations"):
        raise InputError(f"expected one of pyGSTi's explicit models, got a {type(model).__name__}")
    if len(model.preps) != 1 or len(model.povms) != 1:
        raise InputError("the pyGSTi model must have one state and one POVM")
    space, order = _ascending_register(model)
    change = _basis_change(model.basis, round(model.dim**0.5))
    if order != sorted(order):
        warnings.warn(
            f"the pyGSTi model lists its qubits in another order; here they are {', '.join(space.qubits)}, "
            "in the outcomes too",
            InputWarning,
            stacklevel=2,
        )
        states = np.arange(space.dim).reshape((space.levels,) * len(order)).transpose(order).ravel()
        change = change @ channels.unitary_to_ptm(torch.from_numpy(np.eye(space.dim, dtype=complex)[states])).numpy().T

    def outcome(name: str) -> str:
        return "".join(name[place] for place in order) if len(name) == len(order) and name.isdigit() else name

    def operator(member: Any) -> torch.Tensor:
        return channels.vector_to_operator(torch.from_numpy(change.T @ np.ravel(member.to_dense("HilbertSchmidt"))))

    (state,), (povm,) = model.preps.values(), model.povms.values()

    def matrix(member: Any) -> np.ndarray:
        return change.T @ member.to_dense("HilbertSchmidt") @ change

    gates = {str(label): matrix(gate) for label, gate in model.operations.items()}
    effects = torch.stack([operator(effect) for effect in povm.values()])
    plain = GateSet.from_ptm(gates, rho=operator(state), effects=effects, outcomes=list(map(outcome, povm.keys())))
    if order != sorted(order):
        plain = plain.select(plain.labels, sorted(plain.outcomes))
    instruments = {
        str(label): {
            name: kraus_of(channels.ptm_to_choi(torch.from_numpy(matrix(each))), f"{label}={name}")
            for name, each in members.items()
        }
        for label, members in model.instruments.items()
    }
    if not instruments:
        return plain
    if space.dim != plain.dim or space.levels not in (2, 3):
        raise InputError("instruments need a register of qubits or of qutrits")
    return assembled(plain, space, (), {label: checked_branches(label, own) for label, own in instruments.items()})


def _ascending_register(model: Any) -> tuple[Space, list[int]]:
    """Its qudits in our order, and the place of each in its own. Without names in the gates there is no other order."""
    state_space = model.state_space
    labels = state_space.tensor_product_block_labels(0)
    names = list(map(str, labels))
    levels = {state_space.label_udimension(label) for label in labels}
    named = named_qubits(map(str, [*model.operations, *model.instruments]))
    if not named or not named <= set(names) or len(levels) > 1:
        n_qubits = channels.qubit_count(round(model.dim**0.5))
        space = Space(register(list(map(str, model.operations)), n_qubits)) if n_qubits else Space(("0",), 3)
        return space, list(range(len(names)))
    ascending = in_natural_order(names)
    return Space(ascending, levels.pop()), [names.index(name) for name in ascending]


def _basis_change(basis: Any, dim: int) -> np.ndarray:
    """From our coefficients to those in pyGSTi's basis."""
    elements = torch.from_numpy(np.array(list(basis.elements), dtype=complex))
    if elements.shape[1:] != (dim, dim) or not torch.allclose(elements, elements.mH):
        raise InputError("the pyGSTi model must use a Hermitian basis, such as 'pp' or 'gm'")
    return channels.operator_to_vector(elements).numpy()
