"""A wide table has a row for each circuit, and a column for each outcome."""

from __future__ import annotations

import numpy as np

from torchgst.data.dataset import complete_outcomes, digits_per_outcome
from torchgst.io.counts.tally import Tally
from torchgst.io.tables import names
from torchgst.io.tables.extra_columns import is_identifier
from torchgst.io.tables.layout import Layout, are_shares, is_constant
from torchgst.io.tables.sheet import Column


class WideLayout(Layout):
    def tally(self) -> Tally:
        total = self.take_named(
            "total", lambda name: names.is_named(name, names.TOTAL) and not names.outcome_named(name)
        )
        columns, meanings = self._outcome_columns()
        total = total or self._unnamed_total(columns)
        self._check_none_is_missing(meanings)
        self.table.line = self.sheet.header_line
        with self.table.reading():
            outcomes = np.array([self.table.outcome(meaning.outcome) for meaning in meanings])

        numbers = self.numbers([*columns, total] if total else columns)
        values = np.stack(numbers[: len(columns)], 1)
        self._check_none_completes(np.nansum(values, 1))
        applies = self.table.applies(self.circuit, [meaning.outcome for meaning in meanings])
        record, position = np.nonzero(~np.isnan(values))
        return Tally(
            circuit=self.circuit,
            line=self.sheet.lines,
            total=self.totals(total, numbers[-1], np.nansum(values, 1)),
            has_empty_cell=(np.isnan(values) & applies).any(1),
            record=record,
            outcome=outcomes[position],
            value=values[record, position],
            is_frequency=np.array([meaning.is_frequency for meaning in meanings])[position],
            time=None if self.time is None else self.time[record],
            unit=self.unit(columns, {meaning.unit for meaning in meanings}),
        )

    def _outcome_columns(self) -> tuple[list[Column], list[names.OutcomeColumn]]:
        named = [(column, meaning) for column in self.unexplained if (meaning := names.outcome_named(column.name))]
        if not named:
            named = [(column, names.OutcomeColumn(column.name)) for column in self._freely_named_outcomes()]
        if not named:
            raise self.header_error("expected a column for each outcome, or the columns 'outcome' and 'count'")
        columns, meanings = map(list, zip(*named, strict=True))
        if len({meaning.outcome for meaning in meanings}) < len(meanings):
            raise self.header_error("the header must name each outcome once")
        self.take(columns)
        return columns, meanings

    def _freely_named_outcomes(self) -> list[Column]:
        """With names such as dark and bright, only the sums can show that a numeric column is something else."""
        candidates = [column for column in self.unknown_numbers() if column.name]
        if values := [column for column in self.unexplained if names.unit_named(column.name) and len(column.name) > 1]:
            raise self.header_error(
                f"{values[0].description()} belongs to a table with a row for each outcome, but no column is named "
                "'outcome'; rename the one that is"
            )
        return self._without_total(candidates)

    def _without_total(self, candidates: list[Column]) -> list[Column]:
        if len(candidates) < 3:
            return candidates
        values = np.nan_to_num(np.stack([self.readable(column) for column in candidates], 1))
        sums = values.sum(1)
        for column, own in zip(candidates, values.T, strict=True):
            others = sums - own
            if (own == others).all() or (is_constant(own) and own.any() and are_shares(others)):
                return [other for other in candidates if other is not column]
            if is_constant(others) and own.any() and (not is_constant(sums) or is_constant(own)):
                raise self.header_error(
                    f"the counts add up without {column.description()}, which may be no outcome; "
                    "name the outcomes' columns as in 'dark count'"
                )
        return candidates

    def _unnamed_total(self, outcome_columns: list[Column]) -> Column | None:
        """A column that holds the rows' sums is their total, whatever it is called. Shares need the name n or shots."""
        candidates = self.unknown_numbers()
        if not candidates:
            return None
        sums = np.nansum([self.readable(column) for column in outcome_columns], 0)
        for column in candidates:
            is_sum = bool(np.mean(np.isclose(self.readable(column), sums, rtol=1e-5)) > 0.5) and not are_shares(sums)
            if is_sum or (names.simplified(column.name) == "n" and are_shares(sums)):
                self.take([column])
                return column
        return None

    def _check_none_completes(self, sums: np.ndarray) -> None:
        """Whatever its name, a column holds counts if only with it do all rows have the same shots."""
        for column in (column for column in self.unexplained if column.could_be_counts):
            if column.is_first and is_identifier(column, self.circuit):
                continue
            if not is_constant(sums) and is_constant(sums + np.nan_to_num(self.readable(column))):
                raise self.header_error(
                    f"{column.description()} holds counts, since only with it do all rows have equal shots; "
                    "give it the name of its outcome, as in '2 count'"
                )

    def _check_none_is_missing(self, meanings: list[names.OutcomeColumn]) -> None:
        """An outcome may be left out, unless a column with a damaged name could be holding its counts."""
        outcomes = {meaning.outcome for meaning in meanings}
        expected = set(complete_outcomes(outcomes))
        if width := digits_per_outcome(list(outcomes)):
            expected.add("0" * width)  # with a third level too
        missing = sorted(expected - outcomes)
        # A nameless first column is an index, as pandas writes it.
        nameless = [column for column in self.sheet.columns[1:] if not column.name and column.filled]
        if missing and (suspects := self.unknown_numbers() + [column for column in nameless if column.is_numeric]):
            raise self.header_error(
                f"the outcome {missing[0]} has no column, and {suspects[0].description()} could be it; "
                "rename or remove it"
            )
