"""The `Linearisation` of a chip.

Each gate G = N U, with the unitary part U, changes by Δ U. The coordinates of Δ are its rotation angles, the strength
of depolarising noise, and the shape of the noise, at full rank and without regard to positivity. The prior lets that
shape be about as large as the noise is. An effect's coordinates are those of outcome 0, and a state's its X, Y and Z.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.analysis.linear import Linearisation, absorbed_by_fit
from torchgst.analysis.posterior import PROBABILITY
from torchgst.caching import cached_property
from torchgst.fitting.curvature.base import GaussianPrior, ParameterCount, trace_probes
from torchgst.fitting.curvature.elimination import SparseCurvature
from torchgst.geometry.batched import eye
from torchgst.models.chip.clusters.loss import ClusterLoss, Derivatives
from torchgst.models.chip.fitting.objective import ChipPrior, LocalObjective, Tangents
from torchgst.models.chip.fitting.system import Coordinates, Pattern, System
from torchgst.models.chip.parts import Channels, Points
from torchgst.quantum import channels

# All outcomes of five qubits. Of six, as many random mixtures make the error bars about 2% too wide.
ROWS = 32
# They give the sandwich errors to 7%, and the count of parameters to a twentieth of the deviance's spread.
SIGN_PROBES, TRACE_PROBES = 96, 16
# They give an error to an eighth, which tells an open figure from a determined one.
_ROUGH_SAMPLES = 32
# What the data leave open keeps about this width: far more than any figure that counts as determined.
LOOSE_WIDTH = 0.5
# The best gates of today have about this much noise.
_LEAST_NOISE = 1e-4
# Where no entangling gate tells a state's impurity from the readout's, it is this uncertain, and the readout's.
IMPURITY = 0.01
# What each coordinate of a shape could hide if the data said nothing about it. Two qubits share that among far more.
_LARGE_NOISE = (0.15, 0.05)


class _Part(NamedTuple):
    """The w coordinates of each of n entries."""

    jacobian: Tensor  # (n, w, numbers)
    widths: Tensor  # (n, w) of the prior
    centre: Tensor  # (n, w) of the prior


def error_basis(dim: int, like: Tensor) -> Tensor:
    """Δ (D² − D, D, D): per radian about each Pauli string, per unit of infidelity, and then orthonormal shapes."""
    size = dim**2
    rotations = channels.unitary_generators(dim, like) * dim**0.5 / 2
    depolarising = -eye(size, like) * size / (size - 1)
    named = torch.cat([rotations, depolarising[None]])[:, 1:].flatten(1)
    shapes = torch.linalg.qr(named.mT, mode="complete").Q.mT[len(named) :]
    return torch.nn.functional.pad(torch.cat([named, shapes]), (size, 0)).view(-1, size, size)


class ClusterLinearisation(Linearisation):
    """Of any model of a chip, whose `loss` has the `derivatives` at its `channels`."""

    shares_shots = True

    def __init__(self, loss: ClusterLoss, channels: Channels, derivatives: Derivatives) -> None:
        self.loss = loss
        self.channels = channels
        self.derivatives = derivatives
        # The loss is twice the negative log-likelihood, and so are its derivatives.
        self.information = derivatives.matrices
        for matrix in self.information:
            matrix.div_(2)

    @abstractmethod
    def pulled(self, gradients: Tensor) -> Tensor:
        """From gradients by the channels' numbers (T, k) to those by the coordinates (P, k)."""

    @abstractmethod
    def curvature(self, prior: GaussianPrior) -> SparseCurvature: ...

    @abstractmethod
    def count_parameters(self) -> ParameterCount: ...

    @cached_property
    def _scores(self) -> Tensor:
        return -self.pulled(self.derivatives.signed_gradients).mT / 2

    @property
    def score(self) -> Tensor:  # type: ignore[override]
        return self._scores[0]

    def signed_scores(self) -> Tensor:
        return self._scores[1:]


