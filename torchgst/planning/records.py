"""What `design` returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import cast

import torch

from torchgst import threads
from torchgst.caching import cached_property
from torchgst.data.circuits import Circuits
from torchgst.data.durations import spelled_time
from torchgst.fitting.options import FitOptions
from torchgst.models.chip.clusters.plan import schedule_of
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.parametric.module import Parametric
from torchgst.models.register.gateset import GateSet
from torchgst.planning.clock import Clock
from torchgst.planning.forecast import Forecast, forecast

# What a forecast assumes if no infidelity is given: a good gate of today.
_USUAL_INFIDELITY = 1e-3


@dataclass(frozen=True, kw_only=True)
class Design:
    """Circuits to run, and what they can determine.

    Attributes:
        recommended: the number of random circuits that we advise for `rank`.
        determined: the rank of the random circuits' Jacobian at a generic point.
        determinable: the most that any circuits could reach: the model's parameters without the gauge.
        checked_rank: the Kraus rank of that check. It is 1 if the model is too large for `rank`, and 0 if for any.
        shots, infidelity: what it was planned for.
        clock: the `shot_time` and `gate_time` from which `seconds` follows.
        module: the user's model that it was planned for, if any. It is not stored.
    """

    target: GateSet
    circuits: Circuits
    rank: int
    seed: int
    recommended: int
    determined: int
    determinable: int
    checked_rank: int
    shots: int = 1000
    infidelity: float | None = None
    clock: Clock = field(default_factory=Clock)
    module: Parametric | None = None

    @cached_property
    def forecast(self) -> Forecast | None:
        """The standard errors to expect, as `infidelity_errors` and `angle_errors` by gate, and `other_errors`."""
        subject, infidelity = self.module or self.target, self.infidelity or _USUAL_INFIDELITY
        with torch.no_grad(), threads.managed(subject.work(len(self.circuits))):
            return forecast(subject, self.circuits, self.shots, infidelity, self.fit_options())

    def fit_options(self) -> FitOptions:
        return FitOptions(rank=self.rank)

    @property
    def seconds(self) -> float:
        """The time that all shots take on the device."""
        return self.shots * float(self.clock.per_shot(self.circuits, self.target).sum())

    def _outlook(self) -> list[str]:
        errors = self.forecast.lines() if self.forecast else ["The error bars cannot be predicted."]
        return [*errors, self.clock.sentence(self.circuits, self.target, self.shots)]

    @property
    def complete(self) -> bool:
        return self.determined >= self.determinable

    def __repr__(self) -> str:
        lengths = self.circuits.lengths
        verdict = "the design is complete" if self.complete else "it is NOT complete; add circuits or lengths"
        lines = [
            f"{len(lengths)} circuits of length {lengths.min()} to {lengths.max()} "
            f"({self.recommended} are recommended for rank {self.rank}), with {lengths.sum():,} gates in all.",
            f"They determine {self.determined} of {self.determinable} parameters "
            f"at rank {self.checked_rank}: {verdict}.",
        ]
        if not self.checked_rank:
            lines[1] = "The model is too large to check what they determine; follow the recommended number."
        elif self.checked_rank < self.rank:
            lines.append(f"Rank {self.rank} has too many parameters for that check; follow the recommended number.")
        if lengths.min() == lengths.max():
            lines.append("With a single length, gate infidelities cannot be told from readout errors.")
        if self.module:
            lines = [
                f"{len(lengths)} circuits of length {lengths.min()} to {lengths.max()}, for {self.module.outline()}."
            ]
        return "\n".join([*lines, *self._outlook()])


@dataclass(frozen=True, kw_only=True, repr=False)
class LocalDesign(Design):
    """For a whole chip. Its target is a `LocalGateSet`, and what it determines is not checked."""

    n_colours: int
    model: str = "local"

    def fit_options(self) -> FitOptions:
        return FitOptions(model=self.model)

    def __repr__(self) -> str:
        lengths, chip = self.circuits.lengths, cast(LocalGateSet, self.target).chip
        lines = [
            f"{len(lengths)} circuits of length {lengths.min()} to {lengths.max()} ({self.recommended} are "
            f"recommended), on {len(chip.qubits)} qubits with {len(chip.edges)} couplers.",
            f"Each entangles only one of {self.n_colours} set(s) of disjoint pairs, which together cover every gate.",
        ]
        if chip.timing is not None:
            seconds = chip.timing.unit * schedule_of(chip, self.circuits).durations
            lines.append(f"They last up to {spelled_time(seconds.max())}, and {spelled_time(seconds.sum())} in all.")
        return "\n".join([*lines, *self._outlook()])
