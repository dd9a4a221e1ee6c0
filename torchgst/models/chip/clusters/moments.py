"""Layers in physical time, cut into moments. This runs on the host.

In a moment, each qubit gets its gate and then waits, and after that ZZ acts for some time. ZZ does not commute with a
pulse, so it follows Simpson's rule over the pulse's duration T:

    ZZ for T/6  ·  the gate, undone by half  ·  ZZ for 4T/6  ·  the other half  ·  ZZ for T/6

Nor does it commute with decay, so a long wait is cut into pieces, under the trapezoidal rule. Times are in idles.

A layer's first moment is its row of the tables. With L layers, its second half is row L + l, and any piece row 2L.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchgst.data.grammar import gate_texts
from torchgst.models.chip.layout import Chip
from torchgst.models.chip.timing import Timing, delay_of, is_delay, is_idle

# In shortest gates; the examples are for 30 ns, T1 = 50 µs and a ZZ of 100 kHz.
# Up to this wait, 0.2 µs, the order of decay and ZZ changes a probability by 1e-4.
SHORT_WAIT = 7
# Pieces of 1 µs misplace a decay's phase by so little that it changes a probability by 3e-4.
_PIECE = 32
# Radians per shortest gate: the ZZ that is assumed before the fit, which is that of fixed couplers.
USUAL_ZZ = 0.01


class Moments(NamedTuple):
    """Of M moments, and N circuits on n qubits."""

    row: np.ndarray  # (M,)
    counts: np.ndarray  # (N,) moments in each circuit
    last_of_layer: np.ndarray  # for each layer of each circuit, its last moment
    durations: np.ndarray  # (N,)
    delays: np.ndarray  # (N,) the part of them in which all qubits only wait
    zz_time: np.ndarray  # (M,)
    waits: np.ndarray  # (M, n)
    has_delay: np.ndarray  # (M,) whether it belongs to a layer that waits longer than all its gates


def layer_durations(chip: Chip, labels: Sequence[str], gate_at: np.ndarray) -> np.ndarray:
    """(L,), from each qubit's gate in each layer (L, n). A qubit without a gate does not lengthen a layer."""
    timing = chip.timing
    assert timing is not None
    of_gates = np.where([site.is_idle for site in chip.gates], 0, timing.lengths)[gate_at].max(1, initial=0)
    return np.maximum(of_gates, [_pause_in(label, timing) for label in labels])


def _pause_in(layer: str, timing: Timing) -> float:
    """The longest idle or delay that the layer names. The empty layer is an idle."""
    texts = gate_texts(layer)
    if not texts:
        return 1.0
    names = {text.partition(":")[0] for text in texts}
    return max(delay_of(name) / timing.unit if is_delay(name) else float(is_idle(name)) for name in names)


def moments_of(
    timing: Timing, durations: np.ndarray, gate_at: np.ndarray, layer: np.ndarray, lengths: np.ndarray
) -> Moments:
    """For layers with `durations` (L,) and gates (L, n), of which the circuits have `lengths` (N,) in a row `layer`."""
    gate_lengths = np.append(timing.lengths, 0)[gate_at]
    is_pulse = np.pad(timing.angles > 0, (0, len(timing.is_diagonal) + 1))[gate_at]
    pulse_time = np.where(is_pulse, gate_lengths, 0).max(1, initial=0)[layer]
    duration, n_layers = durations[layer], len(durations)
    circuit = np.repeat(np.arange(len(lengths)), lengths)

    rest = duration - pulse_time
    is_long = rest > SHORT_WAIT * timing.shortest
    # Populations do not feel ZZ, so without any superposition one piece is exact.
    superposes = np.bincount(circuit, _makes_superposition(timing)[gate_at].any(1)[layer], len(lengths)) > 0
    n_pieces = is_long * np.where(superposes[circuit], np.ceil(rest / (_PIECE * timing.shortest)), 1).astype(int)
    n_for_gates = 1 + (pulse_time > 0)
    sizes = n_for_gates + n_pieces
    last = sizes.cumsum() - 1

    of_layer = np.repeat(np.arange(len(layer)), sizes)
    place = np.arange(len(of_layer)) - (last + 1 - sizes)[of_layer]
    is_piece = place >= n_for_gates[of_layer]
    row = np.where(is_piece, 2 * n_layers, layer[of_layer] + n_layers * place)

    piece = rest / n_pieces.clip(1)
    after_gates = last - n_pieces
    zz_time = np.where(is_piece, piece[of_layer], 4 / 6 * pulse_time[of_layer])
    zz_time[last] = piece / 2
    zz_time[after_gates] = pulse_time / 6 + np.where(is_long, piece / 2, rest)
    # A circuit's first sixth acts on a state without coherence, and so does nothing.
    follows = np.flatnonzero(circuit[1:] == circuit[:-1])
    zz_time[last[follows]] += pulse_time[follows + 1] / 6

    # Each qubit waits for what its own gate leaves of the layer.
    left = duration[:, None] - gate_lengths[layer]
    waits = np.where(is_piece[:, None], (left / n_pieces.clip(1)[:, None])[of_layer], 0)
    waits[after_gates[~is_long]] = left[~is_long]

    return Moments(
        row=row,
        counts=np.bincount(circuit, sizes, len(lengths)).astype(np.int64),
        last_of_layer=last,
        durations=np.bincount(circuit, duration, len(lengths)),
        delays=np.bincount(circuit, (durations - gate_lengths.max(1, initial=0)).clip(0)[layer], len(lengths)),
        zz_time=zz_time,
        waits=waits,
        has_delay=(is_long & (duration > gate_lengths.max(1, initial=0)[layer]))[of_layer],
    )


