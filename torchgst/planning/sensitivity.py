"""What each candidate circuit says about one device, from the linearisation that the analysis uses.

Each figure's variance is counted relative to what the plain design gives it on that device, so units do not matter.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torchgst.analysis.estimate import Estimate
from torchgst.analysis.figures.key import KeyFigures
from torchgst.analysis.posterior import slopes_of
from torchgst.contraction.plan import on_device
from torchgst.data.dataset import Dataset
from torchgst.errors import InputError
from torchgst.fitting.curvature.base import Factorised
from torchgst.fitting.losses import Pearson
from torchgst.geometry.batched import eigh, eye
from torchgst.planning.exchange import Sensitivity

TOO_LARGE = (
    "--optimize serves up to nine gates on two qubits, and this model is larger; "
    "plan for its pairs with --model local, or leave --optimize out"
)

# Infidelities are what needs the shots. The other kinds of figure get more weight only if they would get worse.
_WEIGHTS = KeyFigures(infidelities=1.0, angles=0.03, commuting_angles=0.0, readout=0.03, special=1.0)  # type: ignore[arg-type]

# Of the mean squared phase, in rad². At 0.15 rad, one more circuit gains about as much here as in infidelities.
_WEIGHT_OF_STAGE = 1.0

# A circuit with mid-circuit results has a row for each record and outcome. These few strongest hold nearly all.
_MOST_ROWS = 8
_CIRCUITS_AT_ONCE = 128


def _deviations(estimate: Estimate) -> Tensor:
    """Changes (P, T) of the channels, along the coordinates in which the estimate's covariance is 1."""
    linearisation = estimate.linearisation
    curvature = linearisation and linearisation.curvature(linearisation.prior())
    if linearisation is None or not isinstance(curvature, Factorised):
        raise InputError(TOO_LARGE)
    score = linearisation.score
    return linearisation.changes(curvature.backward(eye(len(score), score)).mT)


def of_stage(estimate: Estimate, candidates: Dataset, next_length: int) -> Sensitivity:
    """For a stage of the fit. Its figures are the phases that the longest circuits of the next stage add up."""
    deviations = _deviations(estimate)
    phases = next_length * _slopes(estimate, deviations).commuting_angles
    figures = (phases * math.sqrt(_WEIGHT_OF_STAGE / len(phases))).float()
    return Sensitivity(
        _rows(estimate, candidates, deviations), figures, figures.new_zeros(sum(map(bool, _WEIGHTS)), len(figures))
    )


def _slopes(estimate: Estimate, deviations: Tensor) -> KeyFigures:
    """Each of shape (k, P)."""
    channels = estimate.model.channels(estimate.point)[0]
    changes = estimate.without_gauge(deviations)
    slopes = slopes_of(lambda rows: torch.cat(estimate.key_figures(rows), -1), channels, changes)
    return KeyFigures(*slopes.mT.split([len(values) for values in estimate.key_figures(channels)]))


def of_figures(estimate: Estimate, candidates: Dataset) -> Sensitivity:
    """Its figures are those that the analysis reports."""
    deviations = _deviations(estimate)
    slopes = _slopes(estimate, deviations)
    # Angles share their unit, and so do readout errors. Among them, the least known ones matter most.
    relative = slopes._replace(infidelities=_each_alike(slopes.infidelities), special=_each_alike(slopes.special))
    weighted = [
        own * math.sqrt(weight) / own.norm().clamp_min(1e-300)
        for own, weight in zip(relative, _WEIGHTS, strict=True)
        if weight
    ]
    figures = torch.cat(weighted).float()
    groups = torch.block_diag(*(figures.new_ones(1, len(own)) for own in weighted))
    return Sensitivity(_rows(estimate, candidates, deviations), figures, groups)


def _each_alike(slopes: Tensor) -> Tensor:
    """Rows (k, P) of norm 1, without those of figures that the model holds fixed."""
    errors = slopes.norm(dim=1)
    is_free = errors > 1e-6 * errors.sum()
    return slopes[is_free] / errors[is_free, None]


def _rows(estimate: Estimate, candidates: Dataset, deviations: Tensor) -> Tensor:
    """(C, r, P), for `deviations` (P, T)."""
    likelihood, transfer, changes = estimate.as_register(candidates, deviations)
    loss = likelihood.loss(Pearson, transfer.dim, estimate.session.memory)
    expansion = loss.expanded(transfer.map(lambda part: part[None]), torch.float32)
    # The loss is twice the negative log-likelihood.
    basis = changes.mT.float() / math.sqrt(2)
    places, found = [], []
    for chunk, within, slab in expansion.weighted_gradients():
        places.append(chunk.indices[within.cpu().numpy()])
        found.append(slab.flat()[0] @ basis)
    rows = torch.cat(found)[on_device(np.argsort(np.concatenate(places)), basis.device)]
    return rows if likelihood.records is None else _by_circuit(rows, likelihood.circuit_of_rows)


def _by_circuit(rows: Tensor, circuit: np.ndarray) -> Tensor:
    """From the rows (R, m, P) of records, which are sorted by their `circuit` (R,), to (C, r, P)."""
    counts = np.bincount(circuit)
    slots = np.arange(counts.max())
    record = np.where(slots < counts[:, None], (np.cumsum(counts) - counts)[:, None] + slots, len(rows))
    padded = torch.cat([rows, torch.zeros_like(rows[:1])])
    found = []
    for own in on_device(record, rows.device).split(_CIRCUITS_AT_ONCE):
        stacked = padded[own].flatten(1, 2)
        strongest = eigh((stacked @ stacked.mT).double())[1][..., -_MOST_ROWS:]
        found.append(strongest.mT.to(stacked) @ stacked)
    return torch.cat(found)
