"""The physical chip as a `Model`. Ever longer circuits join its fit, so that a detuning never turns out of reach."""

from __future__ import annotations

from dataclasses import dataclass, field

import torch
from torch import Generator, Tensor

from torchgst.contraction.plan import on_device
from torchgst.fitting.minimise import minimise
from torchgst.fitting.model import Padding, Setup, Start
from torchgst.fitting.objective import Stage
from torchgst.fitting.runtime.records import Iterate
from torchgst.fitting.runtime.session import Session
from torchgst.models.chip.clusters.likelihood import ClusterLikelihood
from torchgst.models.chip.model import FINAL, ClusterModel
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.chip.objective import FIRM, LOOSE
from torchgst.models.chip.parts import EFFECTS, SINGLE, Channels, Points
from torchgst.models.chip.physical.aliases import failing_edges, with_best_zz
from torchgst.models.chip.physical.parameters import Transmons
from torchgst.models.chip.physical.stage import PhysicalPoint, PhysicalPrior, PhysicalStage, values_of
from torchgst.quantum import channels
from torchgst.quantum.factors import STIEFEL

# A mediocre transmon: the rates of decay per idle, the depolarising per gate, and the errors of readout and state.
_DECAY, _DEPOLARISING, _MISREAD, _EXCITED = 5e-4, 1e-4, 0.02, 0.005
# Far below any rate that can be resolved. At zero, its root could never grow.
_LEAST_RATE = 1e-7
# A qubit at rest reads 1 less often than this.
_STUCK = 0.2


