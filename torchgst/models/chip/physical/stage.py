"""One stage of a physical fit.

A rate r is the square of the optimizer's variable u, as a channel is that of its Kraus operators. So the Hessian is
the Gauss-Newton matrix plus the curvature of that map, |2 ∂f/∂r| for each rate.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.fitting.objective import Stage
from torchgst.fitting.runtime.records import Iterate
from torchgst.fitting.runtime.session import Session
from torchgst.models.chip.clusters.likelihood import ClusterLikelihood
from torchgst.models.chip.parts import Channels
from torchgst.models.chip.physical.parameters import PAIR_TERMS, Transmons
from torchgst.models.chip.physical.system import PhysicalPattern, PhysicalSystem
from torchgst.models.chip.stage import STEERING_ROWS, ClusterStage
from torchgst.models.chip.system import PIN

# A delay makes some parameters a million times stiffer than others, so each is scaled to this curvature. The damping
# bounds a step's length by about 1, which is then 1,000 standard errors: a radian in one circuit with such shots.
_COMMON_CURVATURE = 1e6


# A circuit at the top of its fringe has no slope, and would send a step fringes away. In a warm-up each angle is
# therefore damped by this share of the curvature of its best circuit at mid-fringe, which bounds a step by a radian.
_CAUTION = 0.25
_DEAD = -0.99


class PhysicalPoint(NamedTuple):
    variables: Tensor  # (S, P): the flat `Parameters`, with the root of each rate


class PhysicalPrior(NamedTuple):
    """A Gaussian prior on the variables."""

    centre: Tensor  # (P,)
    strengths: Tensor  # (P,) 1/width²


def values_of(transmons: Transmons, variables: Tensor) -> Tensor:
    """The parameters (..., P)."""
    return torch.where(transmons.is_rate, variables.square(), variables) * transmons.is_used


def _largest_multiples(transmons: Transmons, likelihood: ClusterLikelihood) -> Tensor:
    """(P,): how many times each frequency and each gate's angle is added up, in the circuit that does so most."""
    schedule, chip = likelihood.schedule, transmons.chip
    is_wanted, n_gates = schedule.depths <= likelihood.longest, len(chip.gates) + 1
    circuit = np.repeat(np.arange(len(is_wanted)), schedule.lengths)
    cells = circuit[:, None] * n_gates + schedule.gate_at[schedule.layer]
    uses = np.bincount(cells.ravel(), minlength=len(is_wanted) * n_gates).reshape(-1, n_gates)[is_wanted]

    multiples = np.zeros(sum(transmons.sizes))
    own = transmons.named_on_host(multiples)
    own.pair_angles[:] = (uses[:, chip.n_single : -1].max(0) / 2).repeat(len(PAIR_TERMS))
    exposures = uses[:, : chip.n_single] * transmons.exposures[: chip.n_single].cpu().numpy()
    by_qubit = np.zeros(len(chip.qubits))
    np.maximum.at(by_qubit, transmons.owner, exposures.max(0))
    own.stark[:] = by_qubit[np.array(chip.edges, int).reshape(-1, 2).T.ravel()]
    own.zz[:] = own.z_angle[:] = float(schedule.durations[is_wanted].max())
    return torch.from_numpy(multiples).to(transmons.like)


def _of_dead_drives(transmons: Transmons, variables: Tensor) -> Tensor:
    """(P,): the parameters that only a qubit's thermal population shows, since its pulses do nothing. They would
    overshoot in every step, and the damping would then rise for the whole chip."""
    is_dead = (transmons.named(variables).amplitude < _DEAD).cpu().numpy()
    on_edges = is_dead[np.array(transmons.chip.edges, int).reshape(-1, 2)].any(1)
    is_held = np.zeros(len(variables))
    own = transmons.named_on_host(is_held)
    own.amplitude[:] = own.drag[:] = own.z_angle[:] = own.dephasing[:] = own.relaxation[:] = is_dead
    own.zz[:], own.stark[:] = on_edges, np.tile(on_edges, 2)
    return torch.from_numpy(is_held).to(variables)


