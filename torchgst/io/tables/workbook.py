"""Tables as Excel workbooks. Needs the `xlsx` extra."""

from __future__ import annotations

import itertools
import warnings
import zipfile
from contextlib import closing
from typing import Any

from torchgst.errors import InputError, located
from torchgst.io.counts.table import CountTable
from torchgst.io.tables.csv_text import HEADER_WITHIN
from torchgst.io.tables.names import CIRCUIT, is_named
from torchgst.io.tables.sheet import Sheet, SheetBuilder, add_grid
from torchgst.io.text import MAX_FILE_BYTES
from torchgst.io.toolkits.extras import require
from torchgst.memory import require_room


def read_workbook(table: CountTable) -> Sheet:
    """The one sheet with a circuit column, or the one that `--dataset` names. Formulas give their stored values."""
    with located(table.path):
        try:
            openpyxl = require("openpyxl", "xlsx")
        except ImportError as error:
            raise InputError(f"{error}; or save the sheet as CSV") from None
    try:
        with zipfile.ZipFile(table.path) as archive, located(table.path):
            size = sum(member.file_size for member in archive.infolist())
            if size > MAX_FILE_BYTES:
                raise InputError(f"it unpacks to more than {MAX_FILE_BYTES >> 20} MB")
            require_room(4 * size, "its sheets")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and other things that we do not read
            with closing(openpyxl.load_workbook(table.path, read_only=True, data_only=True)) as workbook:
                return _read_chosen_sheet(table, workbook)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{table.path}: {error.strerror or error}") from None
    except Exception as error:  # openpyxl passes on whatever its XML and zip parsers raise
        raise InputError(f"{table.path}: this is not an intact .xlsx workbook: {error}") from None


def _read_chosen_sheet(table: CountTable, workbook: Any) -> Sheet:
    headers = {sheet.title: line for sheet in workbook.worksheets if (line := _header_line(sheet))}
    title = table.options.dataset or (min(headers) if len(headers) == 1 else None)
    if not headers:
        raise InputError(f"{table.place()}: expected a sheet with a 'circuit' column")
    if title not in headers:
        raise InputError(f"{table.path}: the sheets {', '.join(headers)} hold counts; choose one with --dataset")
    builder = SheetBuilder("program")
    width = 0
    rows = workbook[title].iter_rows(min_row=headers[title], values_only=True)
    with table.reading():
        for table.line, values in enumerate(rows, headers[title]):
            cells = ["" if value is None else str(value).strip() for value in values]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                width = add_grid(builder, cells, width, table.line)
    return builder.sheet()


def _header_line(sheet: Any) -> int | None:
    # Some programs store a wrong size, which would cut the table short.
    sheet.reset_dimensions()
    rows = enumerate(itertools.islice(sheet.iter_rows(values_only=True), HEADER_WITHIN), 1)
    return next((line for line, values in rows if any(is_named(str(value), CIRCUIT) for value in values)), None)
