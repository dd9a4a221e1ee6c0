"""The `Linearisation` of a plain gate set, in the coordinates of `coordinates`.

Its prior has the widths that positivity allows, and is centred on depolarising noise.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchgst.caching import cached_property
from torchgst.contraction.real_form import to_pauli
from torchgst.fitting.curvature.base import N_SAMPLES, Curvature, GaussianPrior
from torchgst.fitting.curvature.dense import DenseCurvature, relative_rounding
from torchgst.fitting.curvature.matrix_free import N_ITERATIVE_SAMPLES, Block, MatrixFreeCurvature
from torchgst.fitting.losses import Pearson
from torchgst.fitting.runtime.group import ALONE, Group
from torchgst.fitting.tree.frozen import sample_of
from torchgst.fitting.tree.likelihood import TreeLikelihood
from torchgst.fitting.tree.transfer_loss import STIFF_LENGTH, TransferExpansion
from torchgst.geometry.blocks import form_in_blocks
from torchgst.models.register.errors.coordinates import ErrorCoordinates
from torchgst.models.register.errors.count import KrausLinearisation
from torchgst.models.register.kraus.tangent import KrausCoordinates
from torchgst.quantum.factors import Factors, Movable, Transfer
from torchgst.vectorise import Stackable, vectorised

# Coordinates up to which F is built: nine gates on two qubits. For any number of circuits, that is the faster way.
_DENSE_LIMIT = 2600
# Copies of the block of loose coordinates that are alive while it is factorised.
_BLOCK_COPIES = 3
# Its rows are cheap beside an iteration, so its sample is so many times as large as one that steers a fit.
_BLOCK_OVERSAMPLING = 4
# Below this many coordinates, single precision saves no time worth having.
_SMALL = 150
# In single precision, a millionth of the information is lost to rounding. Up to here that is at most 10, which
# leaves an entry of a transfer matrix all but undetermined anyway.
_SINGLE_UP_TO = 1e7
# On random circuits, `curvature_bound` lies so far above the largest information about one entry.
_BOUND_OVER_DIAGONAL = 300
# A fixed part gets this width in place of zero, and no change.
_NO_WIDTH = 1e-9


class PlainLinearisation(KrausLinearisation, Stackable):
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
        self.likelihood, self.memory, self.group = likelihood, memory, group
        self.widest = widest
        self.coordinates = vectorised(ErrorCoordinates)(estimate, movable)
        size = self.coordinates.size
        self.is_dense = size <= _DENSE_LIMIT
        if size <= _SMALL:
            allows_single = False
        elif self.is_dense:
            allows_single = float(likelihood.curvature_bound().max()) / _BOUND_OVER_DIAGONAL < _SINGLE_UP_TO
        else:
            allows_single = int(likelihood.lengths.max()) < STIFF_LENGTH
        self.precision = torch.float32 if allows_single else torch.float64
        self.point = self.coordinates.point.map(lambda part: part[None])
        # F by the entries of the transfer matrices is the quickest, and the data sets of a list share its pass.
        if self.is_dense and self.point.n_entries <= _DENSE_LIMIT:
            derivatives = likelihood.derivatives(Pearson, self.point, memory, group, self.precision)
            self.score, self.fisher = _in_coordinates(self.coordinates, *derivatives)
            return
        self.score, self.fisher = _in_coordinates(self.coordinates, self.expansion.gradient.flat())
        if self.is_dense:
            # Only unitary gates have fewer coordinates than entries, and all of theirs are loose.
            self.fisher = self._loose_information(self.expansion, self.coordinates.loose())

    @cached_property
    def expansion(self) -> TransferExpansion:
        loss = self.likelihood.loss(Pearson, self.point.dim, self.memory, self.group)
        return loss.expanded(self.point, self.precision)

    @vectorised
    def prior(self) -> GaussianPrior:
        coordinates = self.coordinates
        strength = coordinates.shape.strength(coordinates.point.gates).clamp_min(0)
        if coordinates.has_noise and self.fisher is not None:
            # The fit's own ε is too high, so a first pass finds a better one.
            first, slopes = self._prior_for(strength), coordinates.strength_slopes()
            responses = DenseCurvature(first.added_to(self.fisher)).solve(slopes.mT).mT
            corrected = strength + responses @ (self.score + first.times(first.centre))
            variance = (responses * slopes).sum(1)
            strength = (corrected.clamp_min(0).square() + variance).sqrt()
        return self._prior_for(strength)

    def _prior_for(self, strengths: Tensor) -> GaussianPrior:
        widths = self.coordinates.widths(strengths, self.widest).clamp_min(_NO_WIDTH)
        return GaussianPrior(widths**-2, self.coordinates.to_depolarising())

    def curvature(self, prior: GaussianPrior) -> Curvature:
        if self.fisher is not None:
            return DenseCurvature(prior.added_to(self.fisher))
        gradients = self._as_double(self.expansion.random_gradients(N_ITERATIVE_SAMPLES))
        shot_noise = self.coordinates.gradient(gradients)[0] / 2**0.5
        return MatrixFreeCurvature(
            times_information=self._times_fisher,
            prior=prior,
            shot_noise=shot_noise,
            loose=self._loose_block(shot_noise.square().mean(0) / prior.precisions),
            group=self.group,
        )

    def _loose_block(self, data_over_prior: Tensor) -> Block:
        """From a sample of the circuits. If memory is short, of the coordinates where the data weigh most (P,)."""
        places = self.coordinates.loose()
        affordable = max(_DENSE_LIMIT, math.isqrt(self.memory // (_BLOCK_COPIES * self.precision.itemsize)))
        by_weight = self.group.broadcast(data_over_prior[places].argsort(descending=True))
        chosen = by_weight[:affordable].sort().values
        sample = sample_of(self.likelihood, _BLOCK_OVERSAMPLING * len(chosen))
        expansion = sample.loss(Pearson, self.point.dim, self.memory, self.group).expanded(self.point, self.precision)
        return Block(places[chosen], self._loose_information(expansion, chosen))

    def _loose_information(self, expansion: TransferExpansion, chosen: Tensor) -> Tensor:
        """F (k, k) among the `chosen` (k,) of the loose coordinates."""

        def rows_of(paired: Transfer) -> Tensor:
            return self.coordinates.loose_gradient(paired).flatten(1, 2).index_select(2, chosen)

        return expansion.gauss_newton(rows_of, len(chosen), pairing=self.coordinates.loose_pairing)[0].div_(2)

    def signed_scores(self) -> Tensor:
        count = N_SAMPLES if self.is_dense else N_ITERATIVE_SAMPLES
        return self.coordinates.gradient(self._as_double(self.expansion.signed_gradients(count)))[0] / 2

    def changes(self, coordinates: Tensor) -> Tensor:
        return self.coordinates.change(torch.where(self.coordinates.moves, coordinates, 0)).flat()

    def information_in(self, coordinates: KrausCoordinates) -> Tensor:
        assert self.fisher is not None
        blocks = self._directions_by_point(coordinates)
        half = torch.cat([block @ self.fisher[own] for block, own in blocks]).mT.contiguous()
        return torch.cat([block @ half[own] for block, own in blocks])

    def _directions_by_point(self, coordinates: KrausCoordinates) -> list[tuple[Tensor, slice]]:
        """For each Stiefel point, its directions (p, k) in the k coordinates that it moves, and their places.

        No two points move the same coordinates, so all can take their i-th direction in one gate set.
        """
        free, jacobians = coordinates.free, coordinates.jacobians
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

    def rounding(self) -> Tensor:
        """The information that the dense F cannot tell from none."""
        assert self.fisher is not None
        return relative_rounding(self.fisher.dtype) * self.fisher.diagonal().mean()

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


@vectorised
def _in_coordinates(
    coordinates: ErrorCoordinates, gradient: Tensor, gauss_newton: Tensor | None = None
) -> tuple[Tensor, Tensor | None]:
    """b and F, from the derivatives (1, T) and (1, T, T) of the loss, which is twice the negative log-likelihood."""
    score = -coordinates.gradient(coordinates.point.like(gradient))[0] / 2
    if gauss_newton is None:
        return score, None
    return score, form_in_blocks(coordinates.as_blocks(), gauss_newton)[0].div_(2)
