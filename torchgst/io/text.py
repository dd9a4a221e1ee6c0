"""The one place where users' text files are opened and decoded."""

from __future__ import annotations

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

from torchgst.errors import InputError
from torchgst.memory import require_room

MAX_FILE_BYTES = 1 << 29
UNDECODED = "\ufffd"
# A reader holds the bytes, the text and its own records: measured at up to 12 times the size of the file.
_BYTES_PER_BYTE = 12
_READ_AT_ONCE = 1 << 22
_GZIP = b"\x1f\x8b"
# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_BINARY = {
    b"PK\x03\x04": "a zip archive, spreadsheet or .npz file; save it as .xlsx or CSV",
    b"\xd0\xcf\x11\xe0": "an old spreadsheet; save it as .xlsx or CSV",
    _GZIP: "compressed twice; unpack it first",
}
_PICKLE = re.compile(rb"\x80[\x02-\x05]|\([dl]p0\n|c(?:copy_reg|__builtin__|posix|os|pygsti[\w.]*)\n|[}\]]q\x00")


def suffix_of(path: Path) -> str:
    """In lower case, and looking through .gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def read_text(path: Path, encoding: str | None = None) -> str:
    """The text, unpacked if it is gzip, with every kind of line end turned into a newline.

    Bytes of an undeclared legacy code page become `UNDECODED`: harmless in a comment, refused in a label.
    """
    raw = _read_bytes(path)
    if _PICKLE.match(raw) or suffix_of(path) in (".pkl", ".pickle"):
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
    # Old editors end a file with Ctrl-Z, and joined files have a byte-order mark in the middle.
    text = re.sub(r"\r\r\n|\r\n?", "\n", text).replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path}, line {line_of(text, text.index(chr(0)))}: this is binary data, not text")
    return text


def _read_bytes(path: Path) -> bytes:
    """In pieces, so that a small archive of a huge file is refused early."""
    content = io.BytesIO()
    try:
        with path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(_GZIP) else file
            while piece := stream.read(_READ_AT_ONCE):
                content.write(piece)
                if content.tell() > MAX_FILE_BYTES:
                    raise InputError(f"{path}: the file is larger than {MAX_FILE_BYTES >> 20} MB")
                require_room(_BYTES_PER_BYTE * content.tell(), f"{path}: its rows")
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path}: the gzip file is damaged: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    return content.getvalue()


def _unmarked_encoding(raw: bytes) -> str:
    """In UTF-16, every other byte of mostly Latin text is zero."""
    head = raw[:400]
    for name, high_bytes in ("utf-16-le", head[1::2]), ("utf-16-be", head[::2]):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return name
    return "utf-8"


def lines_of(text: str) -> Iterator[str]:
    """One at a time, each with its newline, so that no list of them all is made."""
    return (match[0] for match in re.finditer(r".*\n|.+", text))


def line_of(text: str, position: int) -> int:
    return text.count("\n", 0, max(0, position)) + 1


def spreadsheet_safe(cell: str) -> str:
    """Keep a spreadsheet from running a user's text as a formula."""
    return "'" + cell if cell.startswith(("=", "+", "-", "@", "'", "\t")) else cell


def plain_cell(cell: str) -> str:
    """Undo the ways in which spreadsheets mark a cell as text."""
    cell = cell.strip()
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell.removeprefix("'")