@dataclass(frozen=True)
class PhysicalModel(ClusterModel[PhysicalPoint]):
    full_rank = 1  # there is no rank to choose
    # One coupler that is left out of phase is lost for good, however little it adds to a large chip's deviance.
    warm_up = ClusterModel.warm_up._replace(tolerance=0.3, relative_tolerance=1e-3)
    _on_device: dict[torch.device, Transmons] = field(default_factory=dict)

    def transmons(self, device: torch.device) -> Transmons:
        if device not in self._on_device:
            held = self.held.double_points().channels().map(lambda part: part.to(device))
            is_free = self.template.free_entries(device)
            self._on_device[device] = Transmons(self.template.chip, self.target_channels(device), held, is_free)
        return self._on_device[device]

    def values(self, point: PhysicalPoint) -> Tensor:
        """The flat `Parameters` (S, P)."""
        return values_of(self.transmons(point.variables.device), point.variables)

    def point_at(self, values: Tensor) -> PhysicalPoint:
        return PhysicalPoint(torch.where(self.transmons(values.device).is_rate, values.abs().sqrt(), values)[None])

    def point_of(self, module: LocalGateSet, device: torch.device) -> PhysicalPoint:
        """A module that no physical model has given stands for a mediocre chip."""
        if module.physical is None:
            return self._mediocre(self.target_channels(device))
        return self.point_at(module.physical.to(device))

    def _mediocre(self, guess: Channels) -> PhysicalPoint:
        """With the state, the readout and the dead drives of `guess`, and the usual errors."""
        transmons = self.transmons(guess.states.device)
        values = guess.states.new_zeros(sum(transmons.sizes))
        own = transmons.named(values)
        own.relaxation[:], own.dephasing[:], own.depolarising[:] = _DECAY, _DECAY, _DEPOLARISING
        first_pulses = on_device(transmons.first_pulse, values.device)
        own.amplitude[:] = -(guess.single[first_pulses, 3, 3] > 1 - 1e-6).to(values)
        misreads, starts_in_one = guess.spam_errors()
        own.misreads_zero[:], own.misreads_one[:] = misreads.clamp(_MISREAD, 1 - _MISREAD).unbind(1)
        own.starts_in_one[:] = starts_in_one.clamp(_EXCITED, 1 - _EXCITED)
        return self.point_at(values)

    def module(self, point: PhysicalPoint) -> LocalGateSet:
        own = self.chip_channels(point)
        single, double = (channels.choi_to_kraus(channels.ptm_to_choi(gates)).flatten(1, 2) for gates in own[:2])
        povms = channels.positive_factor(channels.vector_to_operator(own.effects).mT).flatten(1, 2)
        states = channels.positive_factor(channels.vector_to_operator(own.states)).reshape(-1, 4, 1)
        # A chance of an error may have ended slightly above 1.
        module = self.template.with_points(
            Points(single, double, STIEFEL.projx(povms), STIEFEL.projx(states), own.zz, own.drives)
        )
        module.physical = self.values(point)[0].cpu()
        return module

    def chip_channels(self, point: PhysicalPoint) -> Channels:
        return self.transmons(point.variables.device).channels(self.values(point)[0])

    def channels(self, points: PhysicalPoint) -> Tensor:
        """Followed by the parameters."""
        transmons = self.transmons(points.variables.device)
        return torch.stack([torch.cat([transmons.channels(own).flat(), own]) for own in self.values(points)])

    def padded(
        self, point: PhysicalPoint, rank: int, padding: Padding, likelihood: ClusterLikelihood, generator: Generator
    ) -> PhysicalPoint:
        values = self.values(point)[0]
        return self.point_at(torch.where(self.transmons(values.device).is_rate, values.clamp_min(_LEAST_RATE), values))

    def n_parameters(self, point: PhysicalPoint) -> int:
        return int(self.transmons(point.variables.device).is_used.sum())

    def objective(
        self, session: Session, likelihood: ClusterLikelihood, start: PhysicalPoint, stage: Stage
    ) -> PhysicalStage:
        return PhysicalStage(session, likelihood, self.transmons(session.device), start, stage)

    def firm_prior(self, start: PhysicalPoint) -> PhysicalPrior:
        strengths = torch.full_like(start.variables[0], FIRM[SINGLE])
        own = self.transmons(strengths.device).named(strengths)
        own.misreads_zero[:] = own.misreads_one[:] = FIRM[EFFECTS]
        return PhysicalPrior(start.variables[0], strengths)

    def final_stage(self, session: Session) -> Stage:
        transmons = self.transmons(session.device)
        zeros = transmons.like.new_zeros(sum(transmons.sizes))
        return FINAL._replace(prior=PhysicalPrior(zeros, zeros + LOOSE[SINGLE]))

    def start(self, session: Session, setup: Setup, likelihood: ClusterLikelihood) -> Start:
        if self.first_guess is not None:
            return Start(self, self._screened_start(session, likelihood, self.first_guess.channels()), Padding.COLD)
        return Start(self, self.point_of(setup.start, session.device), Padding.WARM)

    def _screened_start(self, session: Session, likelihood: ClusterLikelihood, guess: Channels) -> PhysicalPoint:
        """A qubit that always reads 0 has lost its readout or its drive. Only its neighbours can tell which."""
        point = self._mediocre(guess)
        values = self.values(point)[0]
        own = self.transmons(session.device).named(values)
        reads_zero = (own.misreads_zero < _STUCK) & (own.misreads_one > 1 - _STUCK)
        if not session.group.agree(reads_zero.any()):
            return point
        own.amplitude[reads_zero], own.misreads_one[reads_zero] = -1, _MISREAD
        shorter = likelihood.up_to_length(self.cutoffs(likelihood)[0])
        return min(point, self.point_at(values), key=lambda start: self._deviance(session, shorter, start, []))

    def second_look(
        self, session: Session, likelihood: ClusterLikelihood, solution: Iterate[PhysicalPoint], start: Start
    ) -> Iterate[PhysicalPoint]:
        transmons, values = self.transmons(session.device), self.values(solution.point)[0]
        loss = likelihood.loss(session, session.group, self._merged(solution.point))
        is_failing = failing_edges(loss, transmons, values)
        if not session.group.agree(is_failing.any()):
            return solution

        # The longest delays would need a finer scan, and join afterwards.
        shorter = likelihood.up_to_length(self.cutoffs(likelihood)[-1])
        longest = float(likelihood.schedule.durations[likelihood.schedule.depths <= shorter.longest].max())
        scanned = with_best_zz(shorter.loss(session, session.group, []), transmons, values, is_failing, longest)
        if session.group.agree((transmons.named(scanned - values).zz.abs() * longest < 1).all()):
            return solution

        point = self.point_at(session.group.broadcast(scanned))
        warm_up = self.warm_up._replace(prior=self.firm_prior(point))
        point = minimise(session, "after a scan", self, shorter, point, warm_up).point
        again = minimise(session, "final, after a scan", self, likelihood, point, self.final_stage(session))
        before, after = self.deviances(session, likelihood, [solution, again])
        return again if after < before else solution
