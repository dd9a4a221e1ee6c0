"""Do the qubits leak to a level that the readout does not show?

A third level in full would multiply the work by 25 on two qubits, so here it has no coherence with the others: a
qubit's state is its four numbers, and the chance that it has leaked. A leaked qubit acts on the gates and the readout
like one of its own levels, and stays leaked. After each gate it may jump:

    W_g = Λ_g Σ_L out_L G_g in_L,   over the sets L of leaked qubits

Λ_g has a chance of leaking from each level for each gate and qubit, and one of coming back for each qubit. The values
θ are the square roots of the first and the logits of the second, so that no chance is negative.
"""

from __future__ import annotations

import itertools
import math
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.fitting.curvature.base import Factorised
from torchgst.geometry.batched import eye
from torchgst.models.register.diagnosis.bench import FALSE_ALARMS, Bench, Start, Trial, points_of
from torchgst.models.register.diagnosis.objective import EnlargedObjective
from torchgst.models.register.diagnosis.terms import ExtraErrors, Generators
from torchgst.quantum.channels import qubit_count
from torchgst.quantum.factors import Factors, Transfer

# Of one qubit's five numbers: the populations of 0 and 1, the coherences between them, and the third level.
_POPULATIONS, _COHERENCES, _LEAKED = (0, 3), (1, 2), 4
# How often a leaked qubit comes back during the longest circuit. The score test tries both.
_RETURNS = (0.3, 3.0)
# The score test is taken this near to no leakage, as the chance over the longest circuit.
_FAINT = 1e-5
# Central differences with this step are accurate to about 1e-9.
_STEP = 1e-6


class Leakage(NamedTuple):
    by_gate: dict[str, tuple[float, float]]  # the chance per use, averaged over the states, and its standard error
    reads_as: int


def _kron(left: Tensor, right: Tensor) -> Tensor:
    return (left[..., :, None, :, None] * right[..., None, :, None, :]).flatten(-4, -3).flatten(-2)


class HiddenLevel:
    """An `Enlargement`. Its values are those of leaking (operations, qubits, 2), and then of coming back (qubits,)."""

    def __init__(self, bench: Bench, like: int) -> None:
        model, zeros = bench.model, bench.likelihood.counts.new_zeros
        self.circuits = bench.likelihood.circuits
        self.n_qubits = n_qubits = qubit_count(model.dim)
        self.dim = math.ceil(5 ** (n_qubits / 2))
        self.like = like
        self.operation = [model.operations.index(label) for label in model.operation_of_slot]
        self.n_leaks = 2 * n_qubits * len(model.operations)

        present, stand_in, traced = zeros(4, 5), zeros(4, 5), zeros(5, 4)
        present.fill_diagonal_(1)
        stand_in[_POPULATIONS[like], _LEAKED] = 1
        traced[_LEAKED, _POPULATIONS] = 1
        # The real form lists all row bits and then all column bits; a product lists them qubit by qubit.
        axes = [axis for side in (0, 1) for axis in range(side, 2 * n_qubits, 2)]
        order = np.arange(4**n_qubits).reshape((2,) * 2 * n_qubits).transpose(axes).ravel()
        sectors = list(itertools.product([(present, present.mT), (stand_in, traced)], repeat=n_qubits))
        self.into = torch.stack([reduce(_kron, [into for into, _ in sector])[order] for sector in sectors])
        self.out_of = torch.stack([reduce(_kron, [out for _, out in sector])[:, order] for sector in sectors])

    def _jumps(self, values: Tensor) -> Tensor:
        """Λ (..., S, n, 5^q, 5^q)."""
        leaks, returns = values[..., : self.n_leaks].square().clamp_max(1), values[..., self.n_leaks :].sigmoid()
        leaks = leaks.unflatten(-1, (-1, self.n_qubits, 2))[..., self.operation, :, :]
        jumps = leaks.new_zeros(*leaks.shape[:-1], 5, 5)
        jumps[..., _POPULATIONS, _POPULATIONS] = 1 - leaks
        jumps[..., _COHERENCES, _COHERENCES] = (1 - leaks).prod(-1, keepdim=True).sqrt()
        jumps[..., _LEAKED, _POPULATIONS] = leaks
        jumps[..., _POPULATIONS[self.like], _LEAKED] = returns.unsqueeze(-2)
        jumps[..., _LEAKED, _LEAKED] = 1 - returns.unsqueeze(-2)
        return reduce(_kron, jumps.unbind(-3))

    def __call__(self, static: Transfer, values: Tensor) -> Transfer:
        by_sector = self.out_of @ static.gates.unsqueeze(-3) @ self.into
        gates = self._jumps(values) @ by_sector.sum(-3)
        return Transfer(gates, static.effects @ self.into.sum(0), static.state @ self.into[0])

    def pull_back(self, static: Transfer, values: Tensor, gradients: Transfer) -> tuple[Transfer, Tensor]:
        gradients = gradients.map(lambda part: part.to(values.dtype))
        steps = _STEP * torch.eye(values.shape[1], dtype=values.dtype, device=values.device)
        slopes = (self(static, values + steps).gates - self(static, values - steps).gates) / (2 * _STEP)
        by_value = gradients.gates.flatten(2) @ slopes.flatten(1).mT
        left = self._jumps(values)[0].unsqueeze(1) @ self.out_of
        halfway = torch.einsum("srgij,lbj->srglib", gradients.gates, self.into)
        gates = torch.einsum("glia,srglib->srgab", left, halfway)
        return Transfer(gates, gradients.effects @ self.into.sum(0).mT, gradients.state @ self.into[0].mT), by_value

    def bending(self, values: Tensor, gradient: Tensor) -> Tensor:
        """Twice the true one, which would take a chance to zero in one step, from where it could never grow again."""
        is_root = (torch.arange(values.shape[-1], device=values.device) < self.n_leaks) & (values != 0)
        return torch.where(is_root, 2 * gradient / values, gradient).abs()


