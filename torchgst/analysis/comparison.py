"""What changed between two calibrations."""

from __future__ import annotations

import math
from typing import Any

from torchgst.analysis.sections.findings import plus_minus
from torchgst.analysis.sections.text import aligned, scientific
from torchgst.errors import InputError
from torchgst.model.grammar import canonical

_SIGNIFICANT = 3.0
_ALWAYS = ("average_infidelity", "diamond_distance", "over_rotation")
Figure = tuple[float | None, float | None]


def _figures(summary: dict[str, Any]) -> dict[tuple[str, str], Figure]:
    found: dict[tuple[str, str], Figure] = {}
    for label, gate in summary["gates"].items():
        errors = gate["standard_errors"]
        found |= {(canonical(label), name): (gate[name], errors.get(name)) for name in _ALWAYS}
        for term, value in (gate["hamiltonian"] or {}).items():
            if list(gate["target_axis"] or ()) != [term]:
                found[canonical(label), f"{term} rotation"] = value, errors.get("hamiltonian", {}).get(term)
    for qubit in summary["spam"]["readout"]:
        for name in "zero_as_one", "one_as_zero":
            found[f"qubit {qubit['qubit']}", f"reads {name}"] = (qubit[name], qubit["standard_errors"].get(name))
    return found


def compare_summaries(before: dict[str, Any], after: dict[str, Any]) -> str:
    """The main figures side by side, and every other rotation that changed by three standard errors."""
    labels = [set(map(canonical, summary["gates"])) for summary in (before, after)]
    if not labels[0] & labels[1] or before["dim"] != after["dim"]:
        raise InputError("the two runs have no gate in common")
    old, new = _figures(before), _figures(after)
    rows = [["", "figure", "A", "B", "B - A", ""]]
    for (label, name), (a, error_a) in old.items():
        b, error_b = new.get((label, name), (None, None))
        if a is None or b is None:
            continue
        error = None if error_a is None or error_b is None else math.hypot(error_a, error_b)
        changed = error is not None and abs(b - a) > max(1e-12, _SIGNIFICANT * error)
        if changed or not name.endswith(" rotation"):
            pairs = (a, error_a), (b, error_b), (b - a, error)
            cells = [
                f"{plus_minus(1e3 * x, e and 1e3 * e)} mrad" if "rotation" in name else scientific(x, e)
                for x, e in pairs
            ]
            rows.append([label, name.replace("_", " "), *cells, "changed" if changed else ""])
    lines = [f"A: {before['verdict_text']}", f"B: {after['verdict_text']}", "", aligned(rows), ""]
    lines.append("'changed' marks a difference of more than three standard errors.")
    lines += [
        f"Only in {name}: {', '.join(sorted(only))}"
        for name, only in (("A", labels[0] - labels[1]), ("B", labels[1] - labels[0]))
        if only
    ]
    return "\n".join(lines)
