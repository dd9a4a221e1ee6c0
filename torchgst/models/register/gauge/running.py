"""Quick infidelities of the estimates that a fit passes through, for watching it."""

from __future__ import annotations

import torch
from torch import Tensor

from torchgst.analysis.options import DEFAULT_WEIGHTS
from torchgst.models.register.gauge.branches import BranchScore, directions, plausible_branches
from torchgst.quantum import channels
from torchgst.quantum.factors import Factors, Movable


def running_infidelities(estimates: Factors, target: Factors | None) -> Tensor:
    """Average infidelities (S, n) of S successive estimates; with no target, against their leading Kraus operators."""
    dim = estimates.dim
    if target is None:
        fidelities = torch.linalg.svdvals(estimates.kraus.flatten(-2))[..., 0].square() / dim
        return (1 - fidelities) * dim / (dim + 1)

    # A fit barely moves in its gauge, so the last estimate's branch serves all, back to a restart from the target.
    target = target.to(estimates.state.device)
    branch = plausible_branches(estimates.take(-1), target, Movable.everything(target.n_gates), DEFAULT_WEIGHTS)[0]
    turned = branch.applied_to(estimates)
    score = BranchScore(target, DEFAULT_WEIGHTS)
    is_better = score(directions(turned)) < score(directions(estimates))
    kraus = torch.where(is_better[:, None, None, None, None], turned.kraus, estimates.kraus)
    traces = (kraus * channels.nearest_unitary(target.kraus).conj()[:, None]).sum((-2, -1))
    return (1 - traces.abs().square().sum(-1) / dim**2) * dim / (dim + 1)
