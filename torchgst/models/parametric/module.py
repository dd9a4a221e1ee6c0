"""A user's module, wrapped as a model that torchgst can run and fit."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchgst.contraction.chain import probabilities_of
from torchgst.data.circuits import Circuits, CircuitsLike, as_circuits
from torchgst.data.dataset import default_outcomes
from torchgst.data.simulator import Program
from torchgst.errors import InputError, excerpt
from torchgst.models.module import ComplexModule, stiefel_parameter
from torchgst.models.parametric.outputs import Outputs, require_normalised
from torchgst.models.parametric.slots import Slot
from torchgst.models.register.extended.ideal import extended
from torchgst.models.register.gateset import GateSet
from torchgst.quantum import channels
from torchgst.quantum.factors import STIEFEL, Factors, Transfer

# Of a Kraus operator. Lighter ones are the rounding of a transfer matrix.
_NO_WEIGHT = 1e-13


class Parametric(ComplexModule):
    """A model of your own, for `fit(data, model=...)`.

    Args:
        module: called without arguments, it returns a dict from each gate label to a real transfer matrix (d², d²),
            a unitary (d, d) or Kraus operators (k, d, d). A mid-circuit measurement has a key for each result, as in
            `"Iz:0=p1"`. The state and the readout are fitted freely, unless the dict also has `"state"`, a density
            matrix or a ket, or `"readout"`: effects (m, d, d) or chances (m, d), in ascending order of the outcomes.
        target: the intended gate set. By default, what the gate names stand for.

    A fit leaves `module` as it is, and returns a copy with the fitted values as `result.model.module`.
    """

    povm_isometry: Tensor | None
    state_isometry: Tensor | None

    def __init__(self, module: nn.Module, target: GateSet | None = None) -> None:
        super().__init__()
        if not isinstance(module, nn.Module) or isinstance(module, ComplexModule):
            raise InputError(f"expected a torch.nn.Module of your own that returns the gates, got {excerpt(module)}")
        if not isinstance(target, GateSet | None):
            raise InputError(f"target: expected a GateSet, got {excerpt(target)}")
        self.module = module
        self._target = [target]  # in a list, so that its parameters are not this module's
        self.fixed: tuple[str, ...] = ()
        self._outcomes = target.outcomes if target else None
        self.register_parameter("povm_isometry", None)
        self.register_parameter("state_isometry", None)

    @property
    def target(self) -> GateSet | None:
        return self._target[0]

    def fitted(self, module: nn.Module, povm: Tensor, state: Tensor, outcomes: Sequence[str]) -> Parametric:
        """With another `module`, and the factors (m, d, d) and (d, d) of a measurement and a state."""
        other = Parametric(module, self.target)
        other.fixed, other._outcomes = self.fixed, tuple(outcomes)
        other.povm_isometry = stiefel_parameter(povm.flatten(0, 1))
        other.state_isometry = stiefel_parameter(state.reshape(-1, 1))
        return other

    def outputs(self) -> Outputs:
        return Outputs.of(self.module())

    @property
    def dim(self) -> int:
        if self.povm_isometry is not None:
            return self.povm_isometry.shape[-1]
        return self.outputs().dimension(self.target.dim if self.target else None)

    @property
    def outcomes(self) -> tuple[str, ...]:
        if self._outcomes is not None:
            return self._outcomes
        readout = self.outputs().readout
        return default_outcomes(self.dim if readout is None else len(readout))

    @property
    def rank(self) -> int:
        return self.gate_set().rank

    def spam(self) -> Factors:
        """The state and the measurement that hold unless the module has its own, beside one gate that does nothing."""
        if self.povm_isometry is None or self.state_isometry is None:
            return ideal_spam(self.target, self.outcomes, self.dim)
        nothing = torch.eye(self.dim, dtype=self.povm_isometry.dtype, device=self.povm_isometry.device)
        return Factors.from_isometries(nothing[None], self.povm_isometry, self.state_isometry, len(self.outcomes))

    def _transfer(self, outputs: Outputs, slots: Sequence[Slot]) -> Transfer:
        like = outputs.chosen(slots)[0]
        usual = self.spam().pauli().map(lambda part: part.to(like.device, like.dtype.to_real()))
        return outputs.transfer(slots, self.outcomes, usual)

    def forward(self, circuits: Circuits | CircuitsLike) -> Tensor:
        """Outcome probabilities (circuits, m), summed over the results of mid-circuit measurements."""
        outputs = self.outputs()
        slots = list(outputs.gates)
        transfer = self._transfer(outputs, slots)
        labels = list(dict.fromkeys(slot.label for slot in slots))
        belongs = transfer.state.new_tensor([[slot.label == label for slot in slots] for label in labels])
        summed = transfer._replace(gates=torch.tensordot(belongs, transfer.gates, 1))
        return probabilities_of(as_circuits(circuits, labels), summed.map(lambda part: part[None]))[0]

    @torch.no_grad()
    def gate_set(self) -> GateSet:
        """The present values as an ordinary gate set, for every function that takes one."""
        outputs = self.outputs()
        slots = list(outputs.gates)
        transfer = self._transfer(outputs, slots).map(Tensor.double)
        require_normalised(transfer, slots)
        return as_gate_set(transfer, slots, self.outcomes)

    def program(self, circuits: Circuits | CircuitsLike) -> Program:
        return self.gate_set().program(circuits)

    def work(self, n_circuits: int) -> float:
        return n_circuits * self.dim**4

    def outline(self) -> str:
        count = sum(parameter.numel() for parameter in self.module.parameters() if parameter.requires_grad)
        return f"{type(self.module).__name__}, with {count} parameters"

    def _block_names(self) -> dict[str, list[str]]:
        return {}


def copy_of(module: nn.Module) -> nn.Module:
    """In evaluation mode. Tensors that the last call left behind are detached, since they cannot be copied."""
    leftovers = [value for each in module.modules() for value in vars(each).values() if isinstance(value, Tensor)]
    return copy.deepcopy(module, {id(value): value.detach() for value in leftovers if not value.is_leaf}).eval()


def ideal_spam(target: GateSet | None, outcomes: Sequence[str], dim: int) -> Factors:
    """The target's, or else level 0 and one level for each outcome in ascending order, with the rest for the last."""
    if target is not None:
        spam: dict[str, Any] = {"rho": target.rho().detach(), "effects": target.effects().detach()}
        names = target.outcomes
    else:
        names = tuple(sorted(outcomes))
        outcome_of_level = np.arange(dim).clip(max=len(names) - 1)
        spam = {"effects": np.stack([np.diag(outcome_of_level == index) for index in range(len(names))])}
    return GateSet.from_unitaries({"[]": np.eye(dim)}, outcomes=names, **spam).select(["[]"], outcomes).double_factors()


