"""Noisy chips."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Generator, Tensor

from torchgst.errors import InputError, excerpt
from torchgst.geometry import gue, seeded
from torchgst.geometry.batched import eye
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.chip.parts import DOUBLE, SINGLE, Points
from torchgst.models.module import builds_new_parameters
from torchgst.models.register.gateset import require_normalized
from torchgst.quantum import channels
from torchgst.quantum.channels import as_complex


def _followed_by(model: LocalGateSet, errors: Sequence[Tensor]) -> LocalGateSet:
    """`errors` are transfer matrices for the gates on one and on two qubits."""
    points = model.double_points()
    after = (error @ gates for error, gates in zip(errors, points.channels()[:2], strict=True))
    single, double = (channels.choi_to_kraus(channels.ptm_to_choi(ptm)).flatten(1, 2) for ptm in after)
    return model.with_points(points._replace(single=single, double=double))


def _identities(model: LocalGateSet) -> list[Tensor]:
    """A transfer matrix for each gate on one qubit, and on two."""
    points = model.double_points()
    return [eye(size, points.zz).repeat(len(gates), 1, 1) for size, gates in ((4, points.single), (16, points.double))]


def _places(model: LocalGateSet, gates: Iterable[str]) -> Iterator[tuple[int, int]]:
    """Each gate's part of the model, and its entry there."""
    for index in map(model.chip.gate, gates):
        yield (SINGLE, index) if index < model.chip.n_single else (DOUBLE, index - model.chip.n_single)


def apply_channel(model: LocalGateSet, kraus: Any, gates: Iterable[str] | None) -> LocalGateSet:
    """Follow `gates`, or all of the channel's size, with Kraus operators (rank, d, d) on their own qubits."""
    kraus = as_complex(kraus).to(model.double_points().single)
    require_normalized(kraus, "the channel")
    fitting = [site.label for site in model.chip.gates if 2 ** len(site.qubits) == kraus.shape[-1]]
    labels, errors = fitting if gates is None else list(gates), _identities(model)
    for label, (part, entry) in zip(labels, _places(model, labels), strict=True):
        if errors[part].shape[-1] != kraus.shape[-1] ** 2:
            raise InputError(f"the channel does not have the dimension of {excerpt(label)}")
        errors[part][entry] = channels.kraus_to_ptm(kraus)
    return _followed_by(model, errors)


def depolarize(model: LocalGateSet, gates: float, state: float, measurement: float) -> LocalGateSet:
    """On each gate's own qubits, and on each qubit's state and readout."""
    errors = _identities(model)
    for error in errors:
        error[:, 1:] *= 1 - gates
    noisy = _followed_by(model, errors)
    points = noisy.double_points()
    mixed, effects = eye(2, points.povms) / 2, points.effects()
    rho = (1 - state) * points.rho() + state * mixed
    traces = effects.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]
    effects = (1 - measurement) * effects + measurement * traces * mixed
    states, povms = channels.positive_factor(rho).reshape(-1, 4, 1), channels.positive_factor(effects.mT).flatten(1, 2)
    return noisy.with_points(points._replace(states=states, povms=povms))


def rotate_randomly(
    model: LocalGateSet, gamma: float, generator: Generator, gates: Iterable[str] | None
) -> LocalGateSet:
    errors = _identities(model)
    turns = [_random_turns(error, gamma, generator) for error in errors]
    for part, entry in _places(model, model.labels if gates is None else gates):
        errors[part][entry] = turns[part][entry]
    return _followed_by(model, errors)


def _random_turns(like: Tensor, gamma: float, generator: Generator) -> Tensor:
    """The transfer matrices (n, D, D) of exp(iγH), with each H drawn from the GUE."""
    dim = math.isqrt(like.shape[-1])
    hamiltonians = gue(len(like), dim, dim, generator=generator).to(like.device)
    return channels.unitary_to_ptm(torch.linalg.matrix_exp(1j * gamma * hamiltonians))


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
    return model.with_points(points._replace(povms=channels.positive_factor(effects.mT).flatten(1, 2)))


def misreport(model: LocalGateSet, chance: float) -> LocalGateSet:
    points = model.double_points()
    own = points.channels()
    mixed = own._replace(instruments=(1 - chance) * own.instruments + chance * own.instruments.flip(1))
    return model.with_points(points._replace(instruments=Points.of_channels(mixed).instruments))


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

    errors = [_random_turns(like, gamma, generator) for like in _identities(ideal)]
    for error, strength in zip(errors, (depolarizing, 5 * depolarizing), strict=True):
        error[:, 1:] *= 1 - strength
    noisy = _followed_by(ideal, errors)
    spread = torch.rand(len(points.zz), generator=generator, dtype=torch.float64, device="cpu").to(points.zz)
    coupled = ideal.with_points(noisy.points()._replace(zz=points.zz + zz * (0.5 + spread)))
    return misread(coupled, spam / 2, spam / 2)
