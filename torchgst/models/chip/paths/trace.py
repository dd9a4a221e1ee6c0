"""Follow parities of the measured bits backwards through their circuits. This runs on the host.

A circuit's *bits* are the n final ones, and then its mid-circuit results. A parity is *definite* if its string has no
X or Y where a qubit was prepared or measured. Its mean is then

    ± Π (the eigenvalues along its path) + Π (the offsets of its bits' readouts)

provided that no part of it is definite too. All other parities have the mean of their offsets.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchgst.models.chip.paths.layers import CliffordLayers, X, Y, Z, first_eigenvalues

# Letters that are moved at once. Their tables' indices then take 8 MB.
_LETTERS_AT_ONCE = 1 << 21
# By quarter turns about Z, what a letter was before them, and whether that changes its sign.
BEFORE_TURN = np.array([[0, X, Y, Z], [0, Y, X, Z]] * 2, np.uint8)
_TURN_IS_NEGATIVE = np.array([[0, 0, 0, 0], [0, 1, 0, 0], [0, 1, 1, 0], [0, 0, 1, 0]], bool)


class Paths(NamedTuple):
    """T definite parities, circuit by circuit."""

    circuit: np.ndarray  # (T,)
    is_odd: np.ndarray  # (T,) their ideal values
    uses: Any  # a sparse (T, eigenvalues): how often, or for how long, each path meets each


def _has_x(letters: np.ndarray) -> np.ndarray:
    return (letters == X) | (letters == Y)


class _Walk:
    """k parities (B, bits, k) of each of B circuits, of which the longest comes first."""

    def __init__(self, layers: CliffordLayers, circuits: np.ndarray, parities: np.ndarray, *, counts: bool) -> None:
        self.layers, self.circuits, self.parities, self.counts = layers, circuits, parities, counts
        n_qubits, self.starts = len(layers.chip.qubits), first_eigenvalues(layers.chip)
        self.letters = Z * parities[:, :n_qubits].astype(np.uint8)  # (B, n, k)
        self.clashes = np.zeros(parities.shape, bool)  # X or Y at each preparation and measurement
        self.is_odd = np.zeros((len(circuits), parities.shape[2]), bool)
        self.met: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []  # paths, eigenvalues and weights

        on_qubits = np.arange(n_qubits, dtype=np.int32)[:, None]
        self._meet(np.where(self.letters > 0, self.starts[2] + on_qubits, -1))
        lengths = layers.lengths[circuits]
        for time in reversed(range(lengths.max(initial=0))):
            self._through_layer(layers.first_moment[circuits[lengths > time]] + time)
        self._meet(np.where(self.letters > 0, self.starts[3] + on_qubits, -1))
        self.clashes[:, :n_qubits] = _has_x(self.letters)

    def _meet(self, eigenvalues: np.ndarray, weights: np.ndarray | None = None) -> None:
        """For the first b circuits: eigenvalues (b, n, k) or −1, each with a weight (b, n)."""
        if self.counts:
            circuit, qubit, parity = np.nonzero(eigenvalues >= 0)
            own = np.ones(len(circuit)) if weights is None else weights[circuit, qubit]
            self.met.append((circuit * eigenvalues.shape[2] + parity, eigenvalues[circuit, qubit, parity], own))

    def _through_layer(self, moments: np.ndarray) -> None:
        layers, row, count = self.layers, self.layers.layer[moments], len(moments)
        letters = self.letters[:count]
        if (turns := layers.turns[row]).any():
            index = 4 * turns[..., None] + letters
            self.is_odd[:count] ^= np.logical_xor.reduce(_TURN_IS_NEGATIVE.take(index), 1)
            letters[:] = BEFORE_TURN.take(index)
        if not layers.takes_time[row].any():
            return
        index = 16 * layers.slot[row][..., None] + (
            4 * letters + letters[np.arange(count)[:, None], layers.partner[row]]
        )
        if self.counts:
            times = layers.idle_time[row]
            idles = 4 * layers.chip.idles.astype(np.int32)[:, None]
            self._meet(np.where((letters > 0) & (times > 0)[..., None], idles + letters, -1), times)
            self._meet(layers.eigenvalue.take(index))
            self.is_odd[:count] ^= np.logical_xor.reduce(layers.is_negative.take(index), 1)
        letters[:] = layers.before.take(index)
        if len(layers.results.moment):
            self._through_measurements(moments)

    def _through_measurements(self, moments: np.ndarray) -> None:
        layers, results = self.layers, self.layers.results
        first, end = np.searchsorted(results.moment, moments), np.searchsorted(results.moment, moments, "right")
        circuit, within = np.nonzero(np.arange((end - first).max()) < (end - first)[:, None])
        qubit, place = results.qubit[first[circuit] + within], results.place[first[circuit] + within]
        instrument, bit = layers.instrument_at[layers.layer[moments[circuit]], qubit], len(layers.chip.qubits) + place
        letters, is_read = self.letters[circuit, qubit], self.parities[circuit, bit]
        has_z = letters >= Y
        self.clashes[circuit, bit] = _has_x(letters)
        self.letters[circuit, qubit] = Z * (is_read ^ (has_z & ~layers.chip.resets[instrument, None]))
        if self.counts:
            use, parity = np.nonzero(is_read | has_z)
            eigenvalue = self.starts[4] + 4 * instrument[use] + 2 * is_read[use, parity] + has_z[use, parity]
            self.met.append((circuit[use] * letters.shape[1] + parity, eigenvalue, np.ones(len(use))))


def _walks(layers: CliffordLayers, parities: Sequence[np.ndarray], *, counts: bool) -> Iterator[_Walk]:
    by_length = np.argsort(-layers.lengths, kind="stable")
    shape = np.max([own.shape for own in parities], 0).clip(1)
    at_once = max(1, _LETTERS_AT_ONCE // int(shape.prod()))
    for circuits in np.split(by_length, range(at_once, len(by_length), at_once)):
        padded = np.zeros((len(circuits), *shape), bool)
        for row, circuit in zip(padded, circuits, strict=True):
            row[: len(parities[circuit]), : parities[circuit].shape[1]] = parities[circuit]
        yield _Walk(layers, circuits, padded, counts=counts)


def clashes_of(layers: CliffordLayers, parities: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For each circuit's parities (bits, k): at which preparations and measurements (bits, k) they have X or Y."""
    found = {}
    for walk in _walks(layers, parities, counts=False):
        for circuit, own in zip(walk.circuits, walk.clashes, strict=True):
            found[circuit] = own[: len(parities[circuit]), : parities[circuit].shape[1]]
    return [found[circuit] for circuit in range(len(parities))]


