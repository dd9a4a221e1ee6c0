"""The tensor network of a batch of clusters, and its adjoint.

A cluster's state has an index of size 4 for each of its k qubits. Within it, every operation is exact. An edge that
leaves it acts through the other qubit's ⟨Z⟩ = z, which is a bond of dimension 1:

    x + iy  →  (cos θ + i z sin θ)(x + iy)

These *fields* z come from an earlier pass. Preparation, a layer's one-qubit operations and readout are all products
of k small matrices. States have the shape (r, 4^k, B), with r = 1 forward, and r sums of probabilities backward.
As in `products`, the clusters or their steps run along the last axis.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache, reduce
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.caching import cached_property
from torchgst.contraction.host import untraced
from torchgst.contraction.plan import on_device
from torchgst.geometry.batched import eye
from torchgst.models.chip.clusters.batch import Batch, Coupled, Measured
from torchgst.models.chip.clusters.products import (
    Bond,
    by_gates,
    from_left,
    looked_up,
    product,
    product_adjoint,
    put_back,
    summed_products,
    taken_out,
    times,
)
from torchgst.models.chip.clusters.schedule import Schedule
from torchgst.models.chip.clusters.waiting import Waits, decaying_neighbour, half_pulses, pull_back_relaxation, relaxed
from torchgst.models.chip.parts import DOUBLE, INSTRUMENTS, SINGLE, TRACE_WIDTHS, WIDTHS, Channels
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
            rotations = _turned(rotations.permute(1, 2, 0), coherence + 0j).permute(2, 0, 1)
        contexts = rotations @ torch.cat([channels.single, eye(4, like)[None]])[gate.clamp_max(chip.n_single)]
        zz = torch.cat([channels.zz, like.new_zeros(1)])
        converted = channels.map(lambda part: part.to(dtype))
        return cls(converted, rotations.to(dtype), contexts.to(dtype), zz.to(dtype), means, waits)


class Sweep:
    """One pass through a batch. Autograd can differentiate the constructor.

    Without `fields` the edges that leave a cluster do nothing, and the pass records the fields for a second one.
    """

    def __init__(self, batch: Batch, tables: Tables, fields: Tensor | None, *, keep: bool = False) -> None:
        self.batch = batch
        self.tables = tables
        self.matrices = self._step_matrices(fields)  # (4, 4, k, steps)
        self.bonds = self._bonds()  # for each moment in turn
        self.inputs: list[Tensor] = []  # what the backward pass needs, in the order in which it was made
        z_entries = _Z * 4 ** torch.arange(batch.size - 1, -1, -1, device=batch.device)

        state = product(self.matrices.new_ones(1, 1, len(batch.sites)), self._preparation(), self.inputs)
        finals, own_fields = [], [state.new_zeros(batch.size, 0)]
        for count, matrices, coupled, bonds in self._levels():
            finals.append(state[..., count:])
            state = state[..., :count]
            if coupled and keep:
                state = state.clone()  # the gates would overwrite what was kept
            for group in coupled:
                state = self._couple(state, group)
            state = product(state, matrices, self.inputs)
            if fields is None:
                own_fields.append(state[0, z_entries] / state[0, 0])
            for bond in bonds:
                state = bond.applied(state, 1)
            self.inputs = [*self.inputs, state] if keep else []
        self.own_fields = torch.cat(own_fields, 1)  # (k, steps)
        final = torch.cat([state, *finals[::-1]], 2)
        self.probabilities = product(final, self._readout(), self.inputs)[0].mT.contiguous()  # (B, 2^k)

    def _levels(self) -> Iterator[tuple[int, Tensor, list[Coupled], list[Bond]]]:
        """For each moment in turn: the clusters that are still running, their matrices, gates on two, and bonds."""
        active = self.batch.active
        return zip(active, self.matrices.split(active, -1), self.batch.coupled, self.bonds, strict=False)

    def _bonds(self) -> list[list[Bond]]:
        batch, angles = self.batch, self.tables.zz[self.batch.inward]
        levels = [slice(count) for count in batch.active]
        if batch.times is not None:
            angles = angles[:, batch.cluster_of_step] * batch.times.inward.to(angles)
            levels = [slice(*ends) for ends in pairwise(accumulate(batch.active, initial=0))]
        bonds = list(map(Bond.of, batch.bonds, angles))
        return [[bond.of_clusters(level) for bond in bonds] for level in levels]

    def _preparation(self) -> Tensor:
        states = looked_up(self.tables.channels.states, self.batch.sites.mT).unsqueeze(1)
        if self.batch.first_frames is None:
            return states
        return _turned(states, _phase(self.batch.first_frames, states))

    def _readout(self) -> Tensor:
        return looked_up(self.tables.channels.effects, self.batch.sites.mT)

    def _step_matrices(self, fields: Tensor | None) -> Tensor:
        self.before_fields = looked_up(self.tables.contexts, self.batch.contexts)
        if (measured := self.batch.measured) is not None:
            self.before_fields = self._with_branches(self.before_fields, measured)
        # What multiplies x + iy after the gates and drives: the frame of virtual Z, and the fields.
        self.factor = None if self.batch.frames is None else _phase(self.batch.frames, self.before_fields)
        matrices, timed = self.before_fields, self.batch.times
        if timed is not None and self.tables.waits is not None:
            self.waits = looked_up(self.tables.waits.table, timed.waits)
            matrices = relaxed(matrices, self.waits)
            self._multiply(torch.complex(self.waits[0], self.waits[1]))
        self.outer: _OuterEdges | None = None
        if fields is not None and len(self.batch.outward):
            self.outer = _OuterEdges(self.batch, self.tables.zz, fields)
            self._multiply(reduce(torch.mul, self.outer.factors))
        return matrices if self.factor is None else _turned(matrices, self.factor)

    def _with_branches(self, matrices: Tensor, measured: Measured) -> Tensor:
        branches = looked_up(self.tables.channels.instruments, measured.instruments)
        branch = (measured.weights.to(branches)[:, None, None] * branches).sum(0)
        self.after_branches = matrices.flatten(2)[..., measured.places]
        return matrices.flatten(2).index_copy(2, measured.places, times(self.after_branches, branch)).view_as(matrices)

    def _multiply(self, factor: Tensor) -> None:
        self.factor = factor if self.factor is None else self.factor * factor

    def _couple(self, state: Tensor, group: Coupled) -> Tensor:
        self.inputs.append(taken_out(state, group.rows, group.places))
        after = from_left(self.tables.channels.double.index_select(0, group.gates), self.inputs[-1])
        return put_back(state, group.rows, group.places, after)

    @torch.inference_mode()
    def pull_back(self, weights: Tensor) -> list[Tensor]:
        """For each part of `Channels`, the gradients (width, r, U) of `weights` (B, r, 2^k) · p at each of its uses.

        No model changes a trace, so the numbers that it sets, `TRACE_WIDTHS`, are left out of the width.

        The sweep must have been kept. The fields count as constants. Afterwards `by_error` (6, r, k, steps) has the
        gradients by errors on each qubit after each layer: the angles about X, Y and Z, and those Pauli errors.
        """
        keeps_traces = self.batch.measured is None  # one branch of an instrument does not
        batch, inputs, n_rows = self.batch, list(self.inputs), weights.shape[1]
        by_effects = weights.new_empty(2, 4, n_rows, batch.size, len(weights))
        by_states = weights.new_empty(4, 1, n_rows, batch.size, len(weights))
        by_step = weights.new_empty(4, 4, n_rows, *batch.contexts.shape)
        if keeps_traces:
            by_step[_I] = 0  # `product_adjoint` then leaves this row alone
        by_double = weights.new_empty(len(batch.entries[DOUBLE]), n_rows, WIDTHS[DOUBLE] - TRACE_WIDTHS[DOUBLE])
        by_level, n_doubles_left = list(by_step.split(batch.active, -1)), len(by_double)
        by_angle = [weights.new_zeros(n_rows, len(batch.bonds), 0)]

        at_ends = product_adjoint(weights.permute(1, 2, 0).contiguous(), self._readout(), inputs, by_effects)
        adjoint = at_ends[..., :0]
        for count, matrices, coupled, bonds in reversed(list(self._levels())):
            adjoint, state = _joined_by(at_ends, adjoint, count), inputs.pop()
            if bonds:
                by_angle.append(torch.stack([bond.slope(adjoint, state) for bond in bonds], 1))
            for bond in bonds:
                adjoint = bond.applied(adjoint, -1)
            adjoint = product_adjoint(adjoint, matrices, inputs, by_level.pop(), keeps_traces=keeps_traces)
            for group in reversed(coupled):
                after = taken_out(adjoint, group.rows, group.places)
                n_doubles_left -= len(after)
                by_gates(after, inputs.pop(), by_double.narrow(0, n_doubles_left, len(after)))
                before = from_left(self.tables.channels.double.index_select(0, group.gates).mT, after)
                adjoint = put_back(adjoint, group.rows, group.places, before)
        product_adjoint(_joined_by(at_ends, adjoint, len(weights)), self._preparation(), inputs, by_states)
        if batch.first_frames is not None:
            by_states = _turned(by_states, _phase(-batch.first_frames, by_states))

        by_single, by_outward, by_drives, by_instruments = self._through_steps(by_step)
        by_inward = torch.cat(by_angle[::-1], -1)
        if batch.times is not None and batch.bonds:
            by_inward *= batch.times.inward.to(weights)
        return [
            by_single,
            by_double.permute(2, 1, 0),
            by_effects.reshape(8, n_rows, -1),
            by_states[_X:].reshape(3, n_rows, -1),
            torch.cat([by_inward.flatten(1), by_outward.flatten(1)], 1)[None],
            by_drives,
            by_instruments,
            self.by_error[5:].flatten(2)[..., batch.dephased],
        ]

    def _through_steps(self, by_matrix: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """From the gradients (4, 4, r, k, steps) by the steps' matrices to those by gates, outer edges, drives and
        instruments.

        A drive is taken to commute with those beside it, which moves an optimum by a few % of a standard error.
        """
        batch, n_rows, before_fields = self.batch, by_matrix.shape[2], self.before_fields.unsqueeze(2)
        if self.factor is not None:
            _turn_back(by_matrix, self.factor)
        if batch.times is not None:
            by_relaxation = pull_back_relaxation(by_matrix, before_fields, self.waits)
        # λρᵀ just after the drives. Rotations and Pauli errors leave its row and column I alone.
        pairing = times(by_matrix[1:], before_fields[1:].transpose(0, 1))
        generators = _error_generators(pairing.dtype, pairing.device)
        self.by_error = (generators @ pairing.reshape(9, -1)).view(6, *pairing.shape[2:])
        torque, shrinking = self.by_error[:3], self.by_error[5] / -2

        by_outward = torque.new_zeros(n_rows, *batch.outward.shape)
        if self.outer is not None:
            slopes = self.outer.logarithmic_slopes
            by_outward = torch.addcmul(slopes.real * shrinking[:, None], slopes.imag, torque[2, :, None])
        undo_drives = looked_up(self.tables.rotations.mT[:, 1:, 1:], batch.contexts).unsqueeze(2)
        by_single = times(undo_drives, by_matrix[1:]).reshape(12, n_rows, -1)
        if self.tables.waits is not None and self.tables.drive_means is not None:
            by_step = torch.cat([self.waits[4] * torch.stack([shrinking, torque[2]]), by_relaxation])
            by_wait = by_step.new_zeros(*by_step.shape[:3], len(batch.sites))
            by_wait.scatter_add_(3, batch.cluster_of_step.expand_as(by_step), by_step)
            by_entries = looked_up(self.tables.waits.by_entries, batch.sites.mT).unsqueeze(2)
            by_idle = summed_products(by_entries[:, TRACE_WIDTHS[SINGLE] :], by_wait.unsqueeze(1))
            by_single = torch.cat([by_single, by_idle.flatten(2)], 2)
            drive_means = looked_up(self.tables.drive_means, batch.contexts).unsqueeze(2)
            torque = summed_products(drive_means, torque.unsqueeze(1))
        by_instruments = by_matrix.new_zeros(WIDTHS[INSTRUMENTS], n_rows, 0)
        if (measured := batch.measured) is not None:
            after = self.after_branches.transpose(0, 1).unsqueeze(2)
            by_branch = times(after, by_matrix.flatten(3)[..., measured.places])
            by_instruments = (measured.weights.to(by_branch)[:, None, None, None] * by_branch).flatten(0, 2)
        return by_single, by_outward, torque.flatten(2).repeat(1, 1, batch.degree), by_instruments


class _OuterEdges:
    """`factors` (boundary, k, steps) has what each edge that leaves a cluster does to x + iy."""

    def __init__(self, batch: Batch, zz: Tensor, fields: Tensor) -> None:
        self.times = times = batch.times
        self.z = _taken(fields, batch.outer_fields)
        if times is None:
            self.cosine, self.sine = _taken(zz.cos(), batch.outward), _taken(zz.sin(), batch.outward)
        else:
            angles = _taken(zz, batch.outward) * times.outward.to(zz)
            self.cosine, self.sine = angles.cos(), angles.sin()
        self.factors = torch.complex(self.cosine, self.z * self.sine)
        if times is not None:
            long = _taken(angles, times.long), _taken(self.z, times.long), fields[times.final_fields]
            factors, self.long_slopes = decaying_neighbour(*long)
            self.factors = _with_entries(self.factors, times.long, factors)

    @cached_property
    def logarithmic_slopes(self) -> Tensor:
        """Of the factors, by each edge's angle."""
        slopes = torch.complex(-self.sine, self.z * self.cosine)
        if self.times is not None:
            slopes = _with_entries(slopes, self.times.long, self.long_slopes) * self.times.outward.to(self.z)
        return slopes / self.factors


