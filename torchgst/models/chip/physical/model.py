"""The physical chip as a `Model`. Ever longer circuits join its fit, so that a detuning never turns out of reach."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgst.contraction.plan import on_device
from torchgst.fitting.minimise import minimise
from torchgst.fitting.model import Padding, Setup, Start
from torchgst.fitting.runtime.records import Iterate
from torchgst.fitting.runtime.session import Session
from torchgst.models.chip.clusters.likelihood import ClusterLikelihood
from torchgst.models.chip.fitting.model import ClusterModel
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.chip.parts import Channels
from torchgst.models.chip.physical.aliases import failing_edges, with_best_zz
from torchgst.models.chip.physical.parameters import Transmons
from torchgst.models.chip.tied.model import TiedModel
from torchgst.models.chip.tied.stage import TiedPoint

# A mediocre transmon: the rates of decay per idle, the depolarising per gate, and the errors of readout and state.
_DECAY, _DEPOLARISING, _MISREAD, _EXCITED = 5e-4, 1e-4, 0.02, 0.005
# A qubit at rest reads 1 less often than this.
_STUCK = 0.2


@dataclass(frozen=True)
class PhysicalModel(TiedModel[Transmons]):
    # One coupler that is left out of phase is lost for good, however little it adds to a large chip's deviance.
    warm_up = ClusterModel.warm_up._replace(tolerance=0.3, relative_tolerance=1e-3)

    def _tying(self, target: Channels, held: Channels, is_free: Sequence[Tensor]) -> Transmons:
        return Transmons(self.template.chip, target, held, is_free)

    def point_of(self, module: LocalGateSet, device: torch.device) -> TiedPoint:
        """A module that no physical model has given stands for a mediocre chip."""
        if module.physical is None:
            return self._mediocre(self.target_channels(device))
        return self.point_at(module.physical.to(device))

    def _mediocre(self, guess: Channels) -> TiedPoint:
        """With the state, the readout and the dead drives of `guess`, and the usual errors."""
        transmons = self.tying(guess.states.device)
        values = guess.states.new_zeros(sum(transmons.sizes))
        own = transmons.named(values)
        own.relaxation[:], own.dephasing[:], own.depolarising[:] = _DECAY, _DECAY, _DEPOLARISING
        first_pulses = on_device(transmons.first_pulse, values.device)
        own.amplitude[:] = -(guess.single[first_pulses, 3, 3] > 1 - 1e-6).to(values)
        misreads, starts_in_one = guess.spam_errors()
        own.misreads_zero[:], own.misreads_one[:] = misreads.clamp(_MISREAD, 1 - _MISREAD).unbind(1)
        own.starts_in_one[:] = starts_in_one.clamp(_EXCITED, 1 - _EXCITED)
        return self.point_at(values)

    def module(self, point: TiedPoint) -> LocalGateSet:
        module = super().module(point)
        module.physical = self.values(point)[0].cpu()
        return module

    def start(self, session: Session, setup: Setup, likelihood: ClusterLikelihood) -> Start:
        if self.first_guess is not None:
            return Start(self, self._screened_start(session, likelihood, self.first_guess.channels()), Padding.COLD)
        return Start(self, self.point_of(setup.start, session.device), Padding.WARM)

    def _screened_start(self, session: Session, likelihood: ClusterLikelihood, guess: Channels) -> TiedPoint:
        """A qubit that always reads 0 has lost its readout or its drive. Only its neighbours can tell which."""
        point = self._mediocre(guess)
        values = self.values(point)[0]
        own = self.tying(session.device).named(values)
        reads_zero = (own.misreads_zero < _STUCK) & (own.misreads_one > 1 - _STUCK)
        if not session.group.agree(reads_zero.any()):
            return point
        own.amplitude[reads_zero], own.misreads_one[reads_zero] = -1, _MISREAD
        shorter = likelihood.up_to_length(self.cutoffs(likelihood)[0])
        return min(point, self.point_at(values), key=lambda start: self._deviance(session, shorter, start, []))

    def second_look(
        self, session: Session, likelihood: ClusterLikelihood, solution: Iterate[TiedPoint], start: Start
    ) -> Iterate[TiedPoint]:
        transmons, values = self.tying(session.device), self.values(solution.point)[0]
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
