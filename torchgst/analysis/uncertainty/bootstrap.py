"""Refit resampled data, many sets at a time, from the estimate."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchgst.contraction.chain import layout_of
from torchgst.fitting.runtime.resources import irreducible_bytes
from torchgst.fitting.runtime.session import Session, State, factors_of
from torchgst.fitting.stages import Problem, final_stage, minimise
from torchgst.fitting.starts import prepared
from torchgst.geometry import seeded
from torchgst.model.factors import Factors

_LARGEST_BATCH = 256
_TOLERANCE = 1e-2  # resamples scatter by a deviance of 1 per parameter, so finer refits gain little


def resample(shots: np.ndarray, probabilities: np.ndarray, seed: int, index: int) -> np.ndarray:
    probabilities = probabilities.clip(0) / probabilities.clip(0).sum(1, keepdims=True)
    return np.random.default_rng([seed, index]).multinomial(
        np.maximum(1, shots.round()).astype(np.int64), probabilities
    )


def refit_resamples(
    session: Session,
    problem: Problem,
    estimate: Factors,
    source: Tensor,
    count: int,
    fix_gauge: Callable[[Factors], Factors],
    name: str,
) -> tuple[Factors, Tensor]:
    """Estimates for `count` data sets drawn from the probabilities `source`, and which of them converged.

    `name` tells stored batches from those that were drawn or gauge-fixed in another way.
    """
    shots, probabilities = (np.array(x.tolist()) for x in (problem.counts[0].sum(-1), source))
    seed, group, dim = session.options.seed, session.group, estimate.dim
    padding = min(1e-3, 0.03 / max(1, int(problem.circuits.lengths.max())))
    start = prepared(estimate.take(None), estimate.ranks, padding, seeded(seed, "bootstrap"), estimate, problem.movable)
    stage = final_stage(session)._replace(name="bootstrap", shared=False, confirm=False, tolerance=_TOLERANCE)

    def refit(indices: range) -> State:
        mine = indices[group.rank :: group.size] or indices[:1]
        counts = torch.from_numpy(np.stack([resample(shots, probabilities, seed, i) for i in mine])).to(problem.counts)
        starts = start.map(lambda factor: factor.expand(len(mine), *factor.shape[1:]))
        outcome = minimise(
            session, f"refit by {group.rank} of {group.size}", problem._replace(counts=counts), starts, stage
        )
        state = {**fix_gauge(outcome.factors)._asdict(), "converged": outcome.converged.double()}
        kept = len(indices[group.rank :: group.size])
        order = np.argsort(np.concatenate([np.arange(len(indices))[rank :: group.size] for rank in range(group.size)]))
        return {key: group.gather(x[:kept])[torch.from_numpy(order).to(x.device)] for key, x in state.items()}

    def plan_batches() -> State:
        sizes = len(estimate.kraus), len(estimate.povm), dim, estimate.ranks, len(problem.circuits)
        gauge = 200 * len(estimate.kraus) * dim**4 * (dim**4 if dim <= 4 else 1)
        each = irreducible_bytes(*sizes) + 24 * layout_of(problem.circuits, dim).sweep_bytes + gauge
        mine = torch.tensor([min(_LARGEST_BATCH, max(1, session.memory // each))], device=session.device)
        return {"size": group.gather(mine).min() * group.size}

    # The size is stored, so that a run resumed with other resources still finds its finished batches.
    size = int(session.once("bootstrap batch size", plan_batches)["size"])
    batches = [range(first, min(first + size, count)) for first in range(0, count, size)]
    states = [
        session.once(f"bootstrap {name} {batch.start} to {batch.stop}", partial(refit, batch)) for batch in batches
    ]
    return Factors.cat([factors_of(state) for state in states]), torch.cat([state["converged"] for state in states]) > 0
