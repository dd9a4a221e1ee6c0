"""The errors that an experiment leaves open, as changes of a gate set for `Posterior.open_errors`."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from torchgst.analysis.posterior import ANGLE
from torchgst.models.register.errors.open_errors import OpenErrors
from torchgst.models.register.gauge.choice import Gauge
from torchgst.quantum import channels
from torchgst.quantum.factors import Transfer


def as_changes(errors: OpenErrors, gauge: Gauge) -> Tensor:
    """Flat rows: one for each open rotation, and one for each slot's open jump operators, all at unit rate."""
    point = gauge.anchor.pauli()  # the noiseless gate set, at which `errors` were found
    generators = channels.unitary_generators(point.dim, point.state) * point.dim**0.5 / 2
    rotations = _after_slots(point, torch.tensordot(errors.rotations, generators, 1))
    lindbladians = torch.stack([_lindbladian(jumps) for jumps in errors.jumps])
    one_slot = torch.eye(len(lindbladians), dtype=lindbladians.dtype, device=lindbladians.device)
    noise = _after_slots(point, one_slot[..., None, None] * lindbladians)
    return torch.cat([_on_fewest_parts(rotations, point, gauge).flat(), noise.flat()])


def _after_slots(point: Transfer, generators: Tensor) -> Transfer:
    """The changes (k, ...) under errors (k, n + 2, D, D) after the gates and the state, and before the measurement."""
    return Transfer(
        generators[:, :-2] @ point.gates, point.effects @ generators[:, -1], generators[:, -2] @ point.state
    )


def _lindbladian(jumps: Tensor) -> Tensor:
    """(D, D) of orthonormal operators (count, d, d). At unit rate, tr L†L = d."""
    dim = jumps.shape[-1]
    basis, each = channels.operator_basis(dim, jumps), jumps[:, None]
    decay = (jumps.mH @ jumps).sum(0)
    images = (each @ basis @ each.mH).sum(0) - (decay @ basis + basis @ decay) / 2
    return dim * channels.operator_to_vector(images).mT


def _on_fewest_parts(changes: Transfer, point: Transfer, gauge: Gauge) -> Transfer:
    """The open rotations in the gauge where they disturb the fewest parts.

    If the angle between two gates' axes is open, least squares would spread it over every part. But were it large,
    it would be reported on one gate, so only that gate is undetermined.
    """

    def in_gauge(ignored: tuple[int, ...]) -> tuple[float, Transfer]:
        moved = point.like(replace(gauge, far_gates=ignored).turned_remainder(changes.flat(), point))
        sizes_squared = moved.gates.square().sum((0, 2, 3)), moved.effects.square().sum(), moved.state.square().sum()
        n_gates, *spam = (float((size > ANGLE.open_from**2).sum()) for size in sizes_squared)
        # On a tie, the gates keep their figures.
        return n_gates + 0.9 * sum(spam), moved

    ignored = gauge.far_gates
    fewest, best = in_gauge(ignored)
    for gate in range(len(point.gates)):
        count, moved = in_gauge((*ignored, gate))
        if count < fewest:
            fewest, best, ignored = count, moved, (*ignored, gate)
    return best