class ChipLinearisation(ClusterLinearisation):
    def __init__(self, loss: ClusterLoss, points: Points, is_free: Sequence[Tensor], prior: ChipPrior) -> None:
        self.points = points
        self.objective = LocalObjective(loss, is_free, prior)
        self.objective.anchor_at(points, ROWS, SIGN_PROBES)
        super().__init__(loss, points.channels(), self.objective.at_anchor)
        parts = [*map(_of_gates, self.channels, points.kraus()), *self._of_the_rest()]
        self.coordinates = Coordinates(tuple(part.jacobian for part in parts)).of_free(is_free).shared(prior.sharing)
        self._widths = [part.widths for part in parts]
        widths = torch.cat([own.flatten() for own in self._widths])
        self._usual_prior = GaussianPrior(widths**-2, torch.cat([part.centre.flatten() for part in parts]))
        self._factorised: tuple[GaussianPrior, SparseCurvature] | None = None

    def pulled(self, gradients: Tensor) -> Tensor:
        return self.coordinates.pulled(gradients)

    def prior(self) -> GaussianPrior:
        return self._usual_prior

    def wide_prior(self) -> GaussianPrior:
        """Wide for the gates whose noise may be strong. If its strength is known, positivity bounds its shape."""
        return self._prior_of_open_errors

    @cached_property
    def _prior_of_open_errors(self) -> GaussianPrior:
        _, samples = self.curvature(self._wide_prior).solve_and_sample(self.score[None], _ROUGH_SAMPLES)
        errors = self.coordinates.split(samples.square().mean(0).sqrt()[:, None])
        # The strength follows the D − 1 rotations.
        is_unknown = [own[:, size - 1] > PROBABILITY.open_from for own, size in zip(errors, (4, 16), strict=False)]
        if not self.objective.loss.group.agree(torch.cat(is_unknown).any()):
            return self._usual_prior
        return self._widened(is_unknown)

    def _widened(self, is_chosen: Sequence[Tensor]) -> GaussianPrior:
        """`is_chosen` (n, 1) marks gates on one qubit, and then those on two."""
        widths = list(self._widths)
        for index, chosen in enumerate(is_chosen):
            widths[index] = torch.maximum(widths[index], _LARGE_NOISE[index] * chosen)
        return self._usual_prior._replace(precisions=torch.cat([own.flatten() for own in widths]) ** -2)

    @cached_property
    def _wide_prior(self) -> GaussianPrior:
        """For all gates."""
        return self._widened([torch.ones_like(widths[:, :1], dtype=torch.bool) for widths in self._widths[:2]])

    @cached_property
    def _without_prior(self) -> System:
        """F and the gauge. Every prior is diagonal, so the blocks are zeros, which take no memory."""
        shapes = [(len(jacobian), jacobian.shape[1], jacobian.shape[1]) for jacobian in self.coordinates.jacobians]
        return self._system(self.coordinates, [self.score.new_zeros(()).expand(shape) for shape in shapes])

    def curvature(self, prior: GaussianPrior) -> SparseCurvature:
        # Each factorisation is as large as F, so only the latest is kept. Steps in a row mostly share their prior.
        if self._factorised is None or self._factorised[0] is not prior:
            self._factorised = None
            self._factorised = prior, self._without_prior.factorised(prior.precisions)
            if prior is self._usual_prior:
                del self._without_prior  # no other prior comes after it, and its samples need the room
        return self._factorised[1]

    def changes(self, coordinates: Tensor) -> Tensor:
        return self.coordinates.pushed(coordinates)

    def count_parameters(self) -> ParameterCount:
        """The count at the fit's own rank is too low by about an eighth, since operators that still grow when the fit
        stops count too little. The linear fit has no such bias, but is misled if the rank is too low. So the larger of
        the two is right.
        """
        count, system = self._count_at_own_rank, self._without_prior
        # All else needs F only in coordinates. By the channels' numbers, it is a quarter of the analysis's memory.
        self.information.clear()
        times_information = partial(system.times, only_data=True)
        curvature = self.curvature(self._wide_prior)
        linear = absorbed_by_fit(self, self._wide_prior, curvature, times_information, TRACE_PROBES)
        self.wide_prior()  # while the factorisation that it needs is at hand
        return count._replace(absorbed_deviance=max(count.absorbed_deviance, linear.absorbed_deviance))

    @cached_property
    def _count_at_own_rank(self) -> ParameterCount:
        """There, the curvature of the Kraus map holds unneeded operators at zero."""
        objective = self.objective
        gradient = objective.at_anchor.signed_gradients[:, 0] + objective.pull(self.channels)[1]
        space = Tangents(self.points, self.channels.like(gradient), objective.is_free, objective.prior.sharing)
        blocks = [block / 2 for block in space.blocks(objective.prior.strengths, for_step=False)]
        system = self._system(space.coordinates, blocks)
        probes = trace_probes(len(system.pattern.group_of), TRACE_PROBES, gradient)
        return system.factorised(1e-6).count_parameters(partial(system.times, only_data=True), probes)

    def _system(self, coordinates: Coordinates, blocks: list[Tensor]) -> System:
        gauge, loss = self.objective.gauge, self.objective.loss
        pattern = Pattern(loss.schedule.chip, list(loss.regions.values()), self.channels, coordinates.widths, gauge)
        return System(pattern, coordinates, self.information, blocks, gauge)

    def _of_the_rest(self) -> list[_Part]:
        _, _, effects, states, zz, drives, instruments, dephasing = self.channels
        identity = eye(4, states)
        of_states = _loose(states, identity[1:])
        impurity = states[:, 0] - states[:, 3]
        of_states.widths[:, 2] = impurity.clamp_min(IMPURITY)
        of_states.centre[:, 2] = impurity
        of_effects = _loose(effects, torch.cat([identity, -identity], 1))
        # The sum of an instrument's branches keeps the trace, and their difference is free.
        entries = eye(16, states)
        of_branches = torch.cat([torch.cat([entries, entries], 1)[4:], torch.cat([entries, -entries], 1)]) / 2
        scalar = identity[:1, :1]
        angles = _loose(zz, scalar), _loose(drives, identity[:3, :3])
        return [of_effects, of_states, *angles, _loose(instruments, of_branches), _loose(dephasing, scalar)]


def _loose(entries: Tensor, basis: Tensor) -> _Part:
    zeros = basis.new_zeros(len(entries), len(basis))
    return _Part(basis.expand(len(entries), -1, -1), zeros + LOOSE_WIDTH, zeros)


def _of_gates(gates: Tensor, kraus: Tensor) -> _Part:
    """The prior is centred on depolarising noise."""
    size = gates.shape[-1]
    basis = error_basis(kraus.shape[-1], gates)
    coherent = channels.unitary_to_ptm(channels.nearest_unitary(kraus))
    noise = gates @ coherent.mT - eye(size, gates)
    strength = (-noise.diagonal(dim1=1, dim2=2).mean(1, keepdim=True)).clamp_min(_LEAST_NOISE)
    is_shape = torch.arange(len(basis), device=gates.device) >= size
    return _Part(
        jacobian=(basis.flatten(0, 1) @ coherent).view(len(gates), len(basis), size**2),
        widths=torch.where(is_shape, strength, LOOSE_WIDTH),
        centre=torch.where(is_shape, -noise.flatten(1) @ basis.flatten(1).mT, 0),
    )
