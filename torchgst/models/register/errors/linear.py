"""The `Linearisation` of a plain gate set, in the coordinates of `coordinates`.

Its prior has the widths that positivity allows, and is centred on depolarising noise.
"""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor

from torchgst.analysis.linear import linear_estimate
from torchgst.contraction.real_form import to_pauli
from torchgst.fitting.curvature.base import N_SAMPLES, Curvature, GaussianPrior
from torchgst.fitting.curvature.dense import DenseCurvature, relative_rounding
from torchgst.fitting.curvature.matrix_free import N_ITERATIVE_SAMPLES, MatrixFreeCurvature
from torchgst.fitting.losses import Pearson
from torchgst.fitting.runtime.group import ALONE, Group
from torchgst.fitting.tree.likelihood import TreeLikelihood
from torchgst.fitting.tree.transfer_loss import TransferExpansion
from torchgst.geometry.blocks import pulled_back
from torchgst.models.register.errors.coordinates import ErrorCoordinates
from torchgst.models.register.errors.count import KrausLinearisation
from torchgst.models.register.objective import KrausExpansion
from torchgst.quantum.factors import Factors, Movable, Transfer

# Coordinates up to which F is built: nine gates on two qubits. For any number of circuits, that is the faster way.
_DENSE_LIMIT = 2600
# Below this many coordinates, single precision saves no time worth having.
_SMALL = 150
# In single precision, a millionth of the information is lost to rounding. Up to here that is at most 10, which
# leaves an entry of a transfer matrix all but undetermined anyway.
_SINGLE_UP_TO = 1e7
# On random circuits, `curvature_bound` lies so far above the largest information about one entry.
_BOUND_OVER_DIAGONAL = 300
# A fixed part gets this width in place of zero, and no change.
_NO_WIDTH = 1e-9


