"""The loss of a local model on its Stiefel manifolds, as an `Objective` for the optimizer.

As for a dense gate set, the Hessian is taken as the Gauss-Newton matrix plus the curvature of the Kraus map. That
matrix and the fields between clusters are those of an earlier point, the anchor. A weak prior holds
what the data leave open at the target, and a penalty holds the gauge.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.contraction import real_form
from torchgst.fitting.tree.expansion import from_real
from torchgst.geometry.batched import eye
from torchgst.models.chip.clusters.loss import ClusterLoss
from torchgst.models.chip.fitting.resting import tilts_of
from torchgst.models.chip.fitting.sharing import Sharing
from torchgst.models.chip.fitting.system import PIN, Coordinates, Gauge, Pattern, System
from torchgst.models.chip.parts import (
    BRANCH_RANK,
    DEPHASING,
    DOUBLE,
    DRIVES,
    EFFECTS,
    INSTRUMENTS,
    SINGLE,
    WIDTHS,
    ZZ,
    Channels,
    Points,
)
from torchgst.models.register.kraus.parametrisation import Part
from torchgst.models.register.kraus.tangent import TangentSpace
from torchgst.quantum.channels import choi_to_ptm, operator_basis

# 1/width² for each part of `Channels`. With a width of 0.5, no figure that the data determine moves by a hundredth
# of its error.
LOOSE = (4.0,) * len(WIDTHS)
# Far from the optimum, all but the readouts get a width of 0.05. Else the gates of a qubit whose readout is dead
# would bend to mimic that, and never come back.
FIRM = tuple(4.0 if part == EFFECTS else 400.0 for part in range(len(WIDTHS)))
# Shares for `_relieved`, from a scan on five simulated chips: from 0.5 to 0.75, and from 0.2 to 0.4, fits take about as
# many steps. Positive curvature partly stays at the optimum, so below a half a step would overshoot.
_KEPT_POSITIVE, _KEPT_NEGATIVE = 0.65, 0.3


class ChipPrior(NamedTuple):
    """A Gaussian prior on every entry and angle. The gauge is held at its centre too."""

    centre: Channels
    strengths: Sequence[float] = LOOSE
    sharing: Sharing | None = None
    """The entries that are equal for certain."""


def _space(part: int, point: Tensor, gradient: Tensor) -> tuple[TangentSpace, Tensor]:
    """Each entry is a model of its own to `TangentSpace`. Also the matrix from its real form to the Pauli basis."""
    n_rows, dim = point.shape[1], 4 if part == DOUBLE else 2
    basis = operator_basis(dim, gradient)
    to_pauli = (basis.real + basis.imag).flatten(1)
    real: tuple[int, ...]
    if part in (SINGLE, DOUBLE):
        form, rows, real = real_form.GATES, (1, n_rows // dim, dim**2), (1, dim**2, dim**2)
        to_pauli = torch.kron(to_pauli, to_pauli)
    elif part == INSTRUMENTS:
        form, rows, real = real_form.GATES, (2, BRANCH_RANK, 4), (2, 4, 4)
        to_pauli = torch.block_diag(*[torch.kron(to_pauli, to_pauli)] * 2)
    elif part == EFFECTS:
        form, rows, real = real_form.EFFECTS, (2, 2, 2), (2, 4)
        to_pauli = torch.block_diag(to_pauli, to_pauli)
    else:
        form, rows, real = real_form.STATE, (1, 2, 2), (1, 4)
    in_real_form = (gradient.flatten(1) @ to_pauli).view(-1, *real)
    return TangentSpace(Part(0, form, rows, real, (1, *point.shape[1:])), point[:, None], in_real_form), to_pauli


def _gate_derivatives(isometries: Tensor) -> Tensor:
    """(n, real numbers of an isometry, D²): how the transfer matrices of gates (n, rank·d, d) change with each."""
    dim = isometries.shape[-1]
    operators = torch.view_as_real(isometries.resolve_conj()).reshape(-1, 2 * dim**2)
    return (operators @ _transfer_form(dim, isometries.device)).view(len(isometries), -1, dim**4)


@cache
def _transfer_form(dim: int, device: torch.device) -> Tensor:
    """(2d², 2d²·D²). A transfer matrix is a quadratic form in each Kraus operator; this is its second derivative."""
    units = torch.eye(2 * dim**2, dtype=torch.float64, device=device)
    rows = torch.view_as_complex(units.view(2 * dim**2, dim**2, 2))
    half = rows[:, None, :, None] * rows.conj()[None, :, None, :]
    return choi_to_ptm(half + half.mH).flatten(1)


def _relieved(curvatures: Tensor) -> Tensor:
    """The curvature of a two-qubit gate's Kraus map, scaled down for a step. It moves no optimum.

    It is proportional to the gradient, which the step itself takes away. At its full size it holds back the turning
    of the few noise operators towards the noise that there is, and a fit takes a third more steps.
    """
    return torch.where(curvatures > 0, _KEPT_POSITIVE * curvatures, -_KEPT_NEGATIVE * curvatures)


class Tangents:
    """The coordinates of all points, where the loss has `gradient`."""

    def __init__(self, points: Points, gradient: Channels, is_free: Sequence[Tensor], sharing: Sharing | None) -> None:
        gradient = gradient if sharing is None else sharing.averaged(gradient)
        self.sharing = sharing
        self.points = points
        self.is_free = is_free
        self.by_dephasing = gradient.dephasing
        self.spaces: dict[int, TangentSpace] = {}
        jacobians = []
        for part, (point, own, width) in enumerate(zip(points, gradient, WIDTHS, strict=True)):
            if part in (ZZ, DRIVES) or not len(point):
                jacobians.append(eye(width, own).expand(len(point), -1, -1))
                continue
            if part == DEPHASING:
                jacobians.append(2 * point[:, None, None])
                continue
            self.spaces[part], to_pauli = _space(part, point, own)
            if part in (SINGLE, DOUBLE):
                jacobians.append(self.spaces[part].real_basis[:, 0] @ _gate_derivatives(point))
            else:
                jacobians.append(self.spaces[part].jacobian[:, 0] @ to_pauli.mT)
        self.coordinates = Coordinates(tuple(jacobians)).of_free(is_free).shared(sharing)

    def blocks(self, strengths: Sequence[float], *, for_step: bool) -> list[Tensor]:
        """The prior's Hessian, and the curvature of the Kraus map.

        A step moves away from negative curvature, and for a count of parameters that holds nothing in place.
        """
        spectrum = torch.abs if for_step else torch.relu
        blocks = [2 * own * each @ each.mT for own, each in zip(strengths, self.coordinates.jacobians, strict=True)]
        for part, space in self.spaces.items():
            is_relieved = for_step and part == DOUBLE
            curvature = (space.rough_curvature(_relieved) if is_relieved else space.curvature(spectrum))[:, 0]
            blocks[part] += curvature if self.sharing is None else curvature[self.sharing.indices[part]]
        blocks[DEPHASING] += spectrum(2 * self.by_dephasing)[:, None, None]
        # Any regular block keeps a fixed entry, which has no gradient, where it is.
        pairs = zip(self.is_free, blocks, strict=True)
        return [torch.where(free[:, None, None], block, eye(block.shape[1], block)) for free, block in pairs]

    def lifted(self, columns: Tensor) -> list[Tensor]:
        """From coordinates (p, K) to one tangent (K, ...) for each point."""
        tangents = []
        for part, (point, own) in enumerate(zip(self.points, self.coordinates.split(columns), strict=True)):
            if part in self.spaces:
                tangents.append(from_real(own.mT @ self.spaces[part].real_basis[:, 0], point).transpose(0, 1))
            elif len(point):
                tangents.append(own.permute(2, 0, 1).reshape(-1, *point.shape))
        return tangents


class LocalObjective:
    """The optimizer gets those parts of the anchor's points that are not empty."""

    def __init__(self, loss: ClusterLoss, is_free: Sequence[Tensor], prior: ChipPrior) -> None:
        self.loss = loss
        self.is_free = is_free
        self.prior = prior
        self.gauge = Gauge(loss.schedule, prior.centre, is_free, prior.sharing)
        self.pattern: Pattern | None = None

    def anchor_at(self, points: Points, most_rows: int, n_probes: int = 0, resting: Sequence[int] = ()) -> None:
        channels = points.channels()
        self.anchor = points
        self.loss.hold_fields(channels)
        self.at_anchor = self.loss.curvature(channels, most_rows, n_probes)
        self.held_still = tilts_of(resting, self.loss.schedule.chip, channels) if resting else None

    def whole(self, parameters: Sequence[Tensor]) -> Points:
        given = iter(parameters)
        points = Points(*(next(given).detach() if len(part) else part for part in self.anchor))
        return points if self.prior.sharing is None else self.prior.sharing.copied(points)

    def pull(self, channels: Channels) -> tuple[Tensor, Tensor]:
        """The penalty of the prior and the gauge, and its flat gradient."""
        offset = channels.flat() - self.prior.centre.flat()
        offsets = channels.like(offset)
        held = Channels(*(own * part for own, part in zip(self.prior.strengths, offsets, strict=True)))
        half = held.flat() + self.gauge.pull(offsets)
        return offset @ half, 2 * half

    def values(self, candidates: Sequence[Tensor]) -> Tensor:
        trials = (self.whole(trial).channels() for trial in zip(*candidates, strict=True))
        return torch.stack([self.loss.value(channels) + self.pull(channels)[0] for channels in trials])[:, None]

    def expand(self, points: Sequence[Tensor]) -> LocalExpansion:
        return LocalExpansion(self, self.whole(points))


