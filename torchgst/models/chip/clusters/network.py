"""The tensor network of a batch of clusters, and its adjoint.

A cluster's state has an index of size 4 for each of its k qubits. Within it, every operation is exact. An edge that
leaves it acts through the other qubit's ⟨Z⟩ = z, which is a bond of dimension 1:

    x + iy  →  (cos θ + i z sin θ)(x + iy)

These *fields* z come from an earlier pass. Preparation, a layer's one-qubit operations and readout are all products
of k small matrices. States have the shape (B, r, 4^k), with r = 1 forward, and r sums of probabilities backward.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.contraction.einsum import contract
from torchgst.contraction.host import untraced
from torchgst.contraction.plan import on_device
from torchgst.geometry.batched import eye
from torchgst.models.chip.clusters.batch import Batch, Coupled, Measured
from torchgst.models.chip.clusters.products import from_front, from_left, product, product_adjoint, to_front
from torchgst.models.chip.clusters.schedule import Schedule
from torchgst.models.chip.clusters.waiting import Waits, decaying_neighbour, half_pulses, pull_back_relaxation, relaxed
from torchgst.models.chip.parts import DRIVES, INSTRUMENTS, WIDTHS, Channels
from torchgst.quantum.channels import unitary_generators

_I, _X, _Y, _Z = range(4)


class _ScheduleOnDevice(NamedTuple):
    """What `Tables` need of a schedule, so that no step has to upload it."""

    context_gate: Tensor
    context_drives: Tensor
    spectators: Tensor  # of those drives
    timed: tuple[Tensor, ...] | None  # `half_pulses` of each context, the qubits' idles, and each wait's qubit and time


@untraced
def _uploaded(schedule: Schedule, dtype: torch.dtype, device: torch.device) -> _ScheduleOnDevice:
    if (dtype, device) not in schedule.on_device:
        chip, timed = schedule.chip, None
        arrays = schedule.context_gate, schedule.context_drives, chip.spectator_of[schedule.context_drives]
        gate, drives, spectators = (on_device(each, device) for each in arrays)
        if chip.timing is not None:
            with torch.inference_mode(False):
                turns, times = (
                    on_device(np.array(each), device).to(dtype) for each in (chip.timing.turns, schedule.wait_time)
                )
                halves, means = (each[gate] for each in half_pulses(turns))
            timed = halves, means, on_device(chip.idles, device), on_device(schedule.wait_qubit, device), times
        schedule.on_device[dtype, device] = _ScheduleOnDevice(gate, drives, spectators, timed)
    return schedule.on_device[dtype, device]


class Tables(NamedTuple):
    """A model's matrices, ready to be looked up."""

    channels: Channels
    rotations: Tensor  # (C, 4, 4) what the drives of each context do
    contexts: Tensor  # (C, 4, 4) the same after its gate
    zz: Tensor  # (e + 1,)
    drive_means: Tensor | None = None  # (C, 3, 3) what a context's pulse leaves of its drives
    waits: Waits | None = None

    @classmethod
    def of(cls, channels: Channels, schedule: Schedule, dtype: torch.dtype | None = None) -> Tables:
        like, chip = channels.states, schedule.chip
        fixed = _uploaded(schedule, like.dtype, like.device)
        gate, drives = fixed.context_gate, fixed.context_drives
        angles = torch.cat([channels.drives, like.new_zeros(1, 3)])[drives].sum(1)
        halves, means, waits = eye(4, like), None, None
        if fixed.timed is not None:
            halves, means, idles, qubits, times = fixed.timed
            angles = (means @ angles.unsqueeze(-1)).squeeze(-1)
            waits = Waits.of(channels.single[idles], qubits, times)
            means, waits = means.to(dtype), Waits(*(each.to(dtype) for each in waits))

        rotations = torch.linalg.matrix_exp(torch.tensordot(angles, unitary_generators(2, like) / 2**0.5, 1)) @ halves
        if len(chip.spectators):
            coherence = (-2 * torch.cat([channels.dephasing, like.new_zeros(1)])[fixed.spectators].sum(1)).exp()
            rotations = _turned(rotations, coherence + 0j)
        contexts = rotations @ torch.cat([channels.single, eye(4, like)[None]])[gate.clamp_max(chip.n_single)]
        zz = torch.cat([channels.zz, like.new_zeros(1)])
        converted = channels.map(lambda part: part.to(dtype))
        return cls(converted, rotations.to(dtype), contexts.to(dtype), zz.to(dtype), means, waits)


