"""The part of the gauge that is not unitary, and so can make a gate set unphysical.

The distance to the target is minimised under a growing penalty on negative eigenvalues and on those
beyond the rank. The result is kept only if they can then be brought back to rounding level.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchgst.analysis.gauge import group
from torchgst.analysis.gauge.group import GaugeWeights
from torchgst.fitting.loss.kraus import Movable
from torchgst.model import channels
from torchgst.model.factors import Factors, Ranks, Transfer

_PENALTIES = [10.0**power for power in (-3, -3, -2, -1, 0, 0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 5)]
_FEW_PENALTIES = [1e-3, 1e-3, 1.0, 1e2, 1e4]
_RESTORING = [math.inf] * 8
_ROUNDING = 2e-14
_STEP_LENGTHS = (1.0, 0.4, 0.1, 0.0)


def beyond_unitary(
    factors: Factors, target: Transfer, movable: Movable, weights: GaugeWeights, *, nearby: bool
) -> Factors:
    """Move S gate sets, already in their best unitary gauge, as far towards `target` as physics allows."""
    dim, like = factors.dim, target.state
    families = [group.depolarizing_generator(dim, like)]
    if dim <= group.FULL_GAUGE_UP_TO:
        families.append(group.all_generators(dim, like))
    for family in families:
        transfer = factors.pauli()
        generators = group.allowed(transfer.map(lambda part: part[0]), family, movable)
        if not len(generators):
            continue
        problem = _Problem(target, weights, factors.ranks, generators)
        penalties = _FEW_PENALTIES if nearby or len(generators) == 1 else _PENALTIES
        moved = problem.solve(transfer, penalties + _RESTORING)
        better = (problem.violation(moved) < _ROUNDING**2) & (
            problem.distance(moved) < problem.distance(transfer) * (1 - 1e-9)
        )
        if bool(better.any()):
            safe = transfer.like(torch.where(better[:, None], moved.flat(), transfer.flat()))
            pairs = zip(_made_physical(safe, factors.ranks), factors, strict=True)
            factors = Factors(*(torch.where(better.view(-1, *(1,) * (old.ndim - 1)), new, old) for new, old in pairs))
    return factors


def nearly_physical(
    factors: Factors, target: Transfer, movable: Movable, weights: GaugeWeights, penalty: float
) -> Factors | None:
    """One gate set's best gauge under a finite `penalty`, cut back to be physical; None if that gains little."""
    transfer = factors.pauli()
    generators = group.allowed(
        transfer.map(lambda part: part[0]), group.all_generators(factors.dim, target.state), movable
    )
    if not len(generators):
        return None
    problem = _Problem(target, weights, factors.ranks, generators)
    moved = problem.solve(transfer, [x for x in _PENALTIES if x < penalty] + [penalty] * 3)
    return (
        _made_physical(moved, factors.ranks)
        if bool(problem.distance(moved) < 0.98 * problem.distance(transfer))
        else None
    )


def _made_physical(transfer: Transfer, ranks: Ranks) -> Factors:
    choi, effects, rho = _operators(transfer)
    return Factors.from_operators(choi, effects, rho[:, 0], ranks).normalized()


def _operators(transfer: Transfer) -> tuple[Tensor, Tensor, Tensor]:
    vectors = channels.vector_to_operator
    return (channels.ptm_to_choi(transfer.gates), vectors(transfer.effects), vectors(transfer.state).unsqueeze(-3))


def _forbidden(eigenvalues: Tensor, rank: int) -> Tensor:
    index = torch.arange(eigenvalues.shape[-1], device=eigenvalues.device)
    return (eigenvalues < 0) | (index < len(index) - rank)


