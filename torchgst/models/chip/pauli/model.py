"""Pauli noise as a `Model`, with the likelihood of the clusters or with that of the paths."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor

from torchgst.data.circuits import Circuits
from torchgst.data.dataset import Dataset
from torchgst.data.marginals import Marginals
from torchgst.errors import InputError, excerpt
from torchgst.fitting.losses import ExpectedDeviance
from torchgst.fitting.model import Padding, Setup, Start
from torchgst.fitting.objective import Stage
from torchgst.fitting.options import FitOptions
from torchgst.fitting.runtime.session import Session
from torchgst.models.chip.clusters.plan import schedule_of
from torchgst.models.chip.clusters.schedule import TooEntangled
from torchgst.models.chip.fitting.screening import BITS_REVERSED
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.chip.parts import Channels
from torchgst.models.chip.paths.layers import CliffordLayers, NotClifford
from torchgst.models.chip.paths.likelihood import Parities, PathLikelihood
from torchgst.models.chip.paths.trace import definite_parities
from torchgst.models.chip.pauli.loss import ParityMeans, PathLoss
from torchgst.models.chip.pauli.parameters import PauliNoise
from torchgst.models.chip.tied.model import TiedModel
from torchgst.models.chip.tied.stage import TiedPoint, TiedStage, values_of
from torchgst.quantum.cliffords import is_clifford, nearest_permutation

# With the bits in their right order, the parities must agree so much better before that order is suggested.
_FAR_BETTER = 0.1


@dataclass(frozen=True)
class PauliModel(TiedModel[PauliNoise]):
    is_depolarising: bool = False

    def _tying(self, target: Channels, held: Channels, is_free: Sequence[Tensor]) -> PauliNoise:
        form = {"is_depolarising": self.is_depolarising, "is_shared": self.is_shared}
        return PauliNoise(self.template.chip, target, held, is_free, **form)

    def point_of(self, module: LocalGateSet, device: torch.device) -> TiedPoint:
        own = module.double_points().channels().map(lambda part: part.to(device))
        return self.point_at(self.tying(device).nearest(own))

    def start(self, session: Session, setup: Setup, likelihood: Any) -> Start:
        if setup.padding is Padding.COLD:
            return Start(self, self.point_at(self.tying(session.device).mediocre()), Padding.COLD)
        return Start(self, self.point_of(setup.start, session.device), Padding.WARM)

    def final_stage(self, session: Session) -> Stage:
        """Its steps are cheap, and it may have very few parameters."""
        return super().final_stage(session)._replace(tolerance=Stage._field_defaults["tolerance"])


class _PathStage(TiedStage):
    def __init__(
        self, session: Session, likelihood: PathLikelihood, means: ParityMeans, start: TiedPoint, stage: Stage
    ) -> None:
        super().__init__(session, likelihood, means.noise, start, stage)
        self.means, self.counts = means, likelihood.counts

    def freeze(self, anchor: TiedPoint) -> Tensor:
        values = values_of(self.tying, anchor.variables[0])
        self.loss = PathLoss(self.means, self.counts, values)
        return self.loss.value(values)[None]


@dataclass(frozen=True)
class PathModel(PauliModel):
    """Each process of a group does all of its work, which is little."""

    _means: dict[Parities, ParityMeans] = field(default_factory=dict)

    def likelihood(self, data: Sequence[Dataset], device: torch.device) -> Any:
        (only,) = data
        return PathLikelihood(_parities_of(self.target, only.circuits), Marginals.of_data(only), device)

    def means(self, likelihood: PathLikelihood) -> ParityMeans:
        if likelihood.parities not in self._means:
            self._means[likelihood.parities] = ParityMeans(self.tying(likelihood.device), likelihood.parities)
        return self._means[likelihood.parities]

    def objective(self, session: Session, likelihood: Any, start: TiedPoint, stage: Stage) -> TiedStage:
        return _PathStage(session, likelihood, self.means(likelihood), start, stage)

    def screened(self, session: Session, setup: Setup, likelihood: Any) -> tuple[Self, list[str]]:
        mirrored = likelihood.parities.observed(likelihood.marginals, likelihood.marginals.bits[::-1])
        gain = likelihood.agreement(mirrored) - likelihood.agreement(likelihood.observed)
        return self, [BITS_REVERSED] if gain > _FAR_BETTER else []

    def _deviance(self, session: Session, likelihood: Any, point: TiedPoint, merged: list[int]) -> float:
        return float(
            ExpectedDeviance(likelihood.counts).value(self.means(likelihood).probabilities(self.values(point)[0]))
        )


def _parities_of(target: LocalGateSet, circuits: Circuits) -> Parities:
    """They are kept with the circuits' plans."""
    single, double = (gates.cpu().numpy() for gates in target.double_points().channels()[:2])
    if odd := [
        label
        for label, is_one in zip(target.labels, [*is_clifford(single), *is_clifford(double)], strict=True)
        if not is_one
    ]:
        raise NotClifford(f"{excerpt(odd[0])} is no Clifford gate")
    single, double = nearest_permutation(single), nearest_permutation(double)
    key = "parities", target.chip, single.tobytes(), double.tobytes()
    if key not in circuits._plans:
        layers = CliffordLayers(target.chip, circuits, single, double)
        circuits._plans[key] = Parities(layers, definite_parities(layers))
    return circuits._plans[key]


def pauli_model(
    data: Dataset, options: FitOptions, template: LocalGateSet, target: LocalGateSet, held: LocalGateSet
) -> PauliModel:
    """Along paths if every bit is definite, as in benchmarks, or if the clusters cannot follow the circuits."""
    kind = PathModel if _needs_paths(data, target) else PauliModel
    return kind(template, target, held, is_depolarising=options.noise == "depolarizing", is_shared=options.share)


def _needs_paths(data: Dataset, target: LocalGateSet) -> bool:
    obstacle = "--coupling asks for ZZ, which is no Pauli noise"
    if not target.chip.has_zz:
        try:
            bases = _parities_of(target, data.circuits).bases
            if all(basis.shape[0] == basis.shape[1] for basis in bases):
                return True
            obstacle = "" if any(basis.size for basis in bases) else "no circuit has a definite parity"
        except NotClifford as error:
            obstacle = str(error)
    try:
        schedule_of(target.chip, data.circuits).partition()
    except TooEntangled as error:
        if obstacle:
            raise InputError(
                f"{data.place_of(error.circuit)}: this circuit is too large to be followed exactly, "
                f"and Pauli strings cannot be followed either: {obstacle}"
            ) from None
        return True
    return False
