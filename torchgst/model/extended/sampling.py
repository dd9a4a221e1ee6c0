"""Draw shots of circuits with mid-circuit measurements.

At each measurement the shots that share a record so far are split among its results, and results that get no shot
are dropped. So the work follows the records that occur, and not 2 to the number of measurements.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from torchgst.model.circuits import Circuits
from torchgst.model.dataset import Dataset
from torchgst.model.events import Events
from torchgst.model.extended.module import ExtendedGateSet, in_steps
from torchgst.model.extended.steps import Encoding

# Expected counts below this are left out of an exact data set.
_NEGLIGIBLE = 1e-9
# Layers that are contracted at once. On two qubits that takes about 100 MB.
_LAYERS_AT_ONCE = 100_000


class Drawn(NamedTuple):
    """R rows, one for each record that occurred in any of K repetitions of the experiment."""

    circuit: np.ndarray  # (R,)
    records: list[str]
    probabilities: np.ndarray  # (R, m)
    counts: np.ndarray  # (K, R, m)

    def dataset(self, circuits: Circuits, outcomes: tuple[str, ...]) -> Dataset:
        """Of the first repetition."""
        row, outcome = np.nonzero(self.counts[0])
        records, record = np.unique(self.records, return_inverse=True)
        events = Events(
            circuit=self.circuit[row],
            outcome=outcome,
            count=self.counts[0, row, outcome].astype(float),
            record=record[row],
            records=tuple(records.tolist()),
        )
        return Dataset.from_events(circuits, outcomes, events)


class _Branch(NamedTuple):
    circuit: int
    code: str  # up to its latest measurement
    results: tuple[str, ...]
    shots: np.ndarray  # (K,)


@torch.no_grad()
def draw(model: ExtendedGateSet, circuits: Circuits, shots: np.ndarray, random: np.random.Generator | None) -> Drawn:
    """For `shots` (K, N). Without `random`, the counts are the expected ones."""
    encoding = Encoding(model.roster, circuits)
    stretches = [encoding.stretches(circuit) for circuit in range(len(circuits))]

    def probabilities(codes: list[str]) -> np.ndarray:
        piece = np.cumsum([len(code) + 1 for code in codes]) * model.dim**2 // (16 * _LAYERS_AT_ONCE)
        pieces = np.split(np.arange(len(codes)), np.flatnonzero(np.diff(piece)) + 1)
        batches = (in_steps([codes[index] for index in each], encoding.steps) for each in pieces)
        return (
            torch.cat([model.probabilities_of(encoding.steps, batch) for batch in batches])
            .double()
            .cpu()
            .numpy()
            .clip(0)
        )

    running = [_Branch(circuit, "", (), own) for circuit, own in enumerate(shots.T)]
    finished = []
    for place in range(1, max(map(len, stretches)) + 1, 2):
        finished += [branch for branch in running if len(stretches[branch.circuit]) == place]
        parents = [branch for branch in running if len(stretches[branch.circuit]) > place]
        if not parents:
            break
        options = [encoding.branches[stretches[parent.circuit][place]] for parent in parents]
        children = [
            parent._replace(
                code=parent.code + stretches[parent.circuit][place - 1] + symbol, results=(*parent.results, name)
            )
            for parent, branches in zip(parents, options, strict=True)
            for name, symbol in branches.items()
        ]
        # Right-aligned, because the last category of a multinomial draw takes what rounding leaves over.
        sizes = np.array(list(map(len, options)))
        exists = np.arange(sizes.max())[::-1] < sizes[:, None]
        chances = np.zeros(exists.shape)
        chances[exists] = probabilities([child.code for child in children]).sum(1)
        counts = _split(np.array([parent.shots for parent in parents]).T, chances, random)[:, exists].T
        running = [
            child._replace(shots=own) for child, own in zip(children, counts, strict=True) if own.max() > _NEGLIGIBLE
        ]

    final = probabilities([branch.code + stretches[branch.circuit][-1] for branch in finished])
    counts = _split(np.array([branch.shots for branch in finished]).T, final, random)
    records = [":".join(branch.results) for branch in finished]
    return Drawn(np.array([branch.circuit for branch in finished]), records, final, counts)


def _split(shots: np.ndarray, chances: np.ndarray, random: np.random.Generator | None) -> np.ndarray:
    """Shots (K, R) among categories in proportion to `chances` (R, c), as counts (K, R, c)."""
    shares = chances / chances.sum(1, keepdims=True).clip(1e-300)
    return shots[..., None] * shares if random is None else random.multinomial(shots, shares)
