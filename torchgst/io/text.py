"""The one place where users' text files are opened and decoded."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from torchgst.errors import InputError

MAX_FILE_BYTES = 1 << 29
UNDECODED = "\ufffd"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_BINARY = {
    b"PK\x03\x04": "a zip archive, spreadsheet or .npz file; export it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; export it as CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
}
_PICKLE = re.compile(rb"\x80[\x02-\x05]|\([dl]p0\n|c(?:copy_reg|__builtin__|posix|os|pygsti[\w.]*)\n|[}\]]q\x00")


def read_text(path: Path, encoding: str | None = None) -> str:
    """The text, with every kind of line end turned into a newline.

    Bytes of an undeclared legacy code page become `UNDECODED`: harmless in a comment, refused in a label.
    """
    try:
        with path.open("rb") as file:
            if path.stat().st_size > MAX_FILE_BYTES or len(raw := file.read(MAX_FILE_BYTES + 1)) > MAX_FILE_BYTES:
                raise InputError(f"{path}: the file is larger than {MAX_FILE_BYTES >> 20} MB")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if _PICKLE.match(raw) or path.suffix.lower() in (".pkl", ".pickle"):
        raise InputError(
            f"{path}, line 1: this is a pickle, which could run code and is never loaded; export it as text"
        )
    for magic, description in _BINARY.items():
        if raw.startswith(magic):
            raise InputError(f"{path}, line 1: this is not text, it is {description}")
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    try:
        text = raw.decode(marked or encoding or _unmarked_encoding(raw), errors="replace")
    except (LookupError, UnicodeError):
        raise InputError(f"{path}: unknown text encoding {encoding!r}") from None
    text = re.sub(r"\r\r\n|\r\n?", "\n", text).replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path}, line {line_of(text, text.index(chr(0)))}: this is binary data, not text")
    return text


def _unmarked_encoding(raw: bytes) -> str:
    head = raw[:400]
    for name, zeros in ("utf-16-le", head[1::2]), ("utf-16-be", head[::2]):
        if 2 * zeros.count(0) > len(zeros):
            return name
    return "utf-8"


def line_of(text: str, position: int) -> int:
    return text.count("\n", 0, max(0, position)) + 1


def spreadsheet_safe(cell: str) -> str:
    """Keep a spreadsheet from running a user's text as a formula."""
    return "'" + cell if cell.startswith(("=", "+", "-", "@", "'", "\t")) else cell


def plain_cell(cell: str) -> str:
    """Undo the ways in which spreadsheets mark a cell as text."""
    cell = cell.strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")
