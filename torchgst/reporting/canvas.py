"""Three kinds of chart, drawn with Pillow: matplotlib takes longer to import than a one-qubit fit to run."""

from __future__ import annotations

import io
import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

SCALE = 2  # pixels per point, for sharp text
INK, GRID = "#1f2933", "#dde2e7"
COLOURS = ("#2166ac", "#d6604d", "#1b9e77", "#e6a100", "#7570b3", "#e7298a", "#66a61e", "#8c510a", "#666666")
_NEGATIVE, _POSITIVE = np.array([33, 102, 172]), np.array([178, 24, 43])


@cache
def _font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(size * SCALE)


class Canvas:
    def __init__(self, width: float, height: float) -> None:
        self.image = Image.new("RGB", (round(width * SCALE), round(height * SCALE)), "white")
        self.draw = ImageDraw.Draw(self.image)

    def text(self, x: float, y: float, text: str, anchor: str = "mm", size: int = 12, colour: str = INK) -> None:
        text = text if len(text) <= 44 else text[:41] + "..."
        self.draw.text((x * SCALE, y * SCALE), text.replace("\n", " "), colour, _font(size), anchor)

    def line(self, points: Sequence[tuple[float, float]], colour: str, width: float = 1) -> None:
        self.draw.line([(x * SCALE, y * SCALE) for x, y in points], colour, round(width * SCALE), "curve")

    def box(self, x0: float, y0: float, x1: float, y1: float, colour: str) -> None:
        self.draw.rectangle([min(x0, x1) * SCALE, y0 * SCALE, max(x0, x1) * SCALE, y1 * SCALE], colour)

    def png(self) -> bytes:
        buffer = io.BytesIO()
        self.image.save(buffer, "PNG", compress_level=2)
        return buffer.getvalue()


class Axis:
    """Maps values to positions between `start` and `end`, with round ticks."""

    def __init__(
        self, values: Sequence[float], start: float, end: float, *, log: bool = False, whole: bool = False
    ) -> None:
        self.start, self.end, self.log = start, end, log
        low, high = (math.log10(x) if log else x for x in (min(values), max(values)))
        rough = max((high - low) / 6, 1 if log or whole else 1e-12) if high > low else 1
        power = 10 ** math.floor(math.log10(rough))
        step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= rough)
        first, last = math.floor(low / step + 1e-9), math.ceil(high / step - 1e-9)
        marks = [step * i for i in range(first, max(last, first + 1) + 1)]
        self.low, self.high = marks[0], marks[-1]
        self.ticks = [10.0**mark if log else mark for mark in marks]

    def __call__(self, value: float) -> float:
        fraction = ((math.log10(value) if self.log else value) - self.low) / (self.high - self.low)
        return self.start + fraction * (self.end - self.start)


class Series(NamedTuple):
    name: str
    x: Sequence[float]
    y: Sequence[float]


def line_chart(
    series: Sequence[Series], x_label: str, y_label: str, *, log_x: bool = False, log_y: bool = False
) -> Canvas:
    canvas, named = Canvas(720, 290), [line for line in series if line.name][:14]
    xs = Axis([x for line in series for x in line.x], 60, 550, log=log_x, whole=True)
    ys = Axis([y for line in series for y in line.y] + ([] if log_y else [0]), 245, 30, log=log_y)
    for tick in ys.ticks:
        canvas.line([(60, ys(tick)), (550, ys(tick))], GRID)
        canvas.text(54, ys(tick), f"{tick:g}", "rm")
    for tick in xs.ticks:
        canvas.line([(xs(tick), 245), (xs(tick), 249)], INK)
        canvas.text(xs(tick), 258, f"{tick:g}")
    canvas.text(305, 278, x_label)
    canvas.text(8, 10, y_label, "lm")
    for i, line in enumerate(series):
        colour, points = (COLOURS[i % len(COLOURS)], [(xs(x), ys(y)) for x, y in zip(line.x, line.y, strict=True)])
        canvas.line(points, colour, 1.5)
        for x, y in points if len(points) < 80 else ():
            canvas.box(x - 2, y - 2, x + 2, y + 2, colour)
        if line in named:
            canvas.text(572, 34 + 16 * named.index(line), line.name, "lm", colour=colour)
    return canvas


def bar_chart(bars: Sequence[tuple[str, float, float, bool]], x_label: str) -> Canvas:
    """Horizontal bars of (name, value, standard error, whether to draw it pale)."""
    bottom = 12 + 22 * len(bars)
    canvas = Canvas(720, bottom + 42)
    xs = Axis([0, *(value + sign * error for _, value, error, _ in bars for sign in (-1, 1))], 250, 690)
    for tick in xs.ticks:
        canvas.line([(xs(tick), 8), (xs(tick), bottom)], GRID if tick else INK)
        canvas.text(xs(tick), bottom + 10, f"{tick:g}")
    canvas.text(470, bottom + 30, x_label)
    for i, (name, value, error, pale) in enumerate(bars):
        y = 21 + 22 * i
        canvas.text(240, y, name, "rm")
        canvas.box(xs(0), y - 7, xs(value), y + 7, "#b9d3e8" if pale else "#4393c3")
        canvas.line([(xs(value - error), y), (xs(value + error), y)], INK, 1.5)
    return canvas


def heat_maps(
    matrices: dict[str, np.ndarray], rows: Sequence[str], columns: Sequence[str], *, numbers: bool = False
) -> Canvas:
    """Square panels, three to a row, each scaled to its own largest entry: blue below zero, red above."""
    across = min(3, len(matrices))
    canvas = Canvas(300 * across, 300 * -(-len(matrices) // across))
    for i, (title, matrix) in enumerate(matrices.items()):
        left, top, side = 300 * (i % across) + 48, 300 * (i // across) + 40, 240
        largest = float(np.abs(matrix).max())
        scaled = (matrix / max(largest, 1e-9))[..., None]
        pixels = 247 + np.abs(scaled) * (np.where(scaled > 0, _POSITIVE, _NEGATIVE) - 247)
        panel = Image.fromarray(pixels.astype(np.uint8)).resize((side * SCALE,) * 2, Image.Resampling.NEAREST)
        canvas.image.paste(panel, (left * SCALE, top * SCALE))
        canvas.text(left + side / 2, top - 28, title, size=13)
        if not numbers:
            canvas.text(left + side / 2, top - 11, f"largest entry {largest:.1e}", size=11)
        height, width = side / len(rows), side / len(columns)
        for j in range(0, len(rows), -(-len(rows) // 16)):
            canvas.text(left - 4, top + (j + 0.5) * height, rows[j], "rm", 9)
        for j in range(0, len(columns), -(-len(columns) // (16 if len(columns[-1]) < 3 else 8))):
            canvas.text(left + (j + 0.5) * width, top + side + 8, columns[j], size=9)
        for (j, k), value in np.ndenumerate(matrix) if numbers and len(columns) <= 8 else ():
            colour = "white" if abs(value) > 0.6 * largest else INK
            canvas.text(
                left + (k + 0.5) * width,
                top + (j + 0.5) * height,
                f"{value:.3f}",
                size=8 + 16 // len(columns),
                colour=colour,
            )
    return canvas