def _taken(values: Tensor, places: Tensor) -> Tensor:
    """`values.take(places)`, in a third of its time."""
    return values.flatten().gather(0, places.flatten()).view(places.shape)


def _with_entries(values: Tensor, places: Tensor, entries: Tensor) -> Tensor:
    return values.flatten().index_copy(0, places, entries.to(values.dtype)).view_as(values)


def _joined_by(at_ends: Tensor, adjoint: Tensor, count: int) -> Tensor:
    """The adjoint states of `count` clusters: those that are on their way, and then those that end here."""
    n_running = adjoint.shape[-1]
    return adjoint if n_running == count else torch.cat([adjoint, at_ends[..., n_running:count]], -1)


def _phase(angles: Tensor, like: Tensor) -> Tensor:
    """exp(iθ), in the precision of `like`."""
    return torch.complex(angles.cos().to(like.dtype), angles.sin().to(like.dtype))


def _turned(matrices: Tensor, factor: Tensor) -> Tensor:
    """With the rows x + iy of matrices (4, columns, ...) multiplied by `factor` (...)."""
    factor = factor.resolve_conj()
    cosine, sine = factor.real.contiguous(), factor.imag.contiguous()
    identity, x, y, z = matrices
    return torch.stack([identity, torch.addcmul(cosine * x, sine, y, value=-1), torch.addcmul(cosine * y, sine, x), z])


