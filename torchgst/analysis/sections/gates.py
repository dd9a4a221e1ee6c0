"""Arrange batched figures as the `gates` and `spam` entries of a summary."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchgst.analysis.figures.merit import Figures, spectral_figures
from torchgst.model import channels
from torchgst.model.gateset import GateSet

Z95 = 1.959964
_SCALARS = ("average_infidelity", "process_infidelity", "diamond_distance", "unitarity")
_FROM_GENERATOR = ("stochastic_rate", "coherent_share", "rotation_angle")
_BY_TERM = ("hamiltonian", "stochastic")
_UNBOUNDED = ("rotation_angle", "over_rotation")
Values = dict[str, Tensor]


def _interval(name: str, value: float, error: float) -> list[float]:
    low, high = value - Z95 * error, value + Z95 * error
    return [low, high] if name in _UNBOUNDED else [max(0.0, low), min(1.0, high)]


def gate_table(model: GateSet, figures: Figures, values: Values, errors: Values, dependent: Values) -> dict[str, Any]:
    terms = channels.basis_names(model.dim)[1:]
    spectra = (torch.linalg.svdvals(model.kraus().flatten(-2)).square() / model.dim).tolist()
    value, error, flags = ({name: x.tolist() for name, x in source.items()} for source in (values, errors, dependent))
    table = {}
    for i, (label, ptm, rotation) in enumerate(zip(model.labels, model.ptm(), figures.rotations, strict=True)):
        ideal = figures.reference.gates[i]
        is_idle = float(ideal.trace()) > len(ideal) - 1e-9
        names = [*_SCALARS, *(_FROM_GENERATOR + _BY_TERM if figures.has_generator[i] else ())]
        if not (rotation or is_idle) and "rotation_angle" in names:
            names.remove("rotation_angle")

        def entries(source: dict[str, Any], names: list[str] = names, i: int = i) -> dict[str, Any]:
            found = {name: source[name][i] for name in names if name in source}
            return {name: dict(zip(terms, x, strict=True)) if name in _BY_TERM else x for name, x in found.items()}

        gate: dict[str, Any] = dict.fromkeys((*_SCALARS, *_FROM_GENERATOR, *_BY_TERM, "over_rotation", "rotation_axis"))
        gate |= entries(value)
        gate |= {name: min(1.0, max(0.0, gate[name])) for name in _SCALARS}  # rounding can overshoot
        standard_errors = entries(error)
        if "rotation_angle" in names:
            gate["rotation_axis"] = dict(zip(terms, value["rotation_axis"][i], strict=True))
        if rotation and "rotation_angle" in names:
            gate["over_rotation"] = gate["rotation_angle"] - rotation.angle
            standard_errors |= {"over_rotation": standard_errors["rotation_angle"]} if standard_errors else {}
        axis = rotation and (channels.operator_to_vector(rotation.axis)[1:] / math.sqrt(model.dim)).tolist()
        table[label] = {
            **gate,
            "target_angle": rotation.angle if rotation else 0.0 if is_idle else None,
            "target_axis": axis and {term: x for term, x in zip(terms, axis, strict=True) if abs(x) > 1e-9},
            "choi_spectrum": spectra[i],
            **spectral_figures(ptm, ideal),
            "fixed": label in model.fixed,
            "gauge_dependent": {
                name: [t for t, flag in zip(terms, flags[name][i], strict=True) if flag] for name in _BY_TERM
            },
            "standard_errors": standard_errors,
            "intervals": {
                name: _interval(name, gate[name], x) for name, x in standard_errors.items() if name not in _BY_TERM
            },
        }
    return table


def spam_table(values: Values, errors: Values, dependent: Values, qubits: tuple[str, ...] | None) -> dict[str, Any]:
    names, keys = ("state_fidelity", "measurement_fidelity", "assignment"), ("zero_as_one", "one_as_zero")
    rates = values["readout"].tolist()
    return {
        **{name: values[name].tolist() for name in names},
        "readout": [
            {
                "qubit": qubits[i] if qubits and len(qubits) == len(rates) else str(i),
                **dict(zip(keys, rate, strict=True)),
                "standard_errors": dict(zip(keys, errors["readout"][i].tolist(), strict=True)) if errors else {},
            }
            for i, rate in enumerate(rates)
        ],
        "gauge_dependent": [name for name in names[:2] if bool(dependent[name])],
        "standard_errors": {name: errors[name].tolist() for name in names if errors},
    }
