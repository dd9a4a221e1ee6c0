"""A data set's times, gathered into so few bins that an array of bins × circuits is about as large as the data."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchgst.data.dataset import Dataset

# Bins for each time at which a typical circuit was run. Four resolve any frequency that its own times could.
_BINS_PER_VISIT = 4
# Sixteen show a few cycles even if each circuit was run only once. The upper limit keeps a spectrum under a second.
_FEWEST_BINS, _MOST_BINS = 16, 2048


class Timeline(NamedTuple):
    times: np.ndarray  # (T,) ascending: the mean time of each bin's shots
    bin: np.ndarray  # (E,) of each of the data's events

    @classmethod
    def of(cls, data: Dataset) -> Timeline | None:
        """None unless the data have several times, which were not chosen by the outcome."""
        events, distinct = data.all_events(), data.times
        if events.time is None or distinct is None or len(distinct) < 2:
            return None
        moment = np.searchsorted(distinct, events.time)
        n_visits = len(np.unique(events.circuit * len(distinct) + moment))
        # Runs of equal outcomes with one time stamp each would look like the wildest drift.
        has_one_outcome_per_visit = n_visits == len(moment) and events.count.mean() > 1.5
        has_mixed_circuit = len(np.unique(events.circuit * len(data.outcomes) + events.outcome)) > len(data)
        if has_one_outcome_per_visit and has_mixed_circuit:
            return None
        n_bins = min(len(distinct), int(np.clip(_BINS_PER_VISIT * n_visits / len(data), _FEWEST_BINS, _MOST_BINS)))
        bins = moment * n_bins // len(distinct)
        if n_bins == len(distinct):
            return cls(distinct, bins)
        elapsed = np.bincount(bins, events.count * (events.time - distinct[0])) / np.bincount(bins, events.count)
        return cls(distinct[0] + elapsed, bins)

    def counts(self, data: Dataset) -> np.ndarray:
        """(T, R, m), for the rows of `Dataset.by_record`."""
        events = data.all_events()
        row = events.rows()[2] if data.has_records else events.circuit
        shape = len(self.times), row.max() + 1, len(data.outcomes)
        cells = np.ravel_multi_index((self.bin, row, events.outcome), shape)
        return np.bincount(cells, events.count, np.prod(shape)).reshape(shape)
