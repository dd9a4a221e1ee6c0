"""The `Linearisation` of a physical chip. Its coordinates are the parameters, whose rates may now be negative."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from torchgst.analysis.linear import absorbed_by_fit
from torchgst.fitting.curvature.base import GaussianPrior, ParameterCount
from torchgst.fitting.curvature.elimination import SparseCurvature
from torchgst.models.chip.clusters.loss import ClusterLoss
from torchgst.models.chip.linear import IMPURITY, LOOSE_WIDTH, ROWS, SIGN_PROBES, ClusterLinearisation
from torchgst.models.chip.physical.parameters import Transmons
from torchgst.models.chip.physical.system import PhysicalPattern, PhysicalSystem

# Nearly every parameter counts fully or not at all, so these give the count to a fiftieth of the deviance's spread.
_TRACE_PROBES = 128


class PhysicalLinearisation(ClusterLinearisation):
    def __init__(self, loss: ClusterLoss, transmons: Transmons, values: Tensor) -> None:
        channels = transmons.channels(values)
        loss.hold_fields(channels)
        super().__init__(loss, channels, loss.curvature(channels, ROWS, SIGN_PROBES))
        self.transmons, self.values = transmons, values
        self.system = PhysicalSystem(PhysicalPattern(transmons, loss), values, self.information)

    def pulled(self, gradients: Tensor) -> Tensor:
        return self.system.pulled(gradients)

    def prior(self) -> GaussianPrior:
        widths, centre = torch.full_like(self.values, LOOSE_WIDTH), torch.zeros_like(self.values)
        excited = self.transmons.named(self.values).starts_in_one
        self.transmons.named(widths).starts_in_one[:] = excited.clamp_min(IMPURITY)
        self.transmons.named(centre).starts_in_one[:] = -excited
        return GaussianPrior(widths**-2, centre)

    @cached_property
    def _curvature(self) -> SparseCurvature:
        return self.system.factorised(self.prior().precisions)

    def curvature(self, prior: GaussianPrior) -> SparseCurvature:
        """The wide prior is the usual one."""
        return self._curvature

    def changes(self, coordinates: Tensor) -> Tensor:
        return torch.cat([self.system.pushed(coordinates), coordinates * self.transmons.is_used], 1)

    def count_parameters(self) -> ParameterCount:
        return absorbed_by_fit(self, self.prior(), self._curvature, self.system.times, _TRACE_PROBES)
