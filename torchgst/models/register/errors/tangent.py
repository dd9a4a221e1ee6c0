"""The `Linearisation` of any Kraus operators: of instruments, of families, or with a third level.

The coordinates are those of the tangent space at the estimate, grown to full rank where that is affordable, and the
prior is centred on the estimate.

The prior stands for positivity. An operator of weight λ may change its block's Choi matrix by about λ + ε, where ε
is the size of that block's noise. So the leading operator is free, and the others are about as uncertain as large.
But positivity says nothing about ε itself, so that one combination is left to the data.

With a third level, ε is the noise on inputs from the computational subspace. An amplitude between that subspace and
the rest shows only in its square, so a linear model would take it for unbounded. It gets a narrow prior instead.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchgst.caching import cached_property
from torchgst.contraction.real_form import EFFECTS, GATES, STATE, to_transfer
from torchgst.fitting.curvature.base import N_SAMPLES, GaussianPrior
from torchgst.fitting.curvature.dense import DenseCurvature
from torchgst.fitting.losses import Pearson
from torchgst.fitting.runtime.group import Group
from torchgst.fitting.tree.expansion import as_real
from torchgst.fitting.tree.likelihood import TreeLikelihood
from torchgst.fitting.tree.transfer_loss import TransferExpansion
from torchgst.geometry.batched import eigh
from torchgst.geometry.blocks import add_blocks, times_blocks
from torchgst.models.register.errors.count import KrausLinearisation, faintly_padded
from torchgst.models.register.kraus.parametrisation import KrausParametrisation
from torchgst.models.register.kraus.tangent import KrausCoordinates, TangentSpace
from torchgst.quantum.factors import Factors, Movable, Ranks, Transfer, parameter_count

# Entries up to which the operators are grown to full rank: fifteen maps on two qubits, in a few seconds.
_FULL_RANK_UP_TO = 4000
# Coordinates up to which F is built at all: six gates of rank 6 on two qutrits, in 300 MB.
MOST_COORDINATES = 6000
# Coordinates up to which a first pass sets the prior's widths. Beyond, a factorisation takes seconds.
_TWO_PASSES_UP_TO = 2500
# The best gates of today have about this much noise.
_LEAST_NOISE = 1e-5
# The whole error of a poor but usable readout.
_READOUT_NOISE = 0.05
# What a block could hide if the data said nothing about it.
_LARGE_NOISE = 0.1
# Its square is the standard error of a leakage in a usual experiment. Intervals then cover as they should.
AMPLITUDE_WIDTH = 0.01
# Of a block's largest precision: what double precision cannot tell from none.
_ROUNDING = 1e-14
# A width that outweighs what even 1e5 shots per circuit say about an amplitude.
_PINNED = 1e-5
# Following the noise with coherent leakage gains a deviance of up to 15 per gate. Twice that is evidence for it.
COHERENT_GAIN = 30.0


def crossings(like: Transfer, is_inside: Tensor) -> Transfer:
    """1 for the entries that make or use a coherence between the subspace `is_inside` (d,) and the rest; else 0."""
    is_coherence = (is_inside[:, None] != is_inside).flatten()
    masks = is_coherence[:, None] != is_coherence, is_coherence, is_coherence
    return Transfer(*(mask.to(part).expand_as(part) for mask, part in zip(masks, like, strict=True)))


def _ranks_for(estimate: Factors) -> Ranks:
    """A unitary model stays one."""
    is_small = estimate.n_gates * estimate.dim**4 <= _FULL_RANK_UP_TO
    ranks = estimate.ranks
    return ranks._replace(kraus=estimate.dim**2) if is_small and ranks.kraus > 1 else ranks


def is_affordable(estimate: Factors, movable: Movable) -> bool:
    return parameter_count(movable, estimate.n_outcomes, estimate.dim, _ranks_for(estimate)) <= MOST_COORDINATES


class TangentLinearisation(KrausLinearisation):
    """All changes are in the real form."""

    precision = torch.float64
    is_dense = True

    def __init__(
        self,
        likelihood: TreeLikelihood,
        estimate: Factors,
        movable: Movable,
        memory: int,
        group: Group,
        is_inside: Tensor,
    ) -> None:
        """`is_inside` (d,) marks the computational subspace."""
        self.is_inside = is_inside
        point = faintly_padded(estimate, _ranks_for(estimate), movable).map(group.broadcast)
        self.parametrisation = free = KrausParametrisation(point, movable)
        self.transfer = to_transfer(estimate.take(None))
        self.coordinates = KrausCoordinates(free, free.parameters(), self.transfer.map(torch.zeros_like), group)
        self.spaces = self.coordinates.spaces

        loss = likelihood.loss(Pearson, estimate.dim, memory, group)
        is_small = self.transfer.n_entries <= _FULL_RANK_UP_TO + 200
        # Single precision gives the rows of the Jacobian to 1e-7, and their products are summed in double.
        self.expansion = TransferExpansion(loss, self.transfer, torch.float64 if is_small else torch.float32)
        # The loss is twice the negative log-likelihood, and so are its derivatives.
        self.score = -self.coordinates.pulled(self.expansion.gradient.map(lambda part: part[:, None]))[0, 0] / 2
        self._by_entry = self.expansion.curvature_by_entry() / 2 if is_small else None
        self.fisher = self._information(self.coordinates)

    def _information(self, coordinates: KrausCoordinates) -> Tensor:
        free = coordinates.free
        if self._by_entry is not None:
            return free.form_in_coordinates(coordinates.jacobians, self._by_entry, self.transfer)[0]
        return self.expansion.gauss_newton(coordinates.pulled, free.dimension, torch.float64, coordinates.pairing)[
            0
        ].div_(2)

    @cached_property
    def _amplitude_metrics(self) -> list[Tensor]:
        """For each part (1, n, p, p): the squared change of its `crossings`."""
        is_inside = self.is_inside > 0
        keeps_side = (is_inside[:, None] == is_inside).flatten()
        return [space.metric(keeps_side if space.part.form is GATES else is_inside) for space in self.spaces]

    def information_in(self, coordinates: KrausCoordinates) -> Tensor:
        """Those of the estimate at its own rank."""
        if coordinates.free.dimension == self.parametrisation.dimension and self.expansion.loss.group.size == 1:
            return self.fisher
        return self._information(coordinates)

    def prior(self) -> GaussianPrior:
        least_noise = [self.score.new_tensor(_least_noise(space)) for space in self.spaces]
        if len(self.fisher) <= _TWO_PASSES_UP_TO:
            # A fit can leave a gate with no noise by chance. Its noise may be as large as the error of its strength.
            _, samples = self.curvature(self._prior(least_noise)).solve_and_sample(self.score[None])
            by_point = [self._strength_slopes(space)[..., None] for space in self.spaces]
            errors = times_blocks(samples[None], by_point)[0].square().mean(0).sqrt().clamp(_LEAST_NOISE, _LARGE_NOISE)
            # An instrument is one point, whose error holds for the blocks of all its results.
            parts = zip(least_noise, errors.split([len(each[0]) for each in by_point]), strict=True)
            least_noise = [torch.maximum(least, own.view(1, 1, -1, 1)) for least, own in parts]
        return self._prior(least_noise)

    @staticmethod
    def _noise_rows(space: TangentSpace, is_inside: Tensor) -> Tensor:
        """The rows of each block on the computational subspace, without their leading part."""
        on_inside = (space.rows.unflatten(-1, (-1, len(is_inside))) * is_inside).flatten(-2)
        leading = eigh(on_inside @ on_inside.mH)[1][..., -1:]
        return on_inside - leading @ (leading.mH @ on_inside)

    def _strength_slopes(self, space: TangentSpace) -> Tensor:
        """(1, n, p): how the strength ε of each gate's or instrument's noise changes with its coordinates."""
        gradient = 2 * self._noise_rows(space, self.is_inside) / space.rows.shape[-1]
        slopes = space.real_basis @ as_real(gradient.reshape(space.point.shape), 3)[:, 0, :, :, None]
        return slopes[..., 0] if space.part.form is GATES else torch.zeros_like(slopes[..., 0])

    def wide_prior(self) -> GaussianPrior:
        """One that allows large errors, but not of the state: by convention, its noise is the measurements'."""
        least_noise = [_LEAST_NOISE if space.part.form is STATE else _LARGE_NOISE for space in self.spaces]
        return self._prior(list(self.score.new_tensor(least_noise)))

    def shift_of_simpler_model(self, prior: GaussianPrior, shift: Tensor) -> Tensor | None:
        """Without coherent leakage, with which a fit follows the noise and then finds a standard error more leakage.

        Counts see only products of two amplitudes. To first order, those vanish once each amplitude is halved.
        """
        if bool(self.is_inside.all()):
            return None
        wanted_changes = -crossings(self.transfer, self.is_inside).flat() * self.transfer.flat() / 2
        pull = self.coordinates.pulled(self.transfer.like(wanted_changes[:, None]))[0, 0] / _PINNED**2
        penalties = [metric / _PINNED**2 for metric in self._amplitude_metrics]
        curvature = DenseCurvature(add_blocks(prior.added_to(self.fisher)[None], penalties)[0])
        simpler = curvature.solve((self.score + pull)[:, None]).mT
        lost_deviance = (simpler - shift) @ self.fisher @ (simpler - shift).mT
        if self.expansion.loss.group.agree(lost_deviance <= COHERENT_GAIN * self.parametrisation.n_gates):
            return simpler
        return None

    def curvature(self, prior: GaussianPrior) -> DenseCurvature:
        return DenseCurvature(prior.added_to(self.fisher))

    def signed_scores(self) -> Tensor:
        gradients = self.expansion.signed_gradients(N_SAMPLES).map(Tensor.double)
        return self.coordinates.pulled(gradients)[0] / 2

    def changes(self, coordinates: Tensor) -> Tensor:
        return self.coordinates.changes(coordinates[None]).flat()[0]

    def _prior(self, least_noise: list[Tensor]) -> GaussianPrior:
        roots = []
        for space, of_amplitudes, least in zip(self.spaces, self._amplitude_metrics, least_noise, strict=True):
            weights, axes = eigh(space.rows @ space.rows.mH)
            # One operator alone can take the whole noise, which must be only a few widths away.
            noise_weight = self._noise_rows(space, self.is_inside).abs().square().sum((-2, -1))[..., None]
            allowed = weights + torch.maximum(noise_weight / space.rows.shape[-1] ** 0.5, least)
            # A change Δ of an operator changes the Choi matrix by √λ Δ.
            precision = axes * (weights.clamp_min(1e-14) / allowed**2).unsqueeze(-2) @ axes.mH
            basis = space.basis.reshape(*space.basis.shape[:2], *space.part.rows_shape)
            form = space.as_form(precision @ basis) + of_amplitudes / AMPLITUDE_WIDTH**2
            diagonal = form.diagonal(dim1=-2, dim2=-1)
            diagonal += _ROUNDING * diagonal.amax(-1, keepdim=True)
            roots.append(_with_free_strength(torch.linalg.cholesky_ex(form).L, self._strength_slopes(space)))
        return GaussianPrior(torch.ones_like(self.score), torch.zeros_like(self.score), roots)


def _least_noise(space: TangentSpace) -> float:
    """Circuits of one length let a fit move all of the readout's noise into the gates, so that is never narrow."""
    return _READOUT_NOISE if space.part.form is EFFECTS else _LEAST_NOISE


def _with_free_strength(root: Tensor, slopes: Tensor) -> Tensor:
    """Widen Λ = LLᵀ (1, n, p, p) until the figure with these `slopes` (1, n, p) has the width `_LARGE_NOISE`, and
    return the new root. For any one value of that figure, the prior stays as it is."""
    whitened = torch.linalg.solve_triangular(root, slopes[..., None], upper=False)
    width = whitened.norm(dim=-2, keepdim=True).clamp_min(1e-50)
    direction = whitened / width
    return root - (1 - width / _LARGE_NOISE).clamp_min(0) * (root @ direction) @ direction.mT
