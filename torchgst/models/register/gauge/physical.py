"""The part of the gauge that is not unitary, and so can make a gate set unphysical. It minimises

    distance to the target + μ Σ (forbidden eigenvalues)²

for a growing penalty μ. Forbidden are the negative eigenvalues of the Choi matrices, effects and state, and those
beyond their ranks. The result is kept only if they can then be brought back to rounding level.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchgst.analysis.options import GaugeWeights
from torchgst.geometry.batched import eigh, eigvalsh, tensor_like
from torchgst.models.register.gauge import group
from torchgst.models.register.gauge.pinning import is_pinned
from torchgst.quantum import channels
from torchgst.quantum.factors import Factors, Movable, Ranks, Transfer
from torchgst.vectorise import everywhere, uniform, vectorised

# One Newton step for each μ. It follows the path of optima if μ grows at most tenfold per step or two.
_PENALTIES = [10.0**power for power in (-3, -3, -2, -1, 0, 0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 5)]
# Enough for one generator, or for a gate set that is nearly there.
_FEW_PENALTIES = [1e-3, 1e-3, 1.0, 1e2, 1e4]
# Steps on the violation alone converge quadratically, if they converge at all.
_RESTORING = [math.inf] * 8
# What an eigenvalue of a 16 × 16 Choi matrix is known to.
_ROUNDING = 2e-14
_STEP_LENGTHS = (1.0, 0.4, 0.1)
# A smaller share of the squared distance changes no figure by more than a small part of its error bar.
_WORTH_A_REFIT = 0.02
# On one qubit, following the path takes little longer than showing that it leads nowhere.
_FEW_GENERATORS = 12


def beyond_unitary(
    models: Factors, target: Transfer, movable: Movable, weights: GaugeWeights, *, thorough: bool
) -> Factors:
    """Move S gate sets, already in their best unitary gauge, as far towards `target` as physics allows."""
    # The depolarising direction is tried alone too, since it is often free when the others are blocked.
    families = [group.depolarizing_generator(models.dim, target.state)]
    if models.dim <= group.FULL_GAUGE_UP_TO:
        families.append(group.all_generators(models.dim, target.state))
    for family in families:
        transfer = models.pauli()
        generators = group.allowed(transfer.map(lambda part: part[0]), family, movable)
        if not len(generators):
            continue
        likelihood = _PenalisedGauge(target, weights, models.ranks, generators)
        if len(generators) > _FEW_GENERATORS and is_pinned(transfer, models.ranks.kraus, generators, movable):
            continue
        penalties = _PENALTIES if thorough and len(generators) > 1 else _FEW_PENALTIES
        moved = likelihood.solve(transfer, penalties + _RESTORING)
        is_physical = likelihood.violation(moved) < _ROUNDING**2
        is_nearer = likelihood.distance(moved) < likelihood.distance(transfer) * (1 - 1e-9)
        models = _replaced(models, moved, is_physical & is_nearer)
    return models


def _replaced(models: Factors, moved: Transfer, where: Tensor) -> Factors:
    if everywhere(~where):
        return models
    # The rejected ones may not even be finite, so they must not reach the decomposition.
    safe = moved.like(torch.where(where[:, None], moved.flat(), models.pauli().flat()))
    pairs = zip(_made_physical(safe, models.ranks), models, strict=True)
    return Factors(*(torch.where(where.view(-1, *(1,) * (old.ndim - 1)), new, old) for new, old in pairs))


@vectorised
def nearly_physical(
    estimate: Factors, target: Transfer, movable: Movable, weights: GaugeWeights, penalty: float
) -> Factors | None:
    """One gate set's best gauge under a finite `penalty`, cut back to be physical; None if that gains little."""
    transfer = estimate.take(None).pauli()
    generators = group.allowed(estimate.pauli(), group.all_generators(estimate.dim, target.state), movable)
    if not len(generators):
        return None
    likelihood = _PenalisedGauge(target, weights, estimate.ranks, generators)
    if not uniform(likelihood.unhindered_gain(transfer) > _WORTH_A_REFIT * likelihood.distance(transfer)):
        return None
    moved = likelihood.solve(transfer, [smaller for smaller in _PENALTIES if smaller < penalty] + [penalty] * 3)
    if not uniform(likelihood.distance(moved) < (1 - _WORTH_A_REFIT) * likelihood.distance(transfer)):
        return None
    return _made_physical(moved, estimate.ranks).take(0)


def _made_physical(transfer: Transfer, ranks: Ranks) -> Factors:
    choi, effects, rho = _operators(transfer)
    return Factors.from_operators(choi, effects, rho[:, 0], ranks).normalized()


def _operators(transfer: Transfer) -> tuple[Tensor, Tensor, Tensor]:
    """The matrices that must be positive: Choi (..., n, D, D), effects (..., m, d, d) and state (..., 1, d, d)."""
    return (
        channels.ptm_to_choi(transfer.gates),
        channels.vector_to_operator(transfer.effects),
        channels.vector_to_operator(transfer.state).unsqueeze(-3),
    )


def _is_forbidden(ascending_eigenvalues: Tensor, rank: int) -> Tensor:
    size = ascending_eigenvalues.shape[-1]
    is_beyond_rank = torch.arange(size, device=ascending_eigenvalues.device) < size - rank
    return (ascending_eigenvalues < 0) | is_beyond_rank


