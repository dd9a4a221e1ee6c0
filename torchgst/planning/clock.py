"""How long a design takes on the device: shots × Σ_circuits (overhead of a shot + time of its layers)."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from torchgst.data.circuits import Circuits
from torchgst.data.durations import checked_time, spelled_time
from torchgst.errors import InputError
from torchgst.models.chip.clusters.plan import schedule_of
from torchgst.models.chip.module import LocalGateSet

# A shot of trapped atoms, with their loading, stays below this.
_LONGEST_SHOT = 60.0
_LONGEST_EXPERIMENT = 1000 * 3600.0


class Clock(NamedTuple):
    """In seconds. The defaults are those of transmons with a passive reset."""

    shot_time: float = 250e-6
    gate_time: float = 50e-9

    @classmethod
    def checked(cls, shot_time: Any, gate_time: Any) -> Clock:
        usual = cls()
        clock = cls(
            usual.shot_time if shot_time is None else checked_time("shot_time", shot_time, _LONGEST_SHOT),
            usual.gate_time if gate_time is None else checked_time("gate_time", gate_time),
        )
        if not clock.shot_time:
            raise InputError("shot_time: a shot's reset and readout take some time; give it, as in 250us")
        return clock

    def per_shot(self, circuits: Circuits, target: Any = None) -> np.ndarray:
        """(N,). A chip with durations has its own times for the gates."""
        if isinstance(target, LocalGateSet) and target.chip.timing is not None:
            return self.shot_time + target.chip.timing.unit * schedule_of(target.chip, circuits).durations
        return self.shot_time + self.gate_time * circuits.lengths

    def shots_within(self, total_time: Any, circuits: Circuits, target: Any) -> int:
        one_of_each = float(self.per_shot(circuits, target).sum())
        shots = int(checked_time("total_time", total_time, _LONGEST_EXPERIMENT) / one_of_each)
        if not shots:
            raise InputError(f"total_time: one shot of each circuit takes {spelled_time(one_of_each)} already")
        return shots

    def sentence(self, circuits: Circuits, target: Any, shots: int) -> str:
        seconds = shots * float(self.per_shot(circuits, target).sum())
        total = f"{seconds:.3g} s" if seconds < 180 else f"{seconds / 60:,.0f} min"
        has_durations = isinstance(target, LocalGateSet) and target.chip.timing is not None
        gates = "the gates' durations" if has_durations else f"{spelled_time(self.gate_time)} per layer"
        return f"At {spelled_time(self.shot_time)} per shot and {gates}, {shots:,} shots each take {total} in all."