@untraced
@lru_cache(maxsize=64)
def _zz_generator(size: int, bond: tuple[int, int], device: torch.device) -> tuple[Tensor, Tensor]:
    """L with exp(θL) for ZZ, as (Lρ)_a = sign_a ρ_(source_a). It exchanges XI with YZ, and so on."""
    letters = np.indices((4,) * size).reshape(size, -1)
    pair = letters[list(bond)]
    is_transverse = (pair == _X) | (pair == _Y)
    anticommutes = is_transverse.sum(0) == 1
    sign = anticommutes * np.where((pair == _Y).any(0), 1, -1)
    letters[list(bond)] = np.where(anticommutes, _Z - pair, pair)
    return on_device(4 ** np.arange(size)[::-1] @ letters, device), on_device(sign, device)


class _Bond(NamedTuple):
    """exp(θL) ρ = keep·ρ + mix·ρ[source], for one pair of places in each cluster."""

    source: Tensor
    sign: Tensor
    keep: Tensor  # (B, 1, 4^k)
    mix: Tensor

    def applied(self, state: Tensor, direction: int) -> Tensor:
        count = len(state)
        exchanged = state.gather(2, self.source.expand_as(state))
        return torch.addcmul(self.keep[:count] * state, self.mix[:count], exchanged, value=direction)


