"""Simulated transmons."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from torchgst.data.grammar import in_natural_order
from torchgst.errors import InputError
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.chip.physical.model import PhysicalModel
from torchgst.models.chip.physical.parameters import PAIR_TERMS

_HOST = torch.device("cpu")


def noisy_transmons(
    ideal: LocalGateSet, *, seed: int = 0, corrections: Mapping[str, Any] | None = None
) -> LocalGateSet:
    """A chip with durations, as fixed-frequency transmons might be a day after their calibration.

    T1 is 30 to 120 µs, ZZ 20 to 100 kHz, detunings scatter by 50 kHz, amplitudes by 1% and phases by 30 mrad. With the
    content of a `corrections.json`, it is the same chip after these corrections.
    """
    chip, random = ideal.chip, np.random.default_rng([seed, 8])
    if chip.timing is None:
        raise InputError("transmons need the times of their gates; give --durations")
    model = PhysicalModel(ideal, ideal, ideal)
    transmons, unit = model.tying(_HOST), chip.timing.unit
    values = np.zeros(sum(transmons.sizes))
    own = transmons.named_on_host(values)
    n_qubits, n_pairs = len(chip.qubits), len(transmons.pairs)

    own.relaxation[:] = unit / random.uniform(30e-6, 120e-6, n_qubits)
    own.dephasing[:] = own.relaxation * random.uniform(0.3, 1.5, n_qubits)
    own.misreads_zero[:], own.misreads_one[:] = (
        random.uniform(0.005, 0.02, n_qubits),
        random.uniform(0.02, 0.05, n_qubits),
    )
    own.starts_in_one[:] = 0.005
    own.depolarising[chip.n_single :] = random.uniform(1e-3, 3e-3, n_pairs)
    own.amplitude[:] = 0.01 * random.normal(size=n_qubits)
    own.zz[:] = math.pi * unit * random.uniform(20e3, 100e3, len(chip.edges))
    detunings = 50e3 * random.normal(size=n_qubits)
    phases = 0.03 * random.normal(size=(n_pairs, 3))  # conditional, and then on each qubit

    knobs = corrections or {}
    for qubit, name in enumerate(chip.qubits):
        own.amplitude[qubit] = (1 + own.amplitude[qubit]) * knobs.get("amplitude_scale", {}).get(name, 1) - 1
        detunings[qubit] -= knobs.get("frequency_shift", {}).get(name, 0)
    for gate, pair in zip(phases, transmons.pairs.tolist(), strict=True):
        names = [chip.qubits[qubit] for qubit in pair]
        in_order = in_natural_order(names)
        frames = dict(zip(in_order, knobs.get("virtual_z", {}).get(":".join(in_order), (0, 0)), strict=True))
        gate += [knobs.get("conditional_phase", {}).get(":".join(in_order), 0), *map(frames.__getitem__, names)]

    ends = np.array(chip.edges, int).ravel()
    own.z_angle[:] = -2 * math.pi * unit * detunings - np.bincount(ends, own.zz.repeat(2), n_qubits)
    angles = own.pair_angles.reshape(n_pairs, len(PAIR_TERMS))
    conditional = phases[:, 0] * np.array(chip.timing.is_diagonal)
    angles[:, PAIR_TERMS.index("ZZ")] = -conditional / 2
    angles[:, [PAIR_TERMS.index("ZI"), PAIR_TERMS.index("IZ")]] = phases[:, 1:] + conditional[:, None] / 2
    return model.module(model.point_at(torch.from_numpy(values)))
