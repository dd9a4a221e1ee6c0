"""Clifford gates as signed permutations of the Pauli strings, and Pauli noise as rates. This runs on the host.

Strings are numbered as in `channels.basis_names`, with I, X, Y and Z as 0 to 3, so their product is an exclusive or.
The noise exp Σ_P r_P (P·P − 1) multiplies the string Q by

    λ_Q = exp(−2 Σ_{P anticommutes with Q} r_P)
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, lru_cache, reduce
from typing import NamedTuple

import numpy as np

# An entry of a transfer matrix within this of ±1 is that. A unitary that was typed with four digits is that precise.
_TYPED = 1e-3
# So that the fewest entangling gates come first, then the fewest pulses, and then the fewest virtual gates.
ENTANGLER, PULSE, VIRTUAL = 10_000, 100, 1


@cache
def anticommutes(size: int) -> np.ndarray:
    """(D, D) of 0 and 1."""
    one_qubit = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]])
    return (1 - reduce(np.kron, [one_qubit] * (size.bit_length() // 2))) / 2


def rates_of(eigenvalues: np.ndarray) -> np.ndarray:
    """The rates (..., D − 1) behind the λ (..., D). They are negative where errors exclude each other."""
    size = eigenvalues.shape[-1]
    return (np.log(eigenvalues.clip(1e-12)) @ (1 - 2 * anticommutes(size)))[..., 1:] / size


def chances_of(eigenvalues: np.ndarray) -> np.ndarray:
    """The probability (..., D) of each Pauli error."""
    size = eigenvalues.shape[-1]
    return (eigenvalues @ (1 - 2 * anticommutes(size)) / size).clip(0)


def nearest_permutation(transfer: np.ndarray) -> np.ndarray:
    """Of transfer matrices (..., D, D): ±1 at the largest entry of each row."""
    is_largest = np.arange(transfer.shape[-1]) == np.abs(transfer).argmax(-1)[..., None]
    return np.where(is_largest, np.where(transfer < 0, -1.0, 1.0), 0.0)


def is_clifford(transfer: np.ndarray) -> np.ndarray:
    """(...), for the transfer matrices (..., D, D) of unitaries."""
    return np.abs(transfer - nearest_permutation(transfer)).max((-2, -1), initial=0) < _TYPED


class ShortestWords(NamedTuple):
    """The cheapest product of some gates for each Clifford that they reach, as a tree with the identity first."""

    keys: np.ndarray  # (C,)
    parent: np.ndarray  # (C,)
    last_gate: np.ndarray  # (C,)
    mean_counts: np.ndarray  # (gates,): how often each occurs in the average word
    is_whole_group: bool

    def word(self, transfer: np.ndarray) -> list[int] | None:
        """In time order. None if the gates do not reach this Clifford."""
        size = len(transfer)
        found = np.flatnonzero(self.keys == _key(_images(transfer)[_generators(size)], size))
        if not len(found):
            return None
        word, end = [], int(found[0])
        while end:
            word.append(int(self.last_gate[end]))
            end = int(self.parent[end])
        return word[::-1]


def _images(transfer: np.ndarray) -> np.ndarray:
    """(2D,): what becomes of each string, where the numbers from D on are the negative strings."""
    size = len(transfer)
    image = np.abs(transfer).argmax(0)
    signed = image + size * (transfer[image, np.arange(size)] < 0)
    return np.concatenate([signed, (signed + size) % (2 * size)])


def _generators(size: int) -> np.ndarray:
    """X and Z on each qubit, whose images determine a Clifford."""
    return np.array([1, 3] if size == 4 else [1, 3, 4, 12])


def _key(images: np.ndarray, size: int) -> np.ndarray:
    return images @ (2 * size) ** np.arange(images.shape[-1])


def shortest_words(transfers: Sequence[np.ndarray], costs: Sequence[int]) -> ShortestWords:
    """For Clifford gates on one or on two qubits, as transfer matrices (D, D)."""
    return _searched(tuple(tuple(_images(transfer).tolist()) for transfer in transfers), tuple(costs))


@lru_cache(maxsize=32)
def _searched(tables: tuple[tuple[int, ...], ...], costs: tuple[int, ...]) -> ShortestWords:
    """Dijkstra's search, with all words of one cost as a batch."""
    actions, size = np.array(tables), len(tables[0]) // 2
    start = _generators(size)[None]
    is_found = np.zeros((2 * size) ** start.shape[1], bool)
    # By cost: the images of the generators, with each word's parent and last gate.
    waiting = {0: [(start, np.zeros(1, int), np.zeros(1, int))]}
    found, n_found = [], 0
    while waiting:
        cost = min(waiting)
        images, parent, gate = map(np.concatenate, zip(*waiting.pop(cost), strict=True))
        keys, first = np.unique(_key(images, size), return_index=True)
        keys, first = keys[~is_found[keys]], first[~is_found[keys]]
        is_found[keys] = True
        found.append((keys, parent[first], gate[first]))
        numbers = n_found + np.arange(len(keys))
        n_found += len(keys)
        for index, action in enumerate(actions if len(keys) else ()):
            longer = action[images[first]], numbers, np.full(len(keys), index)
            waiting.setdefault(cost + costs[index], []).append(longer)
    keys, parent, gate = map(np.concatenate, zip(*found, strict=True))
    counts, ends = np.zeros(len(actions)), np.arange(n_found)
    while len(ends := ends[ends > 0]):
        counts += np.bincount(gate[ends], minlength=len(actions))
        ends = parent[ends]
    return ShortestWords(keys, parent, gate, counts / n_found, is_whole_group=n_found == {4: 24, 16: 11520}[size])


