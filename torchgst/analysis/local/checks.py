"""Can a chip's fit be trusted? The fit test of its marginals, and the size of the contraction's approximation.

The deviances of two marginals of the same shots have the covariance 2 Σ ρ², over the correlations ρ between their
outcomes. That is estimated from the bits of all pairs of qubits in different clusters.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.analysis.diagnosis.stability import Entries
from torchgst.analysis.local.sections import Approximation
from torchgst.analysis.sections.fit_test import N_WORST, FitTest, WorstCircuit, by_length, judged
from torchgst.analysis.sections.run import RunFacts
from torchgst.analysis.uncertainty.null_deviance import NullDeviance, chi_squared_tail, null_by_circuit
from torchgst.contraction.local.network import Tables
from torchgst.contraction.local.plan import Network
from torchgst.contraction.local.schedule import LARGEST_CLUSTER, clusters_in, strongest_first
from torchgst.fitting.local.loss import LocalLoss
from torchgst.fitting.loss.losses import circuit_deviances
from torchgst.fitting.statistics.information import ParameterCount
from torchgst.model.dataset import Dataset, bit_strings
from torchgst.model.local.marginals import Marginals
from torchgst.model.local.parts import Channels
from torchgst.model.timeline import Timeline

# A right model has some qubit that seems not to fit about as rarely as the whole of it does.
_FALSE_ALARMS = 0.0025
# The longest circuits, which show the approximation most, are contracted again with larger clusters.
_CIRCUITS_CHECKED = 8
_QUBITS_NAMED = 8
# A qubit at the rim has fewer couplers, and so fewer parameters than the average: at least this share of it.
_LEAST_SHARE = 0.7


class Residuals(NamedTuple):
    """For every cluster of every circuit. Arrays of qubits and outcomes are padded to the largest cluster."""

    circuit: np.ndarray  # (B,)
    qubits: np.ndarray  # (B, k) with −1 for none
    deviance: np.ndarray  # (B,)
    mean: np.ndarray  # (B,) of the deviance, if the model is right
    variance: np.ndarray
    probabilities: np.ndarray  # (B, 2^k)
    counts: np.ndarray

    @classmethod
    def of(cls, loss: LocalLoss, channels: Channels) -> Residuals:
        """From all processes."""
        size = max(map(len, loss.regions))
        pad = torch.nn.functional.pad
        rows = [channels.zz.new_zeros(0, 4 + size + 2 ** (size + 1))]
        for batch, own, probabilities in zip(loss.batches, loss.losses, loss.probabilities(channels), strict=True):
            # Single precision leaves the sum off by 1e-7, which a thousand shots would magnify.
            probabilities = probabilities.clamp_min(0) / probabilities.clamp_min(0).sum(1, keepdim=True)
            statistics = circuit_deviances(probabilities, own.counts), *null_by_circuit(probabilities, own.shots[:, 0])
            columns = [
                torch.from_numpy(batch.circuit).to(probabilities)[:, None],
                pad(batch.sites.double(), (0, size - batch.size), value=-1),
                torch.stack(statistics, 1),
                *(pad(each, (0, 2**size - 2**batch.size)) for each in (probabilities, own.counts)),
            ]
            rows.append(torch.cat(columns, 1))
        table = loss.group.gather(torch.cat(rows)).cpu().numpy()
        circuit, qubits, moments, predicted, counts = np.split(table, np.cumsum([1, size, 3, 2**size]), 1)
        deviance, mean, variance = moments.T
        return cls(circuit[:, 0].astype(int), qubits.astype(int), deviance, mean, variance, predicted, counts)

    @property
    def dofs(self) -> np.ndarray:
        return 2 ** (self.qubits >= 0).sum(1) - 1


def fit_test(
    run: RunFacts,
    data: Dataset,
    names: tuple[str, ...],
    residuals: Residuals,
    overlap: float,
    parameters: int,
    count: ParameterCount,
) -> tuple[FitTest, tuple[str, ...]]:
    """With the qubits on which the model fails. A fault in one of many would drown in the total."""
    null = NullDeviance(float(residuals.mean.sum()), float(residuals.variance.sum()) + overlap)
    test = judged(run, float(residuals.deviance.sum()), null, parameters, count, _causes(run))
    dofs, lengths = residuals.dofs, data.circuits.lengths
    per_frequency = np.bincount(residuals.circuit, residuals.deviance) / np.bincount(residuals.circuit, dofs)
    worst = []
    for index in np.argsort(-(residuals.deviance - dofs) / dofs**0.5, kind="stable")[:N_WORST].tolist():
        qubits, shots = [names[q] for q in residuals.qubits[index] if q >= 0], residuals.counts[index].sum()
        chance = min(1.0, len(dofs) * float(chi_squared_tail(dofs[index], max(0.0, residuals.deviance[index]))))
        frequencies = (
            tuple(each[: dofs[index] + 1].tolist())
            for each in (residuals.counts[index] / shots, residuals.probabilities[index])
        )
        place = f"{data.place_of(residuals.circuit[index])}, qubits {', '.join(qubits)}"
        worst.append(
            WorstCircuit(
                place,
                float(residuals.deviance[index]),
                chance,
                next(frequencies),
                next(frequencies),
                bit_strings(len(qubits)),
            )
        )
    test = replace(test, worst_circuits=tuple(worst), misfit_by_length=by_length(lengths, per_frequency))
    if test.n_sigma is None or len(names) <= LARGEST_CLUSTER:
        return test, ()

    # Each qubit has about the same share of the parameters, however many outcomes its clusters have.
    cluster, position = np.nonzero(residuals.qubits >= 0)
    absorbed = _LEAST_SHARE * count.absorbed_deviance * np.bincount(cluster) / len(cluster)
    left_over = (1 - absorbed / residuals.mean.clip(1e-9)).clip(0.5)
    deviance, mean, variance = (
        np.bincount(residuals.qubits[cluster, position], each[cluster]).clip(1e-9)
        for each in (residuals.deviance, left_over * residuals.mean, residuals.variance)
    )
    chances = len(names) * chi_squared_tail(2 * mean**2 / variance, (2 * mean / variance * deviance).clip(0))
    failing = tuple(names[q] for q in np.argsort((mean - deviance) / variance**0.5) if chances[q] < _FALSE_ALARMS)
    if not failing:
        return test, ()
    named = ", ".join(failing[:_QUBITS_NAMED]) + f" and {len(failing) - _QUBITS_NAMED} more" * (
        len(failing) > _QUBITS_NAMED
    )
    where = f"The model fails on the qubit(s) {named}."
    text = test.verdict_text.replace("Good fit", "Poor fit in places")
    return replace(test, verdict="poor", verdict_text=f"{text} {where}"), failing


def _causes(run: RunFacts) -> str:
    if run.status != "converged":
        return "The fit did not reach a solution, so this says nothing about the device."
    return "The chip drifts or leaks, has crosstalk that the model lacks, or needs a higher --rank."


def overlap(marginals: Marginals, partition: np.ndarray) -> float:
    """What the correlations between clusters add to the variance of the deviance."""
    if not partition.any():
        return 0.0
    by_circuit = np.argsort(marginals.cells, kind="stable")
    total = 0.0
    for leaders, own in zip(partition, np.split(by_circuit, np.bincount(marginals.cells).cumsum()[:-1]), strict=True):
        shots, bits = marginals.weights[own].astype(np.float32), marginals.bits[:, own].astype(np.float32)
        centred = (bits - (bits @ shots / shots.sum())[:, None]) * np.sqrt(shots)
        covariance = centred @ centred.T
        variances = covariance.diagonal()
        is_counted = (leaders[:, None] != leaders) & (np.minimum.outer(variances, variances) > 0.1)
        # Independent bits show a squared correlation of 1/(shots − 1) by chance.
        squares = covariance[is_counted] ** 2 / np.outer(variances, variances)[is_counted]
        total += float(squares.sum() - len(squares) / max(1.0, shots.sum() - 1))
    return 2 * max(0.0, total)


def approximation(loss: LocalLoss, channels: Channels, memory: int) -> Approximation:
    """How far the pairs' probabilities move if the clusters are merged further, strongest edges first."""
    schedule, coarse, chip = loss.schedule, loss.network.partition, loss.schedule.chip
    largest, zz = max(map(len, loss.regions)), channels.zz.tolist()
    if not coarse.any():
        return Approximation(exact=True, largest_cluster=largest, merged=(), largest_error=0.0)
    is_checked = np.zeros(len(coarse), bool)
    is_checked[np.argsort(-schedule.lengths, kind="stable")[:_CIRCUITS_CHECKED]] = True
    fine = schedule.partition(strongest_first(zz), wider=strongest_first(zz, 0.0))
    tables = Tables.of(channels, schedule, loss.dtype)
    networks = [Network(schedule, partition, channels.zz.device, memory, is_checked) for partition in (coarse, fine)]
    probabilities = [network.probabilities(tables) for network in networks]
    errors: list[Tensor] = [channels.zz.new_zeros(1)]
    for a, b in chip.edges:
        rough, better = (
            net.marginals(own, np.tile([a, b], (len(coarse), 1)))
            for net, own in zip(networks, probabilities, strict=True)
        )
        errors.append((rough - better)[is_checked & (coarse[:, a] == coarse[:, b])].abs().sum(1).double() / 2)
    merged = tuple((chip.number(chip.edges[edge][0]), chip.number(chip.edges[edge][1])) for edge in strongest_first(zz))
    return Approximation(
        exact=False, largest_cluster=largest, merged=merged, largest_error=float(torch.cat(errors).max())
    )