def _turn_back(gradients: Tensor, factor: Tensor) -> None:
    """The adjoint of `_turned`, in place."""
    cosine, sine = factor.real.contiguous(), factor.imag.contiguous()
    x, y = gradients[_X], gradients[_Y]
    from_x = sine * x
    x.mul_(cosine).addcmul_(sine, y)
    y.mul_(cosine).sub_(from_x)


@cache
def _error_generators(dtype: torch.dtype, device: torch.device) -> Tensor:
    """(6, 9): what becomes of x, y and z per radian about X, Y and Z, and then per unit of those Pauli errors."""
    rotations = unitary_generators(2, torch.zeros(0, dtype=dtype, device=device))[:, 1:, 1:] / 2**0.5
    # A Pauli error reverses the two components that the rotation would turn.
    return torch.cat([rotations, 2 * rotations @ rotations]).flatten(1)


def fields_of(batches: list[Batch], tables: Tables, schedule: Schedule, *, always: bool = False) -> Tensor:
    """⟨Z⟩ by moment and qubit, flattened, from a pass without the edges between clusters.

    If no edge leaves a cluster they are not needed, and so are zero unless `always` is set.
    """
    fields = tables.zz.new_zeros(len(schedule.layer) * (len(schedule.chip.qubits) + 1))
    if not batches or not (always or any(len(batch.outward) for batch in batches)):
        return fields
    values = torch.cat([Sweep(batch, tables, None).own_fields.flatten() for batch in batches])
    return fields.index_copy(0, torch.cat([batch.own_fields.flatten() for batch in batches]), values)