class _Problem:
    def __init__(self, target: Transfer, weights: GaugeWeights, ranks: Ranks, generators: Tensor) -> None:
        self.target, self.ranks, self.generators = target, ranks, generators
        self.weights = weights.flat(target)
        self.non_unital = torch.zeros_like(self.weights)
        target.like(self.non_unital).gates[:, 1:, 0] = 1
        self.ridge = torch.eye(len(generators), dtype=generators.dtype, device=generators.device)

    def _polarization(self, transfer: Transfer) -> Tensor:
        return transfer.state[..., 1:].square().sum(-1, keepdim=True).clamp_min(1e-12)

    def _scale(self, transfer: Transfer) -> Tensor:
        """Non-unital errors count relative to the state's polarisation, or a noisier state would hide them."""
        return 1 + self.non_unital * ((self._polarization(self.target) / self._polarization(transfer)).sqrt() - 1)

    def distance(self, transfer: Transfer) -> Tensor:
        return (transfer.flat() * self._scale(transfer) - self.target.flat()).square() @ self.weights

    def violation(self, transfer: Transfer) -> Tensor:
        spectra = [torch.linalg.eigvalsh(operator.nan_to_num()) for operator in _operators(transfer)]
        excess = [values * _forbidden(values, rank) for values, rank in zip(spectra, self.ranks, strict=True)]
        return torch.cat([values.flatten(-2) for values in excess], -1).square().sum(-1)

    def _distance_system(self, transfer: Transfer, change: Transfer) -> tuple[Tensor, Tensor]:
        flat, scale = transfer.flat(), self._scale(transfer)
        growth = change.state[..., 1:] @ (transfer.state[:, 1:] / self._polarization(transfer))[..., None]
        jacobian = (change.flat() - growth * (self.non_unital * flat)[:, None]) * scale[:, None]
        weighted = jacobian * self.weights
        return weighted @ jacobian.mT, weighted @ (flat * scale - self.target.flat())[..., None]

    def _violation_system(self, transfer: Transfer, change: Transfer) -> tuple[Tensor, Tensor]:
        hessians, gradients = [], []
        for operator, derivative, rank in zip(_operators(transfer), _operators(change), self.ranks, strict=True):
            values, vectors = torch.linalg.eigh(operator)
            forbidden = _forbidden(values, rank)
            excess = values * forbidden
            rotated = vectors.mH[:, None] @ derivative @ vectors[:, None]
            gradients.append((rotated.diagonal(dim1=-2, dim2=-1).real * excess[:, None]).sum((-2, -1))[..., None])
            # The divided differences of λ ↦ excess are the exact Hessian of a spectral function.
            gaps = values[..., :, None] - values[..., None, :]
            slopes = ((excess[..., :, None] - excess[..., None, :]) / gaps).nan_to_num().abs().clamp_max(1)
            slopes = torch.where(forbidden[..., :, None] & forbidden[..., None, :], 1, slopes)
            rows = ((rotated.real + rotated.imag) * slopes.sqrt()[:, None]).flatten(2)
            hessians.append(rows @ rows.mT)
        return torch.stack(hessians).sum(0), torch.stack(gradients).sum(0)

    def solve(self, transfer: Transfer, penalties: list[float]) -> Transfer:
        lengths = transfer.state.new_tensor(_STEP_LENGTHS).view(-1, 1, 1, 1)
        for penalty in penalties:
            change = group.action(transfer, self.generators)
            hessian, gradient = self._violation_system(transfer, change)
            if penalty < math.inf:
                distance_hessian, distance_gradient = self._distance_system(transfer, change)
                hessian, gradient = (hessian + distance_hessian / penalty, gradient + distance_gradient / penalty)
            step = -torch.linalg.solve_ex(hessian + 1e-13 * self.ridge, gradient).result[..., 0].nan_to_num(0, 0, 0)
            step = step / (
                3 * torch.linalg.vector_norm(step, dim=-1, keepdim=True) / len(self.ridge) ** 0.25
            ).clamp_min(1)
            trials = group.transformed(
                transfer, torch.linalg.matrix_exp(lengths * torch.tensordot(step, self.generators, 1))
            )
            lowest, best = (self.violation(trials) + self.distance(trials) / penalty).nan_to_num(math.inf).min(0)
            transfer = transfer.like(trials.flat().take_along_dim(best[None, :, None], 0)[0])
            if penalty == math.inf and bool(((lowest < (_ROUNDING / 4) ** 2) | (best == len(lengths) - 1)).all()):
                break
        return transfer
