"""One self-contained HTML page. Every string passes through `escape`, and the page may run no script."""

from __future__ import annotations

import base64
import os
from collections.abc import Iterable
from html import escape
from pathlib import Path
from typing import Any

from torchgst.analysis.sections.findings import describe_readout, plus_minus
from torchgst.analysis.sections.text import Table, gate_rows, headline, rank_rows, scientific
from torchgst.analysis.summary import Analysis
from torchgst.io.stored.storage import write_file
from torchgst.reporting.plots import Plot, draw_plots

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_CONVENTIONS = (
    "Circuits list gates in time order. Qubit 0 is the left factor, the left Pauli letter and the left outcome bit.",
    "A gate's error acts after its target: G = exp(L) U. A rotation by θ about the Pauli string P is exp(−iθP/2).",
    "Average infidelity is d/(d + 1) times process infidelity. The diamond distance is half the diamond norm.",
    "The gauge brings the gates as near their targets as positivity allows. Eigenvalue figures do not depend on it.",
    "Deviance is 2 Σ k log(y/p), and N-sigma is (deviance − dof)/√(2 dof). Above 3, the fit is called poor.",
    "± gives one standard error; a 95% interval is 1.96 times as wide.",
)


def write_report(analysis: Analysis, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write the HTML report of an analysis."""
    plots = draw_plots(analysis.summary, analysis.model, analysis.reference)
    write_file(Path(path), render(analysis.summary, plots), overwrite=overwrite)


def html_table(rows: Table) -> str:
    def line(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return f"<table>{line('th', rows[0])}{''.join(line('td', row) for row in rows[1:])}</table>"


def _table(rows: Table) -> str:
    return f'<div class="table">{html_table(rows)}</div>'


def _items(lines: Iterable[str], tag: str = "ul") -> str:
    items = "".join(f"<li>{escape(line)}</li>" for line in lines)
    return f"<{tag}>{items}</{tag}>" if items else ""


def _note(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>'


def _rotation_rows(summary: dict[str, Any]) -> Table:
    rows = [["gate", "angle (rad)", "axis", "over-rotation (mrad)", "stochastic rate", "infidelity from eigenvalues"]]
    for label, gate in summary["gates"].items():
        errors, angle, over = gate["standard_errors"], gate["rotation_angle"], gate["over_rotation"]
        error = errors.get("rotation_angle")
        axis = sorted((gate["rotation_axis"] or {}).items(), key=lambda item: -abs(item[1]))[:3]
        rows.append(
            [
                label,
                "-" if angle is None else f"{angle:.5f}",
                " ".join(f"{weight:+.3f} {term}" for term, weight in axis if abs(weight) >= 5e-4) or "-",
                "-"
                if over is None or summary["reference"] != "target"
                else plus_minus(1e3 * over, error and 1e3 * error),
                scientific(gate["stochastic_rate"], errors.get("stochastic_rate")),
                scientific(gate["eigenvalue_infidelity"]),
            ]
        )
    return rows


def _circuit_rows(summary: dict[str, Any]) -> Table:
    rows = [["circuit", "deviance", "p-value among all", "outcome most off", "observed", "predicted"]]
    for worst in summary["worst_circuits"]:
        outcome, observed, predicted = max(
            zip(summary["outcomes"], worst["observed"], worst["predicted"], strict=True), key=lambda x: abs(x[1] - x[2])
        )
        text = worst["circuit"] if len(worst["circuit"]) <= 200 else worst["circuit"][:200] + "..."
        chance = "-" if worst["p_value"] is None else f"{worst['p_value']:.2g}"
        rows.append([text, f"{worst['deviance']:.1f}", chance, outcome, f"{observed:.3f}", f"{predicted:.3f}"])
    return rows


def _error_bar_note(bars: dict[str, Any]) -> str:
    if bars["method"] == "bootstrap":
        kind = "parametric" if bars["parametric"] else "non-parametric"
        return f"Error bars come from {bars['resamples']} {kind} bootstrap resamples, of which {bars['failed']} failed."
    return "Error bars come from the Hessian of the likelihood." if bars["method"] else "There are no error bars."


def render(summary: dict[str, Any], plots: dict[str, Plot]) -> str:
    def figure(name: str, caption: str) -> str:
        if name not in plots:
            return ""
        source = f"data:image/png;base64,{base64.b64encode(plots[name].png).decode()}"
        return f'<img src="{source}" width="{plots[name].width}" alt="{escape(caption)}">{_note(caption)}'

    spam = summary["spam"]
    tone = summary["verdict"] if summary["status"] == "converged" else "poor"
    sections = {
        "Gates": _table(gate_rows(summary)) + _note(_error_bar_note(summary["error_bars"])),
        "What to recalibrate": _items((finding["text"] for finding in summary["findings"][:12]), "ol")
        or _note("No gate error stands out from shot noise."),
        "Error maps": figure(
            "error_maps",
            "Each gate's error G U⁻¹ − 1 as a transfer matrix, from input (column) to output (row). "
            "Red is positive, blue negative.",
        ),
        "Coherent errors": figure(
            "coherent_errors",
            "The largest Hamiltonian error terms. Pale bars depend on the gauge: only their relations are measured.",
        )
        + _table(_rotation_rows(summary)),
        "Choi spectra": figure(
            "choi_spectra",
            "The weight of each Kraus operator; a unitary has just one. Weights below 1e-8 are drawn at 1e-8.",
        )
        or _note("At rank 1 every gate is unitary, with a single weight of 1. Raise the rank to see stochastic error."),
        "State and measurement": _items(map(describe_readout, spam["readout"]))
        + figure(
            "readout",
            "The assignment matrix. "
            "Noise that the data cannot assign to either the state or the readout is charged to the readout.",
        )
        + f"<p>In the estimate's own gauge, the state fidelity is {spam['state_fidelity']:.5f} "
        f"and the measurement fidelity {spam['measurement_fidelity']:.5f}.</p>",
        "Misfit": figure("misfit", "A misfit that grows with length points to drift or memory.")
        + _table(_circuit_rows(summary)),
        "Choice of rank": _table(rank_rows(summary)) + _note("AIC is the deviance plus twice the parameters.")
        if summary["rank_comparison"]
        else "",
        "Convergence": figure("convergence", "Early stages may use only the shorter circuits.")
        + _note(f"Stopped because: {summary['reason']}."),
        "Conventions": _items(_CONVENTIONS)
        + _note(f"Seed {summary['seed']}; " + ", ".join(f"{k} {v}" for k, v in summary["versions"].items())),
    }
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}"><title>Gate set tomography</title>',
            f"<style>{Path(__file__).with_name('report.css').read_text()}</style></head><body>",
            f"<h1>Gate set tomography</h1>{_note(headline(summary))}",
            f'<p class="verdict {escape(tone)}">{escape(summary["verdict_text"])}</p>{_items(summary["warnings"])}',
            *(f"<h2>{title}</h2>{body}" for title, body in sections.items() if body),
            "</body></html>\n",
        ]
    )