def _makes_superposition(timing: Timing) -> np.ndarray:
    """(gates + 1,): all but half turns about an axis in the equator, and gates that are diagonal."""
    is_flip = np.isclose(timing.angles, np.pi) & np.isclose(np.array(timing.turns)[:, 2], 0)
    return np.concatenate([(timing.angles > 0) & ~is_flip, ~np.array(timing.is_diagonal, bool), [False]])


class Stretches(NamedTuple):
    """An edge's ZZ commutes with all that happens between two pulses on its qubits, so that stretch acts at once."""

    time: np.ndarray  # (M, e + 1): of each stretch at its first moment, and else zero
    last: np.ndarray  # (M, e + 1): the last moment of the stretch
    is_entangling: np.ndarray  # (N, e): whether one qubit is in superposition, and the other is not left at rest
    needs_cluster: np.ndarray  # (N, e): whether a delay makes the mean field useless


# Of the two longest stretches, the product of their angles and of the variance of the neighbour's Z is about what
# the mean field misses in a coherence. This is half the shot noise of 1,000 shots.
_TOLERATED = 0.015
# The variance of Z at rest, with 1% of thermal population.
_VARIANCE_AT_REST = 0.04


def stretches_of(chip: Chip, moments: Moments, gate_at: np.ndarray) -> Stretches:
    """`gate_at` (L, n) has the gates of the layers."""
    timing = chip.timing
    assert timing is not None
    n_moments, n_circuits = len(moments.row), len(moments.counts)
    moves_z = np.concatenate([timing.angles > 0, ~np.array(timing.is_diagonal, bool), [False]])[gate_at]
    is_measured = chip.instrument_of[gate_at] < len(chip.instruments)
    by_row = np.concatenate([moves_z | is_measured, moves_z & (gate_at < chip.n_single), np.zeros_like(moves_z[:1])])
    is_turned = by_row[moments.row]
    first = (moments.counts.cumsum() - moments.counts)[moments.counts > 0]
    circuit = np.repeat(np.arange(n_circuits), moments.counts)

    def in_circuits(marks: np.ndarray) -> np.ndarray:
        found = np.zeros((n_circuits, marks.shape[1]), bool)
        found[moments.counts > 0] = np.logical_or.reduceat(marks, first) if n_moments else False
        return found

    is_moved = in_circuits(is_turned)
    superposes = np.pad(_makes_superposition(timing)[gate_at], ((0, len(gate_at) + 1), (0, 0)))
    is_superposed = in_circuits(superposes[moments.row])

    time = np.zeros((n_moments, len(chip.edges) + 1), np.float32)
    last = np.zeros(time.shape, np.int32)
    is_entangling, needs_cluster = np.zeros((2, n_circuits, len(chip.edges)), bool)
    for edge, (a, b) in enumerate(chip.edges if n_moments else ()):
        begins = is_turned[:, a] | is_turned[:, b]
        begins[first] = True
        starts = np.flatnonzero(begins)
        own = np.add.reduceat(moments.zz_time, starts)
        time[starts, edge], last[starts, edge] = own, np.append(starts[1:], n_moments) - 1

        is_felt = is_superposed[:, a] | is_superposed[:, b]
        is_entangling[:, edge] = is_felt & is_moved[:, a] & is_moved[:, b]

        # Before the first pulse and after the last, no coherence matters.
        is_inner = is_turned[starts][:, [a, b]].any(1) & (np.diff(circuit[starts], append=-1) == 0)
        angles = (is_inner * own * USUAL_ZZ / timing.shortest).clip(max=1)
        of_delays = angles * np.logical_or.reduceat(moments.has_delay, starts)
        product = _largest_product(of_delays, angles, circuit[starts], n_circuits)
        variance = np.where(is_entangling[:, edge], 1, _VARIANCE_AT_REST)
        needs_cluster[:, edge] = is_felt & (variance * product > _TOLERATED)
    return Stretches(time, last, is_entangling, needs_cluster)


def _largest_product(first: np.ndarray, second: np.ndarray, group: np.ndarray, n_groups: int) -> np.ndarray:
    """For each group, its largest of `first`, times the largest of `second` among its other members."""
    order = np.lexsort([first, group])
    best = order[np.diff(group[order], append=-1) != 0]
    largest, other = np.zeros((2, n_groups))
    largest[group[best]] = first[best]
    np.maximum.at(other, np.delete(group, best), np.delete(second, best))
    return largest * other
