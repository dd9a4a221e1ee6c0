"""Columns that hold neither circuits nor counts. Each must be shown to be harmless, or the user must decide."""

from __future__ import annotations

import numpy as np

from torchgst.errors import InputError, excerpt
from torchgst.io.counts.numbers import as_digits
from torchgst.io.counts.table import CountTable
from torchgst.io.tables import names
from torchgst.io.tables.sheet import OMITTED, Column, Sheet


def selected(table: CountTable, sheet: Sheet) -> Sheet:
    """The rows that `--select` picks."""
    for name, values in table.options.selection().items():
        column = next(
            (column for column in sheet.columns if names.simplified(column.name) == names.simplified(name)), None
        )
        if column is None:
            known = ", ".join(column.name for column in sheet.columns[:12])
            raise InputError(
                f"{table.place(sheet.header_line)}: --select: there is no column {excerpt(name)} among {known}"
            )
        if "" in column.texts and "" not in values:
            line = int(sheet.lines[column.first_row("")])
            raise InputError(
                f"{table.place(line)}: --select: {column.description()} is empty here; fill it in on every row"
            )
        matches = {value: [text for text in column.texts if as_digits(text) == as_digits(value)] for value in values}
        if missing := [value for value, texts in matches.items() if not texts]:
            raise InputError(f"{table.path}: --select: no row has {name}={missing[0]}; the values are {_some(column)}")
        sheet = sheet.rows(column.where(text for texts in matches.values() for text in texts))
    return sheet


def _some(column: Column) -> str:
    shown = ", ".join(excerpt(text, 20) for text in column.texts[:6])
    return f"{shown}, ..." if len(column.texts) > 6 else shown


def check_extra_column(table: CountTable, sheet: Sheet, column: Column, circuit: np.ndarray) -> None:
    """Refuse a column that may split the rows into experiments. `circuit` (rows,) indexes the table's circuits."""
    if column.could_be_counts and not _is_explained(table, column, circuit):
        if not column.name:
            raise InputError(
                f"{table.place(sheet.header_line)}: a column of numbers has no name, so it could hold counts; "
                "give it the name of its outcome, or remove it"
            )
        if table.options.pool and len(column.texts) > 1:
            advice = f"if it counts an outcome, name it {excerpt(column.name + ' count')}"
            table.warn(f"pooled over {column.description()}; {advice}", sheet.header_line)
    if len(column.texts) == 1 or table.options.pool or names.is_named(column.name, names.NOTE, names.COUNTER):
        return
    if names.is_named(column.name, names.DURATION) and not _splits_circuits(column, circuit):
        return
    if not names.is_named(column.name, names.SOURCE):
        if is_length(table, column, circuit) or is_identifier(column, circuit):
            return
        if _is_remark(column, circuit):
            table.warn(f"took {column.description()} for remarks", sheet.header_line)
            return
    line = int(sheet.lines[np.argmax(column.codes != column.codes[0])])
    advice = "pool all rows with --pool"
    if column.name:
        advice = f"pick some with --select {excerpt(column.name + '=' + column.texts[0])}, or {advice}"
    if column.is_numeric:
        advice += f". If it counts an outcome, name it {excerpt((column.name or 'x') + ' count')}"
    raise InputError(f"{table.place(line)}: {column.description()} splits the rows into {_some(column)}; {advice}")


def _is_explained(table: CountTable, column: Column, circuit: np.ndarray) -> bool:
    """Whether its name or its cells say what a column of numbers is."""
    descriptive = names.NOTE, names.COUNTER, names.SOURCE, names.TIME, names.DURATION
    is_selected = names.simplified(column.name) in map(names.simplified, table.options.selection())
    if is_selected or names.is_named(column.name, *descriptive):
        return True
    return is_length(table, column, circuit) or is_identifier(column, circuit)


def _splits_circuits(column: Column, circuit: np.ndarray) -> bool:
    """Whether circuits recur with other values that they share, as in a sweep. Measured times hardly repeat."""
    n_pairs = _n_pairs(column, circuit)
    return n_pairs > len(np.unique(circuit)) and n_pairs >= 2 * len(column.texts)


def is_length(table: CountTable, column: Column, circuit: np.ndarray) -> bool:
    """Whether it gives each circuit's number of layers."""
    lengths = np.fromiter(map(len, table.codes), np.int64, len(table.codes))
    stated = np.array(
        [int(text) if text.isdecimal() and len(text) < 10 else -1 for text in map(as_digits, column.texts)]
    )
    return bool((stated[column.codes] == lengths[circuit]).all())


def _n_pairs(column: Column, circuit: np.ndarray) -> int:
    """How many different pairs of a cell and a circuit there are."""
    return len(np.unique(circuit * len(column.texts) + column.codes))


def is_identifier(column: Column, circuit: np.ndarray) -> bool:
    """Whether no two circuits share a cell, as with a job's name, a time or a row number. Counts do not just rise."""
    if column.is_first and not column.name and _counts_up(column):
        return True
    if len(column.texts) < 3 and _n_pairs(column, circuit) > len(np.unique(circuit)):
        return False
    if _n_pairs(column, circuit) > len(column.texts):
        return False
    if not column.is_numeric or names.is_named(column.name, names.TIME):
        return True
    numbers = [int(text) for text in map(as_digits, column.texts) if text.isdecimal() and len(text) < 19]
    if len(numbers) < len(column.texts):
        return False
    # pandas' index has gaps once rows are filtered, and any order once they are sorted.
    is_index = column.is_first and not column.name
    return is_index or bool(len(numbers) > 1 and (np.diff(numbers) == 1).all())


def _counts_up(column: Column) -> bool:
    """Whether it numbers the rows from 0 or 1, and starts again only where tables were joined."""
    numbers = np.array([int(text) if text.isdecimal() and len(text) < 10 else -2 for text in column.texts])
    rows = numbers[column.codes]
    return bool(rows[0] in (0, 1) and ((np.diff(rows) == 1) | (rows[1:] == rows[0])).all())


def _is_remark(column: Column, circuit: np.ndarray) -> bool:
    """Text on some rows, which never tells two rows of one circuit apart. Merged cells would fill the first row."""
    starts_empty = column.texts[0] in ("", OMITTED)
    return starts_empty and not column.is_numeric and _n_pairs(column, circuit) == len(np.unique(circuit))
