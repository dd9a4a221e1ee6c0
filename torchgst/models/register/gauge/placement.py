"""Put an estimate where its figures mean something: in its gauge, and at the target wherever the data are silent."""

from __future__ import annotations

import math
from typing import NamedTuple

from torchgst.analysis.options import GaugeWeights
from torchgst.fitting.driver import SAME_FIT
from torchgst.fitting.result import FitResult
from torchgst.geometry import seeded
from torchgst.models.register.errors.open_errors import MAX_ROTATIONS, OpenErrors, open_errors
from torchgst.models.register.errors.visibility import NoiselessGates
from torchgst.models.register.gauge.branches import plausible_branches
from torchgst.models.register.gauge.choice import Choice, Gauge, choose_gauge
from torchgst.models.register.gauge.valley import along_blocked_gauge, held_at_target
from torchgst.models.register.refit import Refitter
from torchgst.models.register.search.starts import with_ideal_spam
from torchgst.quantum import channels
from torchgst.quantum.factors import Factors

# With no target, only the measurement and then the state can define a basis.
_BASIS_WEIGHTS = GaugeWeights(gates=0, state=1e-3, measurement=1)


class Placement(NamedTuple):
    choice: Choice
    reference: Factors  # with unitary gates: what the figures compare with
    held_at: Factors | None  # the centre of the prior, if one was needed
    open_errors: OpenErrors | None  # None if the model is too large to check


def place(refitter: Refitter, result: FitResult, weights: GaugeWeights) -> Placement:
    """Refits happen only from a converged fit with a target, and cost no more deviance than noise explains."""
    estimate = refitter.shared(result.model.double_factors().to(refitter.session.device))
    if result.target is None:
        choice = _in_own_basis(refitter, estimate, weights)
        return Placement(choice, choice.gauge.target, None, _open_errors(refitter, result, choice.gauge.target))

    target = result.target.double_factors().to(refitter.session.device)
    choice = choose_gauge(estimate, target, refitter.model.movable, weights)
    left_open = _open_errors(refitter, result, target)
    held = None
    if result.status == "converged" and refitter.agree(bool(left_open and left_open.size)):
        held = held_at_target(refitter, result, choice, _deviance_limit(result, left_open))
    if result.status == "converged" and held is None and result.noise_widths is None:
        choice = along_blocked_gauge(refitter, choice, result.deviance)
    choice = held or choice
    if choice.gauge.far_gates:
        # The circuits do something else than they were meant to.
        left_open = _open_errors(refitter, result, choice.gauge.anchor)
    choice = choice._replace(estimate=refitter.shared(choice.estimate))
    return Placement(choice, _with_unitary_gates(target), held and choice.gauge.anchor, left_open)


def _with_unitary_gates(model: Factors) -> Factors:
    return model._replace(kraus=channels.nearest_unitary(model.kraus).unsqueeze(1))


def _in_own_basis(refitter: Refitter, estimate: Factors, weights: GaugeWeights) -> Choice:
    """The target is then an ideal state and measurement, and the estimate's own nearest unitaries."""
    transfer = estimate.pauli()
    ideal = estimate
    if estimate.n_outcomes <= estimate.dim:
        likeliest_outcome = int((transfer.effects @ transfer.state).argmax())
        ideal = with_ideal_spam(estimate.kraus[None], estimate.n_outcomes, likeliest_outcome, seeded(0)).take(0)
    best_branch = plausible_branches(estimate, ideal, refitter.model.movable, _BASIS_WEIGHTS)[0]
    on_branch = best_branch.applied_to(estimate).take(None)
    aligned = Gauge(ideal, ideal, refitter.model.movable, _BASIS_WEIGHTS).turn(on_branch)
    target = _with_unitary_gates(ideal._replace(kraus=aligned.kraus[0]))
    gauge = Gauge(target, target, refitter.model.movable, weights)
    return Choice(refitter.shared(gauge.fix(aligned).take(0)), gauge, rivals=())


def _open_errors(refitter: Refitter, result: FitResult, point: Factors) -> OpenErrors | None:
    if (point.n_gates + 2) * (point.dim**2 - 1) > MAX_ROTATIONS:
        return None
    gates, ranks = NoiselessGates.of(point), result.model.factors().ranks
    shots = refitter.likelihood.counts[0].sum(-1)
    return open_errors(gates, result.data.circuits, shots, refitter.model.movable, ranks, refitter.session.memory)


def _deviance_limit(result: FitResult, left_open: OpenErrors | None) -> float:
    """Each open error can have followed the noise, or the misfit, for about one frequency's worth of deviance."""
    count = left_open.size if left_open else 0
    per_frequency = max(1.0, result.deviance / max(1, result.data.n_independent))
    return result.deviance + SAME_FIT + per_frequency * (count + 5 * math.sqrt(2 * count))
