"""Which errors a list of circuits can see at all.

An error may sit after any gate, after the state or before the measurement: n + 2 slots. At a noiseless gate set,
an outcome has an amplitude a = ⟨e|ψ⟩, and an operator L in a slot adds Σ_t ⟨e_t|L|ψ_t⟩ over the times t when the
circuit passes that slot. Per shot, the information about a rotation is

    (dp)²/p   for a possible outcome,      4 |da|²   for an impossible one

The second is where positivity comes in. An impossible outcome has no first-order response, but nothing can make
its probability negative, so its second-order response cannot be cancelled and bounds the rotation. Noise cannot
cancel either, so a jump operator L is bounded if it ever leads to a less likely outcome.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.contraction.einsum import contract
from torchgst.geometry.batched import identity_like
from torchgst.quantum import channels
from torchgst.quantum.factors import Factors

# Rounding leaves about 1e-30 in a probability that should be zero, and a target typed with 4 digits 1e-8.
_IMPOSSIBLE = 1e-7


class NoiselessGates(NamedTuple):
    unitaries: Tensor  # (n, d, d)
    povm: Tensor  # (m, rank, d)
    state: Tensor  # (d,)

    @classmethod
    def of(cls, model: Factors) -> NoiselessGates:
        state = channels.positive_factor(model.rho(), 1)[0]
        return cls(channels.nearest_unitary(model.kraus), model.povm, state / state.norm())


class Visibility(NamedTuple):
    """Slots are ordered as the gates, the state, the measurement. T = D − 1 counts the Pauli strings."""

    # (C, rows, (n + 2)·T): for each circuit, rows whose Gram matrix is the information per rad² of all rotations
    rotation_rows: Tensor
    # (n + 2, D, D): the quadratic form in a flattened L that counts the shots which it changes, per unit rate
    jumps: Tensor


def bytes_per_circuit(gates: NoiselessGates) -> int:
    """The derivatives of all amplitudes, in some six copies."""
    return (
        6 * gates.povm.element_size() * gates.povm[..., 0].numel() * (len(gates.unitaries) + 3) * len(gates.state) ** 2
    )


def visibility(gates: NoiselessGates, codes: list[str], shots: Tensor) -> Visibility:
    """For C circuits with `shots` (C,)."""
    n_gates, dim = len(gates.unitaries), len(gates.state)
    device = gates.state.device
    # The state and the measurement are slots that do nothing, and a last one pads short circuits.
    state_slot, measurement_slot, padding = (chr(n_gates + offset) for offset in range(3))
    unitaries = torch.cat([gates.unitaries, identity_like(gates.unitaries).expand(3, -1, -1)])
    longest = max(map(len, codes))
    text = "".join(state_slot + code.ljust(longest, padding) + measurement_slot for code in codes)
    slots = np.frombuffer(text.encode("utf-32-le", "surrogatepass"), np.uint32).astype(np.int64)
    layers = torch.from_numpy(slots).to(device).view(len(codes), -1).T

    states = gates.state.expand(len(codes), -1)[..., None]
    for layer in layers:
        states = unitaries[layer] @ states
    effects = gates.povm.flatten(0, 1).expand(len(codes), -1, -1)
    amplitudes = effects @ states
    probabilities = amplitudes.abs().square().view(len(codes), *gates.povm.shape[:2]).sum(-1)
    unlikeliness = 1 - probabilities / probabilities.amax(-1, keepdim=True)
    jump_weights = (shots[:, None] * unlikeliness).repeat_interleave(gates.povm.shape[1], 1)[..., None]

    circuits = torch.arange(len(codes), device=device)
    selectors = torch.eye(len(unitaries), dtype=unitaries.dtype, device=device)
    derivatives = unitaries.new_zeros(len(codes), len(unitaries), effects.shape[1], dim, dim)
    jumps = unitaries.new_zeros(len(unitaries), dim**2, dim**2)
    for layer in layers.flip(0):
        derivatives[circuits, layer] += effects[..., None] * states.mT[:, None]
        # A jump that leaves the state as it was changes nothing, so only the orthogonal part counts.
        leaving = effects - amplitudes * states.mH
        outputs = (leaving.mH @ (jump_weights * leaving)).flatten(1)
        inputs = (states.conj() @ states.mT).flatten(1)
        jumps += contract("cs,co,ci->soi", selectors[layer], outputs, inputs)
        effects = effects @ unitaries[layer]
        states = unitaries[layer].mH @ states

    strings = channels.operator_basis(dim, unitaries)[1:].flatten(1) * dim**0.5
    by_angle = -0.5j * derivatives[:, :-1].flatten(-2) @ strings.mT
    by_outcome = by_angle.transpose(1, 2).reshape(len(codes), *gates.povm.shape[:2], -1)
    rows = _information_rows(by_outcome, amplitudes.view(*by_outcome.shape[:3], 1), probabilities)
    return Visibility(rows * shots.sqrt()[:, None, None], channels.reshuffle(jumps[:-1]))


def _information_rows(derivatives: Tensor, amplitudes: Tensor, probabilities: Tensor) -> Tensor:
    """From da (C, m, rank, p), a (C, m, rank, 1) and the probabilities (C, m), rows (C, 2·m·rank, p)."""
    is_possible = (probabilities > _IMPOSSIBLE)[..., None, None]
    along_amplitude = (amplitudes.conj() * derivatives).sum(2, keepdim=True).real
    # Each of an effect's rows carries an equal share of (dp)²/p.
    shared = along_amplitude / (derivatives.shape[2] * probabilities[..., None, None]).clamp_min(_IMPOSSIBLE).sqrt()
    first = torch.where(is_possible, shared, derivatives.real)
    second = torch.where(is_possible, 0, derivatives.imag)
    return 2 * torch.cat([first, second], 2).flatten(1, 2)
