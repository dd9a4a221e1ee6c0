"""How far positivity and the rank have pulled an estimate.

Near the boundary, shot noise can only add error to a gate, never remove it, so physical estimates of
very good gates are biased. The fit with no such constraints is not, and the distance to it measures the bias.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchgst.contraction import Sweep
from torchgst.fitting.loss.objective import split_circuits
from torchgst.fitting.stages import Problem
from torchgst.model.factors import Transfer

# Positivity does not bias rotations, and for single rates the shift would be mostly noise.
BIASED = (
    "process_infidelity",
    "average_infidelity",
    "unitarity",
    "stochastic_rate",
    "state_fidelity",
    "measurement_fidelity",
    "assignment",
    "readout",
)
_MAX_STEPS = 20  # stopping early leaves out the directions that the data barely determine


def unconstrained_shift(problem: Problem, estimate: Transfer, probabilities: Tensor, memory: int) -> Transfer:
    """The Gauss-Newton step (1, ...) over all trace-preserving gate sets, by conjugate gradients.

    Starting from zero, it leaves alone whatever the data do not determine.
    """
    counts, point = problem.counts[0], estimate.map(lambda part: part[None])
    shots, device = counts.sum(-1, keepdim=True), counts.device
    weights = shots / torch.maximum(probabilities, 0.5 / shots)
    dim = round(estimate.state.shape[-1] ** 0.5)
    shares = [
        (torch.from_numpy(share).to(device), layout)
        for share, layout in split_circuits(problem.circuits, dim, memory // 8)
    ]
    free = torch.zeros_like(estimate.flat())
    gates, effects, state = estimate.like(free)
    for gate in problem.movable.gates:
        gates[gate, 1:].fill_(1)
    effects.fill_(problem.movable.povm)
    state[1:].fill_(problem.movable.state)

    def pulled(direction: Tensor | None) -> Tensor:
        """JᵀW times the change of the probabilities along `direction`, or times the residuals."""
        total = torch.zeros_like(free)
        for rows, layout in shares:
            sweep = Sweep(layout.plan(1, device), point)
            if direction is None:
                change = (counts / shots - probabilities)[rows]
            else:
                change = sweep.push_forward(estimate.like(direction[None, None])).probabilities[0, :, 0]
            total += sweep.pull_back((weights[rows] * change)[None]).gradient.flat()[0]
        effects = estimate.like(total).effects
        effects -= effects.mean(0)
        return total * free

    residual = direction = pulled(None)
    shift, initial = torch.zeros_like(free), residual @ residual
    for _ in range(_MAX_STEPS):
        size = residual @ residual
        if bool(size <= 1e-10 * initial):
            break
        image = pulled(direction) + direction  # a unit prior, as wide as a transfer matrix's entries
        length = size / (direction @ image)
        shift, residual = shift + length * direction, residual - length * image
        direction = residual + (residual @ residual) / size * direction
    return estimate.like(shift[None])
