"""The figures of a report, which TensorBoard shows too."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from torchgst.analysis.sections.findings import spoken
from torchgst.model import channels
from torchgst.model.dataset import default_outcomes
from torchgst.model.gateset import GateSet
from torchgst.reporting.canvas import SCALE, Canvas, Series, bar_chart, heat_maps, line_chart

_MOST_PANELS, _MOST_BARS = 24, 12


class Plot(NamedTuple):
    png: bytes
    width: int  # in points
    height: int


def draw_plots(summary: dict[str, Any], model: GateSet, target: GateSet | None) -> dict[str, Plot]:
    canvases = {
        "error_maps": _error_maps(summary, model, target),
        "coherent_errors": _coherent_errors(summary),
        "choi_spectra": _choi_spectra(summary),
        "readout": heat_maps(
            {"outcome (row) for each basis state": np.array(summary["spam"]["assignment"])},
            summary["outcomes"],
            default_outcomes(summary["dim"]),
            numbers=True,
        ),
        "misfit": _misfit(summary),
        "convergence": _convergence(summary),
    }
    return {name: Plot(c.png(), c.image.width // SCALE, c.image.height // SCALE) for name, c in canvases.items() if c}


def _error_maps(summary: dict[str, Any], model: GateSet, target: GateSet | None) -> Canvas:
    ideal = channels.unitary_to_ptm((target or model).unitaries().detach().cpu())
    errors = (model.ptm().detach().cpu() @ ideal.mT).numpy() - np.eye(model.dim**2)
    worst = sorted(model.labels, key=lambda label: -summary["gates"][label]["diamond_distance"])[:_MOST_PANELS]
    names = channels.basis_names(model.dim)
    return heat_maps(
        {spoken(label): error for label, error in zip(model.labels, errors, strict=True) if label in worst},
        names,
        names,
    )


def _coherent_errors(summary: dict[str, Any]) -> Canvas | None:
    bars = [
        (
            f"{spoken(label)}   {term}",
            1e3 * value,
            1e3 * gate["standard_errors"].get("hamiltonian", {}).get(term, 0),
            term in gate["gauge_dependent"]["hamiltonian"],
        )
        for label, gate in summary["gates"].items()
        for term, value in (gate["hamiltonian"] or {}).items()
        if abs(value) > 1e-7
    ]
    if not bars or summary["reference"] != "target":
        return None
    return bar_chart(sorted(bars, key=lambda bar: -abs(bar[1]))[:_MOST_BARS], "rotation angle (mrad)")


def _choi_spectra(summary: dict[str, Any]) -> Canvas | None:
    if summary["rank"] == 1:
        return None
    series = [
        Series(spoken(label), range(1, len(gate["choi_spectrum"]) + 1), [max(x, 1e-8) for x in gate["choi_spectrum"]])
        for label, gate in summary["gates"].items()
    ]
    return line_chart(series, "Kraus operator", "weight", log_y=True)


def _misfit(summary: dict[str, Any]) -> Canvas:
    rows = summary["misfit_by_length"]
    log = rows[-1]["max_length"] > 50
    lengths = [max(float(log), (row["min_length"] + row["max_length"]) / 2) for row in rows]
    expected = summary["dof"] / summary["n_independent"]
    series = [
        Series("this fit", lengths, [max(0, row["deviance_per_frequency"]) for row in rows]),
        Series("shot noise alone", [lengths[0], lengths[-1]], [expected, expected]),
    ]
    return line_chart(series, "circuit length", "deviance per independent frequency", log_x=log)


def _convergence(summary: dict[str, Any]) -> Canvas | None:
    stages: dict[str, list[tuple[int, float]]] = {}
    for index, step in enumerate(summary["history"]):
        if step["deviance"] is not None:
            stages.setdefault(step["stage"], []).append((index, max(abs(step["deviance"] - summary["deviance"]), 1e-3)))
    series = [Series(stage, *zip(*points, strict=True)) for stage, points in stages.items()]
    return line_chart(series, "step", "distance from the final deviance", log_y=True) if series else None
