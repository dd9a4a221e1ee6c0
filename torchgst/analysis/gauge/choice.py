"""Choose the gauge in which an estimate is closest to its target. No probability changes."""

from __future__ import annotations

from typing import TypeVar

import torch
from torch import Tensor

from torchgst.analysis.gauge import group
from torchgst.analysis.gauge.group import GaugeWeights
from torchgst.analysis.gauge.physical import beyond_unitary
from torchgst.fitting.loss.kraus import Movable
from torchgst.geometry import seeded
from torchgst.model import channels
from torchgst.model.factors import STIEFEL, Factors, Transfer
from torchgst.model.gateset import GateSet

_STEP_LENGTHS = (0.0, 1.0, 0.3, 0.05, 3.0)
_MAX_STEPS = 200


def fix_gauge(
    model: GateSet, target: GateSet, *, weights: tuple[float, float, float] = group.DEFAULT_WEIGHTS
) -> GateSet:
    """The physical gate set with `model`'s probabilities that is closest to `target`.

    The gauge covers unitaries, complex conjugation and, as far as positivity and the ranks allow, all
    other invertible maps. Fixed parts stay as they are. `weights` multiply the squared Frobenius
    distances of the gates, the state and the measurement.
    """
    factors = model.double_factors()
    wanted = target.select(model.labels, model.outcomes).double_factors().map(lambda x: x.to(factors.state))
    with torch.no_grad():
        fixed = gauge_fixed(factors.take(None), wanted, Movable.of(model), group.checked_weights(weights))
    return model.with_factors(fixed.take(0))


def gauge_fixed(
    factors: Factors, target: Factors, movable: Movable, weights: GaugeWeights, *, nearby: bool = False
) -> Factors:
    """Fix S gate sets alike. `nearby` skips the other starts and branches, for sets that are almost there."""
    rotated = UnitaryGauge(target, movable, weights, factors.take(0)).fix(factors, nearby=nearby)
    result = beyond_unitary(rotated, target.pauli(), movable, weights, nearby=nearby)
    # Fixed parts are the same channels as before; this restores their very numbers.
    held = torch.tensor([i not in movable.gates for i in range(len(target.kraus))], device=target.kraus.device)
    return Factors(
        torch.where(held[:, None, None, None], factors.kraus, result.kraus),
        result.povm if movable.povm else factors.povm,
        result.state if movable.state else factors.state,
    )


def _rotated(factors: Factors, unitary: Tensor) -> Factors:
    each = unitary[..., None, None, :, :]
    return Factors(each @ factors.kraus @ each.mH, factors.povm @ unitary.mH.unsqueeze(-3), factors.state @ unitary.mT)