class PlainLinearisation(KrausLinearisation):
    """`widest` limits the prior's widths, as the prior of a refit does."""

    def __init__(
        self,
        likelihood: TreeLikelihood,
        estimate: Factors,
        movable: Movable,
        memory: int,
        group: Group = ALONE,
        widest: float = 1.0,
    ) -> None:
        self.group = group
        self.widest = widest
        self.coordinates = ErrorCoordinates(estimate, movable)
        size = self.coordinates.size
        loss = likelihood.loss(Pearson, estimate.dim, memory, group)
        self.is_dense = size <= _DENSE_LIMIT
        largest_curvature = float(likelihood.curvature_bound().max()) / _BOUND_OVER_DIAGONAL
        allows_single = largest_curvature < _SINGLE_UP_TO if self.is_dense else not loss.is_stiff
        self.precision = torch.float32 if size > _SMALL and allows_single else torch.float64
        self.expansion = TransferExpansion(loss, self.coordinates.point.map(lambda part: part[None]), self.precision)
        # The loss is twice the negative log-likelihood, and so are its derivatives.
        self.score = -self.coordinates.gradient(self.expansion.gradient)[0] / 2
        self.fisher = self._dense_fisher() if self.is_dense else None
        self.is_free = self.coordinates.widths(torch.ones_like(self.coordinates.is_free)) > 0

    def prior(self) -> GaussianPrior:
        coordinates = self.coordinates
        strength = coordinates.shape.strength(coordinates.point.gates).clamp_min(0)
        if coordinates.has_noise and self.is_dense:
            # The fit's own ε is too high, so a first pass finds a better one.
            first = linear_estimate(self, self._prior_for(strength))
            shift, deviations = (coordinates.point.like(rows).gates for rows in (first.shift, first.deviations))
            corrected = coordinates.shape.strength(coordinates.point.gates + shift[0])
            variance = (1 - coordinates.shape.strength(deviations)).square().sum(0)
            strength = (corrected.clamp_min(0).square() + variance).sqrt()
        return self._prior_for(strength)

    def _prior_for(self, strengths: Tensor) -> GaussianPrior:
        widths = self.coordinates.widths(strengths, self.widest).clamp_min(_NO_WIDTH)
        return GaussianPrior(widths**-2, self.coordinates.to_depolarising())

    def curvature(self, prior: GaussianPrior) -> Curvature:
        if self.fisher is not None:
            return DenseCurvature(prior.added_to(self.fisher))
        gradients = self._as_double(self.expansion.random_gradients(N_ITERATIVE_SAMPLES))
        return MatrixFreeCurvature(
            times_information=self._times_fisher,
            prior=prior,
            shot_noise=self.coordinates.gradient(gradients)[0] / 2**0.5,
            slow_directions=self.coordinates.contrast_directions(),
            watched=self._slowest_figures,
            group=self.group,
        )

    def _slowest_figures(self, rows: Tensor) -> Tensor:
        gates = self.coordinates.change(rows).gates
        return 1 - self.coordinates.shape.strength(gates) if self.coordinates.has_noise else gates

    def signed_scores(self) -> Tensor:
        count = N_SAMPLES if self.is_dense else N_ITERATIVE_SAMPLES
        return self.coordinates.gradient(self._as_double(self.expansion.signed_gradients(count)))[0] / 2

    def changes(self, coordinates: Tensor) -> Tensor:
        return self.coordinates.change(torch.where(self.is_free, coordinates, 0)).flat()

    def information_in(self, expansion: KrausExpansion) -> Tensor:
        """F (p, p) in the expansion's coordinates."""
        assert self.fisher is not None
        blocks = self._directions_by_point(expansion)
        half = torch.cat([block @ self.fisher[own] for block, own in blocks]).mT.contiguous()
        return torch.cat([block @ half[own] for block, own in blocks])

    def _directions_by_point(self, expansion: KrausExpansion) -> list[tuple[Tensor, slice]]:
        """For each Stiefel point, its directions (p, k) in the k coordinates that it moves, and their places.

        No two points move the same coordinates, so all can take their i-th direction in one gate set.
        """
        free, jacobians = expansion.parametrisation, expansion.coordinates.jacobians
        # A fixed part has no directions.
        changes = [jacobians[0].new_zeros(0, *part.shape) for part in self.coordinates.point]
        for jacobian, part in zip(jacobians, free.parts, strict=True):
            own, whole = jacobian[0].transpose(0, 1).reshape(-1, *part.real_shape), changes[part.position]
            zeros = own.new_zeros(len(own), *whole.shape[1:]).view(len(own), -1, *part.real_shape[1:])
            changes[part.position] = part.placed(own, zeros, 1).view(-1, *whole.shape[1:])
        by_gate, by_effects, by_state = self.coordinates.gradient_by_part(to_pauli(Transfer(*changes)))
        blocks = list(zip([*by_gate.unbind(1), by_effects, by_state], self.coordinates.by_part(), strict=True))
        of_gates = [blocks[gate] for gate in self.coordinates.movable.gates]
        return of_gates + [(block, own) for block, own in blocks[-2:] if len(block)]

    def rounding(self) -> float:
        """The information that the dense F cannot tell from none."""
        assert self.fisher is not None
        return relative_rounding(self.fisher.dtype) * float(self.fisher.diagonal().mean())

    def least_errors(self) -> tuple[Tensor, Tensor]:
        """Cheap lower limits on the standard errors (n,) of each gate's ε and of its typical angle.

        They hold if the shape of the noise and all other angles are known.
        """
        coordinates = self.coordinates
        n_gates, size, _ = coordinates.point.gates.shape
        # The state's contrast is left out, because no data can tell it from the measurement's.
        directions = coordinates.contrast_directions()[:-1]
        covariance = torch.linalg.pinv(self._times_fisher(directions) @ directions.mT, hermitian=True)
        strength_errors = covariance.diagonal()[:n_gates].sqrt() * (size - 1) ** 0.5 / size
        gradients = coordinates.gradient(self._as_double(self.expansion.random_gradients(2)))[0]
        by_rotation = coordinates.parts(gradients)[0][..., :-1]
        # A rotation by θ has the coordinate θ√(D/2), and the gradients have twice the information as their variance.
        return strength_errors, (by_rotation.square().mean((0, 2)) * size / 4).rsqrt()

    @staticmethod
    def _as_double(transfer: Transfer) -> Transfer:
        return transfer.map(Tensor.double)

    def _dense_fisher(self) -> Tensor:
        blocks = [block.to(self.precision) for block in self.coordinates.as_blocks()]
        return self.expansion.gauss_newton(partial(pulled_back, blocks), self.coordinates.size)[0].div_(2)

    def _times_fisher(self, vectors: Tensor) -> Tensor:
        """For vectors (V, P)."""
        if self.fisher is not None:
            return (vectors.to(self.fisher.dtype) @ self.fisher).double()
        expansion = self.expansion
        changes = self.coordinates.change(vectors[None].to(expansion.curvature_dtype))
        batches = changes.split(expansion.loss.directions_at_once, 1)
        responses = [expansion.gradient_change(batch, gauss_newton=True) for batch in batches]
        joined = Transfer(*(torch.cat(parts, 1) for parts in zip(*responses, strict=True)))
        return self.coordinates.gradient(joined)[0].double() / 2