def entries_in_time(data: Dataset, timeline: Timeline, partition: np.ndarray) -> list[Entries]:
    """For the test of stability, which takes each cluster for a circuit: all of them, and those of each qubit."""
    n_bins = len(timeline.times)
    marginals = Marginals(data, data.all_events().circuit * n_bins + timeline.bin, len(data) * n_bins)
    found, n_before = [], 0
    holding = np.zeros(partition.shape, int)  # the number of each qubit's cluster, in each circuit
    for circuit, qubits in clusters_in(partition):
        cells = (circuit[:, None] * n_bins + np.arange(n_bins)).ravel()
        counts = marginals.of_clusters(cells, qubits.repeat(n_bins, 0)).reshape(len(circuit), n_bins, -1)
        cluster, bins, outcome = np.nonzero(counts)
        found.append((n_before + cluster, outcome, bins, *[counts[cluster, bins, outcome]] * 2))
        holding[circuit[:, None], qubits] = n_before + np.arange(len(circuit))[:, None]
        n_before += len(circuit)
    whole = Entries(*map(np.concatenate, zip(*found, strict=True)))
    if not partition.any():
        return [whole]
    # Entries are sorted by their cluster.
    ranges = np.split(np.arange(len(whole.circuit)), np.searchsorted(whole.circuit, np.arange(1, n_before)))
    parts = [whole]
    for clusters in holding.T:
        own = Entries(*(each[np.concatenate([ranges[cluster] for cluster in clusters])] for each in whole))
        parts.append(own._replace(circuit=np.unique(own.circuit, return_inverse=True)[1]))
    return parts
