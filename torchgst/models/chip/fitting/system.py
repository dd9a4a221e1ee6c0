"""A quadratic form in a local model's entries, taken to coordinates in which it can be solved:

    H = Σ_regions J F Jᵀ + blocks + Σ_qubits w ggᵀ

J is block diagonal, with one block for each gate, state, readout and angle. The last term holds each qubit's gauge.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.contraction.plan import on_device
from torchgst.fitting.curvature.elimination import Elimination, SparseCurvature
from torchgst.geometry.batched import eye
from torchgst.models.chip.clusters.loss import positions
from torchgst.models.chip.clusters.rows import Support
from torchgst.models.chip.clusters.schedule import Schedule
from torchgst.models.chip.fitting.sharing import Sharing
from torchgst.models.chip.layout import Chip
from torchgst.models.chip.parts import DOUBLE, DRIVES, EFFECTS, SINGLE, TRACE_WIDTHS, Channels
from torchgst.quantum.channels import unitary_generators

# A width of 1e-4 rad, far below any standard error.
PIN = 1e8
# Far above rounding, and far below what a turn does to a gate that does not commute with it.
_NO_CHANGE = 1e-3


def turns_about_z(gates: Tensor) -> Tensor:
    """[L_Z, G] (k, n, D, D): how gates (n, D, D) on k qubits change as each of these is turned about Z."""
    about_z, identity = unitary_generators(2, gates)[2] / 2**0.5, eye(4, gates)
    generators = about_z[None]
    if gates.shape[-1] > len(about_z):
        generators = torch.stack([torch.kron(about_z, identity), torch.kron(identity, about_z)])
    return generators[:, None] @ gates - gates @ generators[:, None]


def turnable_qubits(chip: Chip, target: Channels, is_free: Sequence[Tensor]) -> np.ndarray:
    """(n,): those that can be turned about Z without changing a fixed gate."""
    is_turnable = np.ones(len(chip.qubits), bool)
    by_size = chip.gates[: chip.n_single], chip.gates[chip.n_single :]
    for sites, gates, free in zip(by_size, target, is_free, strict=False):
        is_changed = (turns_about_z(gates).abs().amax((2, 3)) > _NO_CHANGE) & ~free
        for place, gate in is_changed.nonzero().tolist():
            is_turnable[sites[gate].qubits[place]] = False
    return is_turnable


def drives_like_own_rotations(schedule: Schedule, is_free_gate: np.ndarray) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """If a qubit's neighbours are never idle, adding one angle to all their drives and taking it off the qubit's own
    gates changes nothing. For each such qubit: its drives (k,), and the projector (k, k) on these changes."""
    chip, found = schedule.chip, {}
    layers = np.unique(schedule.layer[schedule.layer < schedule.n_layers])
    by_qubit = (np.ascontiguousarray(table[layers].T) for table in (schedule.gate_at, schedule.context_at))
    for qubit, (own_gates, contexts) in enumerate(zip(*by_qubit, strict=True)):
        situations = np.unique(contexts.astype(np.int64) * (len(chip.gates) + 1) + own_gates)
        contexts, own_gates = np.divmod(situations, len(chip.gates) + 1)
        acting = schedule.context_drives[contexts]
        drives, gates = np.setdiff1d(acting, [len(chip.drives)]), np.unique(own_gates)
        has_drive = (acting[:, :, None] == drives).any(1).astype(float)
        has_gate = (own_gates[:, None] == gates[np.append(is_free_gate, False)[gates]]).astype(float)
        if not has_drive.size or not has_gate.size:
            continue
        beyond_gates = has_drive - has_gate @ np.linalg.pinv(has_gate) @ has_drive
        # Combinations that act in no layer at all stay open.
        projector = _row_space(has_drive) - _row_space(beyond_gates)
        if projector.trace() > 0.5:
            found[qubit] = drives, projector
    return found


def _row_space(matrix: np.ndarray) -> np.ndarray:
    _, values, axes = np.linalg.svd(matrix, full_matrices=False)
    return axes[values > 1e-9].T @ axes[values > 1e-9]


class Gauge:
    """A unitary on each qubit changes no probability, apart from the axis of its ZZ.

    Its Z axis is taken to be that of its readout. Unless a fixed gate forbids it, it is then turned about Z until its
    one-qubit gates are nearest to their targets, where their distance has no component along g = [L_Z, target].
    Drives that no circuit tells from the gates' own rotations are held at zero too.
    """

    def __init__(
        self, schedule: Schedule, target: Channels, is_free: Sequence[Tensor], sharing: Sharing | None
    ) -> None:
        chip, self.sharing = schedule.chip, sharing
        self.qubit = np.array([site.qubits[0] for site in chip.gates[: chip.n_single]])
        self.index = on_device(self.qubit, target.states.device)
        self.n_qubits = len(chip.qubits)
        turnable = turnable_qubits(chip, target, is_free)
        if sharing is not None:
            # Qubits that share their gates can only be turned together, so one of them holds the gauge for all.
            turnable = turnable.all() & (np.arange(self.n_qubits) == np.bincount(self.qubit).argmax())
        is_turnable = torch.from_numpy(turnable[self.qubit]).to(self.index.device)
        self.directions = torch.where(is_turnable[:, None], turns_about_z(target.single)[0].flatten(1), 0)  # (n₁, 16)
        # The X and Y parts of the effects.
        self.is_tilt = target.map(torch.zeros_like)
        self.is_tilt.effects[..., 1:3] = 1
        is_free_gate = torch.cat([is_free[SINGLE], is_free[DOUBLE]]).cpu().numpy()
        # For some qubits: their drives (k,), and the projector (k, k) on the combinations that are held at zero.
        self.shared_drives = {
            qubit: (on_device(drives, self.index.device), torch.from_numpy(projector).to(target.drives))
            for qubit, (drives, projector) in drives_like_own_rotations(schedule, is_free_gate).items()
        }

    def pull(self, change: Channels) -> Tensor:
        """Half the Hessian of the penalty, times `change`, as flat numbers."""
        overlaps = (self.directions * change.single.flatten(1)).sum(1)
        angles = overlaps.new_zeros(self.n_qubits).index_add_(0, self.index, overlaps)
        on_gates = (angles[self.index, None] * self.directions).view_as(change.single)
        on_drives = torch.zeros_like(change.drives)
        for drives, projector in self.shared_drives.values():
            on_drives[drives] = projector @ change.drives[drives]
        on_effects = self.is_tilt.effects * change.effects
        return PIN * self.is_tilt._replace(single=on_gates, effects=on_effects, drives=on_drives).flat()


class Pattern:
    """Which coordinates are coupled, if each entry of a part has `widths` of them."""

    def __init__(
        self, chip: Chip, supports: Sequence[Support], like: Channels, widths: tuple[int, ...], gauge: Gauge
    ) -> None:
        device = like.zz.device
        self.widths = widths
        self.supports = [[on_device(entries, device) for entries in support] for support in supports]
        qubits, doubles = np.arange(len(chip.qubits)), np.arange(len(like.double))
        lower_ends = np.array([a for a, _ in chip.edges], int)
        driven = np.array([drive.qubit for drive in chip.drives], int)
        of_measurements = chip.measured_qubits, driven[chip.spectators]
        self.group_of_entry = gauge.qubit, len(qubits) + doubles, qubits, qubits, lower_ends, driven, *of_measurements
        self.group_of = np.concatenate(
            [groups.repeat(width) for groups, width in zip(self.group_of_entry, widths, strict=True)]
        )

        # Each group also has an element of its own, for its blocks and its gauge.
        by_group = np.argsort(self.group_of, kind="stable")
        self.own = np.split(by_group, np.bincount(self.group_of).cumsum()[:-1])
        everything = np.arange(len(self.group_of))
        originals = everything if gauge.sharing is None else gauge.sharing.of_coordinates(widths).cpu().numpy()
        variables = [
            originals[each] for each in (*(positions(support, like, widths) for support in supports), *self.own)
        ]
        self.variables = [on_device(each, device) for each in variables]
        self.is_copy = on_device(originals != everything, device)
        self.elimination = Elimination(variables, self.group_of, device)
        self.members = [
            [
                (part, entry)
                for part, groups in enumerate(self.group_of_entry)
                for entry in np.flatnonzero(groups == group).tolist()
            ]
            for group in range(len(self.own))
        ]
        self.own_variables = [on_device(each, device) for each in self.own]


class Coordinates(NamedTuple):
    """For each part, how each entry's numbers change with its coordinates: (entries, coordinates, numbers)."""

    jacobians: tuple[Tensor, ...]
    originals: Tensor | None = None
    """(coordinates,), if some are copies. Only the originals then count."""

    @property
    def widths(self) -> tuple[int, ...]:
        return tuple(jacobian.shape[1] for jacobian in self.jacobians)

    def split(self, columns: Tensor) -> list[Tensor]:
        """(coordinates, k) as (entries, width, k) for each part."""
        columns = columns if self.originals is None else columns[self.originals]
        parts = columns.split([jacobian.shape[:2].numel() for jacobian in self.jacobians])
        return [part.unflatten(0, jacobian.shape[:2]) for part, jacobian in zip(parts, self.jacobians, strict=True)]

    def pulled(self, gradients: Tensor) -> Tensor:
        """From (numbers, k) to (coordinates, k)."""
        pulled = _from_left(self.jacobians, gradients)
        return pulled if self.originals is None else torch.zeros_like(pulled).index_add_(0, self.originals, pulled)

    def pushed(self, rows: Tensor) -> Tensor:
        """The adjoint of `pulled`, for rows: from (k, coordinates) to (k, numbers)."""
        widths = [len(jacobian) * jacobian.shape[2] for jacobian in self.jacobians]
        changes = rows.new_empty(len(rows), sum(widths))
        for own, jacobian, place in zip(self.split(rows.mT), self.jacobians, changes.split(widths, 1), strict=True):
            place.unflatten(1, (len(jacobian), jacobian.shape[2])).copy_((own.mT @ jacobian).transpose(0, 1))
        return changes

    def of_free(self, is_free: Sequence[Tensor]) -> Coordinates:
        """Those of fixed entries move nothing."""
        parts = zip(is_free, self.jacobians, strict=True)
        return Coordinates(tuple(torch.where(free[:, None, None], jacobian, 0) for free, jacobian in parts))

    def shared(self, sharing: Sharing | None) -> Coordinates:
        if sharing is None:
            return self
        jacobians = tuple(jacobian[index] for jacobian, index in zip(self.jacobians, sharing.indices, strict=True))
        return Coordinates(jacobians, sharing.of_coordinates(self.widths))

    def in_regions(self, matrices: Sequence[Tensor], supports: Sequence[list[Tensor]]) -> list[Tensor]:
        """J F Jᵀ for each. The products have the precision of F."""
        of_varying = (jacobian[..., first:] for jacobian, first in zip(self.jacobians, TRACE_WIDTHS, strict=True))
        jacobians, found = [jacobian.to(matrices[0].dtype) for jacobian in of_varying], []
        for matrix, support in zip(matrices, supports, strict=True):
            parts = zip(jacobians, support, strict=True)
            own = [jacobian.index_select(0, entries) for jacobian, entries in parts if len(entries)]
            found.append(_from_left(own, _from_left(own, matrix).mT).double())
        return found


