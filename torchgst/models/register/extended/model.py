"""Instruments, families of gates and a third level as a `Model`. Its points hold the slots of the `Roster`.

A family is G(θ) = N(θ) ∘ R(sθ). The noise N is free at each knot, so it can hold a rotation that grows with θ. But
between two knots a blend of rotations also dephases, by a quarter of their difference squared. So the start moves
that rotation into the scale s, round after round, until what is left dephases by nothing to speak of. The fit proper
then needs no further kind of parameter.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchgst.contraction.blend import BlendedCircuits, Steps
from torchgst.contraction.real_form import to_transfer
from torchgst.data.circuits import Circuits
from torchgst.data.dataset import Dataset
from torchgst.data.events import in_common_rows
from torchgst.fitting.likelihood import growing_cutoffs
from torchgst.fitting.minimise import minimise
from torchgst.fitting.model import Padding, Setup, Start
from torchgst.fitting.runtime.records import Iterate
from torchgst.fitting.runtime.session import Session
from torchgst.fitting.tree.likelihood import Records, TreeLikelihood
from torchgst.fitting.tree.model import WARM_UP
from torchgst.fitting.tree.transfer_loss import Prior
from torchgst.geometry import seeded
from torchgst.models.register.extended.hidden_level import hides_level_2, qubits_leaning_to_zero, read_as_zero
from torchgst.models.register.extended.module import ExtendedGateSet
from torchgst.models.register.extended.slopes import Slopes
from torchgst.models.register.extended.steps import Encoding
from torchgst.models.register.mix_ups import with_best_senses
from torchgst.models.register.model import KrausModel
from torchgst.models.register.search.second_look import PRIOR_WEIGHT, second_look
from torchgst.quantum.factors import Factors

# A scale that is off by 10% turns so many gates by about half a radian, which is still in the right basin.
_FIRST_LENGTH = 4
# Radians between neighbouring knots. They dephase by at most 2e-6.
_SETTLED = 5e-3
# Each round on all circuits leaves a few per cent of the rotation.
_MOST_ROUNDS = 4


@dataclass(frozen=True)
class ExtendedModel(KrausModel):
    template: ExtendedGateSet
    leaning_to_zero: tuple[int, ...] = ()
    """The qubits whose hidden level 2 may be read as 0."""

    def channels(self, points: Factors) -> Tensor:
        """In the real form, in which the computational subspace is a set of entries."""
        return to_transfer(points).flat()

    def likelihood(self, data: Sequence[Dataset], device: torch.device) -> TreeLikelihood:
        roster, first = self.template.roster, data[0]
        encoding = Encoding(roster, first.circuits)
        circuit, names, counts = in_common_rows([each.all_events() for each in data], len(first.outcomes))
        codes = encoding.with_records(circuit.tolist(), names)
        circuits = Circuits.from_codes(codes, roster.slots)
        if roster.families:
            scales = self.template.angle_scales.detach().double().cpu().numpy()
            circuits = BlendedCircuits(codes, encoding.steps, roster.generators(), scales)
        records = None
        if roster.instruments:
            records = Records(circuit, first.counts.sum(1)[torch.from_numpy(circuit)].view(1, -1, 1).to(device))
        return TreeLikelihood(circuits, torch.from_numpy(counts).to(device), records)

    def screened(self, session: Session, setup: Setup, likelihood: TreeLikelihood) -> tuple[Self, list[str]]:
        model, notes = super().screened(session, setup, likelihood)
        if setup.padding is not Padding.COLD:
            return model, notes
        if hides_level_2(self.template) and self.movable.povm:
            model = replace(model, leaning_to_zero=tuple(qubits_leaning_to_zero(setup.data, self.template)))
        if self.template.roster.families:
            model = replace(model, template=with_best_senses(self.template, setup.data))
        return model, notes

    def refine(self, session: Session, likelihood: TreeLikelihood, start: Factors) -> Iterate[Factors]:
        refine = super().refine
        solution = refine(session, likelihood, start)
        if not self.leaning_to_zero:
            return solution
        other = read_as_zero(start.take(0), self.template, list(self.leaning_to_zero)).take(None)
        other = self.padded(other, start.ranks.kraus, Padding.SAFE, likelihood, seeded(session.options.seed, "padding"))
        rival = session.once("level 2 read as 0", lambda: refine(session, likelihood, other))
        return rival if float(rival.deviance) < float(solution.deviance) else solution

    def start(self, session: Session, setup: Setup, likelihood: TreeLikelihood) -> Start:
        start = super().start(session, setup, likelihood)
        if not self.template.roster.families:
            return start
        held = WARM_UP._replace(prior=Prior(to_transfer(start.point.take(0)), PRIOR_WEIGHT))
        generator = seeded(session.options.seed, "padding")
        point = self.padded(start.point, self.ranks.kraus, start.padding, likelihood, generator)
        model, point = self, point.map(session.group.broadcast)
        lengths = np.sort(likelihood.lengths)
        cutoffs = growing_cutoffs(lengths, max(_FIRST_LENGTH, int(lengths[len(lengths) // 10])), 2)
        for index, cutoff in enumerate(cutoffs + cutoffs[-1:] * (_MOST_ROUNDS - 1)):
            shorter = model.likelihood([setup.data], session.device).up_to_length(cutoff)
            solution = minimise(session, f"scales {index}", model, shorter, point, held)
            recentred, largest_angle = _recentred(model.module(solution.point), session)
            model, point = replace(model, template=recentred), model.point_of(recentred, session.device)
            if cutoff == cutoffs[-1] and largest_angle < _SETTLED:
                break
        return Start(model, point, Padding.WARM)

    def second_look(
        self, session: Session, likelihood: TreeLikelihood, solution: Iterate[Factors], start: Start
    ) -> Iterate[Factors]:
        return second_look(session, self, likelihood, solution, start.point, search=None)


def _recentred(model: Any, session: Session) -> tuple[ExtendedGateSet, float]:
    """With the slope of the knots' rotations moved into the scales; and the largest angle that was moved."""
    roster, factors = model.roster, model.double_factors()
    slopes, _ = Slopes(roster, session.device)(to_transfer(factors).gates)
    is_free = torch.tensor([label not in model.fixed for label, _ in roster.families], device=slopes.device)
    slopes = session.group.broadcast(torch.where(is_free, slopes, 0))
    family, angle = np.full(len(roster.slots), len(roster.families)), np.zeros(len(roster.slots))
    for index, (label, knots) in enumerate(roster.families):
        family[roster.slots_of(label)], angle[roster.slots_of(label)] = index, knots
    undone = Steps(np.eye(len(angle)), family, angle).rotations(roster.generators(), -slopes)
    kraus = session.group.broadcast(factors.kraus @ undone[:, None])
    largest = float(slopes.abs().max()) * float(np.abs(angle).max())
    return model.with_factors(factors._replace(kraus=kraus), model.angle_scales + slopes), largest
