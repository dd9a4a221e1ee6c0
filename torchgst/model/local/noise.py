"""Noisy chips, and their counts."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgst.errors import InputError, excerpt
from torchgst.geometry import gue, seeded
from torchgst.geometry.batched import eye
from torchgst.model import channels
from torchgst.model.circuits import Circuits
from torchgst.model.dataset import Dataset, complete_outcomes
from torchgst.model.events import Events
from torchgst.model.gateset import as_complex, require_normalized
from torchgst.model.local.marginals import as_strings
from torchgst.model.local.module import LocalGateSet
from torchgst.model.modules import builds_new_parameters

# Circuits whose shots are drawn at once: 25 MB for 100 qubits and 1,000 shots.
_BITS_AT_ONCE = 1 << 25


def _followed_by(model: LocalGateSet, errors: tuple[Tensor, Tensor]) -> LocalGateSet:
    """`errors` are transfer matrices for the gates on one and on two qubits."""
    points = model.double_points()
    after = (error @ gates for error, gates in zip(errors, points.channels()[:2], strict=True))
    single, double = (channels.choi_to_kraus(channels.ptm_to_choi(ptm)).flatten(1, 2) for ptm in after)
    return LocalGateSet(model.chip, points._replace(single=single, double=double))


def apply_channel(model: LocalGateSet, kraus: Any, gates: Iterable[str] | None) -> LocalGateSet:
    """Follow `gates`, or all of the channel's size, with Kraus operators (rank, d, d) on their own qubits."""
    kraus, chip = as_complex(kraus).to(model.double_points().single), model.chip
    require_normalized(kraus, "the channel")
    fitting = [index for index, site in enumerate(chip.gates) if 2 ** len(site.qubits) == kraus.shape[-1]]
    errors = [
        eye(size, kraus.real).repeat(count, 1, 1)
        for size, count in ((4, chip.n_single), (16, len(chip.gates) - chip.n_single))
    ]
    for index in fitting if gates is None else map(chip.gate, gates):
        if index not in fitting:
            raise InputError(f"the channel does not have the dimension of {excerpt(chip.labels[index])}")
        is_double = index >= chip.n_single
        errors[is_double][index - is_double * chip.n_single] = channels.kraus_to_ptm(kraus)
    return _followed_by(model, (errors[0], errors[1]))


def misread(model: LocalGateSet, zero_as_one: Any, one_as_zero: Any) -> LocalGateSet:
    """Each chance is one number, or one for each qubit."""
    points = model.double_points()
    up, down = (
        torch.as_tensor(chance).to(points.zz).expand(len(model.qubits)) for chance in (zero_as_one, one_as_zero)
    )
    if not bool(((up >= 0) & (up <= 1) & (down >= 0) & (down <= 1)).all()):
        raise InputError("the chance of a wrong bit must lie between 0 and 1")
    confusion = torch.stack([1 - up, down, up, 1 - down], 1).view(-1, 2, 2)
    effects = torch.einsum("qab,qbij->qaij", confusion + 0j, points.effects())
    return LocalGateSet(model.chip, points._replace(povms=channels.positive_factor(effects.mT).flatten(1, 2)))


@builds_new_parameters
def noisy_chip(
    ideal: LocalGateSet,
    *,
    depolarizing: float = 0.001,
    gamma: float = 0.001,
    spam: float = 0.01,
    zz: float = 0.002,
    seed: int = 0,
) -> LocalGateSet:
    """As `noisy_device`, with five times the depolarising on two qubits, and ZZ of `zz` ± 50% on every edge."""
    if not 0 <= depolarizing <= 0.2 or not abs(gamma) + abs(zz) < 1e6:
        raise InputError("depolarizing must lie between 0 and 0.2, and gamma and zz must be finite")
    generator, points = seeded(seed, "chip"), ideal.double_points()

    def errors(count: int, dim: int, strength: float) -> Tensor:
        turns = torch.linalg.matrix_exp(1j * gamma * gue(count, dim, dim, generator=generator).to(points.single))
        shrinking = points.zz.new_tensor([1] + [1 - strength] * (dim**2 - 1))
        return shrinking[:, None] * channels.unitary_to_ptm(turns)

    noisy = _followed_by(
        ideal, (errors(len(points.single), 2, depolarizing), errors(len(points.double), 4, 5 * depolarizing))
    )
    spread = torch.rand(len(points.zz), generator=generator, dtype=torch.float64, device="cpu").to(points.zz)
    coupled = LocalGateSet(ideal.chip, noisy.points()._replace(zz=points.zz + zz * (0.5 + spread)))
    return misread(coupled, spam / 2, spam / 2)


@torch.no_grad()
def draw(model: LocalGateSet, circuits: Circuits, shots: int, seed: int, *, exact: bool) -> Dataset:
    """Clusters are merged across any ZZ as far as they may be, so this is nearer to exact than a fit needs to be."""
    n_qubits, random = len(model.qubits), np.random.default_rng(seed)
    circuits = Circuits.from_codes(circuits.codes, circuits.labels, model.qubits)
    if exact:
        return Dataset(circuits, shots * model(circuits).clamp_min(0))
    if shots * n_qubits > 10 * _BITS_AT_ONCE:
        raise InputError(f"{shots:,} shots of {n_qubits} qubits are too many to draw one by one")
    network, probabilities = model.contracted(circuits, merge_above=0.0)
    edges = [own.double().clamp_min(0).cumsum(1).cpu().numpy() for own in probabilities]
    at_once = max(1, _BITS_AT_ONCE // (shots * n_qubits))
    names: dict[str, int] = {}
    entries = []
    for first in range(0, len(circuits), at_once):
        bits = np.zeros((min(at_once, len(circuits) - first), n_qubits, shots), np.uint8)
        for batch, cumulative in zip(network.batches, edges, strict=True):
            rows = np.flatnonzero((batch.circuit >= first) & (batch.circuit < first + at_once))
            uniform = random.random((len(rows), shots)) * cumulative[rows, -1:]
            outcomes = torch.searchsorted(*map(torch.from_numpy, (cumulative[rows, :-1].copy(), uniform))).numpy()
            for place, qubits in enumerate(batch.qubits[rows].T[::-1]):
                bits[batch.circuit[rows] - first, qubits] = (outcomes >> place) & 1
        for circuit, own in enumerate(bits, first):
            seen, counts = np.unique(
                [names.setdefault(name, len(names)) for name in as_strings(own.T)], return_counts=True
            )
            entries.append((np.full(len(seen), circuit), seen, counts.astype(float)))
    rows, seen, counts = map(np.concatenate, zip(*entries, strict=True))
    in_order = complete_outcomes(names)
    position = {name: index for index, name in enumerate(in_order)}
    columns = np.array([position[name] for name in names])
    events = Events(circuit=rows, outcome=columns[seen], count=counts, record=np.zeros_like(rows))
    return Dataset.from_events(circuits, in_order, events)