def _from_left(jacobians: Sequence[Tensor], columns: Tensor) -> Tensor:
    """The block-diagonal matrix of all blocks (n, a, b), times `columns` (Σ n·b, k)."""
    heights = [len(blocks) * blocks.shape[1] for blocks in jacobians]
    widths = [len(blocks) * blocks.shape[2] for blocks in jacobians]
    products = columns.new_empty(sum(heights), columns.shape[1])
    for blocks, part, place in zip(jacobians, columns.split(widths), products.split(heights), strict=True):
        count, height, width = blocks.shape
        torch.bmm(blocks, part.unflatten(0, (count, width)), out=place.unflatten(0, (count, height)))
    return products


class System:
    """`blocks` has a matrix (entries, width, width) for each part, and `matrices` one F for each region."""

    def __init__(
        self,
        pattern: Pattern,
        coordinates: Coordinates,
        matrices: Sequence[Tensor],
        blocks: Sequence[Tensor],
        gauge: Gauge,
    ) -> None:
        self.pattern = pattern
        self.from_data = coordinates.in_regions(matrices, pattern.supports)
        self.coordinates = coordinates
        self.gauge = gauge
        self.own = self._own_elements(blocks)

    def _own_elements(self, blocks: Sequence[Tensor]) -> list[Tensor]:
        """For each group of the pattern: its blocks, and the penalty that holds its gauge."""
        pattern, coordinates, gauge = self.pattern, self.coordinates, self.gauge
        blocks, tilts = list(blocks), coordinates.jacobians[EFFECTS] * gauge.is_tilt.effects.flatten(1)[:, None]
        blocks[EFFECTS] = blocks[EFFECTS] + 2 * PIN * tilts @ tilts.mT
        turns = torch.zeros_like(gauge.is_tilt.flat())
        turns[: gauge.directions.numel()] = gauge.directions.flatten()
        turns = _from_left(coordinates.jacobians, turns[:, None])[:, 0]
        elements = []
        for members, variables in zip(pattern.members[: gauge.n_qubits], pattern.own_variables, strict=False):
            element = torch.block_diag(*(blocks[part][entry] for part, entry in members))
            elements.append(element.addr_(turns[variables], turns[variables], alpha=2 * PIN))
        for qubit, (drives, projector) in gauge.shared_drives.items():
            first = sum(pattern.widths[part] for part, _ in pattern.members[qubit] if part < DRIVES)
            own = [entry for part, entry in pattern.members[qubit] if part == DRIVES]
            is_same = (torch.tensor(own, device=drives.device)[:, None] == drives).to(projector)
            penalty = torch.kron((is_same @ projector @ is_same.mT).contiguous(), eye(3, projector))
            elements[qubit][first : first + len(penalty), first : first + len(penalty)] += 2 * PIN * penalty
        # The other groups are the gates on two qubits, which have no part in the gauge.
        return [*elements, *blocks[DOUBLE]]

    def times(self, columns: Tensor, *, only_data: bool = False) -> Tensor:
        """H, or its first term, times `columns` (coordinates, k)."""
        matrices = self.from_data if only_data else self.from_data + self.own
        places = self.pattern.variables[: len(matrices)]
        index = torch.cat(places)
        parts = zip(matrices, columns[index].split(list(map(len, places))), strict=True)
        return torch.zeros_like(columns).index_add_(0, index, torch.cat([matrix @ part for matrix, part in parts]))

    def factorised(self, diagonal: Tensor | float) -> SparseCurvature:
        """Of H plus a `diagonal`: one number, or one for each coordinate."""
        # A copy is coupled to nothing, and only needs some pivot.
        diagonal = self.pattern.is_copy.to(self.own[0]) + diagonal
        return self.pattern.elimination.factorised(self.from_data + self.own, diagonal)