def physical_factors(transfer: Transfer, slots: Sequence[Slot]) -> Factors:
    """Of the lowest rank, with negative eigenvalues cut off."""
    kraus = channels.choi_to_kraus(channels.ptm_to_choi(transfer.gates))
    rank = int((kraus.abs().square().sum((-2, -1)) > _NO_WEIGHT).sum(-1).max())
    kraus = kraus[:, :rank].clone()
    for label in {slot.label for slot in slots}:
        results = [index for index, slot in enumerate(slots) if slot.label == label]
        kraus[results] = STIEFEL.projx(kraus[results].flatten(0, 2)).view_as(kraus[results])
    effects, rho = channels.vector_to_operator(transfer.effects), channels.vector_to_operator(transfer.state)
    spam = Factors(kraus, channels.positive_factor(effects.mT), channels.positive_factor(rho)).normalized()
    return spam._replace(kraus=kraus)


def as_gate_set(transfer: Transfer, slots: Sequence[Slot], outcomes: Sequence[str]) -> GateSet:
    factors = physical_factors(transfer, slots)
    plain = [index for index, slot in enumerate(slots) if slot.result is None]
    gates = GateSet(factors._replace(kraus=factors.kraus[plain]), [slots[index].label for index in plain], outcomes)
    instruments: dict[str, dict[str, Tensor]] = {}
    for slot, kraus in zip(slots, factors.kraus, strict=True):
        if slot.result is not None:
            instruments.setdefault(slot.label, {})[slot.result] = kraus
    return extended(gates, instruments=instruments, family=(), levels=2) if instruments else gates
