"""From the numbers in a file to counts. They may be counts, probabilities or percentages; their sums say which."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

import numpy as np

# pyGSTi prints six digits, so large counts miss their total by up to this share.
_COUNT_ROUNDING = 1e-5
# Probabilities with two decimals on four outcomes miss 1 by up to this.
_SHARE_ROUNDING = 0.0201
# Without a total, a row's sum is taken to be its shots if this share of the rows has the same one.
_COMMON_SUM = 0.25


class Unit(Enum):
    """What a file says that its numbers are."""

    UNSTATED = "unstated"
    COUNT = "count"
    SHARE = "probability"  # or percentage
    PERCENT = "percent"


@dataclass(frozen=True, kw_only=True)
class Tally:
    """R records, each a measurement of one circuit, with E entries in all."""

    circuit: np.ndarray  # (R,) an index into the table's circuits
    line: np.ndarray  # (R,)
    total: np.ndarray  # (R,) the shots, or NaN where the file does not give them
    repeats: np.ndarray | int = 1  # (R,) how many measurements with that total the record holds
    has_empty_cell: np.ndarray | bool = False  # (R,)
    record: np.ndarray  # (E,)
    outcome: np.ndarray  # (E,) an index into the table's outcomes
    value: np.ndarray  # (E,)
    is_frequency: np.ndarray | bool = False  # (E,) for pyGSTi's frequency columns, which may stand beside counts
    time: np.ndarray | None = None  # (E,)
    unit: Unit = Unit.COUNT

    def sums(self, values: np.ndarray) -> np.ndarray:
        """For each record, per repeat."""
        return np.bincount(self.record, values, len(self.line)) / self.repeats


class Counter:
    """Works out the counts of one `Tally`. `refuse(faulty, cause)` raises at the first faulty record, if any."""

    def __init__(self, tally: Tally, shots: int | None, refuse: Callable[[np.ndarray, str], None]) -> None:
        self.tally = tally
        self.refuse = refuse
        self.total = tally.total
        if shots is not None:
            refuse(np.isfinite(tally.total) & (tally.total != shots), f"the total is not the {shots} of --shots")
            self.total = np.full(len(tally.line), float(shots))
        self.has_total = np.isfinite(self.total)
        self.values = self._with_frequencies_resolved()
        self.sums = tally.sums(self.values)
        self.is_measured = self.sums > 0

    def _entries(self, faulty: np.ndarray) -> np.ndarray:
        """The records that hold a faulty entry."""
        return self.tally.sums(faulty) > 0

    def _with_frequencies_resolved(self) -> np.ndarray:
        tally = self.tally
        is_frequency = np.broadcast_to(tally.is_frequency, tally.value.shape)
        self.refuse(self._entries(is_frequency) & ~self.has_total, "frequencies need a total column, or --shots N")
        self.refuse(self._entries(is_frequency & (tally.value > 1)), "a frequency must lie between 0 and 1")
        # As in pyGSTi, the product is not rounded.
        return np.where(is_frequency, tally.value * self.total[tally.record], tally.value)

    def counts(self) -> np.ndarray:
        """(E,), for a table with a column for each outcome."""
        whole = self._sum_of_shares()
        if whole is None:
            self._check_counts()
            return self.values
        self.refuse(self.is_measured & ~self._sums_to(whole), f"the row does not sum to {whole}, as the others do")
        kind = "probabilities" if whole == 1 else "percentages"
        self.refuse(
            self.is_measured & ~self.has_total,
            f"each row sums to {whole}, so these are {kind}; give the shots with --shots N, or in a 'shots' column",
        )
        return self._from_shares(whole)

    def counts_with_complement(self) -> tuple[np.ndarray, np.ndarray]:
        """The counts (E,) of the only outcome that is listed, and those (R,) of the other, which the total implies."""
        tally = self.tally
        self.refuse(~self.has_total, "this row has no total")
        counts = self.values
        if tally.unit in (Unit.SHARE, Unit.PERCENT):
            whole = 100 if tally.unit == Unit.PERCENT else 1
            self.refuse(self._entries(counts > whole), f"a {tally.unit.value} must lie between 0 and {whole}")
            counts = self._from_shares(whole)
        elif not np.any(tally.is_frequency):
            self.refuse(self._entries((counts > 0) & (counts < 1)), "a count between 0 and 1 looks like a frequency")
        counted = tally.sums(counts)
        self.refuse(counted > self.total, "the count exceeds the total; if these are two counts, add a header")
        is_listed = np.bincount(tally.record, minlength=len(counted)) > 0
        self.refuse(tally.has_empty_cell & is_listed, "a cell is empty; write 0 if the outcome never occurred")
        return counts, np.where(is_listed, (self.total - counted) * tally.repeats, 0)

    def _sums_to(self, whole: int) -> np.ndarray:
        return abs(self.sums / whole - 1) <= _SHARE_ROUNDING

    def _is_usual(self, condition: np.ndarray) -> bool:
        return bool(2 * np.count_nonzero(condition & self.is_measured) > np.count_nonzero(self.is_measured))

    def _matches_total(self) -> np.ndarray:
        rounding = _SHARE_ROUNDING / 2 if np.any(self.tally.is_frequency) else _COUNT_ROUNDING
        return abs(self.sums - self.total) <= rounding * self.total

    def _sum_of_shares(self) -> int | None:
        """1 for probabilities, 100 for percentages, and None for counts."""
        unit = self.tally.unit
        is_declared = unit in (Unit.SHARE, Unit.PERCENT)
        if self._is_usual(self._matches_total()) and not is_declared:
            return None
        # Whole numbers are counts, unless the header or a total says otherwise.
        is_suspect = is_declared or (self.values % 1).any() or (self.has_total.any() and unit != Unit.COUNT)
        is_far_below_total = self._is_usual(self._sums_to(1) | (self.sums < 1)) and self.has_total.any()
        if is_suspect and (self._is_usual(self._sums_to(1)) or (is_far_below_total and self._sums_to(1).any())):
            return 1
        if is_suspect and unit != Unit.COUNT and self._is_usual(self._sums_to(100)):
            return 100
        if is_declared:
            self.refuse(self.is_measured, "these shares sum to neither 1 nor 100; is an outcome missing?")
        return None

    def _from_shares(self, whole: int) -> np.ndarray:
        """Shares were counts once. Where rounding to whole counts restores a record's total, it is done."""
        tally = self.tally
        counts = self.values / whole * np.nan_to_num(self.total)[tally.record]
        rounded = counts.round()
        is_near = tally.sums(abs(counts - rounded) > 0.1) == 0
        restores_total = abs(tally.sums(rounded) - tally.sums(counts)) < 0.25
        return np.where((is_near & restores_total)[tally.record], rounded, counts)

    def _check_counts(self) -> None:
        is_off = self.is_measured & self.has_total & ~self._matches_total()
        self.refuse(is_off & self.tally.has_empty_cell, "a cell is empty, and the others do not add up to the total")
        self.refuse(is_off, "the counts do not add up to the total")
        _, kinds, sizes = np.unique(self.sums.round(6), return_inverse=True, return_counts=True)
        is_common = sizes[kinds] >= max(2, _COMMON_SUM * np.count_nonzero(self.is_measured))
        # If the complete rows agree on their shots, those are the only ones that count.
        complete_sums = np.unique(self.sums[self.is_measured & ~np.asarray(self.tally.has_empty_cell)].round(6))
        if len(complete_sums) == 1:
            is_common = self.sums.round(6) == complete_sums[0]
        self.refuse(
            self.is_measured & self.tally.has_empty_cell & ~self.has_total & ~is_common,
            "a cell is empty, and no total shows that it is zero; write 0, or give the shots with --shots N",
        )
