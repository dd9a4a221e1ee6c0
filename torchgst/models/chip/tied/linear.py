"""The `Linearisation` of tied parameters. Its coordinates are the parameters, whose rates may now be negative."""

from __future__ import annotations

from torch import Tensor

from torchgst.analysis.linear import absorbed_by_fit
from torchgst.caching import cached_property
from torchgst.fitting.curvature.base import GaussianPrior, ParameterCount
from torchgst.fitting.curvature.elimination import SparseCurvature
from torchgst.models.chip.analysis.linear import ROWS, SIGN_PROBES, ClusterLinearisation
from torchgst.models.chip.clusters.loss import ClusterLoss
from torchgst.models.chip.tied.system import TiedClusters
from torchgst.models.chip.tied.tying import Tying

# Nearly every parameter counts fully or not at all, so these give the count to a fiftieth of the deviance's spread.
TRACE_PROBES = 128


class TiedLinearisation(ClusterLinearisation):
    def __init__(self, loss: ClusterLoss, tying: Tying, values: Tensor) -> None:
        channels = tying.channels(values)
        loss.hold_fields(channels)
        super().__init__(loss, channels, loss.curvature(channels, ROWS, SIGN_PROBES))
        self.tying, self.values, self.coordinates = tying, values, tying.coordinates(values)
        self.tied = TiedClusters(tying, loss, self.information)
        self.fisher = self.tied.matrix(self.coordinates)

    def pulled(self, gradients: Tensor) -> Tensor:
        return self.tied.pulled(self.coordinates, gradients)

    def prior(self) -> GaussianPrior:
        return self.tying.prior(self.values)

    @cached_property
    def _curvature(self) -> SparseCurvature:
        return self.fisher.factorised(self.prior().precisions)

    def curvature(self, prior: GaussianPrior) -> SparseCurvature:
        """The wide prior is the usual one."""
        return self._curvature

    def changes(self, coordinates: Tensor) -> Tensor:
        return self.tying.changes(self.coordinates, coordinates)

    def count_parameters(self) -> ParameterCount:
        return absorbed_by_fit(self, self.prior(), self._curvature, self.fisher.times, TRACE_PROBES)
