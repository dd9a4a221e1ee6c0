"""A summary as rows and as a few lines for the terminal."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from torchgst.analysis.sections.findings import describe_readout, plus_minus

Table = list[list[str]]


def scientific(value: float | None, error: float | None = None) -> str:
    """Such as (6.9 ± 0.3)e-5."""
    if value is None:
        return "-"
    if not error or error < 1e-14:
        return f"{value:.2e}" if abs(value) > 1e-14 else "0"
    exponent = math.floor(math.log10(max(abs(value), error)))
    return f"({plus_minus(value / 10**exponent, error / 10**exponent)})e{exponent}"


def gate_rows(summary: dict[str, Any]) -> Table:
    rows = [["gate", "average infidelity", "process infidelity", "diamond distance", "unitarity", "coherent share"]]
    for label, gate in summary["gates"].items():
        errors, share = gate["standard_errors"], gate["coherent_share"]
        rows.append(
            [
                label + (" (fixed)" if gate["fixed"] else ""),
                *(
                    scientific(gate[name], errors.get(name))
                    for name in ("average_infidelity", "process_infidelity", "diamond_distance")
                ),
                f"{gate['unitarity']:.6f}",
                "-" if share is None else f"{share:.0%}",
            ]
        )
    return rows


def rank_rows(summary: dict[str, Any]) -> Table:
    lowest = min(row["aic"] for row in summary["rank_comparison"])
    return [["rank", "parameters", "deviance", "AIC above the best"]] + [
        [str(row["rank"]), str(row["parameters"]), f"{row['deviance']:.1f}", f"{row['aic'] - lowest:.1f}"]
        for row in summary["rank_comparison"]
    ]


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows
    )


def headline(summary: dict[str, Any]) -> str:
    return (
        f"{summary['n_circuits']:,} circuits, {summary['n_shots']:,.0f} shots, rank {summary['rank']}: "
        f"{summary['status'].replace('_', ' ')} in {summary['fit_seconds']:.2f} s"
    )


def format_summary(summary: dict[str, Any]) -> str:
    blocks = [f"{headline(summary)}\n{summary['verdict_text']}", aligned(gate_rows(summary))]
    if summary["rank_comparison"]:
        blocks.append(aligned(rank_rows(summary)))
    advice = [finding["text"] for finding in summary["findings"][:5]] + list(
        map(describe_readout, summary["spam"]["readout"])
    )
    if advice:
        blocks.append("\n".join(["Largest errors (± one standard error):", *(f"  {line}" for line in advice)]))
    if summary["warnings"]:
        blocks.append("\n".join(f"Note: {warning}" for warning in summary["warnings"]))
    return "\n\n".join(blocks)