class _PenalisedGauge:
    """Newton's method for S gate sets, in the coordinates of G `generators`."""

    def __init__(self, target: Transfer, weights: GaugeWeights, ranks: Ranks, generators: Tensor) -> None:
        self.target = target
        self.ranks = ranks
        self.generators = generators
        self.weights = group.metric_of(weights, target).flat(target)
        self.is_non_unital = torch.zeros_like(self.weights)
        target.like(self.is_non_unital).gates[:, 1:, 0] = 1
        self.identity = torch.eye(len(generators), dtype=generators.dtype, device=generators.device)

    @staticmethod
    def _polarization(transfer: Transfer) -> Tensor:
        """The squared length of the state's traceless part, of shape (..., 1)."""
        return transfer.state[..., 1:].square().sum(-1, keepdim=True).clamp_min(1e-12)

    def _scale(self, transfer: Transfer) -> Tensor:
        """Non-unital errors count relative to the state's polarisation, or a noisier state would hide them."""
        magnification = (self._polarization(self.target) / self._polarization(transfer)).sqrt()
        return 1 + self.is_non_unital * (magnification - 1)

    def distance(self, transfer: Transfer) -> Tensor:
        return (transfer.flat() * self._scale(transfer) - self.target.flat()).square() @ self.weights

    def violation(self, transfer: Transfer) -> Tensor:
        total = torch.zeros_like(transfer.state[..., 0])
        for operator, rank in zip(_operators(transfer), self.ranks, strict=True):
            # A trial that is not finite is rejected by its distance.
            values = eigvalsh(operator.nan_to_num())
            total += (values * _is_forbidden(values, rank)).square().sum((-2, -1))
        return total

    def unhindered_gain(self, transfer: Transfer) -> Tensor:
        """By how much (S,) the distance could fall if nothing had to stay positive, with a quarter to spare."""
        hessian, gradient = self._distance_system(transfer, group.action(transfer, self.generators))
        step = torch.linalg.solve_ex(hessian + 1e-13 * self.identity, gradient).result
        return 1.25 * (gradient * step).sum((1, 2))

    def _distance_system(self, transfer: Transfer, changes: Transfer) -> tuple[Tensor, Tensor]:
        """Half the Gauss-Newton matrix (S, G, G) and half the gradient (S, G, 1)."""
        flat, scale = transfer.flat(), self._scale(transfer)
        state_growth = changes.state[..., 1:] @ (transfer.state[:, 1:] / self._polarization(transfer))[..., None]
        jacobian = (changes.flat() - state_growth * (self.is_non_unital * flat)[:, None]) * scale[:, None]
        weighted = jacobian * self.weights
        residuals = flat * scale - self.target.flat()
        return weighted @ jacobian.mT, weighted @ residuals[..., None]

    def _violation_system(self, transfer: Transfer, changes: Transfer) -> tuple[Tensor, Tensor]:
        """The same for the violation."""
        hessians, gradients = [], []
        for operator, change, rank in zip(_operators(transfer), _operators(changes), self.ranks, strict=True):
            values, vectors = eigh(operator)
            is_forbidden = _is_forbidden(values, rank)
            excess = values * is_forbidden
            # As einsums, each basis meets the changes along all generators in one product.
            half_turned = torch.einsum("skgab,sgbj->skgaj", change, vectors)
            in_eigenbasis = torch.einsum("sgai,skgaj->skgij", vectors.conj(), half_turned)
            value_changes = in_eigenbasis.diagonal(dim1=-2, dim2=-1).real
            gradients.append((value_changes * excess[:, None]).sum((-2, -1))[..., None])

            # The divided differences of λ ↦ excess are the exact Hessian of a spectral function.
            gaps = values[..., :, None] - values[..., None, :]
            slopes = ((excess[..., :, None] - excess[..., None, :]) / gaps).nan_to_num().abs().clamp_max(1)
            slopes = torch.where(is_forbidden[..., :, None] & is_forbidden[..., None, :], 1, slopes)
            rows = ((in_eigenbasis.real + in_eigenbasis.imag) * slopes.sqrt()[:, None]).flatten(2)
            hessians.append(rows @ rows.mT)
        return torch.stack(hessians).sum(0), torch.stack(gradients).sum(0)

    def _step(self, transfer: Transfer, penalty: float) -> Tensor:
        """A generator (S, D, D)."""
        changes = group.action(transfer, self.generators)
        hessian, gradient = self._violation_system(transfer, changes)
        if penalty < math.inf:
            distance_hessian, distance_gradient = self._distance_system(transfer, changes)
            hessian = hessian + distance_hessian / penalty
            gradient = gradient + distance_gradient / penalty
        step = -torch.linalg.solve_ex(hessian + 1e-13 * self.identity, gradient).result[..., 0].nan_to_num(0, 0, 0)
        # A generator of spectral norm about a third is as far as the linearisation holds.
        trust_radius = len(self.generators) ** 0.25 / 3
        step = step / (torch.linalg.vector_norm(step, dim=-1, keepdim=True) / trust_radius).clamp_min(1)
        return torch.tensordot(step, self.generators, 1)

    def solve(self, transfer: Transfer, penalties: list[float]) -> Transfer:
        lengths = tensor_like(transfer.state, _STEP_LENGTHS).view(-1, 1, 1, 1)
        violation, distance = self.violation(transfer), self.distance(transfer)
        for penalty in penalties:
            trials = group.transformed(transfer, torch.linalg.matrix_exp(lengths * self._step(transfer, penalty)))
            # The present point comes last, so that choosing it means that the step has failed.
            violations = torch.cat([self.violation(trials), violation[None]])
            distances = torch.cat([self.distance(trials), distance[None]])
            lowest, best = (violations + distances / penalty).nan_to_num(math.inf).min(0)
            violation, distance = group.picked(violations, best), group.picked(distances, best)
            transfer = transfer.like(group.picked(torch.cat([trials.flat(), transfer.flat()[None]]), best))
            has_ended = (lowest < (_ROUNDING / 4) ** 2) | (best == len(lengths))
            if penalty == math.inf and everywhere(has_ended):
                break
        return transfer
