"""The map of a chip: drawings of its graph, each coloured by one kind of error."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from torchgst.analysis.sections.figure import Figure
from torchgst.data.grammar import in_natural_order
from torchgst.models.chip.analysis.sections import ChipSections
from torchgst.models.chip.layout import only_gate

_WIDTH, _MOST_HEIGHT = 7.6, 5.5  # inches, of one drawing
_SIDE_BY_SIDE = 2.1
_LEGIBLE_SPACING, _LARGEST_SPACING = 0.35, 0.85  # inches between neighbours
_PLAIN = "#d5dae0"
# Rounds of stress majorisation. A grid is square after a few dozen.
_ROUNDS = 150
# A line is folded into rows of this many qubits.
_ROW = 20


class _Panel(NamedTuple):
    title: str
    qubits: np.ndarray | None  # (n,) NaN where not determined
    edges: np.ndarray | None  # (e,)
    is_logarithmic: bool = False
    is_worst_if_small: bool = False


def positions(n_qubits: int, edges: np.ndarray) -> np.ndarray:
    """(n, 2), with neighbours about 1 apart."""
    if (np.diff(edges, axis=1) == 1).all():
        row, column = np.divmod(np.arange(n_qubits), _ROW)
        return np.stack([np.where(row % 2, _ROW - 1 - column, column), -1.3 * row], 1)
    distance = np.where(np.eye(n_qubits), 0, np.inf)
    distance[edges[:, 0], edges[:, 1]] = distance[edges[:, 1], edges[:, 0]] = 1
    for through in range(n_qubits):
        distance = np.minimum(distance, distance[:, through, None] + distance[through])
    distance[np.isinf(distance)] = distance[np.isfinite(distance)].max() + 1
    # Classical scaling finds the rough shape. Then each qubit moves to where its nearer neighbours want it.
    centring = np.eye(n_qubits) - 1 / n_qubits
    values, vectors = np.linalg.eigh(-centring @ distance**2 @ centring / 2)
    jitter = 0.05 * np.random.default_rng(0).normal(size=(n_qubits, 2))
    places = vectors[:, :-3:-1] * np.sqrt(values[:-3:-1].clip(0)) + jitter
    weights = (distance > 0) / distance.clip(1) ** 3
    for _ in range(_ROUNDS):
        gaps = places[:, None] - places
        wanted = places + gaps * (distance / np.linalg.norm(gaps, axis=2).clip(1e-9))[..., None]
        places = (weights[..., None] * wanted).sum(1) / weights.sum(1)[:, None]
    # Turned so that as many couplers as possible lie along the axes, and the longer side is level.
    flat = places @ [1, 1j]
    steps = flat[edges[:, 1]] - flat[edges[:, 0]]
    flat *= np.exp(-0.25j * np.angle((steps**4).sum())) / np.median(abs(steps))
    flat *= 1j if np.ptp(flat.imag) > np.ptp(flat.real) else 1
    # The first qubit goes to the top left.
    flat -= flat.mean()
    return np.stack([flat.real * (1 if flat[0].real < 0 else -1), flat.imag * (1 if flat[0].imag > 0 else -1)], 1)


def error_panels(sections: ChipSections, edges: np.ndarray) -> list[_Panel]:
    chip, n_qubits = sections.chip, len(sections.chip.qubits)
    place = {name: index for index, name in enumerate(chip.qubits)}
    edge_of = {frozenset(pair): index for index, pair in enumerate(edges.tolist())}

    def raised(on_qubits: np.ndarray, on_edges: np.ndarray, qubits: list[int], value: float | None) -> None:
        values, index = (on_qubits, qubits[0]) if len(qubits) == 1 else (on_edges, edge_of[frozenset(qubits)])
        values[index] = np.fmax(values[index], math.nan if value is None else abs(value))

    gates = np.full(n_qubits, np.nan), np.full(len(edges), np.nan)
    for gate in sections.gates.gates:
        raised(*gates, [place[name] for name in only_gate(gate.label).targets], gate.figures.process_infidelity.best)
    crosstalk = np.zeros(n_qubits), np.zeros(len(edges))
    for term in chip.crosstalk:
        raised(*crosstalk, [place[name] for name in term.qubit_names], 1e3 * (term.angle or 0))
    readout = np.array([[each.zero_as_one.best, each.one_as_zero.best] for each in sections.spam.readout], float)
    return [
        _Panel("gate error (process infidelity)", *gates, is_logarithmic=True),
        _Panel("readout error (%)", 100 * readout.mean(1), None),
        _Panel("crosstalk (mrad)", *crosstalk),
    ]


def physical_panels(sections: ChipSections, edges: np.ndarray) -> list[_Panel]:
    names, facts = sections.chip.qubits, sections.physical
    couplers = [facts.couplers[":".join(in_natural_order(pair))] for pair in sections.chip.coupling]

    def sizes(rows: Iterable[Mapping[str, Figure]], key: str, factor: float) -> np.ndarray:
        return factor * np.abs(np.array([row.get(key, Figure()).value for row in rows], float))

    qubits = [facts.qubits[name] for name in names]
    return [
        _Panel("T1 (µs)", sizes(qubits, "t1", 1e6), None, is_worst_if_small=True),
        _Panel("T2 (µs)", sizes(qubits, "t2", 1e6), None, is_worst_if_small=True),
        _Panel("|detuning| (kHz)", sizes(qubits, "detuning", 1e-3), None),
        _Panel("|ZZ| (kHz)", None, sizes(couplers, "zz", 1e-3)),
        _Panel("|amplitude error| (%)", sizes(qubits, "amplitude_error", 100), None),
        _Panel("|conditional phase| (mrad)", None, sizes(couplers, "conditional_phase", 1e3)),
    ]


def drawn(
    sections: ChipSections,
    panels_of: Callable[[ChipSections, np.ndarray], list[_Panel]],
    new_figure: Any,
    new_axes: Any,
) -> Any:
    """`new_figure` and `new_axes` are those of `plots`."""
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import LineCollection
    from matplotlib.colors import LogNorm, Normalize
    from matplotlib.ticker import LogLocator, NullLocator

    names = sections.chip.qubits
    edges = np.array([[names.index(name) for name in pair] for pair in sections.chip.coupling], int).reshape(-1, 2)
    places = positions(len(names), edges)
    low, extent = places.min(0) - 0.5, np.ptp(places, axis=0) + 1
    # A small chip's drawings stand three in a row.
    n_columns = 3 if _SIDE_BY_SIDE / extent[0] >= _LEGIBLE_SPACING else 1
    spacing = min((_SIDE_BY_SIDE if n_columns == 3 else _WIDTH) / extent[0], _MOST_HEIGHT / extent[1], _LARGEST_SPACING)
    width, height = spacing * extent
    points = 72 * spacing
    full_width, full_height = max(width + 0.9, 2.6), max(height, 1.0) + 0.5
    panels = panels_of(sections, edges)
    figure = new_figure(n_columns * full_width + 0.1, len(panels) / n_columns * full_height + 0.1)
    colours = colormaps["YlOrRd"].with_extremes(bad="white", under=_PLAIN)
    for index, panel in enumerate(panels):
        left, top = 0.1 + index % n_columns * full_width, 0.4 + index // n_columns * full_height
        axes = new_axes(figure, left, top, width, height)
        axes.set(xlim=(low[0], low[0] + extent[0]), ylim=(low[1], low[1] + extent[1]))
        axes.set_axis_off()
        axes.set_title(panel.title, fontsize=10, loc="left")
        values = np.concatenate([own for own in (panel.qubits, panel.edges) if own is not None])
        largest = max(np.nan_to_num(values).max(initial=0) or 1.0, 1e-3)
        # An ordinary value stays pale, even if none is worse.
        norm = Normalize(1e-9, max(largest, 3 * float(np.median(np.nan_to_num(values)) if len(values) else 0)))
        if panel.is_logarithmic:
            norm = LogNorm(np.clip(np.nan_to_num(values, nan=1).min(), largest / 300, largest / 10), largest, clip=True)
        shade = ScalarMappable(norm, colours)
        if panel.is_worst_if_small:
            shade = ScalarMappable(Normalize(0, largest), colours.reversed())
        bars = _PLAIN if panel.edges is None else shade.to_rgba(np.ma.masked_invalid(panel.edges))
        axes.add_collection(LineCollection(places[edges], colors="#7b8794", linewidths=0.22 * points + 1))
        axes.add_collection(LineCollection(places[edges], colors=bars, linewidths=0.22 * points))
        fills = shade.to_rgba(np.ma.masked_invalid(np.zeros(len(names)) if panel.qubits is None else panel.qubits))
        axes.scatter(*places.T, (0.6 * points) ** 2, fills, edgecolors="#52606d", linewidths=0.6, zorder=3)
        for name, place, fill in zip(names, places, fills, strict=True) if points > 14 else ():
            ink = "white" if fill[1] < 0.35 else "#1f2933"
            axes.text(
                *place,
                name[:4],
                ha="center",
                va="center_baseline",
                fontsize=min(10, 0.27 * points),
                color=ink,
                parse_math=False,
            )
        scale = figure.colorbar(
            shade, new_axes(figure, left + width + 0.08, top, 0.14, min(2.2, full_height - 0.55)), format="{x:g}"
        )
        scale.ax.yaxis.set_minor_locator(NullLocator())
        if panel.is_logarithmic:
            # Its range may hold only one power of ten.
            scale.ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5), numticks=12))
    return figure
