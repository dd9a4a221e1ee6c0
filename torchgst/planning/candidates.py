"""The circuits that an optimised design chooses from: a random preparation, a body of random gates, and an ending.

A body's gates have uneven frequencies, so that their errors separate. It is never a repeated germ: that adds up some
rotation coherently, and a design that has no circuit to spare then leaves the fit in a wrong basin once in ten times.
"""

from __future__ import annotations

import numpy as np

from torchgst.models.register.gateset import GateSet
from torchgst.planning.long_circuits import spread_lengths, with_endings

# These have no body, and show the state and the readout.
_SHARE_OF_SHORT = 0.05

# Of the Dirichlet distribution of the frequencies. At the first, one gate makes up nearly all of a circuit.
_CONCENTRATIONS = (0.05, 0.15, 0.5)

# Mixed into the frequencies. At the first, the commonest gate comes in runs of up to seventy.
_EVEN_SHARES = (0.02, 0.06, 0.2)

# A definite outcome shows decay best, and an undecided one a small rotation.
_SHARE_OF_OPEN = 0.25


def candidates(target: GateSet, count: int, longest: int, seed: int) -> list[str]:
    """The codes of about `count` distinct circuits of up to `longest` layers."""
    random = np.random.default_rng([seed, 9])
    n_gates = len(target.labels)
    # So many random gates reach about any state that the gates can prepare, and as many lead back.
    fiducial = min(2 * target.dim, longest // 4)

    def body(length: int) -> np.ndarray:
        if random.random() < _SHARE_OF_SHORT:
            return np.zeros(0, int)
        frequencies = random.dirichlet(np.full(n_gates, random.choice(_CONCENTRATIONS)))
        even = random.choice(_EVEN_SHARES)
        return random.choice(n_gates, length, p=even / n_gates + (1 - even) * frequencies)

    bodies = [
        np.concatenate([random.integers(n_gates, size=random.integers(fiducial + 1)), body(length)])
        for length in spread_lengths(count, longest - 2 * fiducial)
    ]
    codes = with_endings(target, sorted(bodies, key=len), random.random(count) < _SHARE_OF_OPEN, random)
    return [code for code in dict.fromkeys(codes) if len(code) <= longest]