class PlacedGate(NamedTuple):
    qubits: tuple[str, ...]
    transfer: np.ndarray  # of its unitary

    def on(self, place: Sequence[str]) -> np.ndarray:
        """On one or two qubits, among which are its own."""
        return embedded(self.transfer, self.qubits, place)


def embedded(transfer: np.ndarray, qubits: Sequence[str], place: Sequence[str]) -> np.ndarray:
    """A transfer matrix on `qubits`, as one on the one or two qubits `place`."""
    if len(qubits) < len(place):
        transfer = (transfer[:, None, :, None] * np.eye(4)[:, None]).reshape(16, 16)
    if qubits[0] == place[0]:
        return transfer
    return transfer.reshape(4, 4, 4, 4).transpose(1, 0, 3, 2).reshape(16, 16)


class Compiler(NamedTuple):
    """Writes Cliffords in some gates."""

    words: ShortestWords
    gates: list[int]  # for each gate of the words, its number among those that were given, or −1 for a virtual Z
    transfers: list[np.ndarray]

    def mean_counts(self, n_given: int) -> np.ndarray:
        return np.bincount(np.array(self.gates) + 1, self.words.mean_counts, n_given + 1)[1:]


def compiler_for(gates: Sequence[PlacedGate], place: Sequence[str], has_virtual_z: bool) -> Compiler | None:
    """From those of the gates that are Cliffords. None if there are none."""
    chosen = {index: gate.on(place) for index, gate in enumerate(gates) if is_clifford(gate.transfer)}
    if not chosen:
        return None
    quarter_turn = np.eye(4)[[0, 2, 1, 3]] * [1, 1, -1, 1]
    frames = [embedded(quarter_turn, [qubit], place) for qubit in place if has_virtual_z]
    costs = [ENTANGLER if _entangles(transfer) else PULSE for transfer in chosen.values()] + [VIRTUAL] * len(frames)
    transfers = [*chosen.values(), *frames]
    return Compiler(shortest_words(transfers, costs), [*chosen, *[-1] * len(frames)], transfers)


def _entangles(transfer: np.ndarray) -> bool:
    """Whether it takes some string on the second qubit to the first."""
    return len(transfer) > 4 and bool(np.abs(transfer[4:, :4]).max() > 0.5)
