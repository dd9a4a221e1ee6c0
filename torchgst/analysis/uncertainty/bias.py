"""How far positivity and the rank have pulled an estimate.

Near the boundary, shot noise can only add error to a gate, never remove it, so physical estimates of very good
gates are biased. The fit with no such constraints is not. One Gauss-Newton step reaches it,

    (JᵀWJ + 1) x = JᵀW (y − p)

and the change of a figure along x measures its bias. The 1 is a prior as wide as a transfer matrix's entries.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchgst.fitting.surface import LikelihoodSurface
from torchgst.model.factors import Transfer

# Positivity does not bias rotations, and for single rates the shift would be mostly noise.
BIASED_FIGURES = (
    "process_infidelity",
    "average_infidelity",
    "infidelity_after_virtual_z",
    "unitarity",
    "stochastic_rate",
    "state_fidelity",
    "measurement_fidelity",
    "assignment",
    "readout",
)
# Stopping early leaves out the directions that the data barely determine.
_MAX_STEPS = 20


def unconstrained_shift(surface: LikelihoodSurface, estimate: Transfer) -> Transfer:
    """x, as a batch of one, by conjugate gradients. Starting from zero, it leaves alone whatever is undetermined."""
    system = surface.linearised(estimate)
    is_free = estimate.map(torch.zeros_like)
    # The first row of a gate and the first entry of the state hold the trace.
    for gate in surface.movable.gates:
        is_free.gates[gate, 1:].fill_(1)
    is_free.effects.fill_(surface.movable.povm)
    is_free.state[1:].fill_(surface.movable.state)

    def trace_preserving(change: Transfer) -> Tensor:
        return change._replace(effects=change.effects - change.effects.mean(0)).flat() * is_free.flat()

    residual = direction = trace_preserving(system.right_side)
    shift = torch.zeros_like(residual)
    initial_size = residual @ residual
    for _ in range(_MAX_STEPS):
        size = residual @ residual
        if bool(size <= 1e-10 * initial_size):
            break
        image = trace_preserving(system.product(estimate.like(direction))) + direction
        length = size / (direction @ image)
        shift = shift + length * direction
        residual = residual - length * image
        direction = residual + (residual @ residual) / size * direction
    return estimate.like(shift[None])
