"""The error bars to expect, from the same linear estimate that an analysis would use, on a typical device."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgst.analysis.linear import linear_estimate
from torchgst.data.circuits import Circuits
from torchgst.fitting.runtime.resources import memory_budget
from torchgst.fitting.tree.likelihood import TreeLikelihood
from torchgst.models import noise
from torchgst.models.register.errors.linear import PlainLinearisation
from torchgst.models.register.gateset import GateSet
from torchgst.quantum.factors import Movable

# As depolarising noise before the measurement, this misreads about 2% of the bits.
_TYPICAL_READOUT_NOISE = 0.04
# An infidelity is called resolved if it is three standard errors from zero.
_RESOLVED = 3.0
# Beyond this dimension the full forecast would take minutes.
_FULL_UP_TO = 4


@dataclass(frozen=True, kw_only=True)
class Forecast:
    """Standard errors by gate, for `shots` per circuit, if every gate has the process infidelity `infidelity`."""

    shots: int
    infidelity: float
    infidelity_errors: dict[str, float]
    angle_errors: dict[str, float]  # in radians, for the rotations that commute with the gate
    is_lower_limit: bool = False

    def lines(self) -> list[str]:
        errors, angles = self.infidelity_errors.values(), self.angle_errors.values()
        lines = [
            f"With {self.shots:,} shots each and process infidelities near {self.infidelity:.2g}, expect "
            f"standard errors of {'at least ' * self.is_lower_limit}{min(errors):.1e} to {max(errors):.1e} on them "
            f"({min(errors) / self.infidelity:.0%} to {max(errors) / self.infidelity:.0%}), "
            f"and of {1e3 * min(angles):.2g} to {1e3 * max(angles):.2g} mrad "
            "on rotation angles."
        ]
        if _RESOLVED * max(errors) > self.infidelity:
            lines.append(
                f"This design cannot resolve infidelities below about {_RESOLVED * max(errors):.0e}. "
                "For smaller ones, pass their rough size as --infidelity X, or take more shots."
            )
        return lines


def forecast(target: GateSet, circuits: Circuits, shots: int, infidelity: float) -> Forecast | None:
    """None if the Hessian cannot be inverted."""
    size = target.dim**2
    device = noise.depolarize(target, infidelity * size / (size - 1), measurement=_TYPICAL_READOUT_NOISE)
    data = noise.simulate(device, circuits, shots, exact=True)
    factors = device.double_factors()
    where = factors.state.device
    likelihood = TreeLikelihood(data.circuits, data.counts[None].to(where))
    model = PlainLinearisation(likelihood, factors, Movable.everything(len(target.labels)), memory_budget(None, where))
    is_lower_limit = target.dim > _FULL_UP_TO
    infidelity_errors, angle_errors = model.least_errors() if is_lower_limit else _full_errors(model)
    if not bool(infidelity_errors.isfinite().all()):
        return None
    return Forecast(
        shots=shots,
        infidelity=infidelity,
        infidelity_errors=dict(zip(target.labels, infidelity_errors.tolist(), strict=True)),
        angle_errors=dict(zip(target.labels, angle_errors.tolist(), strict=True)),
        is_lower_limit=is_lower_limit,
    )


def _full_errors(model: PlainLinearisation) -> tuple[Tensor, Tensor]:
    """The standard errors (n,) of each gate's infidelity, and the rms of those of its angles."""
    shape = model.coordinates.shape
    changes = model.coordinates.point.like(linear_estimate(model, model.prior()).deviations).gates
    size = changes.shape[-1]
    angles = (changes @ shape.unitaries.mT).flatten(-2) @ shape.core[:-1].mT / (size / 2) ** 0.5

    # A gauge rotation can tilt a gate's axis, but leaves alone the rotations that commute with it.
    identity = torch.eye(size - 1, dtype=changes.dtype, device=changes.device)
    tilting = identity - shape.unitaries[:, 1:, 1:]
    commuting = identity - tilting @ torch.linalg.pinv(tilting, atol=1e-2)
    variances = (commuting @ angles[..., None]).square().sum((0, 2, 3)) / commuting.diagonal(dim1=1, dim2=2).sum(1)
    return (1 - shape.strength(changes)).square().sum(0).sqrt(), variances.sqrt()
