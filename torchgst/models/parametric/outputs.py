"""What a user's module returns, checked, and turned into transfer matrices in the Pauli basis."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.data.grammar import canonical
from torchgst.errors import InputError, excerpt, listed
from torchgst.geometry.batched import eye
from torchgst.models.parametric.slots import Slot
from torchgst.quantum import channels
from torchgst.quantum.factors import Transfer

STATE, READOUT = "state", "readout"
# Matrices that were typed with six digits, or computed in single precision, must pass.
_TOLERANCE = 1e-5


class Outputs(NamedTuple):
    """One call's dictionary, sorted out."""

    gates: dict[Slot, Tensor]
    state: Tensor | None
    readout: Tensor | None

    @classmethod
    def of(cls, returned: Any) -> Outputs:
        if not isinstance(returned, Mapping) or not all(isinstance(key, str) for key in returned):
            raise InputError(f"the module must return a dict from gate labels to matrices, got {excerpt(returned)}")
        tensors = {key: _as_tensor(key, value) for key, value in returned.items()}
        state, readout = tensors.pop(STATE, None), tensors.pop(READOUT, None)
        gates = {Slot.parse(key): value for key, value in tensors.items()}
        if not gates or len({(canonical(label), result) for label, result in gates}) < len(tensors):
            raise InputError(f"the module must return at least one gate, and none twice; got {listed(list(tensors))}")
        return cls(gates, state, readout)

    @property
    def n_outcomes(self) -> int | None:
        return None if self.readout is None else len(self.readout)

    def dimension(self, expected: int | None = None) -> int:
        """That of the readout, if there is one; or else the `expected` one, or what the first gate suggests."""
        if self.readout is not None and self.readout.ndim == 3:
            return self.readout.shape[-1]
        first = next(iter(self.gates.values()))
        size = first.shape[-1]
        is_transfer = first.ndim == 2 and not first.is_complex() and math.isqrt(size) ** 2 == size
        suggested = math.isqrt(size) if is_transfer else size
        return suggested if expected is None or self.readout is not None else expected

    def chosen(self, slots: Sequence[Slot]) -> list[Tensor]:
        by_name = {(canonical(label), result): gate for (label, result), gate in self.gates.items()}
        if missing := [str(slot) for slot in slots if (canonical(slot.label), slot.result) not in by_name]:
            own = listed(list(map(str, self.gates)))
            raise InputError(f"the circuits hold {listed(missing)}, but the module returns only {own}")
        return [by_name[canonical(label), result] for label, result in slots]

    def transfer(self, slots: Sequence[Slot], outcomes: Sequence[str], usual: Transfer) -> Transfer:
        """With the state and the effects of `usual`, unless the module has its own."""
        dim, effects, state = usual.dim, usual.effects, usual.state
        gates = [_gate(slot, matrix, dim).to(state) for slot, matrix in zip(slots, self.chosen(slots), strict=True)]
        if self.readout is not None:
            in_rows = _effects(self.readout, len(outcomes), dim).to(state)
            effects = torch.stack([in_rows[sorted(outcomes).index(outcome)] for outcome in outcomes])
        if self.state is not None:
            state = _state(self.state, dim).to(state)
        return Transfer(torch.stack(gates), effects, state)


def _as_tensor(key: str, value: Any) -> Tensor:
    if isinstance(value, np.ndarray) and value.dtype.kind in "iufc":
        value = torch.from_numpy(value.copy())
    if not isinstance(value, Tensor) or not value.ndim:
        raise InputError(f"{excerpt(key)}: expected a tensor with a matrix, got {excerpt(value)}")
    return value if value.is_complex() or value.is_floating_point() else value.double()


def _complex(tensor: Tensor) -> Tensor:
    return tensor.to(torch.promote_types(tensor.dtype, torch.complex64))


def _gate(slot: Slot, matrix: Tensor, dim: int) -> Tensor:
    if matrix.shape == (dim**2, dim**2) and not matrix.is_complex():
        return matrix
    if matrix.ndim <= 3 and matrix.shape[-2:] == (dim, dim):
        return channels.kraus_to_ptm(_complex(matrix).reshape(-1, dim, dim))
    kind = "complex" if matrix.is_complex() else "real"
    raise InputError(
        f"gate {excerpt(slot)} is {kind} with the shape {tuple(matrix.shape)}; expected a real transfer matrix "
        f"({dim**2}, {dim**2}), a unitary ({dim}, {dim}) or Kraus operators (k, {dim}, {dim}). "
        f'For another number of levels than {dim}, also return a "readout"'
    )


def _state(state: Tensor, dim: int) -> Tensor:
    if state.shape == (dim,):
        state = torch.outer(_complex(state), _complex(state).conj())
    if state.shape == (dim, dim):
        return channels.operator_to_vector(_complex(state))
    if state.shape != (dim**2,) or state.is_complex():
        raise InputError(
            f'"state" has the shape {tuple(state.shape)}; expected a density matrix ({dim}, {dim}), '
            f"a ket ({dim},) or a real vector ({dim**2},) in the Pauli basis"
        )
    return state


def _effects(readout: Tensor, n_outcomes: int, dim: int) -> Tensor:
    if readout.shape == (n_outcomes, dim):
        readout = readout.unsqueeze(-1) * eye(dim, readout)
    if readout.shape == (n_outcomes, dim, dim):
        return channels.operator_to_vector(_complex(readout))
    if readout.shape != (n_outcomes, dim**2) or readout.is_complex():
        raise InputError(
            f'"readout" has the shape {tuple(readout.shape)}; expected effects ({n_outcomes}, {dim}, {dim}), '
            f"the chances ({n_outcomes}, {dim}) of each outcome in each basis state, "
            f"or real vectors ({n_outcomes}, {dim**2}) in the Pauli basis"
        )
    return readout


def trace_defects(transfer: Transfer, slots: Sequence[Slot], *, is_change: bool = False) -> dict[str, Tensor]:
    """How far (...) each part is from its normalisation, by what is then wrong with it."""
    unit = eye(transfer.dim**2, transfer.state)[0] * (0.0 if is_change else 1.0)
    root = transfer.dim**0.5
    defects = {
        '"state" does not have trace 1': (root * transfer.state[..., :1] - unit[:1]),
        '"readout" does not sum to 1 over the outcomes': transfer.effects.sum(-2) / root - unit,
    }
    for label in dict.fromkeys(slot.label for slot in slots):
        results = [index for index, slot in enumerate(slots) if slot.label == label]
        defects[f"gate {excerpt(label)} is not trace preserving"] = transfer.gates[..., results, 0, :].sum(-2) - unit
    return {fault: defect.abs().amax(-1) for fault, defect in defects.items()}


def require_normalised(transfer: Transfer, slots: Sequence[Slot]) -> None:
    for fault, defect in trace_defects(transfer.map(Tensor.detach), slots).items():
        if not defect.isfinite():
            raise InputError(f"{fault}: it is not finite. Is a rate negative, or a time zero?")
        if defect > _TOLERANCE:
            raise InputError(f"{fault} (off by {float(defect):.2g}), so its probabilities would not sum to 1")
