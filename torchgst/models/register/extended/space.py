"""The Hilbert space of a register, and the computational subspace in it."""

from __future__ import annotations

import itertools
from functools import reduce
from typing import NamedTuple

import numpy as np

from torchgst.quantum.gates import embed, tensor_factors


class Space(NamedTuple):
    """Qubit 0 is the left factor. With `levels=3`, each qubit has a level 2 to which it can leak."""

    qubits: tuple[str, ...]
    levels: int = 2

    @property
    def dim(self) -> int:
        return self.levels ** len(self.qubits)

    @property
    def states(self) -> tuple[str, ...]:
        """The basis states, as one digit for each qubit."""
        return tuple(map("".join, itertools.product("012"[: self.levels], repeat=len(self.qubits))))

    @property
    def inside(self) -> list[int]:
        """The basis states of the computational subspace."""
        return [index for index, state in enumerate(self.states) if "2" not in state]

    @property
    def projector(self) -> np.ndarray:
        """(d, d), on that subspace."""
        return np.diag(["2" not in state for state in self.states]).astype(complex)

    def on_qubit(self, position: int, operator: np.ndarray) -> np.ndarray:
        """One qubit's operator on the register. One of two levels is zero on level 2."""
        padded = np.pad(operator, (0, self.levels - len(operator))).astype(complex)
        return embed(padded, [position], len(self.qubits), self.levels)

    def transition(self, position: int, to: int, source: int) -> np.ndarray:
        """|to⟩⟨source| on one qubit."""
        identity = np.eye(self.levels)
        return self.on_qubit(position, np.outer(identity[to], identity[source]))

    def padded(self, operators: np.ndarray) -> np.ndarray:
        """Operators (..., 2ⁿ, 2ⁿ) on the subspace, as operators (..., d, d) that are zero outside it."""
        inclusion = np.eye(self.dim)[:, self.inside]
        return inclusion @ operators @ inclusion.T

    def lifted(self, unitary: np.ndarray) -> np.ndarray:
        """A unitary on the subspace as one on the register. Each tensor factor leaves its own leaked states alone."""
        if self.levels == 2:
            return unitary
        parts = []
        for positions, factor in tensor_factors(unitary, len(self.qubits)):
            own = Space(tuple(self.qubits[position] for position in positions), self.levels)
            whole = own.padded(_in_usual_phase(factor)) + np.eye(own.dim) - own.projector
            parts.append(embed(whole, positions, len(self.qubits), self.levels))
        return reduce(np.matmul, parts)


def _in_usual_phase(unitary: np.ndarray) -> np.ndarray:
    """Against level 2, a gate's global phase matters. A resonant pulse gives one qubit the determinant 1."""
    if len(unitary) > 2:
        largest = unitary[np.abs(unitary[:, 0]).argmax(), 0]
        return unitary * abs(largest) / largest
    special = unitary / np.sqrt(np.linalg.det(unitary).astype(complex))
    return -special if special.trace().real < 0 else special
