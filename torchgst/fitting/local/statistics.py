"""How well the data determine a local model: the linear estimate of `statistics.linear`, for a whole chip.

Each gate G = N U, with the unitary part U, changes by Δ U. The coordinates of Δ are its rotation angles, the strength
of depolarising noise, and the shape of the noise, at full rank and without regard to positivity. With the deviance's
gradient g, its Gauss-Newton matrix F and a prior Λ,

    x = −(F + Λ)⁻¹ g,   covariance 2 (F + Λ)⁻¹

The prior stands for positivity: the shape can be about as large as the noise is. The marginals of one circuit come
from the same shots, so their errors need not be independent. Giving each circuit's whole gradient a random sign
measures the scatter with that overlap, and with any misfit.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.fitting.local.elimination import Factorisation
from torchgst.fitting.local.loss import LocalLoss
from torchgst.fitting.local.objective import LocalObjective, Tangents
from torchgst.fitting.local.system import Coordinates, Pattern, System
from torchgst.fitting.statistics.information import ParameterCount
from torchgst.geometry import random_signs, seeded
from torchgst.geometry.batched import eye
from torchgst.model import channels
from torchgst.model.local.parts import Points

# All outcomes of five qubits. Of six, as many random mixtures make the error bars about 2% too wide.
_ROWS = 32
# They give the scatter to 7%, and the count of parameters to a twentieth of the deviance's spread.
_SIGN_PROBES, _TRACE_PROBES = 96, 16
# What the data leave open keeps about this width: far more than any figure that counts as determined.
_LOOSE = 0.5
# The best gates of today have about this much noise.
_LEAST_NOISE = 1e-4
# Where no entangling gate tells a state's impurity from the readout's, it is this uncertain, and the readout's.
_IMPURITY = 0.01


class Uncertainty(NamedTuple):
    """Of the w coordinates of each of a part's n entries."""

    shift: Tensor  # (n, w) towards the linear estimate
    covariance: Tensor  # (n, w, w)
    scatter: Tensor  # (n, w, probes)


def error_basis(dim: int, like: Tensor) -> Tensor:
    """Δ (D² − D, D, D): per radian about each Pauli string, per unit of infidelity, and then orthonormal shapes."""
    size = dim**2
    rotations = channels.unitary_generators(dim, like) * dim**0.5 / 2
    depolarising = -eye(size, like) * size / (size - 1)
    named = torch.cat([rotations, depolarising[None]])[:, 1:].flatten(1)
    shapes = torch.linalg.qr(named.mT, mode="complete").Q.mT[len(named) :]
    return torch.nn.functional.pad(torch.cat([named, shapes]), (size, 0)).view(-1, size, size)


class LinearChip:
    def __init__(self, loss: LocalLoss, points: Points, target: Points) -> None:
        self.points = points
        self.channels = points.channels()
        self.objective = LocalObjective(loss, points, target.channels(), _ROWS, _SIGN_PROBES)
        self.gradient = self.objective.signed_gradients[:, 0]
        self.unitaries = [channels.nearest_unitary(kraus) for kraus in points.kraus()]

    def _system(self, coordinates: Coordinates, blocks: list[Tensor]) -> System:
        objective, loss = self.objective, self.objective.loss
        pattern = Pattern(
            loss.schedule.chip, list(loss.regions.values()), self.channels, coordinates.widths, objective.gauge
        )
        return System(pattern, coordinates, objective.matrices, blocks, objective.gauge)

    def count_parameters(self) -> ParameterCount:
        """As `statistics.information` does, from random probes of L⁻¹ F L⁻ᵀ."""
        pull = self.objective.pull(self.channels)[1]
        space = Tangents(self.points, self.channels.like(self.gradient + pull))
        system = self._system(space.coordinates, space.blocks(torch.relu))
        factor = system.factorised(1e-6)
        probes = random_signs(len(system.pattern.group_of), _TRACE_PROBES, generator=seeded(0, "traces")).to(pull)
        images = factor.forward(system.times(factor.backward(probes), only_data=True))
        return ParameterCount.of(float((probes * images).sum(0).mean()), float(images.square().sum(0).mean()))

    def uncertainties(self) -> list[Uncertainty]:
        """For each part of `Channels`. An effect's coordinates are those of outcome 0, and a state's its X, Y and Z."""
        jacobians, widths, offsets = zip(
            *map(self._of_gates, self.channels, self.unitaries), *self._of_the_rest(), strict=True
        )
        coordinates = Coordinates(jacobians)
        precisions = [2 / own.square() for own in widths]
        system = self._system(coordinates, [own.diag_embed() for own in precisions])
        factor = system.factorised(0.0)

        gradients = coordinates.pulled(self.objective.signed_gradients)
        gradients[:, 0] += torch.cat(
            [(own * offset).flatten() for own, offset in zip(precisions, offsets, strict=True)]
        )
        solved = -factor.solve(gradients)
        covariances = _by_entry(factor, system.pattern, widths)
        parts = zip(coordinates.split(solved), covariances, strict=True)
        return [Uncertainty(own[..., 0], 2 * covariance, own[..., 1:]) for own, covariance in parts]

    def _of_gates(self, gates: Tensor, unitaries: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The Jacobian (n, w, D²), the prior's widths (n, w), and how far the estimate lies from its centre."""
        size = gates.shape[-1]
        basis, coherent = error_basis(unitaries.shape[-1], gates), channels.unitary_to_ptm(unitaries)
        noise = gates @ coherent.mT - eye(size, gates)
        strength = (-noise.diagonal(dim1=1, dim2=2).mean(1, keepdim=True)).clamp_min(_LEAST_NOISE)
        is_shape = torch.arange(len(basis), device=gates.device) >= size
        jacobian = (basis.flatten(0, 1) @ coherent).view(len(gates), len(basis), size**2)
        return jacobian, torch.where(is_shape, strength, _LOOSE), is_shape * (noise.flatten(1) @ basis.flatten(1).mT)

    def _of_the_rest(self) -> list[tuple[Tensor, Tensor, Tensor]]:
        states = self.channels.states
        identity = eye(4, states)
        found = []
        for part, basis in zip(
            self.channels[2:],
            (torch.cat([identity, -identity], 1), identity[1:], identity[:1, :1], identity[:3, :3]),
            strict=True,
        ):
            found.append(
                (
                    basis.expand(len(part), -1, -1),
                    states.new_full((len(part), len(basis)), _LOOSE),
                    states.new_zeros(len(part), len(basis)),
                )
            )
        _, widths, offsets = found[1]
        widths[:, 2] = (states[:, 0] - states[:, 3]).clamp_min(_IMPURITY)
        offsets[:, 2] = states[:, 3] - states[:, 0]
        return found


def _by_entry(factor: Factorisation, pattern: Pattern, like: tuple[Tensor, ...]) -> list[Tensor]:
    """Each entry's own block of the inverse."""
    blocks = [own.new_empty(*own.shape, own.shape[1]) for own in like]
    for group, inverse in factor.inverse_by_group().items():
        first = 0
        for part, entry in pattern.members[group]:
            own = slice(first, first := first + pattern.widths[part])
            blocks[part][entry] = inverse[own, own]
    return blocks
