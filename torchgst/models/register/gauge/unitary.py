"""The nearest unitary gauge: a local descent on U(d) of

    Σ_g w_g ‖U G_g U† − T_g‖² + w_ρ ‖U ρ U† − ρ_T‖² + w_E Σ_j ‖U E_j U† − E_T,j‖²

Each step is Gauss-Newton's, with the Hessian taken once, at the target T.
"""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor

from torchgst.models.register.gauge import group
from torchgst.quantum import channels
from torchgst.quantum.factors import Factors, Movable, Transfer
from torchgst.vectorise import everywhere

# Zero comes first, so that a model which cannot improve stays where it is.
_STEP_LENGTHS = (0.0, 1.0, 0.3, 0.05, 3.0)
# Near the target a step gains several digits. The limit is for gates far from it, where convergence is linear.
_MAX_STEPS = 200
# A relative gain near rounding, so that the figures do not depend on where the descent began.
_TOLERANCE = 1e-11


class UnitaryGauge:
    """`example` is a gate set with the fixed parts, which no rotation may change."""

    def __init__(self, target: Transfer, movable: Movable, metric: group.Metric, example: Transfer) -> None:
        self.target = target
        self.metric = metric
        self.weights = metric.flat(target)
        self.generators = group.allowed(example, channels.unitary_generators(target.dim, target.state), movable)
        self.hamiltonians = group.allowed_hamiltonians(example, movable)
        hessian = group.action_gram(target, self.generators, metric)
        self.inverse_hessian = torch.linalg.pinv(hessian, hermitian=True, rtol=1e-12)

    def fix(self, models: Factors) -> Factors:
        """Turn each of S gate sets to its nearest minimum."""
        if not len(self.generators):
            return models
        lengths = self.target.state.new_tensor(_STEP_LENGTHS).view(-1, 1, 1)
        transfer = models.pauli()
        for _ in range(_MAX_STEPS):
            trials = models.rotated(group.exponential(lengths * self._step(transfer), self.hamiltonians))
            trial_transfers = trials.pauli()
            distances = (trial_transfers.flat() - self.target.flat()).square() @ self.weights
            lowest, best = distances.min(0)
            choose = partial(group.picked, index=best)
            models, transfer = trials.map(choose), trial_transfers.map(choose)
            if everywhere(distances[0] - lowest <= _TOLERANCE * lowest + 1e-28):
                break
        return models

    def _step(self, transfer: Transfer) -> Tensor:
        """Coordinates (S, k), at most one radian long."""
        target, metric = self.target, self.metric
        gate_pulls = target.gates @ transfer.gates.mT - transfer.gates.mT @ target.gates
        pull = (metric.gates[:, None, None] * gate_pulls).sum(-3)
        pull += metric.measurement * target.effects.mT @ transfer.effects
        pull += metric.state * target.state[:, None] * transfer.state.unsqueeze(-2)
        step = pull.flatten(-2) @ self.generators.flatten(1).mT @ self.inverse_hessian
        return step / torch.linalg.vector_norm(step, dim=-1, keepdim=True).clamp_min(1)
