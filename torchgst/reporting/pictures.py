"""Every plot of an analysis, rendered to the formats that files, the report and TensorBoard need."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

from torchgst.api import Analysis
from torchgst.reporting import plots

# It stands in each file, and marks it as one that torchgst may replace.
CREATOR = "torchgst"
PIXELS_PER_INCH = 96  # in CSS, and in the PNG files
# Without a date, the same analysis gives the same file.
_METADATA: dict[str, dict[str, Any]] = {
    "svg": {"Creator": CREATOR, "Date": None},
    "pdf": {"Creator": CREATOR, "CreationDate": None},
    "png": {"Software": CREATOR},
}


class Rendered(NamedTuple):
    files: dict[str, bytes]  # by format
    width: int  # in pixels
    height: int


def render_plots(analysis: Analysis, formats: Iterable[str]) -> dict[str, Rendered]:
    """By the name of the function in `plots`."""
    import matplotlib

    with matplotlib.rc_context({"text.usetex": False}):
        figures = {name: getattr(plots, name)(analysis) for name in plots.__all__}
    return {name: rendered(figure, formats) for name, figure in figures.items() if figure}


def rendered(figure: Any, formats: Iterable[str]) -> Rendered:
    import matplotlib

    # Text stays text: it can be searched and edited, and the reader's fonts supply any script.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": CREATOR, "text.usetex": False}):
        width, height = (round(PIXELS_PER_INCH * inches) for inches in figure.get_size_inches())
        return Rendered({kind: _saved(figure, kind) for kind in formats}, width, height)


def _saved(figure: Any, kind: str) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format=kind, dpi=PIXELS_PER_INCH, metadata=_METADATA[kind])
    return buffer.getvalue()
