"""Can a chip's fit be trusted? The residuals of its marginals, and the size of the contraction's approximation.

The deviances of two marginals of the same shots have the covariance 2 Σ ρ², over the correlations ρ between their
outcomes. That is estimated from the bits of all pairs of qubits in different clusters.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgst.analysis.stability import Entries
from torchgst.data.dataset import bit_strings
from torchgst.data.marginals import Marginals, distinct_rows
from torchgst.data.timeline import Timeline
from torchgst.fitting.likelihood import Comparison, Residuals, TermsByQubit
from torchgst.fitting.losses import circuit_deviances
from torchgst.fitting.null_deviance import NullDeviance, null_by_outcome, with_fixed_total
from torchgst.models.chip.analysis.sections import Approximation
from torchgst.models.chip.clusters.loss import ClusterLoss
from torchgst.models.chip.clusters.network import Tables
from torchgst.models.chip.clusters.plan import Network
from torchgst.models.chip.clusters.schedule import LARGEST_CLUSTER, clusters_in, strongest_first
from torchgst.models.chip.parts import Channels

# The longest circuits, which show the approximation most, are contracted again with larger clusters.
_CIRCUITS_CHECKED = 8


def cluster_residuals(loss: ClusterLoss, marginals: Marginals, channels: Channels, by_batch: list[Tensor]) -> Residuals:
    """With one term for every cluster of every circuit, from all processes."""
    size, names, partition = max(map(len, loss.regions)), loss.schedule.chip.qubits, loss.network.partition
    # One row for each cluster and record. Its qubits and outcomes are padded to the largest cluster's.
    rows = [channels.zz.new_zeros(0, 5 + size + 2 ** (size + 1))]
    for batch, own, probabilities in zip(loss.batches, loss.losses, by_batch, strict=True):
        probabilities = probabilities.clamp_min(0)
        chance_to_be_seen = -torch.expm1(-own.shots[:, 0] * probabilities.sum(1)).clamp_max(-1e-12)
        if batch.record is None:
            # Single precision leaves the sum off by 1e-7, which a thousand shots would magnify.
            probabilities = probabilities / probabilities.sum(1, keepdim=True)
            chance_to_be_seen = torch.ones_like(chance_to_be_seen)
        # A record stands for as many as its chance to be seen leaves out.
        null = (each.sum(1) / chance_to_be_seen for each in null_by_outcome(probabilities, own.shots[:, 0]))
        deviances = circuit_deviances(probabilities, own.counts, own.shots)
        columns = [
            torch.from_numpy(batch.circuit).to(probabilities)[:, None],
            pad(batch.sites.double(), (0, size - batch.size), value=-1),
            torch.stack([deviances, *null, torch.full_like(deviances, 2**batch.size)], 1),
            *(pad(each, (0, 2**size - 2**batch.size)) for each in (probabilities, own.counts)),
        ]
        rows.append(torch.cat(columns, 1))
    table = loss.group.gather(torch.cat(rows)).cpu().numpy()
    clusters, cluster_of_row = distinct_rows(table[:, : 1 + size].astype(int))
    circuit, qubits = clusters[:, 0], clusters[:, 1:]
    sums = np.stack([np.bincount(cluster_of_row, column) for column in table[:, 1 + size :].T])
    deviance, mean, variance, n_outcomes = sums[:4]
    variance = with_fixed_total(torch.from_numpy(mean), torch.from_numpy(variance)).numpy()
    predicted, counts = np.split(sums[4:].T, 2, 1)

    def compare(index: int) -> Comparison:
        own = [names[qubit] for qubit in qubits[index] if qubit >= 0]
        place = f"{marginals.data.place_of(circuit[index])}, qubits {', '.join(own)}"
        outcomes = bit_strings(len(own))
        observed = counts[index, : len(outcomes)] / counts[index].sum()
        return Comparison(place, observed, predicted[index, : len(outcomes)], outcomes)

    return Residuals(
        circuit=circuit,
        deviance=deviance,
        n_independent=n_outcomes.astype(int) - 1,
        null=NullDeviance(float(mean.sum()), float(variance.sum()) + overlap(marginals, partition)),
        outcomes=(),
        compare=compare,
        # A small chip is one cluster, whose terms cannot tell its qubits apart.
        by_qubit=TermsByQubit(names, qubits, mean, variance) if len(names) > LARGEST_CLUSTER else None,
        usual_causes="The chip drifts or leaks, has crosstalk that the model lacks, or needs a higher --rank.",
    )


def overlap(marginals: Marginals, partition: np.ndarray) -> float:
    """What the correlations between clusters add to the variance of the deviance."""
    if not partition.any():
        return 0.0
    total = 0.0
    for leaders, covariance, shots in zip(partition, marginals.covariances, marginals.shots, strict=True):
        variances = covariance.diagonal()
        is_counted = (leaders[:, None] != leaders) & (np.minimum.outer(variances, variances) > 0.1 / shots)
        # Independent bits show a squared correlation of 1/(shots − 1) by chance.
        squares = covariance[is_counted] ** 2 / np.outer(variances, variances)[is_counted]
        total += float(squares.sum() - len(squares) / max(1.0, shots - 1))
    return 2 * max(0.0, total)


@torch.inference_mode()
def approximation(loss: ClusterLoss, channels: Channels, memory: int) -> Approximation:
    """How far the pairs' probabilities move if the clusters are merged further, strongest edges first."""
    schedule, coarse, chip = loss.schedule, loss.network.partition, loss.schedule.chip
    largest, zz = max(map(len, loss.regions)), channels.zz.tolist()
    if not coarse.any():
        return Approximation(exact=True, largest_cluster=largest, merged=(), largest_error=0.0)
    is_checked = np.zeros(len(coarse), bool)
    circuit = np.repeat(np.arange(len(coarse)), schedule.lengths)
    n_layers = np.bincount(circuit, schedule.layer < schedule.n_layers, len(coarse))
    for lengths in n_layers, schedule.durations:
        is_checked[np.argsort(-lengths, kind="stable")[:_CIRCUITS_CHECKED]] = True
    fine = schedule.partition(strongest_first(chip, zz), wider=strongest_first(chip, zz, 0.0))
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
    strong = (chip.edges[edge] for edge in strongest_first(chip, zz) if largest > 2)
    merged = tuple((chip.number(a), chip.number(b)) for a, b in strong)
    return Approximation(
        exact=False, largest_cluster=largest, merged=merged, largest_error=float(torch.cat(errors).max())
    )


def entries_in_time(bits: Marginals, timeline: Timeline, partition: np.ndarray) -> list[Entries]:
    """For the test of stability, which takes each cluster for a circuit: all of them, and those of each qubit."""
    n_bins = len(timeline.times)
    marginals = bits.with_bits(bits.bits)
    marginals.cells, marginals.n_cells = bits.cells * n_bins + timeline.bin, bits.n_cells * n_bins
    found, n_before = [], 0
    holding = np.zeros(partition.shape, int)  # the number of each qubit's cluster, in each circuit
    for circuit, qubits, _ in clusters_in(partition):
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
