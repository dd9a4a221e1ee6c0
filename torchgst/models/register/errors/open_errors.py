"""The errors that an experiment leaves open: the null space of its `visibility`, less gauge and mere phases."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.data.circuits import Circuits
from torchgst.geometry.batched import eigh, identity_like
from torchgst.lockstep import along_batch
from torchgst.models.register.errors.visibility import NoiselessGates, bytes_per_circuit, visibility
from torchgst.quantum import channels
from torchgst.quantum.factors import Movable, Ranks

# Below this information, a rotation is uncertain by 0.3 rad, and noise at a rate of 0.3 would change 3 shots.
_OPEN = 10.0
# Radians by which a rotation that is not seen at all may be off.
_UNBOUNDED_ANGLE = 3.0
# An error of unit size that changes the gate set by less than this, squared, is gauge or a mere phase.
_TRIVIAL = 0.05
# The work grows with the longest circuit in hand, so those beyond this length wait until the others have been tried.
_QUICK = 64
# Longer circuits would take minutes to follow gate by gate, and repeat what shorter ones of their kind show.
_LONGEST = 5000
# Larger arrays come fresh from the system on every call.
_CPU_BYTES = 1 << 25
# Rotations up to which the check is made: all gate sets on three qubits, and a dozen gates on four.
MAX_ROTATIONS = 4000


class OpenErrors(NamedTuple):
    """Slots are ordered as the gates, the state, the measurement."""

    rotations: Tensor  # (k, n + 2, T): the angles of independent directions, each as long as its uncertainty
    jumps: list[Tensor]  # for each slot, orthonormal operators (count, d, d)

    @property
    def size(self) -> int:
        return len(self.rotations) + sum(map(len, self.jumps))


@along_batch()
def open_errors(
    gates: NoiselessGates, circuits: Circuits, shots: Tensor, movable: Movable, ranks: Ranks, memory: int
) -> OpenErrors:
    """A part that is fixed has no errors, and one of rank 1 no noise.

    More circuits can only see more. So a few are tried first, and a complete design ends early.
    """
    n_gates, dim = len(gates.unitaries), len(gates.state)
    is_free = [*(gate in movable.gates for gate in range(n_gates)), movable.state, movable.povm]
    slot_ranks = [ranks.kraus] * n_gates + [ranks.state, ranks.povm]
    is_noisy = [free and rank > 1 for free, rank in zip(is_free, slot_ranks, strict=True)]
    effect_forms = _effect_forms(gates)
    size = (n_gates + 2) * (dim**2 - 1)
    information = shots.new_zeros(size, size)
    jumps = torch.zeros_like(effect_forms)

    lengths = circuits.lengths
    # The shortest circuits see least, so the quick ones are taken at random.
    shuffled = np.random.default_rng(0).permutation(np.flatnonzero(lengths <= _LONGEST))
    order = shuffled[np.argsort(lengths[shuffled].clip(_QUICK), kind="stable")]
    at_once = max(1, min(memory, _CPU_BYTES if shots.is_cpu else memory) // bytes_per_circuit(gates))
    # Random circuits of about twice the minimal number usually suffice.
    done, goal = 0, max(200, 6 * size // len(gates.povm))
    goal = min(goal, max(size, int((lengths <= _QUICK).sum())))
    while True:
        by_length = order[done:goal][np.argsort(lengths[order[done:goal]], kind="stable")]
        for first in range(0, len(by_length), at_once):
            chosen = by_length[first : first + at_once]
            seen = visibility(gates, circuits.select(chosen).codes, shots[torch.from_numpy(chosen).to(shots.device)])
            rows = seen.rotation_rows.flatten(0, 1)
            rows = rows[rows.abs().amax(1) > 0]
            information.addmm_(rows.mT, rows)
            jumps += seen.jumps
        found = OpenErrors(
            _open_rotations(information, gates, effect_forms, is_free),
            [_open_jumps(*slot) for slot in zip(jumps, effect_forms, is_noisy, strict=True)],
        )
        if not found.size or goal >= len(order):
            return found
        done, goal = goal, 3 * goal


def _effect_forms(gates: NoiselessGates) -> Tensor:
    """For each slot, the projector (D, D) on the flattened operators that would change anything there."""
    identity = identity_like(gates.unitaries)
    dim = len(identity)
    everything = torch.kron(identity, identity)
    gate = everything - torch.outer(identity.flatten(), identity.flatten()) / dim
    rho = torch.outer(gates.state, gates.state.conj())
    state = torch.kron(identity - rho, rho.conj().resolve_conj())
    effects = gates.povm.mH @ gates.povm
    within_outcomes = torch.einsum("jac,jbe->abce", effects, effects.conj()).reshape(dim**2, dim**2)
    # A measurement that is not projective is changed by all but the identity, as a gate is.
    measurement = gate @ (everything - within_outcomes) @ gate
    return torch.stack([*[gate] * len(gates.unitaries), state, measurement])


def _open_jumps(seen: Tensor, effect_form: Tensor, is_noisy: bool) -> Tensor:
    dim = round(len(seen) ** 0.5)
    if not is_noisy:
        return seen.new_zeros(0, dim, dim)
    sizes, operators = eigh(effect_form)
    operators = operators[:, sizes > 0.5]
    # At unit rate, tr L†L = d.
    changed_shots, combinations = eigh(dim * operators.mH @ seen @ operators)
    return (operators @ combinations[:, changed_shots < _OPEN]).mT.reshape(-1, dim, dim)


def _open_rotations(information: Tensor, gates: NoiselessGates, effect_forms: Tensor, is_free: list[bool]) -> Tensor:
    n_slots, n_strings = len(effect_forms), effect_forms.shape[-1] - 1
    is_movable = torch.tensor(is_free, device=information.device).repeat_interleave(n_strings)
    threshold = max(_OPEN, 1e-13 * float(information.diagonal().max()))  # above the rounding of what follows
    # A fixed part is as good as perfectly measured.
    information = information * is_movable * is_movable[:, None] + 2 * threshold * torch.diag(~is_movable)
    metric = _metric_without_gauge(gates, effect_forms)
    # With information added where nothing changes, one factorisation shows whether any other direction lacks it.
    surplus = information + threshold * (identity_like(metric) - 2 * metric)
    if int(torch.linalg.cholesky_ex(surplus).info) == 0:
        return information.new_zeros(0, n_slots, n_strings)

    values, directions = eigh(information)
    is_open = values < threshold
    uncertainties = values[is_open].clamp_min(_UNBOUNDED_ANGLE**-2).rsqrt()
    candidates = directions[:, is_open]
    effects, combinations = eigh(candidates.mT @ metric @ candidates)
    matter = combinations[:, effects > _TRIVIAL]
    return ((candidates * uncertainties) @ matter).mT.reshape(-1, n_slots, n_strings)


def _metric_without_gauge(gates: NoiselessGates, effect_forms: Tensor) -> Tensor:
    """The quadratic form (p, p) that measures how much a set of angles changes the gate set, in the best gauge.

    A gauge rotation H adds H − U H U† after each gate U, H after the state, and −H before the measurement.
    """
    strings = channels.operator_basis(len(gates.state), gates.state)[1:].flatten(1)
    blocks = (strings.conj() @ effect_forms @ strings.mT).real
    # A tilt of the state lies half in the operators that move it, and half in their adjoints.
    blocks[-2] *= 2
    identity = identity_like(blocks)
    turned = channels.unitary_to_ptm(gates.unitaries)[:, 1:, 1:]
    gauge = torch.cat([identity - turned, identity[None], -identity[None]])
    weighted = (blocks @ gauge).flatten(0, 1)
    inverse_gram = torch.linalg.pinv(gauge.flatten(0, 1).mT @ weighted, hermitian=True, rtol=1e-10)
    return torch.block_diag(*blocks) - weighted @ inverse_gram @ weighted.mT