class LocalExpansion:
    """Its vectors are coordinates. The preconditioner is the exact inverse, by a sparse factorisation."""

    def __init__(self, objective: LocalObjective, points: Points) -> None:
        channels, loss = points.channels(), objective.loss
        value, of_data = loss.value_and_gradient(channels)
        penalty, pull = objective.pull(channels)
        gradient = of_data.flat() + pull
        self.space = Tangents(points, channels.like(gradient), objective.is_free, objective.prior.sharing)
        coordinates = self.space.coordinates
        if objective.pattern is None:
            supports = list(loss.regions.values())
            objective.pattern = Pattern(loss.schedule.chip, supports, channels, coordinates.widths, objective.gauge)
        blocks = self.space.blocks(objective.prior.strengths, for_step=True)
        for block, jacobian, tilts in zip(blocks, coordinates.jacobians, objective.held_still or (), strict=False):
            block += PIN * (jacobian @ tilts.mT) @ (tilts @ jacobian.mT)
        self.system = System(objective.pattern, coordinates, objective.at_anchor.matrices, blocks, objective.gauge)
        self.value = (value + penalty)[None]
        self.gradient = coordinates.pulled(gradient[:, None]).mT
        self.dimension = self.gradient.shape[1]
        self.agree = loss.group.agree

    def hessian_product(self, vector: Tensor) -> Tensor:
        return self.system.times(vector.mT).mT

    def preconditioner(self, damping: Tensor) -> Callable[[Tensor], Tensor]:
        factorisation = self.system.factorised(damping)
        return lambda vector: factorisation.solve(vector.mT).mT

    def tangents(self, vectors: Tensor) -> list[Tensor]:
        return self.space.lifted(vectors[0].mT)
