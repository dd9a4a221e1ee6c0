"""One stage of a chip's fit.

The Gauss-Newton matrix, the fields between clusters and the clusters themselves are those of the anchor. So a small
step proves convergence only if the anchor was already near the optimum.
"""

from __future__ import annotations

from collections.abc import Sequence

from geoopt import ManifoldParameter
from torch import Tensor

from torchgst.fitting.objective import NewtonSettings, Stage, StageObjective
from torchgst.fitting.runtime.group import ALONE
from torchgst.fitting.runtime.records import Iterate
from torchgst.fitting.runtime.session import Session
from torchgst.models.chip.clusters.likelihood import ClusterLikelihood
from torchgst.models.chip.clusters.schedule import STRONG, strongest_first
from torchgst.models.chip.objective import LocalExpansion, LocalObjective
from torchgst.models.chip.parts import Channels, Points
from torchgst.models.chip.resting import resting_qubits
from torchgst.models.chip.system import PIN
from torchgst.quantum.factors import STIEFEL

# After so many steps the matrix is built again, whatever they gained.
_STEPS_PER_ANCHOR = 10
# An anchor whose deviance was higher by less than this per parameter lay within two standard errors.
_NEAR = 4.0
# An edge whose ZZ lies just at the limit for merging may stay on either side of it.
_CLEARLY_STRONG = 1.25 * STRONG
# Random mixtures of a large cluster's outcomes that steer the steps.
_ROWS = 8
# Under the exact preconditioner, two Lanczos vectors give the step for another damping too.
_SETTINGS = NewtonSettings("krylov", krylov_size=2, thrifty=True)


class ChipStage(StageObjective[Points]):
    """For one chip. A stage's prior is a `ChipPrior`, and `target` is what TensorBoard compares with."""

    freezes_curvature = True

    def __init__(
        self,
        session: Session,
        likelihood: ClusterLikelihood,
        start: Points,
        is_free: Sequence[Tensor],
        target: Channels,
        stage: Stage,
    ) -> None:
        self.session = session
        self.likelihood = likelihood
        self.is_free = is_free
        self.target = target
        self.stage = stage
        self.group = session.group if stage.shared else ALONE
        self.start = start.take(0)
        self.parameters = [_as_parameter(part) for part in self.start if len(part)]
        self.n_parameters = self.start.n_parameters([int(mask.sum()) for mask in is_free])
        # A gauge direction has a squared length of at most 4 for each of its qubit's gates.
        self.curvature_bound = likelihood.curvature_bound() + 2 * PIN * (1 + 4 * len(self.start.single))

    def freeze(self, anchor: Points) -> Tensor:
        points = anchor.take(0)
        is_warm_up = self.stage.relative_tolerance > 0
        # Before all circuits have been fitted, the ZZ angles are too rough to decide on the clusters.
        self.merged = [] if is_warm_up else strongest_first(points.zz.tolist())
        loss = self.likelihood.loss(self.session, self.group, self.merged)
        resting = resting_qubits(loss, self.likelihood.marginals, points.channels())
        self.objective = LocalObjective(loss, points, self.is_free, self.stage.prior, _ROWS, resting=resting)
        return self.objective.at_start.value[None]

    def is_stale(self, anchor: Iterate[Points], state: Iterate[Points]) -> bool:
        is_old = state.steps - anchor.steps >= _STEPS_PER_ANCHOR
        needs_confirmation = (state.small_steps == 1) & (state.steps > anchor.steps)
        return bool(is_old | needs_confirmation)

    def is_conclusive(self, anchor: Iterate[Points] | None, state: Iterate[Points]) -> bool:
        assert anchor is not None
        is_near = float(anchor.deviance - state.deviance) < _NEAR * self.n_parameters
        return is_near and set(strongest_first(state.point.zz[0].tolist(), _CLEARLY_STRONG)) <= set(self.merged)

    def expand(self, points: Sequence[Tensor]) -> LocalExpansion:
        return self.objective.expand(points)

    def values(self, candidates: Sequence[Tensor]) -> Tensor:
        return self.objective.values(candidates)

    def point(self) -> Points:
        # A geodesic of length zero still rounds, so the fixed entries are put back.
        return self.objective.whole(self.parameters).where(self.is_free, self.start).take(None)

    def prepare_step(self, state: Iterate[Points]) -> NewtonSettings:
        return _SETTINGS

    def deviance(self, loss: Tensor) -> Tensor:
        return loss - self.objective.pull(self.objective.whole(self.parameters).channels())[0]

    def watched(self, point: Points) -> tuple[dict[str, Tensor], None]:
        """A few figures, in place of one for each gate."""
        channels = point.take(0).channels()
        figures = {}
        for name, gates, targets in zip(("one_qubit", "two_qubit"), channels, self.target, strict=False):
            if len(gates):
                infidelities = 1 - (gates * targets).sum((1, 2)) / gates.shape[1]
                figures[f"{name}_infidelity_median"] = infidelities.median()
                figures[f"{name}_infidelity_max"] = infidelities.max()
        if len(channels.zz):
            figures["largest_zz"] = channels.zz.abs().max()
        return figures, None


def _as_parameter(part: Tensor) -> Tensor:
    if part.is_complex():
        return ManifoldParameter(part.clone(), manifold=STIEFEL)
    return part.clone().requires_grad_()
