"""Shots of wide Clifford circuits. This runs on the host.

A shot differs from one ideal outcome by its *frame*, a Pauli string that the gates move and the noise multiplies.
A random Z after each preparation and measurement makes random what should be. Each error P happens as a Poisson process
at its rate; a negative rate, which is of second order in the others, counts as zero.
"""

from __future__ import annotations

import numpy as np

from torchgst.models.chip.parts import Channels
from torchgst.models.chip.paths.layers import IDENTITY, CliffordLayers, X, Y, Z
from torchgst.models.chip.paths.trace import BEFORE_TURN, definite_parities, paths_of
from torchgst.quantum.cliffords import rates_of


class PauliFrames:
    def __init__(self, layers: CliffordLayers, channels: Channels) -> None:
        self.layers = layers
        single, double = (rates_of(own.cpu().numpy()).clip(0) for own in layers.eigenvalues(channels)[:2])
        # By slot, and by the letters 4a + b that an error puts on the qubit and its partner.
        self.rates = np.zeros(layers.before.shape)
        self.rates[: len(single), 4::4], self.rates[len(single) : len(single) + len(double), 1:] = single, double
        self.idle_rates = self.rates[layers.chip.idles]
        self.misreads, self.starts_in_one = (own.cpu().numpy() for own in channels.spam_errors())
        # (m, initial bit, 2·result + final bit)
        basis = np.array([[1, 1], [1, -1]]) / 2**0.5
        classical = channels.instruments.cpu().numpy()[:, :, [IDENTITY, Z]][..., [IDENTITY, Z]]
        self.transitions = np.moveaxis(basis @ classical @ basis, -1, 1).reshape(-1, 2, 4)
        self.references = self._ideal_outcomes()

    def _ideal_outcomes(self) -> list[np.ndarray]:
        """For each circuit, bits that give every definite parity its value."""
        parities = definite_parities(self.layers)
        values, found = iter(paths_of(self.layers, parities).is_odd), []
        for own in parities:
            found.append(bits := np.zeros(len(own), np.uint8))
            for members in map(np.flatnonzero, own.T):
                bits[members[-1]] = (bits[members].sum() + next(values)) % 2
        return found

    def fill(self, bits: np.ndarray, first: int, generator: np.random.Generator) -> None:
        """A `ShotSource`."""
        for circuit, own in enumerate(bits, first):
            self._run(circuit, own, generator)

    def _run(self, circuit: int, bits: np.ndarray, generator: np.random.Generator) -> None:
        layers, reference = self.layers, self.references[circuit][:, None]
        n_qubits, n_shots = len(layers.chip.qubits), bits.shape[1]
        frames = _after_measurement(generator.random((n_qubits, n_shots)) < self.starts_in_one[:, None], generator)
        for moment in layers.first_moment[circuit] + np.arange(layers.lengths[circuit]):
            row = layers.layer[moment]
            for result in range(*np.searchsorted(layers.results.moment, [moment, moment + 1])):
                qubit, place = layers.results.qubit[result], n_qubits + layers.results.place[result]
                instrument = layers.instrument_at[row, qubit]
                chances = self.transitions[instrument].cumsum(1)[_flips(frames[qubit]) ^ reference[place], :-1]
                bits[place], final = np.divmod((generator.random((n_shots, 1)) > chances).sum(1), 2)
                ideal_final = 0 if layers.chip.resets[instrument] else reference[place]
                frames[qubit] = _after_measurement(final != ideal_final, generator)
            slot, partner = layers.slot[row], layers.partner[row]
            frames = layers.after.take(16 * slot[:, None] + (4 * frames + frames[partner]))

            rates = self.rates[slot] + layers.idle_time[row, :, None] * self.idle_rates
            qubit, error = np.divmod(np.arange(rates.size).repeat(generator.poisson(n_shots * rates).ravel()), 16)
            shot = generator.integers(n_shots, size=len(qubit))
            for owner, letter in (qubit, error // 4), (partner[qubit], error % 4):
                np.bitwise_xor.at(frames, (owner, shot), letter.astype(np.uint8))
            if layers.turns[row].any():
                frames = BEFORE_TURN.take(4 * layers.turns[row, :, None] + frames)
        true = _flips(frames) ^ reference[:n_qubits]
        bits[:n_qubits] = true ^ (generator.random(true.shape) < np.take_along_axis(self.misreads, true, 1))


def _flips(frames: np.ndarray) -> np.ndarray:
    return ((frames == X) | (frames == Y)).astype(np.uint8)


def _after_measurement(is_flipped: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    return (X * is_flipped.astype(np.uint8)) ^ (Z * generator.integers(2, size=is_flipped.shape, dtype=np.uint8))
