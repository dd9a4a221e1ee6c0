"""One self-contained HTML page. Every string passes through `escape`, and the page may run no script."""

from __future__ import annotations

import base64
import os
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path

from torchgst.analysis.sections.blocks import (
    Block,
    Chapter,
    Items,
    Paragraph,
    Picture,
    Table,
    each_in,
    html_table,
    note,
)
from torchgst.analysis.sections.results import Sections
from torchgst.api import Analysis
from torchgst.io.stored.storage import write_file
from torchgst.reporting.pictures import Rendered, render_plots

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
# Every release's page has this line, which marks it as one that torchgst may replace.
SIGNATURE = f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}"><title>Gate set tomography</title>'
_CONVENTIONS = (
    "Circuits list gates in time order. Qubit 0 is the left factor, the left Pauli letter and the left outcome bit.",
    "A gate is its target, then an unwanted rotation, then noise. A rotation by θ about P is exp(−iθP/2).",
    "Average infidelity is (d × process infidelity + leakage)/(d + 1). The diamond distance is half the diamond norm.",
    "The gauge keeps the state, the measurement and the good gates near their targets. No eigenvalue depends on it.",
    "An over-rotation is about the gate's own axis. That of a CZ mixes its conditional phase with its qubits' phases.",
    "Deviance is 2 Σ k log(y/p). N-sigma is its distance above the expected deviance, in units of the spread that "
    "shot noise gives it. Above 3, the fit is called poor.",
    "± gives one standard error; a 95% interval is 1.96 times as wide.",
)


def write_report(analysis: Analysis, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write the HTML report of an analysis."""
    write_file(Path(path), page(analysis.sections, render_plots(analysis, ["svg"])), overwrite=overwrite)


def page(sections: Sections, pictures: Mapping[str, Rendered]) -> str:
    chapters = [*sections.chapters(), Chapter("Conventions", [Items(_CONVENTIONS)])]
    return document([note(sections.run.headline()), *sections.verdict()], chapters, pictures)


def document(opening: Sequence[Block], chapters: Sequence[Chapter], pictures: Mapping[str, Rendered]) -> str:
    bodies = {chapter.title: as_html(chapter.blocks, pictures) for chapter in chapters}
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width">',
            SIGNATURE,
            f"<style>{Path(__file__).with_name('report.css').read_text()}</style></head><body>",
            "<h1>Gate set tomography</h1>",
            as_html(opening, pictures),
            *(f"<h2>{escape(title)}</h2>{body}" for title, body in bodies.items() if body),
            "</body></html>\n",
        ]
    )


def as_html(blocks: Iterable[Block], pictures: Mapping[str, Rendered]) -> str:
    return "".join(_block(block, pictures) for block in blocks)


def _block(block: Block, pictures: Mapping[str, Rendered]) -> str:
    match block:
        case Paragraph(text, style):
            classes = style if style in ("", "note") else f"verdict {style}"
            return f'<p class="{escape(classes)}">{escape(text)}</p>'
        case Items(lines, heading, is_ranked) if lines:
            tag = "ol" if is_ranked else "ul"
            introduction = f"<p>{escape(heading)}</p>" if heading else ""
            return f"{introduction}<{tag}>{each_in('li', lines)}</{tag}>"
        case Table():
            return f'<div class="table">{html_table(block)}</div>'
        case Picture(name, caption) if name in pictures:
            # As an image, the SVG can run nothing, and its identifiers cannot clash with another's.
            source = f"data:image/svg+xml;base64,{base64.b64encode(pictures[name].files['svg']).decode()}"
            image = f'<img src="{source}" width="{pictures[name].width}" alt="{escape(caption)}">'
            return image + _block(note(caption), pictures)
    return ""
