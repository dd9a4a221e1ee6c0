"""Noisy chips."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchgst.errors import InputError, excerpt
from torchgst.geometry import gue, seeded
from torchgst.geometry.batched import eye
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.module import builds_new_parameters
from torchgst.models.register.gateset import require_normalized
from torchgst.quantum import channels
from torchgst.quantum.channels import as_complex


def _followed_by(model: LocalGateSet, errors: tuple[Tensor, Tensor]) -> LocalGateSet:
    """`errors` are transfer matrices for the gates on one and on two qubits."""
    points = model.double_points()
    after = (error @ gates for error, gates in zip(errors, points.channels()[:2], strict=True))
    single, double = (channels.choi_to_kraus(channels.ptm_to_choi(ptm)).flatten(1, 2) for ptm in after)
    return model.with_points(points._replace(single=single, double=double))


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
    return model.with_points(points._replace(povms=channels.positive_factor(effects.mT).flatten(1, 2)))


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
    coupled = ideal.with_points(noisy.points()._replace(zz=points.zz + zz * (0.5 + spread)))
    return misread(coupled, spam / 2, spam / 2)