class PhysicalStage(ClusterStage[PhysicalPoint]):
    def __init__(
        self, session: Session, likelihood: ClusterLikelihood, transmons: Transmons, start: PhysicalPoint, stage: Stage
    ) -> None:
        super().__init__(session, likelihood, transmons.target, stage)
        self.transmons = transmons
        self.prior: PhysicalPrior = stage.prior
        self.parameters = [start.variables[0].clone().requires_grad_()]
        self.n_parameters = int(transmons.is_used.sum())
        # With a diagonal of 1, no eigenvalue exceeds the size of the matrix.
        self.curvature_bound = start.variables.new_full((1,), _COMMON_CURVATURE * self.n_parameters)

        self.caution = torch.zeros_like(self.parameters[0])
        if stage.relative_tolerance > 0:
            shots = float(np.median(likelihood.marginals.shots))
            self.caution = 2 * _CAUTION * shots * _largest_multiples(transmons, likelihood).square()

        self.caution += PIN**2 * _of_dead_drives(transmons, start.variables[0])

    def channels(self, point: PhysicalPoint) -> Channels:
        return self.transmons.channels(values_of(self.transmons, point.variables[0]))

    def freeze(self, anchor: PhysicalPoint) -> Tensor:
        channels = self.channels(anchor)
        self.loss = self.loss_at(channels)
        self.loss.hold_fields(channels)
        self.at_anchor = self.loss.curvature(channels, STEERING_ROWS)
        self.pattern = PhysicalPattern(self.transmons, self.loss)
        return self.at_anchor.value[None]

    def is_stale(self, anchor: Iterate[PhysicalPoint], state: Iterate[PhysicalPoint]) -> bool:
        """Long circuits change their slopes with any step that matters."""
        return super().is_stale(anchor, state) or float(anchor.deviance - state.deviance) > self.n_parameters

    def penalty(self, variables: Tensor) -> Tensor:
        return self.prior.strengths @ (variables - self.prior.centre).square()

    def expand(self, points: Sequence[Tensor]) -> PhysicalExpansion:
        return PhysicalExpansion(self, points[0].detach())

    def values(self, candidates: Sequence[Tensor]) -> Tensor:
        trials = candidates[0]
        losses = [self.loss.value(self.channels(PhysicalPoint(trial[None]))) + self.penalty(trial) for trial in trials]
        return torch.stack(losses)[:, None]

    def point(self) -> PhysicalPoint:
        return PhysicalPoint(self.parameters[0].detach().clone()[None])

    def deviance(self, loss: Tensor) -> Tensor:
        return loss - self.penalty(self.parameters[0].detach())


class PhysicalExpansion:
    """Its vectors are the variables, in units of `scales`. The preconditioner is the exact inverse."""

    def __init__(self, stage: PhysicalStage, variables: Tensor) -> None:
        transmons, prior = stage.transmons, stage.prior
        values = values_of(transmons, variables)
        value, by_entries = stage.loss.value_and_gradient(transmons.channels(values))
        self.system = PhysicalSystem(stage.pattern, values, stage.at_anchor.matrices)
        by_values = self.system.pulled(by_entries.flat()[:, None])[:, 0]

        slopes = torch.where(transmons.is_rate, 2 * variables, 1)
        gradient = slopes * by_values + 2 * prior.strengths * (variables - prior.centre)
        diagonal = 2 * prior.strengths + 2 * by_values.abs() * transmons.is_rate + stage.caution
        self.scales = (_COMMON_CURVATURE / (slopes.square() * self.system.rough_diagonal() + diagonal)).sqrt()
        self.slopes, self.diagonal = slopes * self.scales, diagonal * self.scales.square()

        self.value = (value + stage.penalty(variables))[None]
        self.gradient = (gradient * self.scales)[None]
        self.dimension = len(variables)
        self.agree = stage.loss.group.agree

    def hessian_product(self, vector: Tensor) -> Tensor:
        return self.slopes * self.system.times((self.slopes * vector).mT).mT + self.diagonal * vector

    def preconditioner(self, damping: Tensor) -> Callable[[Tensor], Tensor]:
        factorisation = self.system.factorised(self.diagonal + damping, self.slopes)
        return lambda vector: factorisation.solve(vector.mT).mT

    def tangents(self, vectors: Tensor) -> list[Tensor]:
        return [vectors[0] * self.scales]