class Sweep:
    """One pass through a batch. Autograd can differentiate the constructor.

    Without `fields` the edges that leave a cluster do nothing, and the pass records the fields for a second one.
    """

    def __init__(self, batch: Batch, tables: Tables, fields: Tensor | None, *, keep: bool = False) -> None:
        self.batch = batch
        self.tables = tables
        self.matrices = self._step_matrices(fields)  # (steps, k, 4, 4)
        self.bonds = self._bonds()  # for each moment in turn
        self.inputs: list[Tensor] = []  # what the backward pass needs, in the order in which it was made
        z_entries = _Z * 4 ** torch.arange(batch.size - 1, -1, -1, device=batch.device)

        state = product(self.matrices.new_ones(len(batch.sites), 1), self._preparation(), self.inputs)
        finals, own_fields = [], [state.new_zeros(0, batch.size)]
        for count, matrices, coupled, bonds in self._levels():
            finals.append(state[count:])
            state = state[:count]
            for group in coupled:
                state = self._couple(state, group)
            state = product(state, matrices, self.inputs)
            if fields is None:
                own_fields.append(state[:, 0, z_entries] / state[:, 0, :1])
            for bond in bonds:
                state = bond.applied(state, 1)
            self.inputs = [*self.inputs, state] if keep else []
        self.own_fields = torch.cat(own_fields)  # (steps, k)
        self.probabilities = product(torch.cat([state, *finals[::-1]]), self._readout(), self.inputs)[:, 0]  # (B, 2^k)

    def _levels(self) -> Iterator[tuple[int, Tensor, list[Coupled], list[_Bond]]]:
        """For each moment in turn: the clusters that are still running, their matrices, gates on two, and bonds."""
        return zip(
            self.batch.active, self.matrices.split(self.batch.active), self.batch.coupled, self.bonds, strict=False
        )

    def _bonds(self) -> list[list[_Bond]]:
        batch, angles = self.batch, self.tables.zz[self.batch.inward]
        if batch.times is None:
            return [list(map(self._bond, batch.bonds, angles.mT))] * len(batch.active)
        by_step = angles[batch.cluster_of_step] * batch.times.inward.to(angles)
        by_moment: list[list[_Bond]] = [[] for _ in batch.active]
        for source, sign, keep, mix in map(self._bond, batch.bonds, by_step.mT):
            for bonds, *own in zip(by_moment, keep.split(batch.active), mix.split(batch.active), strict=True):
                bonds.append(_Bond(source, sign, *own))
        return by_moment

    def _preparation(self) -> Tensor:
        states = self.tables.channels.states[self.batch.sites].unsqueeze(-1)
        if self.batch.first_frames is None:
            return states
        return _turned(states, _phase(self.batch.first_frames, states))

    def _readout(self) -> Tensor:
        return self.tables.channels.effects[self.batch.sites]

    def _step_matrices(self, fields: Tensor | None) -> Tensor:
        contexts = self.batch.contexts
        self.before_fields = self.tables.contexts.index_select(0, contexts.flatten()).view(*contexts.shape, 4, 4)
        if (measured := self.batch.measured) is not None:
            self.before_fields = self._with_branches(self.before_fields, measured)
        # What multiplies x + iy after the gates and drives: the frame of virtual Z, and the fields.
        self.factor = None if self.batch.frames is None else _phase(self.batch.frames, self.before_fields)
        matrices, times = self.before_fields, self.batch.times
        if times is not None and self.tables.waits is not None:
            self.waits = self.tables.waits.table.index_select(0, times.waits.flatten()).view(*contexts.shape, -1)
            matrices = relaxed(matrices, self.waits)
            self._multiply(torch.complex(self.waits[..., 0], self.waits[..., 1]))
        self.logarithmic_slopes = None
        if fields is not None and self.batch.outward.shape[-1]:
            factors, slopes = self._outer_factors(fields)
            self._multiply(factors.prod(-1))
            self.logarithmic_slopes = slopes / factors  # by each edge's angle
        return matrices if self.factor is None else _turned(matrices, self.factor)

    def _with_branches(self, matrices: Tensor, measured: Measured) -> Tensor:
        branches = self.tables.channels.instruments[measured.instruments]
        branch = (measured.weights.to(branches)[..., None, None] * branches).sum(1)
        self.after_branches = matrices.flatten(0, 1)[measured.places]
        return matrices.flatten(0, 1).index_copy(0, measured.places, self.after_branches @ branch).view_as(matrices)

    def _multiply(self, factor: Tensor) -> None:
        self.factor = factor if self.factor is None else self.factor * factor

    def _outer_factors(self, fields: Tensor) -> tuple[Tensor, Tensor]:
        """(steps, k, boundary): what each edge that leaves the cluster does, and the slope of that by its angle."""
        edges, times, z = self.batch.outward, self.batch.times, fields[self.batch.outer_fields]
        if times is None:
            cosine, sine = self.tables.zz.cos()[edges], self.tables.zz.sin()[edges]
            return torch.complex(cosine, z * sine), torch.complex(-sine, z * cosine)

        angles = self.tables.zz[edges] * times.outward
        cosine, sine = angles.cos(), angles.sin()
        steady = torch.complex(cosine, z * sine), torch.complex(-sine, z * cosine)
        decaying = decaying_neighbour(angles.take(times.long), z.take(times.long), fields[times.final_fields])
        factors, slopes = (
            usual.flatten().index_copy(0, times.long, long.to(usual.dtype)).view_as(usual)
            for usual, long in zip(steady, decaying, strict=True)
        )
        return factors, slopes * times.outward

    def _bond(self, bond: tuple[int, int], angles: Tensor) -> _Bond:
        source, sign = _zz_generator(self.batch.size, bond, self.batch.device)
        sign, angles = sign.to(angles.dtype), angles[:, None, None]
        return _Bond(source, sign, 1 + sign.abs() * (angles.cos() - 1), sign * angles.sin())

    def _couple(self, state: Tensor, group: Coupled) -> Tensor:
        self.inputs.append(to_front(state.index_select(0, group.rows), self.batch.size, group.places)[:, 0])
        after = contract("nki,nij->nkj", self.tables.channels.double.index_select(0, group.gates), self.inputs[-1])
        return state.index_copy(0, group.rows, from_front(after[:, None], self.batch.size, group.places))

    def pull_back(self, weights: Tensor) -> list[Tensor]:
        """For each part of `Channels`, the gradients (U, r, width) of `weights` (B, r, 2^k) · p at each of its uses.

        The sweep must have been kept. The fields count as constants. Afterwards `by_error` (steps, k, r, 6) has the
        gradients by errors on each qubit after each layer: the angles about X, Y and Z, and those Pauli errors.
        """
        batch, inputs, n_rows = self.batch, list(self.inputs), weights.shape[1]
        at_ends, by_effects = product_adjoint(weights, self._readout(), inputs)
        by_angle = []
        by_step, by_double = [weights.new_zeros(0, batch.size, n_rows, 4, 4)], [weights.new_zeros(0, n_rows, 256)]
        adjoint = at_ends[:0]
        for count, matrices, coupled, bonds in reversed(list(self._levels())):
            adjoint, state = torch.cat([adjoint, at_ends[len(adjoint) : count]]), inputs.pop()
            if bonds:
                turned = torch.cat([bond.sign * state.gather(2, bond.source.expand_as(state)) for bond in bonds], 1)
                by_angle.append(turned @ adjoint.mT)
            for bond in bonds:
                adjoint = bond.applied(adjoint, -1)
            adjoint, gradients = product_adjoint(adjoint, matrices, inputs)
            by_step.append(gradients)
            for group in reversed(coupled):
                after = to_front(adjoint.index_select(0, group.rows), batch.size, group.places)
                by_double.append(contract("nkj,nij->nki", after.flatten(1, 2), inputs.pop()).view(-1, n_rows, 256))
                before = from_left(self.tables.channels.double.index_select(0, group.gates).mT, after)
                adjoint.index_copy_(0, group.rows, from_front(before, batch.size, group.places))
        _, by_states = product_adjoint(torch.cat([adjoint, at_ends[len(adjoint) :]]), self._preparation(), inputs)
        if batch.first_frames is not None:
            by_states = _turned(by_states, _phase(-batch.first_frames, by_states).unsqueeze(-1))
        by_single, by_outward, by_drives, by_instruments = self._through_steps(torch.cat(by_step[::-1]))
        by_inward = weights.new_zeros(len(weights), len(batch.bonds), n_rows)
        if by_angle:
            times = 1 if batch.times is None else batch.times.inward.to(weights).unsqueeze(-1)
            by_inward.index_add_(0, batch.cluster_of_step, times * torch.cat(by_angle[::-1]))
        by_zz = torch.cat([by_inward.flatten(), by_outward.flatten()]).view(-1, n_rows, 1)
        spam = by_effects.reshape(-1, n_rows, 8), by_states.reshape(-1, n_rows, 4)
        by_dephasing = self.by_error.flatten(0, 1)[batch.dephased, :, 5:]
        return [by_single, torch.cat(by_double[::-1]), *spam, by_zz, by_drives, by_instruments, by_dephasing]

    def _through_steps(self, by_matrix: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """From the gradients (steps, k, r, 4, 4) by the steps' matrices to those by gates, outer edges, drives and
        instruments.

        A drive is taken to commute with those beside it, which moves an optimum by a few % of a standard error.
        """
        batch, n_rows = self.batch, by_matrix.shape[2]
        if self.factor is not None:
            by_matrix = _turned(by_matrix, self.factor.conj().unsqueeze(-1))
        if batch.times is not None:
            by_relaxation = pull_back_relaxation(by_matrix, self.before_fields, self.waits)
        # λρᵀ just after the drives.
        pairing = (by_matrix.flatten(2, 3) @ self.before_fields.mT).view(*by_matrix.shape[:3], 16)
        self.by_error = pairing @ _error_generators(pairing.dtype, pairing.device)
        torque, shrinking = self.by_error[..., :3], -self.by_error[..., 5] / 2

        by_outward = torque.new_zeros(*batch.outward.shape, n_rows)
        if self.logarithmic_slopes is not None:
            slopes = self.logarithmic_slopes.unsqueeze(-1)
            by_outward = slopes.real * shrinking.unsqueeze(2) + slopes.imag * torque[:, :, None, :, 2]
        rotations = self.tables.rotations.mT.contiguous().index_select(0, batch.contexts.flatten())
        by_output = by_matrix.flatten(0, 1).mT.reshape(len(rotations), 4 * n_rows, 4)
        by_single = contract("nik,njk->nij", by_output, rotations).view(-1, n_rows, 4, 4).mT.flatten(2)
        degree = len(batch.entries[DRIVES]) // max(1, len(by_single))
        if self.tables.waits is not None and self.tables.drive_means is not None:
            by_transverse = self.waits[..., None, 4:5] * torch.stack([shrinking, torque[..., 2]], -1)
            by_step = torch.cat([by_transverse, by_relaxation], -1)
            by_wait = by_step.new_zeros(len(batch.sites), *by_step.shape[1:]).index_add_(
                0, batch.cluster_of_step, by_step
            )
            by_idle = by_wait @ self.tables.waits.by_entries[batch.sites]
            by_single = torch.cat([by_single, by_idle.flatten(0, 1)])
            torque = torque @ self.tables.drive_means[batch.contexts]
        by_instruments = by_matrix.new_zeros(0, n_rows, WIDTHS[INSTRUMENTS])
        if (measured := batch.measured) is not None:
            by_branch = (self.after_branches.mT[:, None] @ by_matrix.flatten(0, 1)[measured.places]).flatten(2)
            by_instruments = (measured.weights.to(by_branch)[:, None, :, None] * by_branch[:, :, None]).flatten(2)
        return by_single, by_outward, torque.flatten(0, 1).repeat_interleave(degree, 0), by_instruments


def _phase(angles: Tensor, like: Tensor) -> Tensor:
    """exp(iθ), in the precision of `like`."""
    return torch.exp(1j * angles).to(like.dtype.to_complex())


def _turned(matrices: Tensor, factor: Tensor) -> Tensor:
    """With the rows x + iy of matrices (..., 4, columns) multiplied by `factor` (...)."""
    flat = matrices.flatten(-2)
    transverse, quarter_turn = _about_z(matrices.shape[-1], matrices.dtype, matrices.device)
    cosine, sine = factor.real.unsqueeze(-1), factor.imag.unsqueeze(-1)
    return flat.addcmul(cosine - 1, flat * transverse).addcmul(sine, flat @ quarter_turn).view(matrices.shape)


@untraced
@cache
def _about_z(n_columns: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """For flattened matrices (4·columns): which entries lie in the rows x and y, and the generator that turns them."""
    generator = np.zeros((4, 4))
    generator[_X, _Y], generator[_Y, _X] = 1, -1
    quarter_turn = torch.from_numpy(np.kron(generator, np.eye(n_columns))).to(device, dtype)
    return quarter_turn.abs().sum(0), quarter_turn


@cache
def _error_generators(dtype: torch.dtype, device: torch.device) -> Tensor:
    """(16, 6): the transfer matrices per radian about X, Y and Z, and then per unit of those Pauli errors."""
    rotations = unitary_generators(2, torch.zeros(0, dtype=dtype, device=device)) / 2**0.5
    # A Pauli error reverses the two components that the rotation would turn.
    return torch.cat([rotations, 2 * rotations @ rotations]).flatten(1).mT.contiguous()


def fields_of(batches: list[Batch], tables: Tables, schedule: Schedule, *, always: bool = False) -> Tensor:
    """⟨Z⟩ by moment and qubit, flattened, from a pass without the edges between clusters.

    If no edge leaves a cluster they are not needed, and so are zero unless `always` is set.
    """
    fields = tables.zz.new_zeros(len(schedule.layer) * (len(schedule.chip.qubits) + 1))
    if not batches or not (always or any(batch.outward.shape[-1] for batch in batches)):
        return fields
    values = torch.cat([Sweep(batch, tables, None).own_fields.flatten() for batch in batches])
    return fields.index_copy(0, torch.cat([batch.own_fields.flatten() for batch in batches]), values)
