"""One stage of a chip's fit.

The Gauss-Newton matrix, the fields between clusters and the clusters themselves are those of the anchor. So a small
step proves convergence only if the anchor was already near the optimum.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

from geoopt import ManifoldParameter
from torch import Tensor

from torchgst.fitting.objective import NewtonSettings, Stage, StageObjective
from torchgst.fitting.runtime.group import ALONE
from torchgst.fitting.runtime.records import Iterate, Point
from torchgst.fitting.runtime.session import Session
from torchgst.models.chip.clusters.likelihood import ClusterLikelihood
from torchgst.models.chip.clusters.loss import ClusterLoss
from torchgst.models.chip.clusters.schedule import STRONG, is_one_cluster, strongest_first
from torchgst.models.chip.fitting.objective import LocalExpansion, LocalObjective
from torchgst.models.chip.fitting.resting import resting_qubits
from torchgst.models.chip.fitting.sharing import n_free_entries
from torchgst.models.chip.fitting.system import PIN
from torchgst.models.chip.parts import Channels, Points
from torchgst.quantum.factors import STIEFEL

# After so many steps the matrix is built again, unless they have stayed near its anchor.
_STEPS_PER_ANCHOR = 10
# An anchor whose deviance was higher by less than this per parameter lay within two standard errors.
_NEAR = 4.0
# Without fields, an anchor gives only the matrix, which depends on the probabilities. If its deviance was higher by
# less than this share, those were off by less than the counts scatter. Five simulated chips had shares of 0.17 to 0.27.
_NEAR_SHARE = 0.5
# An edge whose ZZ lies just at the limit for merging may stay on either side of it.
_CLEARLY_STRONG = 1.25 * STRONG
# Random mixtures of a large cluster's outcomes that steer the steps.
STEERING_ROWS = 8
# Under the exact preconditioner, two Lanczos vectors give the step for another damping too.
_SETTINGS = NewtonSettings("krylov", krylov_size=2, thrifty=True)


class ClusterStage(StageObjective[Point]):
    """For one chip, whatever its parameters are. `target` is what TensorBoard compares with."""

    freezes_curvature = True

    def __init__(self, session: Session, likelihood: ClusterLikelihood, target: Channels, stage: Stage) -> None:
        self.session = session
        self.likelihood = likelihood
        self.target = target
        self.stage = stage
        self.group = session.group if stage.shared else ALONE
        self.merged: list[int] = []

    @abstractmethod
    def channels(self, point: Point) -> Channels: ...

    def loss_at(self, channels: Channels) -> ClusterLoss:
        """With the clusters that the ZZ of these channels asks for."""
        # Before all circuits have been fitted, the ZZ angles are too rough to decide on the clusters.
        is_warm_up = self.stage.relative_tolerance > 0
        self.merged = [] if is_warm_up else strongest_first(self.likelihood.chip, channels.zz.tolist())
        return self.likelihood.loss(self.session, self.group, self.merged)

    def is_stale(self, anchor: Iterate[Point], state: Iterate[Point]) -> bool:
        is_old = (state.steps - anchor.steps >= _STEPS_PER_ANCHOR) & ~self._is_near(anchor, state)
        needs_confirmation = (state.small_steps == 1) & (state.steps > anchor.steps)
        return bool(is_old | needs_confirmation)

    def _is_near(self, anchor: Iterate[Point], state: Iterate[Point]) -> Tensor:
        gain = anchor.deviance - state.deviance
        is_near = gain < _NEAR * self.n_parameters
        if is_one_cluster(self.likelihood.chip):
            is_near |= gain < _NEAR_SHARE * state.deviance
        return is_near & (state.failed_steps == 0)

    def is_conclusive(self, anchor: Iterate[Point] | None, state: Iterate[Point]) -> bool:
        assert anchor is not None
        is_near = bool(self._is_near(anchor, state))
        strong = strongest_first(self.likelihood.chip, self.channels(state.point).zz.tolist(), _CLEARLY_STRONG)
        return is_near and set(strong) <= set(self.merged)

    def prepare_step(self, state: Iterate[Point]) -> NewtonSettings:
        return _SETTINGS

    def watched(self, point: Point) -> tuple[dict[str, Tensor], None]:
        """A few figures, in place of one for each gate."""
        channels = self.channels(point)
        figures = {}
        for name, gates, targets in zip(("one_qubit", "two_qubit"), channels, self.target, strict=False):
            if len(gates):
                infidelities = 1 - (gates * targets).sum((1, 2)) / gates.shape[1]
                figures[f"{name}_infidelity_median"] = infidelities.median()
                figures[f"{name}_infidelity_max"] = infidelities.max()
        if len(channels.zz):
            figures["largest_zz"] = channels.zz.abs().max()
        return figures, None


class ChipStage(ClusterStage[Points]):
    """For free channels. The stage's prior is a `ChipPrior`."""

    def __init__(
        self,
        session: Session,
        likelihood: ClusterLikelihood,
        start: Points,
        is_free: Sequence[Tensor],
        target: Channels,
        stage: Stage,
    ) -> None:
        super().__init__(session, likelihood, target, stage)
        self.is_free = is_free
        self.start = start.take(0)
        self._loss: ClusterLoss | None = None
        self.parameters = [_as_parameter(part) for part in self.start if len(part)]
        self.n_parameters = self.start.n_parameters(n_free_entries(is_free, stage.prior.sharing))
        # A gauge direction has a squared length of at most 4 for each of its qubit's gates.
        self.curvature_bound = likelihood.curvature_bound() + 2 * PIN * (1 + 4 * len(self.start.single))

    def channels(self, point: Points) -> Channels:
        return point.take(0).channels()

    def freeze(self, anchor: Points) -> Tensor:
        channels = self.channels(anchor)
        loss = self.loss_at(channels)
        # Shared gates are seen on the other qubits.
        resting = [] if self.stage.prior.sharing else resting_qubits(loss, self.likelihood.marginals, channels)
        if loss is not self._loss:
            self._loss, self.objective = loss, LocalObjective(loss, self.is_free, self.stage.prior)
        self.objective.anchor_at(anchor.take(0), STEERING_ROWS, resting=resting)
        return self.objective.at_anchor.value[None]

    def expand(self, points: Sequence[Tensor]) -> LocalExpansion:
        return self.objective.expand(points)

    def values(self, candidates: Sequence[Tensor]) -> Tensor:
        return self.objective.values(candidates)

    def point(self) -> Points:
        # A geodesic of length zero still rounds, so the fixed entries are put back.
        return self.objective.whole(self.parameters).where(self.is_free, self.start).take(None)

    def deviance(self, loss: Tensor) -> Tensor:
        return loss - self.objective.pull(self.objective.whole(self.parameters).channels())[0]


def _as_parameter(part: Tensor) -> Tensor:
    if part.is_complex():
        return ManifoldParameter(part.clone(), manifold=STIEFEL)
    return part.clone().requires_grad_()
