"""The fit of a local model, in rounds of a few Newton steps.

Each round begins by building the Gauss-Newton matrix and the fields between clusters, and keeps both. The first
rounds take only the short circuits. Once all have been fitted, clusters are merged where ZZ turns out to be strong.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from geoopt import ManifoldParameter
from torch import Tensor

from torchgst import threads
from torchgst.contraction.local.plan import schedule_of
from torchgst.contraction.local.schedule import strongest_first
from torchgst.errors import InputWarning
from torchgst.fitting.local.loss import LocalLoss
from torchgst.fitting.local.objective import FIRM_HOLD, LOOSE_HOLD, LocalObjective
from torchgst.fitting.local.screening import Screening
from torchgst.fitting.local.setup import LocalSetup
from torchgst.fitting.problem import growing_cutoffs
from torchgst.fitting.result import FitResult
from torchgst.fitting.runtime.group import ALONE, Group
from torchgst.fitting.runtime.records import LocalState, Number, Progress
from torchgst.fitting.runtime.session import AFTER_THE_FIT, Callback, Session, Stopped
from torchgst.geometry import seeded
from torchgst.model.dataset import Dataset
from torchgst.model.factors import STIEFEL
from torchgst.model.local.chip import Chip
from torchgst.model.local.marginals import Marginals
from torchgst.model.local.module import LocalGateSet
from torchgst.model.local.parts import Points
from torchgst.optim import SaddleFreeNewton

# The weight of the noise in a start's gates and SPAM: those of a mediocre chip, or far below an earlier estimate's.
_COLD, _WARM = (3e-3, 2e-2), (1e-5, 1e-5)
# Circuits of four layers are in phase even if a gate is off by half a radian.
_FIRST_LENGTH, _LENGTH_FACTOR = 4, 4
# A round on short circuits ends once a step gains less than this share of the deviance.
_WARM_UP = 0.1
_STEPS_PER_ROUND = 10
# Per parameter, as a step's gain. The error bars take one more step, so this need not be as fine as a dense fit's.
_TOLERANCE = 4e-3
# A round that gains less than this per parameter began within two standard errors of where it ended.
_FRESH = 4.0
# Random mixtures of a large cluster's outcomes that steer the steps.
_ROWS = 8
# Under the exact preconditioner, so many vectors give the step for another damping too.
_SUBSPACE = 2
_REJECTIONS_TO_STALL = 6
# Single precision is good for circuits up to this length, where its rounding is still far below the tolerance.
_LONGEST_IN_SINGLE = 200


def loss_of(
    session: Session, chip: Chip, marginals: Marginals, zz: Tensor | None, longest: float = math.inf
) -> LocalLoss:
    """Of the circuits up to a length, with clusters merged where the angles `zz` are strong."""
    schedule = schedule_of(chip, marginals.data.circuits)
    merged = [] if zz is None else strongest_first(session.group.broadcast(zz).tolist())
    is_single = session.options.precision == "mixed" and schedule.lengths.max() <= _LONGEST_IN_SINGLE
    return LocalLoss(
        schedule,
        marginals,
        schedule.partition(merged),
        schedule.lengths <= longest,
        device=session.device,
        dtype=torch.float32 if is_single else torch.float64,
        memory=session.memory,
        group=session.group,
    )


def marginals_of(data: Dataset) -> Marginals:
    """Kept with the circuits' plans, so that the analysis finds what the fit has counted."""
    known = data.circuits._plans.get("marginals")
    if known is None or known.data is not data:
        known = data.circuits._plans["marginals"] = Marginals(data)
    return known


@torch.inference_mode(False)
@torch.no_grad()
def run_local_fit(
    setup: LocalSetup, callbacks: Iterable[Callback], progress: Progress, group: Group = ALONE
) -> FitResult:
    """Fit, adding to `progress` and skipping what it holds already."""
    if group.size > 1:
        group.require_same("data", setup.data.fingerprint())
        group.require_same("options", repr((replace(setup.options, device="auto", memory=None), setup.target.chip)))
    with threads.managed(math.inf):
        session = Session(setup.options, callbacks, progress, group)
        fitter = _Fitter(setup, session)
        for note in fitter.notes:
            warnings.warn(note, InputWarning, stacklevel=2)
        try:
            status, reason = fitter.solve()
        except Stopped:
            status, reason = "stopped", "a callback ended the fit"
        seconds = session.once("seconds", lambda: Number(fitter.state.deviance.new_tensor(session.clock())))
    return FitResult(
        model=LocalGateSet(setup.target.chip, fitter.state.points),  # type: ignore[arg-type]
        data=setup.data,
        target=setup.target,  # type: ignore[arg-type]
        options=setup.options,
        status=status,
        reason=reason,
        deviance=float(fitter.state.deviance),
        seconds=float(seconds.value),
        history=tuple(step for step in progress.history if step["stage"] not in AFTER_THE_FIT),
        warnings=fitter.notes,
    )