class _Screen(NamedTuple):
    gain: float
    enlargement: HiddenLevel
    values: Tensor


def try_leakage(bench: Bench, start: Start) -> Trial:
    """For a gate set of qubits."""
    plain = ExtraErrors(
        bench.likelihood.circuits,
        range(len(bench.model.labels)),
        Generators.of(bench.model, bench.likelihood.counts),
        [],
    )
    objective = EnlargedObjective(
        bench.likelihood, plain, bench.padded(start.factors), bench.movable, bench.session.memory
    )
    gates = objective.expand(points_of(objective, bench.likelihood.counts.new_zeros(0))).gates_curvature()
    screens = [
        _screen(bench, start, enlargement, returns, gates)
        for enlargement in (HiddenLevel(bench, 1), HiddenLevel(bench, 0))
        for returns in _RETURNS
    ]
    gain, enlargement, values = max(screens, key=lambda screen: screen.gain)
    # Only a positive chance counts, which halves the p-value. A refit can gain far more than a linear model.
    p_value = start.null.chance(gain, 1, start.deviance - gain, len(screens) / 2)
    if not p_value < 4 * FALSE_ALARMS:
        return Trial(gain=gain, n_parameters=1, p_value=p_value, deviance=start.deviance - gain)

    def larger(factors: Factors) -> EnlargedObjective:
        return EnlargedObjective(
            bench.likelihood, enlargement, bench.padded(factors), bench.movable, bench.session.memory
        )

    refit = bench.refit(f"{start.name} leakage like {enlargement.like}", larger(start.factors), values)
    factors, deviance, values = refit.point.factors.take(0), float(refit.deviance), refit.point.coefficients[0]
    final = larger(factors)
    null = start.null.after(len(values))
    covariance = final.expand(points_of(final, values)).efficient().covariance()
    covariance *= 1 + null.excess(deviance) / null.mean

    labels = bench.model.operations
    mean_over_levels = eye(len(labels), values).repeat_interleave(2 * enlargement.n_qubits, 1) / 2
    weights = torch.nn.functional.pad(mean_over_levels, (0, enlargement.n_qubits))
    slopes = 2 * weights * values
    errors = (slopes @ covariance @ slopes.mT).diagonal().clamp_min(0).sqrt()
    by_gate = dict(zip(labels, zip((weights @ values.square()).tolist(), errors.tolist(), strict=True), strict=True))
    gain = start.deviance - deviance
    return Trial(
        gain=gain,
        n_parameters=len(values),
        p_value=start.null.chance(gain, len(values), deviance, 2),
        deviance=deviance,
        factors=factors,
        found=Leakage(by_gate, enlargement.like),
    )


def _screen(bench: Bench, start: Start, enlargement: HiddenLevel, returns: float, gates: Factorised) -> _Screen:
    """The score test of one chance of leaking for all gates, with the values that it predicts."""
    longest = max(2, int(bench.likelihood.circuits.lengths.max()))
    values = bench.likelihood.counts.new_full(
        (enlargement.n_leaks + enlargement.n_qubits,), math.sqrt(_FAINT / longest)
    )
    values[enlargement.n_leaks :] = math.log(returns / longest)
    objective = EnlargedObjective(
        bench.likelihood, enlargement, bench.padded(start.factors), bench.movable, bench.session.memory
    )
    n = enlargement.n_leaks
    per_chance = torch.zeros_like(values)
    per_chance[:n] = 1 / (2 * values[:n])
    model = objective.expand(points_of(objective, values)).efficient_along(per_chance, gates)
    slope, curvature = float(model.gradient), float(model.hessian)
    chance = -slope / curvature if slope < 0 < curvature else 0.0
    # A linear model overshoots once a good part of the shots leak.
    values[:n] = math.sqrt(min(chance, 0.3 / longest))
    return _Screen(-slope * chance / 2, enlargement, values)
