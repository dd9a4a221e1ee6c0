"""What a section says, apart from how it is shown. The terminal, the report and TensorBoard render these blocks."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape
from typing import NamedTuple


class Paragraph(NamedTuple):
    text: str
    style: str = ""  # "note" for small print, or the verdict that it announces


class Items(NamedTuple):
    lines: Sequence[str]
    heading: str = ""
    is_ranked: bool = False


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


class Picture(NamedTuple):
    name: str  # of a plot in `reporting.plots`; the block is left out if there is nothing to draw
    caption: str


Block = Paragraph | Items | Table | Picture


class Chapter(NamedTuple):
    title: str
    blocks: Sequence[Block]


def note(text: str) -> Paragraph:
    return Paragraph(text, "note")


def as_text(blocks: Iterable[Block]) -> str:
    """For a terminal, with a blank line between blocks."""
    return "\n\n".join(filter(None, map(_block_text, blocks)))


def _block_text(block: Block) -> str:
    match block:
        case Paragraph(text):
            return text
        case Items(lines, heading) if lines and heading:
            return "\n".join([heading, *(f"  {line}" for line in lines)])
        case Items(lines):
            return "\n".join(lines)
        case Table(header, rows):
            return _aligned([header, *rows])
    return ""


def _aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) for row in rows)
    return "\n".join(line.rstrip() for line in lines)


def html_table(table: Table) -> str:
    rows = [each_in("th", table.header), *(each_in("td", row) for row in table.rows)]
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"


def each_in(tag: str, texts: Sequence[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)
