"""From a sheet to counts."""

from __future__ import annotations

from torchgst.data.dataset import Dataset
from torchgst.errors import InputError
from torchgst.io.counts.table import CountTable
from torchgst.io.tables import names
from torchgst.io.tables.circuit_cells import SUMMARY_ROWS
from torchgst.io.tables.extra_columns import check_extra_column, selected
from torchgst.io.tables.long import LongLayout, outcome_pattern
from torchgst.io.tables.sheet import Sheet
from torchgst.io.tables.wide import WideLayout


def read_sheet(table: CountTable, sheet: Sheet, known_gates: tuple[str, ...]) -> Dataset:
    if not len(sheet.lines):
        raise InputError(f"{table.place(sheet.header_line)}: the file holds no circuits")
    sheet = _without_summary_rows(table, selected(table, sheet))
    layout = (LongLayout if outcome_pattern(sheet) else WideLayout)(table, sheet, known_gates)
    tally = layout.tally()
    for column in layout.unexplained:
        check_extra_column(table, sheet, column, layout.circuit)
    return table.finish(tally)


def _without_summary_rows(table: CountTable, sheet: Sheet) -> Sheet:
    for column in (column for column in sheet.columns if names.is_named(column.name, names.CIRCUIT)):
        if found := [text for text in column.texts if len(text) < 20 and text.lower().rstrip(":") in SUMMARY_ROWS]:
            table.warn(f"skipped the row {found[0]!r}", int(sheet.lines[column.first_row(found[0])]))
            if len(found) < len(column.texts):
                return sheet.rows(~column.where(found))
            raise InputError(f"{table.place(sheet.header_line)}: the file holds no circuits")
    return sheet
