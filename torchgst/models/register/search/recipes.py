"""How each round of a search draws and moves its starts.

The numbers were chosen on the benchmark's `success` suite. No one setting solves every gate set, so the rounds
cycle through several, and later rounds take more and longer runs.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from torchgst.models.register.search.explore import Schedule

# Radians by which the starts differ from the identity, and step lengths relative to the usual one.
_SPREADS = (0.4, 1.2, 0.2, 2.5, 0.8)
_STRIDES = (1.0, 1.0, 0.6, 1.5)
# Spare Kraus operators let a start pass between unitaries through a mixture of them.
_RANK = 4
# Spread, rank and stride of a single qubit's rounds. Unitary starts cannot settle for a dephased copy of the
# gates, and long steps reach gates that are half a turn from the identity.
_QUBIT_ROUNDS = ((0.4, 2, 1), (2.5, 1, 1), (1.2, 4, 2.5), (2.5, 1, 1), (0.2, 2, 0.6), (1.2, 1, 2.5), (0.8, 4, 1.5))
# The usual first step, relative to the norm √d of a gate's isometry.
_STEP_LENGTH = 0.06
_ROUNDS_PER_EFFORT = 4


class Recipe(NamedTuple):
    n_starts: int
    spread: float
    rank: int
    batch_size: int
    schedules: tuple[Schedule, Schedule]  # after each, the worse half of the starts is dropped
    n_leaders: int  # that go on to Newton steps


def recipe(round_index: int, dim: int) -> Recipe:
    effort = 1 + round_index // _ROUNDS_PER_EFFORT
    if dim == 2:
        spread, rank, stride = _QUBIT_ROUNDS[round_index % len(_QUBIT_ROUNDS)]
    else:
        spread, rank = _SPREADS[round_index % len(_SPREADS)], _RANK
        stride = _STRIDES[round_index // 2 % len(_STRIDES)]
    # Up to two qubits, a step takes the same time for one start as for this many.
    free_of_charge = 64 // dim if dim <= 4 else 4
    half = 25 * dim * min(effort, 4)
    length = _STEP_LENGTH * math.sqrt(dim) * stride
    return Recipe(
        n_starts=free_of_charge * min(effort, 2),
        spread=spread,
        rank=rank,
        batch_size=min(25 * dim, 200),
        schedules=(Schedule(half, length, 0.7 * length), Schedule(half, 0.7 * length, 0.4 * length)),
        n_leaders=6 if dim == 2 else 2,
    )