class _Fitter:
    def __init__(self, setup: LocalSetup, session: Session) -> None:
        self.setup = setup
        self.session = session
        self.chip = setup.target.chip
        self.marginals = marginals_of(setup.data)
        target, start = (
            each.double_points().map(lambda part: part.to(session.device)) for each in (setup.target, setup.start)
        )
        self.target = target.channels()
        self.is_cold = setup.start is setup.target
        self.lengths = np.sort(setup.data.circuits.lengths)
        self.first_length = max(_FIRST_LENGTH, int(self.lengths[len(self.lengths) // 8]))
        self.notes = setup.notes
        if self.is_cold:
            screening = Screening(self.chip, self.marginals, self.first_length, session.device, session.memory)
            start, notes = screening.screened(target)
            self.notes += tuple(notes)
        self.first_guess = start.channels().map(session.group.broadcast)
        rank, generator = int(setup.options.rank), seeded(setup.options.seed, "padding")
        start = start.resized(rank, _COLD if self.is_cold else _WARM, generator).map(session.group.broadcast)
        zero = start.zz.new_zeros(())
        self.state = LocalState(
            **start._asdict(),
            deviance=zero + math.nan,
            relative_damping=zero + 1,
            steps=zero,
            gained=zero,
            rejections=zero,
            is_done=zero,
        )
        self.n_parameters = start.n_parameters()
        given = setup.options.tolerance
        self.tolerance = _TOLERANCE * self.n_parameters if given is None else given

    def solve(self) -> tuple[str, str]:
        """The status and the reason for it."""
        for cutoff in growing_cutoffs(self.lengths, self.first_length, _LENGTH_FACTOR) if self.is_cold else ():
            self._round(f"length {cutoff}", cutoff)
        n_steps = 0
        while n_steps < self.setup.options.max_steps:
            merged = strongest_first(self.state.zz.tolist())
            self._round(f"from step {n_steps}", None)
            n_steps += int(self.state.steps)
            if int(self.state.rejections) >= _REJECTIONS_TO_STALL:
                return "not_converged", "every step was rejected or not finite; try precision double"
            is_fresh = float(self.state.gained) < _FRESH * self.n_parameters
            # An edge that lies just at the limit may stay on either side of it.
            has_merged_all = set(strongest_first((0.8 * self.state.zz).tolist())) <= set(merged)
            if bool(self.state.is_done) and is_fresh and has_merged_all:
                return "converged", "the deviance stopped changing"
        return "not_converged", "the last stage ran out of steps; raise max_steps or tolerance"

    def _round(self, name: str, warm_up_to: int | None) -> None:
        self.state = self.session.once(name, partial(self._descend, self.state, warm_up_to))

    def _descend(self, start: LocalState, warm_up_to: int | None) -> LocalState:
        session, group = self.session, self.session.group
        zz = start.zz if warm_up_to is None else None
        loss = loss_of(session, self.chip, self.marginals, zz, math.inf if warm_up_to is None else warm_up_to)
        anchor, hold = (self.target, LOOSE_HOLD) if warm_up_to is None else (self.first_guess, FIRM_HOLD)
        objective = LocalObjective(loss, start.points, anchor, _ROWS, hold=hold)
        zero = start.zz.new_zeros(())
        state = session.kept_or(replace(start, steps=zero, gained=zero, is_done=zero))
        parameters = [_as_parameter(part) for part in state.points if len(part)]
        optimizer = SaddleFreeNewton(parameters, solver="krylov", krylov_size=_SUBSPACE, thrifty=True)
        while not bool(state.is_done) and int(state.steps) < min(_STEPS_PER_ROUND, session.options.max_steps):
            optimizer.state[parameters[0]]["relative_damping"] = state.relative_damping[None]
            with torch.inference_mode():
                optimizer.step(objective)  # type: ignore[arg-type]
            step = optimizer.info
            assert step is not None
            points = objective.whole(parameters).map(Tensor.clone)
            deviance = step.loss[0] - objective.pull(points.channels())[0]
            tolerance = self.tolerance if warm_up_to is None else _WARM_UP * deviance
            is_small = torch.maximum(step.decrease, step.predicted)[0] < tolerance
            self.state = state = LocalState(
                **points._asdict(),
                deviance=deviance,
                relative_damping=optimizer.state[parameters[0]]["relative_damping"][0],
                steps=state.steps + 1,
                gained=state.gained + step.decrease[0],
                rejections=torch.where((step.decrease[0] > 0) | is_small, 0, state.rejections + 1),
                is_done=is_small.double(),
            ).combine(group.broadcast)
            for parameter, part in zip(parameters, filter(len, state.points), strict=True):
                parameter.copy_(part)
            session.keep(state)
            metrics = {
                name: value[0] for name, value in step._asdict().items() if name not in ("decrease", "predicted")
            }
            session.report("likelihood", {"deviance": deviance, **metrics, **self._watched(points)})
        return state

    def _watched(self, points: Points) -> dict[str, Tensor]:
        """A few figures for TensorBoard, in place of one for each gate."""
        channels = points.channels()
        watched: dict[str, Tensor] = {}
        for name, gates, targets in zip(("one_qubit", "two_qubit"), channels, self.target, strict=False):
            if len(gates):
                infidelities = 1 - (gates * targets).sum((1, 2)) / gates.shape[1]
                watched |= {
                    f"{name}_infidelity_median": infidelities.median(),
                    f"{name}_infidelity_max": infidelities.max(),
                }
        return watched | ({"largest_zz": points.zz.abs().max()} if len(points.zz) else {})


def _as_parameter(part: Tensor) -> Tensor:
    return ManifoldParameter(part.clone(), manifold=STIEFEL) if part.is_complex() else part.clone().requires_grad_()
