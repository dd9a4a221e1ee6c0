"""Clusters with mid-circuit measurements. This runs on the host.

A cluster's *record* lists the results on its own qubits. The contraction follows each record that was seen as a row of
its own, through the branches of the instruments, so the work grows with the data and not with 2 to their number.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from torchgst.data.marginals import Marginals, RecordCounts, distinct_rows
from torchgst.errors import InputError
from torchgst.models.chip.clusters.batch import Batch
from torchgst.models.chip.clusters.schedule import MOST_RESULTS, Clusters, Schedule

# The simulator lists every record of a cluster, which for a thousand clusters is then four million rows.
MOST_SIMULATED = 12


def _by_region(qubits: np.ndarray) -> Iterator[tuple[list[int], np.ndarray]]:
    """Each distinct row of `qubits` (B, k), and where it stands."""
    regions, region = distinct_rows(qubits)
    members = np.split(np.argsort(region, kind="stable"), np.bincount(region).cumsum()[:-1])
    return zip(regions.tolist(), members, strict=False)


def _seen(schedule: Schedule, region: list[int], marginals: Marginals) -> tuple[np.ndarray, RecordCounts]:
    places = schedule.results.places_on(region, len(schedule.lengths))
    # In a circuit with more, these qubits are no cluster.
    places = np.where((places[:, MOST_RESULTS:] >= 0).any(1, keepdims=True), -1, places[:, :MOST_RESULTS])
    return places, marginals.by_record(region, places)


def seen_records(schedule: Schedule, clusters: Clusters, marginals: Marginals) -> list[Clusters]:
    """Those of `clusters` that have no measurement, and then a row for each record of the others."""
    plain, rows, records = ([np.zeros(0, np.int64)] for _ in range(3))
    for region, members in _by_region(clusters.qubits):
        places, seen = _seen(schedule, region, marginals)
        is_measured = (places[clusters.circuit[members]] >= 0).any(1)
        plain.append(members[~is_measured])
        member_of_circuit = np.full(len(places), -1)
        member_of_circuit[clusters.circuit[members[is_measured]]] = members[is_measured]
        member = member_of_circuit[seen.cell]
        rows.append(member[member >= 0])
        records.append(seen.record[member >= 0])
    measured = clusters.take(np.concatenate(rows))._replace(record=np.concatenate(records))
    return [clusters.take(np.concatenate(plain)), measured]


def counts_of(schedule: Schedule, batch: Batch, marginals: Marginals) -> np.ndarray:
    """(B, 2^k)."""
    if batch.record is None:
        return marginals.of_clusters(batch.circuit, batch.qubits)
    counts = np.empty((len(batch.circuit), 2**batch.size))
    for region, members in _by_region(batch.qubits):
        places, seen = _seen(schedule, region, marginals)
        wanted = (batch.circuit[members] << places.shape[1]) + batch.record[members]
        counts[members] = seen.counts[np.searchsorted((seen.cell << places.shape[1]) + seen.record, wanted)]
    return counts


def by_number_of_results(schedule: Schedule, clusters: Clusters) -> Iterator[tuple[Clusters, np.ndarray]]:
    """The clusters that have r results, for each r, with the places (B, r) of these in their circuits' records."""
    places = np.full((len(clusters.circuit), MOST_SIMULATED), -1)
    for region, members in _by_region(clusters.qubits) if len(schedule.results.circuit) else ():
        own = schedule.results.places_on(region, len(schedule.lengths))[clusters.circuit[members]]
        if (own[:, MOST_SIMULATED:] >= 0).any():
            raise InputError(f"a cluster of qubits can be simulated with up to {MOST_SIMULATED} measurements")
        places[members, : own.shape[1]] = own[:, :MOST_SIMULATED]
    counts = (places >= 0).sum(1)
    for count in np.unique(counts):
        yield clusters.take(np.flatnonzero(counts == count)), places[counts == count, :count]