class UnitaryGauge:
    """Descent on U(d), preconditioned by the Hessian at the target. `example` supplies the fixed parts."""

    def __init__(self, target: Factors, movable: Movable, weights: GaugeWeights, example: Factors) -> None:
        self.target, self.movable, self.weights = target.pauli(), movable, weights
        self.flat_weights = weights.flat(self.target)
        generators = group.unitary_generators(target.dim, self.target.state)
        mixing = group.preserving(example.pauli(), generators, movable)
        self.generators = torch.tensordot(mixing, generators, 1)
        basis = channels.operator_basis(target.dim, target.state)[1:]
        self.hamiltonians = torch.tensordot(mixing.to(basis.dtype), basis, 1)
        gram = group.action_gram(self.target, self.generators, weights)
        self.inverse_hessian = torch.linalg.pinv(gram, hermitian=True, rtol=1e-12)

    def fix(self, factors: Factors, *, nearby: bool = False, steps: int = _MAX_STEPS) -> Factors:
        if nearby:
            return self._descend(factors, steps)
        branches = Factors.stack([factors, factors.map(lambda factor: factor.conj().resolve_conj())])
        starts = [branches, _rotated(branches, self._spectral_start(branches))]
        if factors.dim <= 4:
            draws = torch.randn(
                3, len(self.generators), generator=seeded(0, "gauge"), dtype=torch.float64, device="cpu"
            )
            starts += [_rotated(branches, unitary) for unitary in self._unitary(2 * draws.to(factors.state.device))]
        candidates = Factors.cat(starts)
        if factors.dim > 4:  # here the spectral start is reliable, and descent from all four is dear
            return self._descend(self._best(candidates, factors), steps)
        return self._descend(self._best(self._descend(candidates, min(steps, 160 // factors.dim**2)), factors), steps)

    def _best(self, candidates: Factors, original: Factors) -> Factors:
        transfer = candidates.pauli()
        change = Transfer(*(new - old for new, old in zip(transfer, original.pauli(), strict=True)))
        broken = group.fixed_gates(change, self.movable).abs().sum((-3, -2, -1))
        broken += change.effects.abs().sum((-2, -1)) * (not self.movable.povm)
        broken += change.state.abs().sum(-1) * (not self.movable.state)
        # On a tie, as for a target with a symmetry, the earliest candidate wins.
        bias = 1 + 1e-6 * torch.arange(len(broken), device=broken.device)[:, None]
        return _picked(candidates, torch.where(broken > 1e-11, torch.inf, self._distance(transfer) * bias).argmin(0))

    def _distance(self, transfer: Transfer) -> Tensor:
        return (transfer.flat() - self.target.flat()).square() @ self.flat_weights

    def _unitary(self, coordinates: Tensor) -> Tensor:
        return torch.linalg.matrix_exp(
            -1j * torch.tensordot(coordinates.to(self.hamiltonians.dtype), self.hamiltonians, 1)
        )

    def _descend(self, factors: Factors, steps: int) -> Factors:
        wanted, weights = self.target, self.weights
        lengths = wanted.state.new_tensor(_STEP_LENGTHS).view(-1, *(1,) * (factors.state.ndim - 1))
        transfer = factors.pauli()
        for _ in range(steps if len(self.generators) else 0):
            gates, effects, state = transfer
            pull = weights.gates * (wanted.gates @ gates.mT - gates.mT @ wanted.gates).sum(-3)
            pull += weights.measurement * wanted.effects.mT @ effects
            pull += weights.state * wanted.state[:, None] * state.unsqueeze(-2)
            step = pull.flatten(-2) @ self.generators.flatten(1).mT @ self.inverse_hessian
            step = step / torch.linalg.vector_norm(step, dim=-1, keepdim=True).clamp_min(1)
            trials = _rotated(factors, self._unitary(lengths * step))
            transfers = trials.pauli()
            distances = self._distance(transfers)
            lowest, best = distances.min(0)
            factors, transfer = _picked(trials, best), _picked(transfers, best)
            if bool((distances[0] - lowest <= 1e-11 * lowest + 1e-28).all()):
                break
        return factors

    def _spectral_start(self, factors: Factors) -> Tensor:
        """The unitary that best maps the states after short random circuits onto the target's."""
        transfer, dim = factors.pauli(), factors.dim
        n_gates = len(self.target.gates)
        choices = torch.randint(n_gates, (4 + dim, 8 * dim), generator=seeded(0, "words"), device="cpu")
        overlap: Tensor | float = 0.0
        ours, theirs = (x.state.unsqueeze(-2).expand(*x.state.shape[:-1], 8 * dim, -1) for x in (transfer, self.target))
        for choice in choices.to(ours.device):
            overlap = overlap + theirs.mT @ ours
            chosen = (choice[:, None] == torch.arange(n_gates, device=ours.device)).to(ours.dtype)
            ours = torch.einsum("...gwi,wg->...wi", ours.unsqueeze(-3) @ transfer.gates.mT, chosen)
            theirs = torch.einsum("gwi,wg->wi", theirs @ self.target.gates.mT, chosen)
        overlap = overlap + self.target.effects.mT @ transfer.effects
        return STIEFEL.projx(
            torch.linalg.eigh(channels.ptm_to_choi(overlap)).eigenvectors[..., -1].unflatten(-1, (dim, dim))
        )


Batch = TypeVar("Batch", Factors, Transfer)


def _picked(options: Batch, index: Tensor) -> Batch:
    """options[index[s], s] for each s."""
    return options.map(lambda x: x.take_along_dim(index.view(1, *index.shape, *(1,) * (x.ndim - 1 - index.ndim)), 0)[0])