def definite_parities(layers: CliffordLayers) -> list[np.ndarray]:
    """For each circuit, a basis (bits, k) of its definite parities. Their last bits differ, and ascend."""
    sizes = (len(layers.chip.qubits) + layers.n_results).tolist()
    identities = {size: np.eye(size, dtype=bool) for size in set(sizes)}
    return list(map(_shortest_dependencies, clashes_of(layers, [identities[size] for size in sizes])))


def _shortest_dependencies(columns: np.ndarray) -> np.ndarray:
    """A basis of the sets of columns that sum to zero modulo 2. Each spans as few as it can, and contains no other.

    So a GHZ state gives the parities of neighbours, whose paths are short. Sets and columns are the bits of integers.
    """
    size = columns.shape[1]
    if not columns.any():
        return np.eye(size, dtype=bool)
    pivots: dict[int, tuple[int, int]] = {}  # by the highest row: a sum of columns, and their set
    found: dict[int, int] = {}  # by their first column
    for index, packed in enumerate(np.packbits(columns.T, 1, bitorder="little")):
        total, members = int.from_bytes(packed.tobytes(), "little"), 1 << index
        while total and (row := total.bit_length()) in pivots:
            other_total, other_members = pivots[row]
            if members & -members > other_members & -other_members:
                pivots[row] = total, members  # of two sets, the one that begins later is kept
            total, members = total ^ other_total, members ^ other_members
        if total:
            pivots[total.bit_length()] = total, members
            continue
        first = members & -members
        for start in sorted(start for start in found if start > first):
            members ^= found[start] if members & start else 0
        found[first] = members
    as_bytes = np.frombuffer(b"".join(own.to_bytes(-(-size // 8), "little") for own in found.values()), np.uint8)
    return np.unpackbits(as_bytes.reshape(len(found), -(-size // 8)), 1, size, "little").T.astype(bool)


def paths_of(layers: CliffordLayers, parities: Sequence[np.ndarray]) -> Paths:
    """Of definite parities (bits, k) for each circuit."""
    from scipy import sparse  # it takes longer to import than a small fit

    n_parities = np.array([own.shape[1] for own in parities])
    circuits, signs, matrices = [], [], []
    for walk in _walks(layers, parities, counts=True):
        path, eigenvalue, weight = map(np.concatenate, zip(*walk.met, strict=True))
        uses = sparse.csr_array((weight, (path, eigenvalue)), shape=(walk.is_odd.size, walk.starts[-1]))
        is_real = np.arange(walk.is_odd.shape[1]) < n_parities[walk.circuits, None]
        circuits.append(walk.circuits[np.nonzero(is_real)[0]])
        signs.append(walk.is_odd[is_real])
        matrices.append(uses[np.flatnonzero(is_real)])
    circuit = np.concatenate(circuits)
    order = np.argsort(circuit, kind="stable")
    return Paths(circuit[order], np.concatenate(signs)[order], sparse.vstack(matrices, format="csr")[order])
