"""A user's module as a `Model`. Its points hold the module's numbers θ, and the factors of a state and a readout."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Generator, Tensor

from torchgst.contraction.real_form import to_pauli
from torchgst.data.dataset import Dataset
from torchgst.errors import InputError
from torchgst.fitting.driver import SAME_FIT
from torchgst.fitting.likelihood import growing_cutoffs
from torchgst.fitting.minimise import minimise
from torchgst.fitting.model import Padding, Setup, Start
from torchgst.fitting.objective import Stage
from torchgst.fitting.runtime.records import Iterate
from torchgst.fitting.runtime.session import Session
from torchgst.fitting.tree.likelihood import TreeLikelihood
from torchgst.fitting.tree.model import WARM_UP, TreeModel
from torchgst.geometry import seeded
from torchgst.lockstep import value_of
from torchgst.models.parametric.function import UserFunction
from torchgst.models.parametric.module import Parametric
from torchgst.models.parametric.slots import likelihood_in_slots
from torchgst.models.parametric.stage import ParametricPoint, ParametricStage, Parametrisation
from torchgst.models.register.mix_ups import mix_up_warnings
from torchgst.models.register.search.starts import COLD_PADDING, WARM_PADDING
from torchgst.quantum.factors import Factors, Ranks, Transfer

# Measured on Lindblad models of one and two qubits, where the derivatives of `matrix_exp` dominate.
_COPIES_PER_ROW = 100


@dataclass(frozen=True)
class ParametricModel(TreeModel[ParametricPoint]):
    template: Parametric
    parametrisation: Parametrisation
    origin: int | None = None
    """The identity of the user's object, if the fit starts from its values."""

    full_rank = 1  # there is no rank to choose

    @property
    def function(self) -> UserFunction:
        return self.parametrisation.function

    @property
    def batch_key(self) -> Hashable | None:
        function = self.function
        if self.origin is None:
            return None
        return value_of([self.origin, function.slots, function.outcomes, function.usual, self.template.fixed])

    def point_of(self, module: Parametric, device: torch.device) -> ParametricPoint:
        values = self.function.joined(
            [module.module.get_parameter(entry.name).detach() for entry in self.function.free]
        )
        spam = module.spam().map(lambda factor: factor.detach().to(torch.complex128))
        full = spam.resized(Ranks(1, spam.dim, spam.dim))
        return ParametricPoint(*(part.to(device)[None] for part in (values, full.povm, full.state)))

    def module(self, point: ParametricPoint) -> Parametric:
        values, povm, state = (part[0] for part in point)
        return self.template.fitted(self.function.module_at(values), povm, state, self.function.outcomes)

    def transfer(self, points: ParametricPoint) -> Transfer:
        return self.parametrisation.transfer(points)

    def channels(self, points: ParametricPoint) -> Tensor:
        """In the Pauli basis, followed by the values of the free parameters."""
        function = self.function
        values = function.each(lambda own: function.joined(list(function.parameters_at(own).values())), points.values)
        return torch.cat([to_pauli(self.transfer(points)).flat(), values], -1)

    def channels_of(self, module: Any) -> Tensor:
        if isinstance(module, Parametric):
            return self.transfer(self.point_of(module, self.function.start.device)).flat().cpu()
        return module.double_factors().pauli().flat().cpu()

    def padded(
        self, point: ParametricPoint, rank: int, padding: Padding, likelihood: TreeLikelihood, generator: Generator
    ) -> ParametricPoint:
        dim, free = point.state.shape[-1], self.parametrisation
        spam = Factors(point.state[:, None, None], point.povm, point.state)
        weight = COLD_PADDING if padding is Padding.COLD else WARM_PADDING
        padded = spam.resized(Ranks(1, dim, dim), padding=weight, generator=generator)
        povm = padded.povm if free.fits_readout else point.povm
        return ParametricPoint(point.values, povm, padded.state if free.fits_state else point.state)

    def n_parameters(self, point: ParametricPoint) -> int:
        return self.parametrisation.dimension

    def bytes_beside_sweeps(self, point: ParametricPoint, n_circuits: int) -> int:
        # The Jacobian, and what autograd keeps of the module for each of its rows.
        return _COPIES_PER_ROW * 8 * self.parametrisation.dimension * self.transfer(point).flat().numel()

    def likelihood(self, data: Sequence[Dataset], device: torch.device) -> TreeLikelihood:
        return likelihood_in_slots(data, self.function.slots, device)

    def objective(
        self, session: Session, likelihood: TreeLikelihood, start: ParametricPoint, stage: Stage
    ) -> ParametricStage:
        return ParametricStage(session, likelihood, start, self.parametrisation, stage)

    def screened(self, session: Session, setup: Setup, likelihood: TreeLikelihood) -> tuple[Self, list[str]]:
        # Checkpoints hold numbers, which mean something else to a module that has been edited since.
        entries = self.channels_of(setup.start)[0]
        checksum = float(entries @ torch.arange(len(entries)).to(entries).cos()) + len(self.function.start)
        if abs(session.number_once("checksum of the module", lambda: checksum) - checksum) > 1e-10:
            raise InputError("the module is not the one that this run was started with; choose another --out")
        return self, [] if setup.target is None or setup.data.has_records else mix_up_warnings(setup.data, setup.target)

    def start(self, session: Session, setup: Setup, likelihood: TreeLikelihood) -> Start:
        return Start(self, self.point_of(setup.start, session.device), setup.padding)

    def second_look(
        self, session: Session, likelihood: TreeLikelihood, solution: Iterate[ParametricPoint], start: Start
    ) -> Iterate[ParametricPoint]:
        """A poor fit climbs again from the shortest circuits, whose lengths now only double."""
        if float(solution.deviance) <= likelihood.shot_noise_limit(self.parametrisation.dimension):
            return solution
        point = self.padded(start.point, 1, start.padding, likelihood, seeded(session.options.seed, "padding"))
        lengths = np.sort(likelihood.lengths)
        for cutoff in growing_cutoffs(lengths, max(2, int(lengths[0])), 2):
            point = minimise(session, f"again {cutoff}", self, likelihood.up_to_length(cutoff), point, WARM_UP).point
        other = minimise(session, "again", self, likelihood, point, self.final_stage(session))
        return other if float(solution.deviance - other.deviance) > SAME_FIT else solution
