"""Refit resampled data, many sets at a time, from the estimate."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from torchgst.analysis.estimate import Estimate
from torchgst.data.dataset import Dataset
from torchgst.data.simulator import resample, sample, whole_shots
from torchgst.fitting.minimise import minimise
from torchgst.fitting.model import Padding
from torchgst.fitting.runtime.records import Iterate, map_point
from torchgst.geometry import seeded

# Per parameter. Resamples scatter by a deviance of 1 per parameter, so finer refits gain little.
_TOLERANCE = 1e-2


def refit_resamples(estimate: Estimate) -> Iterate:
    """As many as the options ask for, each in the estimate's gauge."""
    session, options = estimate.session, estimate.options
    # The size is stored, so that a run resumed with other resources still finds its finished batches.
    size = int(session.number_once("bootstrap batch size", partial(_batch_size, estimate)))
    # Stored batches are reused only if they were drawn and gauge-fixed in the same way.
    name = f"bootstrap {options.parametric} {tuple(options.weights)}{estimate.convention}"
    first_deviance = session.number_once("deviance of the first solution", lambda: estimate.result.deviance)
    if not math.isclose(estimate.result.deviance, first_deviance, rel_tol=1e-9):
        name += " of another solution"
    batches = [range(first, min(first + size, options.bootstrap)) for first in range(0, options.bootstrap, size)]
    first, *others = (
        session.once(f"{name} {batch.start} to {batch.stop}", partial(_refit, estimate, batch)) for batch in batches
    )
    return first.followed_by(*others)


def _batch_size(estimate: Estimate) -> int:
    session = estimate.session
    to_fit = estimate.model.batch_size(session, estimate.likelihood, estimate.point)
    to_fix = max(1, session.memory // estimate.bytes_to_fix_gauge())
    return min(to_fit, to_fix) * session.group.size


def _draw(estimate: Estimate, indices: range) -> list[Dataset]:
    """Each data set depends on the seed and its index alone, and so not on batches or processes."""
    data = estimate.result.data
    generators = [np.random.default_rng([estimate.session.options.seed, index]) for index in indices]
    if not estimate.options.parametric:
        return resample(data, generators)
    return sample(estimate.model.module(estimate.point).program(data.circuits), whole_shots(data), generators)


def _refit(estimate: Estimate, indices: range) -> Iterate:
    """Processes take turns through `indices`; the result is in their order."""
    session, group, model = estimate.session, estimate.session.group, estimate.model
    mine = indices[group.rank :: group.size]
    # A process with nothing to do refits one anyway, so that it has tensors of the right shape to give.
    data = _draw(estimate, mine or indices[:1])

    generator = seeded(session.options.seed, "bootstrap")
    start = model.padded(estimate.point, estimate.result.model.rank, Padding.SAFE, estimate.likelihood, generator)
    starts = map_point(lambda tensor: tensor.expand(len(data), *tensor.shape[1:]), start)
    stage = model.final_stage(session)._replace(name="bootstrap", shared=False, confirm=False, tolerance=_TOLERANCE)
    if estimate.prior is not None:
        stage = stage._replace(prior=estimate.prior)
    likelihood = model.likelihood(data, session.device)
    refits = minimise(session, f"refit by {group.rank} of {group.size}", model, likelihood, starts, stage)
    refits = replace(refits, point=estimate.fix_gauge(refits.point))

    gathered = refits.combine(lambda tensor: group.gather(tensor[: len(mine)]))
    positions = np.concatenate([np.arange(len(indices))[rank :: group.size] for rank in range(group.size)])
    return gathered.take(torch.from_numpy(np.argsort(positions)).to(session.device))
