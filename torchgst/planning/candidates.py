"""The circuits that an optimised design chooses from. Each is a preparation, a body and an ending.

a germ of up to four gates, repeated       adds up rotations, and shows the decay along one axis
random gates with uneven frequencies       averages over the shape of the noise
a few random gates                         shows the state, the readout and the gates' axes
"""

from __future__ import annotations

import numpy as np

from torchgst.models.register.gateset import GateSet
from torchgst.planning.long_circuits import spread_lengths, with_endings

_SHARE_OF_GERMS, _SHARE_OF_SHORT = 0.4, 0.05
_GERM_LENGTHS = (1, 1, 1, 2, 2, 3, 4)

# Of the Dirichlet distribution of the frequencies. At the first, one gate makes up nearly all of a circuit.
_CONCENTRATIONS = (0.05, 0.15, 0.5)

# A definite outcome shows decay best, and an undecided one a small rotation.
_SHARE_OF_OPEN = 0.25


def candidates(target: GateSet, count: int, longest: int, seed: int) -> list[str]:
    """The codes of about `count` distinct circuits of up to `longest` layers."""
    random = np.random.default_rng([seed, 9])
    n_gates = len(target.labels)
    # So many random gates reach about any state that the gates can prepare, and as many lead back.
    fiducial = min(2 * target.dim, longest // 4)

    def body(length: int) -> np.ndarray:
        kind = random.random()
        if kind < _SHARE_OF_SHORT:
            return np.zeros(0, int)
        if kind < _SHARE_OF_SHORT + _SHARE_OF_GERMS:
            germ = random.integers(n_gates, size=random.choice(_GERM_LENGTHS))
            return np.tile(germ, max(1, length // len(germ)))
        frequencies = random.dirichlet(np.full(n_gates, random.choice(_CONCENTRATIONS)))
        return random.choice(n_gates, length, p=frequencies)

    bodies = [
        np.concatenate([random.integers(n_gates, size=random.integers(fiducial + 1)), body(length)])
        for length in spread_lengths(count, longest - 2 * fiducial)
    ]
    codes = with_endings(target, sorted(bodies, key=len), random.random(count) < _SHARE_OF_OPEN, random)
    return [code for code in dict.fromkeys(codes) if len(code) <= longest]
