"""Circuits that resolve small infidelities.

After l gates of infidelity ε, a definite outcome has lost about lε of its probability, so n shots measure ε to a
relative error of about 1/√(n l ε). That is least near lε = 1/2, beyond which the signal is gone. So these circuits

- are mostly about that long, with enough shorter ones to carry the fit from one length to the next;
- draw their gates with uneven frequencies, so that the gates' errors separate;
- end in a few gates that make the ideal outcome as definite as can be. Otherwise decay would barely show.

A definite outcome is blind to small rotations, which at second order look like decay. So every second circuit ends
as undecided as can be. The constants were chosen by the Fisher information of infidelities and angles (`forecast`).
"""

from __future__ import annotations

from typing import Any

import numpy as np

from torchgst.models.register.gateset import GateSet

# The longest circuit, times the infidelity. Stopping short of the best length costs little if the guess is too low.
_DECAY = 0.5
# The short half of a design reaches 14 layers.
_SHORTEST = 12
# This takes 50,000 gates, about the most that control electronics hold.
LEAST_INFIDELITY = 1e-5
# Of the Dirichlet distribution. At 1 all mixtures are alike; here most circuits are dominated by one or two gates.
_CONCENTRATION = 0.1
# Mixed in, so that other gates break up each run. A long run would add up its rotation until the sign is ambiguous.
_EVEN_SHARE = 0.3
# Clifford gates on three qubits reach 135 bases. Other gates come within about 0.1% on one qubit, and 4% on two.
_MOST_ENDINGS = 4096
# The lengths crowd towards the longest: at 1 they would be even in the logarithm.
_SKEW = 0.4
# With only every fourth ending undecided, the sign of an idle's rotation came out wrong on some devices.
_OPEN_EVERY = 2


def longest_length(infidelity: float) -> int:
    return round(_DECAY / infidelity)


def long_circuits(target: GateSet, count: int, infidelity: float, seed: int) -> list[str]:
    """The codes of `count` circuits, from the shortest to the longest."""
    random = np.random.default_rng([seed, 2])
    lengths = spread_lengths(count, longest_length(infidelity))
    frequencies = _frequencies(len(target.labels), count, random)
    bodies: list[Any] = [
        random.choice(len(row), length, p=row) for length, row in zip(lengths, frequencies, strict=True)
    ]
    return with_endings(target, bodies, np.arange(count) % _OPEN_EVERY == 0, random)


def spread_lengths(count: int, longest: int) -> np.ndarray:
    """(count,), ascending."""
    shortest = min(_SHORTEST, longest / 2)
    shares = np.linspace(1, 0, count)[::-1] ** _SKEW
    return (shortest * (longest / shortest) ** shares).round().astype(int)


def with_endings(
    target: GateSet, bodies: list[np.ndarray], is_open: np.ndarray, random: np.random.Generator
) -> list[str]:
    """Codes, from gate indices that are sorted by length. Each outcome is as definite as can be, or as undecided."""
    unitaries = target.unitaries().detach().cpu().numpy()
    _, eigenvectors = np.linalg.eigh(target.rho().detach().cpu().numpy())
    states = _final_states(unitaries, eigenvectors[:, -1], bodies)
    endings, effects = _endings(unitaries, target.effects().detach().cpu().numpy(), random)
    codes = []
    for body, state, undecided in zip(bodies, states, is_open, strict=True):
        certainty = (effects @ state @ state.conj()).real.max(1).round(6)
        # The endings are sorted by length, so among equals the shortest wins.
        ending = certainty.argmin() if undecided else certainty.argmax()
        codes.append("".join(map(chr, body)) + endings[ending])
    return codes


def _frequencies(n_gates: int, count: int, random: np.random.Generator) -> np.ndarray:
    """(count, n). The gates take turns to be the commonest, each for one circuit with either kind of ending."""
    shares = random.dirichlet([_CONCENTRATION] * n_gates, count)
    shifts = np.arange(count) // _OPEN_EVERY - shares.argmax(1)
    in_turn = np.stack([np.roll(row, shift) for row, shift in zip(shares, shifts, strict=True)])
    return _EVEN_SHARE / n_gates + (1 - _EVEN_SHARE) * in_turn


def _final_states(unitaries: np.ndarray, initial: np.ndarray, bodies: list[np.ndarray]) -> np.ndarray:
    """(C, d), for circuits that are sorted by length."""
    lengths = np.array([len(body) for body in bodies])
    layers = np.zeros((len(bodies), lengths[-1]), int)
    layers[np.arange(lengths[-1]) < lengths[:, None]] = np.concatenate(bodies)
    states = np.tile(initial[:, None], (len(bodies), 1, 1))
    for time, layer in enumerate(layers.T):
        running = slice(np.searchsorted(lengths, time, side="right"), None)
        states[running] = unitaries[layer[running]] @ states[running]
    return states[..., 0]


def _endings(unitaries: np.ndarray, effects: np.ndarray, random: np.random.Generator) -> tuple[list[str], np.ndarray]:
    """The shortest words that give different measurements, and their effects (words, m, d, d), breadth first."""
    dim = unitaries.shape[-1]
    probe = random.normal(size=(dim, 2)) @ np.array([1, 1j])

    def signature(measurement: np.ndarray) -> bytes:
        """The same for measurements that differ only in the order of their outcomes."""
        return (np.sort((measurement @ probe @ probe.conj()).real).round(7) + 0.0).tobytes()

    found = [("", effects)]
    seen = {signature(effects)}
    for word, measurement in found:  # the list grows meanwhile
        for gate, unitary in enumerate(unitaries):
            earlier = unitary.conj().T @ measurement @ unitary
            if len(found) < _MOST_ENDINGS and (key := signature(earlier)) not in seen:
                seen.add(key)
                found.append((chr(gate) + word, earlier))
        if len(found) == _MOST_ENDINGS:
            break
    words, measurements = zip(*found, strict=True)
    return list(words), np.stack(measurements)
