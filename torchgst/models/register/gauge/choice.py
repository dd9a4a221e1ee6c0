"""Choose the gauge in which an estimate is closest to its target. No probability changes.

1. The branch keeps as many parts as it can near their targets (`branches`). Gates that stay far have no say
   in what follows, so their error lands on them alone.
2. The other parts settle the small rotations, by weighted least squares (`unitary`).
3. They settle the rest of the gauge too, as far as positivity and the ranks allow (`physical`).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.analysis.options import GaugeWeights
from torchgst.models.register.gauge import group
from torchgst.models.register.gauge.branches import GOOD_ERROR, BranchScore, directions, plausible_branches
from torchgst.models.register.gauge.physical import beyond_unitary
from torchgst.models.register.gauge.unitary import UnitaryGauge
from torchgst.quantum import channels
from torchgst.quantum.factors import Factors, Movable, Transfer
from torchgst.vectorise import uniform, vectorised

# A gate is far if its coherent error is above `GOOD_ERROR` and this many times the median gate's...
_OUTLIER = 10
# ...or, however bad the others are, if it is above this: a rotation by 0.45 rad.
_ALWAYS_FAR = 0.05
# A target with less weight on its leading Kraus operator has no direction to be far from.
_NEARLY_UNITARY = 0.9
# Rivals beyond these are nearly always copies of them under a symmetry of the target.
_MAX_RIVALS = 3


@dataclass(frozen=True)
class Gauge:
    """A rule that fixes the gauge of every gate set near one estimate, such as its resamples.

    Attributes:
        anchor: the target, with each far gate turned to where the estimate has it.
    """

    target: Factors
    anchor: Factors
    movable: Movable
    weights: GaugeWeights
    far_gates: tuple[int, ...] = ()

    @vectorised
    def turn(self, models: Factors) -> Factors:
        """Step 2 alone, for S gate sets."""
        target = self.target.pauli()
        metric = group.metric_of(self.weights, target, self.far_gates)
        return UnitaryGauge(target, self.movable, metric, models.take(0).pauli()).fix(models)

    @vectorised
    def fix(self, models: Factors, *, thorough: bool = False) -> Factors:
        """Steps 2 and 3 for S gate sets. Without `thorough`, they must be nearly in the gauge already."""
        fixed = beyond_unitary(self.turn(models), self.anchor.pauli(), self.movable, self.weights, thorough=thorough)
        if self.far_gates:
            # The anchor has let the far gates pull a little.
            fixed = self.turn(fixed)
        return with_fixed_parts_of(models, fixed, self.movable)

    def bytes_per_model(self) -> int:
        """The memory that `fix` needs: some 25 copies of the gates for each generator."""
        dim = self.target.dim
        n_generators = dim**4 if dim <= group.FULL_GAUGE_UP_TO else 1
        return 200 * self.target.n_gates * dim**4 * n_generators

    @vectorised
    def generators(self, point: Transfer) -> Tensor:
        """All generators (G, D, D) that leave the fixed parts of `point` alone."""
        return group.allowed(point, group.all_generators(point.dim, point.state), self.movable)

    @vectorised
    def remainder(self, changes: Transfer, point: Transfer) -> Tensor:
        """What `fix` leaves of small changes (C, ...) of the gate set `point`, as flat rows."""
        rows = group.without_gauge(changes.flat(), point, self.generators(point), group.metric_of(self.weights, point))
        return self.turned_remainder(rows, point) if self.far_gates else rows

    def turned_remainder(self, rows: Tensor, point: Transfer) -> Tensor:
        """The same for `turn`."""
        rotations = group.allowed(point, channels.unitary_generators(point.dim, point.state), self.movable)
        return group.without_gauge(rows, point, rotations, group.metric_of(self.weights, point, self.far_gates))


class Choice(NamedTuple):
    estimate: Factors
    gauge: Gauge
    rivals: tuple[Factors, ...]  # the estimate on other branches that are about as plausible


def choose_gauge(estimate: Factors, target: Factors, movable: Movable, weights: GaugeWeights) -> Choice:
    """All three steps, for one gate set."""
    best, *others = plausible_branches(estimate, target, movable, weights)
    on_branch = with_fixed_parts_of(estimate, best.applied_to(estimate), movable)
    gauge = _gauge_near(on_branch, target, movable, weights)
    fixed = gauge.fix(on_branch.take(None), thorough=True).take(0)

    # Undoing the best branch keeps the work of step 3 for the rivals.
    turned_back = best._replace(is_conjugated=False, unitary=best.unitary.mH).applied_to(fixed)
    rivals = []
    for branch in others[:_MAX_RIVALS]:
        rival = branch._replace(is_conjugated=branch.is_conjugated != best.is_conjugated).applied_to(turned_back)
        rivals.append(_gauge_near(rival, target, movable, weights).turn(rival.take(None)).take(0))
    return Choice(fixed, gauge, tuple(rivals))


@vectorised
def far_gates(estimate: Factors, target: Factors, weights: GaugeWeights) -> tuple[int, ...]:
    """For an estimate that is on its branch."""
    errors = BranchScore(target, weights).errors(directions(estimate))[: target.n_gates]
    threshold = (_OUTLIER * errors.median()).clamp(GOOD_ERROR, _ALWAYS_FAR)
    leading_weights = torch.linalg.svdvals(target.kraus.flatten(-2))[:, 0].square() / target.dim
    return tuple(uniform((errors > threshold) & (leading_weights > _NEARLY_UNITARY)).nonzero()[:, 0].tolist())


def _gauge_near(estimate: Factors, target: Factors, movable: Movable, weights: GaugeWeights) -> Gauge:
    """The rule for an estimate that is on its branch."""
    gauge = Gauge(target, target, movable, weights, far_gates(estimate, target, weights))
    if not gauge.far_gates:
        return gauge
    is_far = torch.tensor([gate in gauge.far_gates for gate in range(target.n_gates)], device=target.kraus.device)
    turned = gauge.turn(estimate.take(None)).take(0)
    coherent_errors = channels.nearest_unitary(turned.kraus) @ channels.nearest_unitary(target.kraus).mH
    kraus = torch.where(is_far[:, None, None, None], coherent_errors[:, None] @ target.kraus, target.kraus)
    return Gauge(target, target._replace(kraus=kraus), movable, weights, gauge.far_gates)


@vectorised
def with_fixed_parts_of(original: Factors, moved: Factors, movable: Movable) -> Factors:
    """The fixed parts are the same channels as before; this restores their very numbers."""
    is_held = [gate not in movable.gates for gate in range(original.n_gates)]
    mask = torch.tensor(is_held, device=original.kraus.device)[:, None, None, None]
    return Factors(
        torch.where(mask, original.kraus, moved.kraus),
        moved.povm if movable.povm else original.povm,
        moved.state if movable.state else original.state,
    )
