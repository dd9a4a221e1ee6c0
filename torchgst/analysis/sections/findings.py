"""What to recalibrate, ranked and in plain words."""

from __future__ import annotations

import math
from typing import Any

_SIGNIFICANT = 3.0  # standard errors
_NEGLIGIBLE = 1e-10  # process infidelity
_PER_GATE = 6


def plus_minus(value: float, error: float | None) -> str:
    """`value` rounded to the precision that its standard error warrants."""
    if not error:
        return f"{value:.3g}"
    decimals = min(12, max(0, -math.floor(math.log10(error / 3))))
    return f"{value:z.{decimals}f} ± {error:.{decimals}f}"


def spoken(label: str) -> str:
    """In running text, the empty layer looks like a missing character."""
    return "[] (idle)" if label == "[]" else label


def _scaled(value: float, error: float | None, factor: float, unit: str) -> str:
    return plus_minus(value * factor, error and error * factor) + unit


def gate_findings(label: str, gate: dict[str, Any], *, coherent: bool) -> list[dict[str, Any]]:
    """One gate's errors that stand out from the noise, each with the process infidelity that it causes."""
    name = spoken(label)
    if gate["hamiltonian"] is None:
        text = (
            f"{name} is too far from its target for error rates (process infidelity {gate['process_infidelity']:.2f})"
        )
        return [_finding(label, "far", None, gate["process_infidelity"], None, gate["process_infidelity"], False, text)]
    errors, dependent, found = gate["standard_errors"], gate["gauge_dependent"], []
    axis = gate["target_axis"] or {}
    if coherent and gate["over_rotation"] is not None:
        value, error = gate["over_rotation"], errors.get("over_rotation")
        text = f"{name} {'over' if value > 0 else 'under'}-rotates by {_scaled(abs(value), error, 1e3, ' mrad')}"
        cost = value**2 / 4 * sum(weight**2 for weight in axis.values())
        found.append(_finding(label, "over_rotation", None, value, error, cost, False, text))
    for term, value in gate["hamiltonian"].items() if coherent else ():
        if list(axis) != [term]:
            error = errors.get("hamiltonian", {}).get(term)
            text = f"{name} has an unwanted {term} rotation of {_scaled(value, error, 1e3, ' mrad')}"
            found.append(
                _finding(label, "hamiltonian", term, value, error, value**2 / 4, term in dependent["hamiltonian"], text)
            )
    total, total_error = gate["stochastic_rate"], errors.get("stochastic_rate")
    term, value = max(gate["stochastic"].items(), key=lambda item: item[1])
    error = errors.get("stochastic", {}).get(term)
    text = f"{name} has stochastic errors at a rate of {_scaled(total, total_error, 100, '%')} per gate"
    if value > 0.5 * total and value > _SIGNIFICANT * (error or 0):
        kind = "dephasing" if set(term) <= set("IZ") else "flips"
        text += f", mostly {term} {kind} ({_scaled(value, error, 100, '%')})"
    found.append(_finding(label, "stochastic", None, total, total_error, total, False, text))
    kept = [
        f
        for f in found
        if f["infidelity"] > _NEGLIGIBLE and abs(f["value"]) >= _SIGNIFICANT * (f["standard_error"] or 0)
    ]
    return sorted(kept, key=lambda finding: -finding["infidelity"])[:_PER_GATE]


def _finding(
    gate: str, kind: str, term: str | None, value: float, error: float | None, cost: float, dependent: bool, text: str
) -> dict[str, Any]:
    return {
        "gate": gate,
        "kind": kind,
        "term": term,
        "value": value,
        "standard_error": error,
        "infidelity": cost,
        "gauge_dependent": dependent,
        "text": text + (" (depends on the gauge)" if dependent else ""),
    }


def describe_readout(qubit: dict[str, Any]) -> str:
    rates = [_scaled(qubit[key], qubit["standard_errors"].get(key), 100, "%") for key in ("zero_as_one", "one_as_zero")]
    low, high = sorted((qubit["zero_as_one"], qubit["one_as_zero"]))
    noise = math.hypot(*(error or 0 for error in qubit["standard_errors"].values()))
    asymmetric = high > 1.3 * low and high - low > max(1e-4, _SIGNIFICANT * noise)
    return f"qubit {qubit['qubit']} reads 0 as 1 in {rates[0]} of shots and 1 as 0 in {rates[1]}" + (
        " (asymmetric)" if asymmetric else ""
    )
