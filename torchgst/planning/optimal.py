"""The circuits that give the smallest error bars, on average over the devices that a design expects."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from torchgst.analysis.estimate import Estimate
from torchgst.data.circuits import Circuits
from torchgst.data.grammar import MAX_LENGTH
from torchgst.errors import InputError, whole_number
from torchgst.fitting.likelihood import growing_cutoffs
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.register.extended.module import ExtendedGateSet
from torchgst.models.register.extended.roster import only_gate
from torchgst.models.register.gateset import GateSet
from torchgst.planning import extended, local
from torchgst.planning.candidates import candidates
from torchgst.planning.devices import Quality, drawn_device, expected_counts, expected_estimate
from torchgst.planning.exchange import Sensitivity, exchanged
from torchgst.planning.long_circuits import long_circuits, longest_length
from torchgst.planning.pairs import Pair, on_all_pairs
from torchgst.planning.records import Design
from torchgst.planning.sensitivity import TOO_LARGE, of_figures, of_stage

# With one device the choice fits its accidents. For a given time, more candidates gain more than further devices.
_FEWEST_DEVICES, _MOST_DEVICES = 3, 12

# The entries of all devices' `Sensitivity.rows`: 320 MB.
_MOST_NUMBERS = 8e7

# Candidates, at least. Going from 1,500 to 8,000 lowers one qubit's errors by a sixth; two qubits afford fewer.
_POOL_OF_QUBIT, _POOL = 8000, 1500

# The fit climbs from circuits of up to 16 layers to 64, 256 and so on. Each stage must pin the angles for the next, or
# the fit ends in a wrong basin, as 39 of 40 did without this. So that is part of the goal, on so many devices.
_FIRST_STAGE, _STAGE_FACTOR = 16, 4
_DEVICES_PER_STAGE = 2

# This share of a design stays short and random. It finds a gate that is far from its target, as no variance would.
_SHARE_OF_RANDOM = 0.1

# The longest circuit, times the infidelity. Gates that are better than guessed need it; longer ones slow the fit.
_DECAY = 0.6

_LARGEST_DIMENSION = 4

# Layers that the ending of a plain design's circuit may add.
_ENDING = 12


class Goal(NamedTuple):
    infidelity: float
    longest: int
    counts_time: bool  # whether the budget is the time of the circuits, and not their number

    @classmethod
    def of(cls, infidelity: float, longest: int | None, *, counts_time: bool) -> Goal:
        limits = 2 * _FIRST_STAGE, MAX_LENGTH // 2
        if longest is None:
            longest = int(np.clip(round(_DECAY / infidelity), *limits))
        return cls(infidelity, whole_number("longest", longest, *limits), counts_time)

    @property
    def infidelity_of_start(self) -> float:
        """That of a plain design which is no longer than allowed."""
        return self.infidelity * max(1, longest_length(self.infidelity) / (self.longest - _ENDING))


def optimised_design(plan: Design, goal: Goal) -> Design:
    if isinstance(plan.target, LocalGateSet):
        return replace(plan, circuits=_for_chip(plan, plan.target, goal))
    if plan.target.qubit_view().dim > _LARGEST_DIMENSION:
        raise InputError(TOO_LARGE)
    target, size = plan.target, max(_POOL_OF_QUBIT if plan.target.dim == 2 else _POOL, 2 * len(plan.circuits))
    gates = target.qubit_view()
    pool = Circuits.from_codes([], plan.circuits.labels)
    if isinstance(target, ExtendedGateSet):
        members = [
            only_gate(each.label)._replace(arguments=(f"{each.reference_angle:.6f}",))
            for each in target.roster.families
        ]
        gates = GateSet(gates.double_factors(), [*target.roster.gates, *map(str, members)], gates.outcomes)
        if target.roster.instruments or target.roster.families:
            size //= 2
            pool = extended.draw_circuits(target, size, range(2 * _FIRST_STAGE), plan.seed + 1)
    pool = _joined(pool, Circuits.from_codes(candidates(gates, size, goal.longest, plan.seed), gates.labels))
    is_short = plan.circuits.lengths <= _FIRST_STAGE
    is_kept = is_short & (np.cumsum(is_short) <= _SHARE_OF_RANDOM * len(is_short))
    return replace(plan, circuits=_best(plan, goal, plan.module or target, plan.circuits, is_kept, pool))


def _for_chip(plan: Design, target: LocalGateSet, goal: Goal) -> Circuits:
    """Half of the plain design stays, since only circuits that drive all qubits at once show their crosstalk."""
    n_random = len(plan.circuits) // 2

    def circuits_of(pair: Pair, count: int) -> Circuits:
        # These stand for what the random half says about the pair, and are not run.
        short, _ = local.draw_circuits(pair.chip.chip, max(1, n_random // 2), local.LENGTHS, plan.seed)
        labels = pair.gates.labels
        codes = long_circuits(pair.gates, count, goal.infidelity_of_start, plan.seed)
        start = _joined(short, Circuits.from_codes(codes, labels))
        is_kept = np.arange(len(start)) < len(short)
        pool = Circuits.from_codes(candidates(pair.gates, _POOL, goal.longest, plan.seed), labels)
        best, known = _best(plan, goal, pair.chip, start, is_kept, pool), set(short)
        return best.select(np.flatnonzero([circuit not in known for circuit in best]))

    on_pairs = on_all_pairs(target, len(plan.circuits) - n_random, circuits_of)
    return _joined(plan.circuits.select(np.arange(n_random)), on_pairs)


def _best(plan: Design, goal: Goal, subject: Any, start: Circuits, is_kept: np.ndarray, pool: Circuits) -> Circuits:
    """Of `start` and `pool`, by length, at the cost of `start`."""
    everything = _joined(start, pool)
    random = np.random.default_rng([plan.seed, 10])

    def estimate_on(circuits: Circuits, quality: Quality) -> tuple[Any, Estimate]:
        device = drawn_device(subject, quality, random)
        data = expected_counts(device, circuits, plan.shots)
        return device, expected_estimate(device, subject, data, plan.fit_options())

    def for_figures(quality: Quality) -> Sensitivity:
        device, estimate = estimate_on(start, quality)
        return of_figures(estimate, expected_counts(device, everything, plan.shots))

    def for_stage(cutoff: int, next_cutoff: int) -> Iterator[Sensitivity]:
        """Without rotations, since a circuit that shows only the square of an angle cannot tell its sign."""
        members = np.flatnonzero(everything.lengths <= cutoff)
        shorter, own = start.select(np.flatnonzero(start.lengths <= cutoff)), everything.select(members)
        for _ in range(_DEVICES_PER_STAGE):
            device, estimate = estimate_on(shorter, Quality(goal.infidelity, coherent_share=0))
            found = of_stage(estimate, expected_counts(device, own, plan.shots), next_cutoff)
            yield found.among(members, len(everything)).weighted(1 / _DEVICES_PER_STAGE)

    devices = [for_figures(Quality(goal.infidelity, coherent_share=0))]
    count = int(np.clip(_MOST_NUMBERS // devices[0].rows.numel(), _FEWEST_DEVICES, _MOST_DEVICES))
    devices += map(for_figures, Quality.range_around(goal.infidelity, count - 1, random))
    devices = [device.weighted(1 / count) for device in devices]
    cutoffs = growing_cutoffs(np.sort(everything.lengths), max(_FIRST_STAGE, int(start.lengths.min())), _STAGE_FACTOR)
    devices += [device for stage in pairwise(cutoffs) for device in for_stage(*stage)]

    costs = plan.clock.per_shot(everything) if goal.counts_time else np.ones(len(everything))
    stays = np.pad(is_kept, (0, len(everything) - len(start)))
    chosen = exchanged(devices, len(start), stays, costs, costs[: len(start)].sum())
    return everything.select(chosen[np.argsort(everything.lengths[chosen], kind="stable")])


def _joined(first: Circuits, second: Circuits) -> Circuits:
    """Without those of `second` that `first` has."""
    labels = list(dict.fromkeys([*first.labels, *second.labels]))
    symbols = dict(zip(labels, map(chr, range(len(labels))), strict=True))
    table = [symbols[label] for label in second.labels]
    codes = dict.fromkeys([*first.codes, *(code.translate(table) for code in second.codes)])
    return Circuits.from_codes(list(codes), labels, first.lines)
