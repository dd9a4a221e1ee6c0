"""The error bars to expect: those that the analysis gives for the expected counts of a typical device."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchgst.analysis.analyst import described
from torchgst.analysis.sections.figure import Figure, walk
from torchgst.analysis.sections.gates import GateResult
from torchgst.analysis.sections.results import Sections
from torchgst.data.circuits import Circuits
from torchgst.data.grammar import layer_gates
from torchgst.fitting.options import FitOptions
from torchgst.fitting.runtime.resources import memory_budget
from torchgst.fitting.tree.likelihood import TreeLikelihood
from torchgst.models import noise
from torchgst.models.chip.analysis.sections import ChipSections
from torchgst.models.chip.layout import Chip
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.register.errors.linear import PlainLinearisation
from torchgst.models.register.gateset import GateSet
from torchgst.planning.devices import READOUT_NOISE, Quality, drawn_device, expected_counts, expected_estimate
from torchgst.planning.timed import spelled_layer
from torchgst.quantum.factors import Movable

# An infidelity is called resolved if it is three standard errors from zero.
_RESOLVED = 3.0

# Beyond this dimension the full forecast of a plain gate set would take minutes.
_FULL_UP_TO = 4

# A chip's error bars hardly depend on its size, so they are those of so many of its qubits.
_PIECE = 3

_UNITS = {"t1": " s", "t2": " s", "detuning": " Hz", "zz": " Hz", "zz_angle": " rad", "spectator_z_rotation": " rad"}
_MOST_LISTED = 12


@dataclass(frozen=True, kw_only=True)
class Forecast:
    """Standard errors by gate, for `shots` per circuit, if every gate has the process infidelity `infidelity`.

    `other_errors` holds those of a model's own figures, such as `"leakage"` or a parameter's name, and then by gate,
    qubit or entry. A figure that the circuits do not determine has the error infinity.
    """

    shots: int
    infidelity: float
    infidelity_errors: dict[str, float]
    angle_errors: dict[str, float]  # in radians: of the over-rotation, or else typical of the error angles
    is_lower_limit: bool = False
    other_errors: dict[str, dict[str, float]] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)  # of those that have one
    has_own_noise: bool = False  # as a module and transmons do, so that `infidelity` says nothing

    def lines(self) -> list[str]:
        errors, angles = _known(self.infidelity_errors.values()), _known(self.angle_errors.values())
        others = [
            f"{name} {_spanned(known)}{self.units.get(name, '')}"
            if (known := _known(own.values()))
            else f"{name} not determined"
            for name, own in self.other_errors.items()
        ]
        more = f"; and {len(others) - _MOST_LISTED} more" if len(others) > _MOST_LISTED else ""
        listed = "; ".join(others[:_MOST_LISTED]) + more
        if self.has_own_noise:
            return [f"With {self.shots:,} shots each, expect these standard errors: {listed}."]
        if not errors or not angles:
            return ["These circuits do not determine the gates' errors."]

        qualifier = "at least " if self.is_lower_limit else ""
        lines = [
            f"With {self.shots:,} shots each and process infidelities near {self.infidelity:.2g}, expect "
            f"standard errors of {qualifier}{min(errors):.1e} to {max(errors):.1e} on them "
            f"({min(errors) / self.infidelity:.0%} to {max(errors) / self.infidelity:.0%}), "
            f"and of {1e3 * min(angles):.2g} to {1e3 * max(angles):.2g} mrad "
            "on rotation angles."
        ]
        if others:
            lines.append(f"Further standard errors: {listed}.")
        if _RESOLVED * max(errors) > self.infidelity:
            lines.append(
                f"This design cannot resolve infidelities below about {_RESOLVED * max(errors):.0e}. "
                "For smaller ones, take more shots, or plan for their size with --infidelity X --optimize."
            )
        return lines


def _known(errors: Iterable[float]) -> list[float]:
    return [error for error in errors if 0 < error < math.inf]


def _spanned(errors: list[float]) -> str:
    return " to ".join(dict.fromkeys(f"{error:.1e}" for error in (min(errors), max(errors))))


def forecast(target: Any, circuits: Circuits, shots: int, infidelity: float, options: FitOptions) -> Forecast | None:
    """For a gate set, a chip or a `Parametric` module. None if the analysis would have no error bars."""
    if type(target) is GateSet and target.dim > _FULL_UP_TO:
        return _lower_limit(target, circuits, shots, infidelity)
    repeats = np.ones(len(circuits), int)
    if isinstance(target, LocalGateSet):
        target, circuits, repeats = _piece_of(target, circuits)
    is_physical = options.model == "physical"
    device = (
        noise.noisy_transmons(target)
        if is_physical
        else drawn_device(target, Quality(infidelity), np.random.default_rng(0))
    )
    estimate = expected_estimate(device, target, expected_counts(device, circuits, shots * repeats), options)
    sections = described(estimate)
    if sections.gates.error_bars.method is None:
        return None
    gates = sections.gates.gates
    return Forecast(
        shots=shots,
        infidelity=infidelity,
        infidelity_errors={gate.label: _error(gate.figures.process_infidelity) for gate in gates},
        angle_errors={gate.label: _angle_error(gate) for gate in gates},
        other_errors=_other_errors(sections),
        units={} if sections.parameters.parameters else _UNITS,
        has_own_noise=is_physical or bool(sections.parameters.parameters),
    )


def _error(figure: Figure) -> float:
    return math.inf if figure.standard_error is None else figure.standard_error


def _angle_error(gate: GateResult) -> float:
    if gate.figures.over_rotation.value is not None:
        return _error(gate.figures.over_rotation)
    errors = list(map(_error, (gate.figures.hamiltonian or {}).values()))
    return float(np.median(errors)) if errors else math.inf


def _other_errors(sections: Sections) -> dict[str, dict[str, float]]:
    by_subject: list[tuple[str, dict[str, Any]]] = [
        (gate.label, {name: getattr(gate.figures, name) for name in ("leakage", "seepage", "angle_scale")})
        for gate in sections.gates.gates
    ]
    by_subject += [row for instrument in sections.instruments.instruments for row in instrument.rows()]
    free = {
        name: tree for name, tree in sections.parameters.parameters.items() if name not in sections.parameters.frozen
    }
    by_subject += [(path, {name: figure}) for name, tree in free.items() for path, figure in walk(tree, name)]
    if isinstance(sections, ChipSections):
        by_subject += [*sections.physical.qubits.items(), *sections.physical.couplers.items()]
        static = [] if sections.physical.qubits else [term for term in sections.chip.all_crosstalk if term.gate is None]
        by_subject += [(":".join(term.qubit_names), {"zz_angle": term.figure()}) for term in static]

    found: dict[str, dict[str, float]] = defaultdict(dict)
    for subject, figures in by_subject:
        for name, figure in figures.items():
            if isinstance(figure, Figure) and figure != Figure():
                found[name][subject] = _error(figure)
    return dict(found)


def _piece_of(target: LocalGateSet, circuits: Circuits) -> tuple[LocalGateSet, Circuits, np.ndarray]:
    """A few connected qubits, their distinct circuits, and how often each occurs. Gates that leave them are dropped."""
    chip = target.chip
    chosen = [chip.edges[0][0] if chip.edges else 0]
    for qubit in chosen:  # the list grows meanwhile
        chosen += [other for other in chip.neighbours[qubit] if other not in chosen][: _PIECE - len(chosen)]
    names = [chip.qubits[qubit] for qubit in sorted(chosen)]

    def within(label: str) -> str:
        return spelled_layer([str(gate) for gate in layer_gates(label) or () if set(gate.targets) <= set(names)])

    coupling = [pair for pair in target.coupling if set(pair) <= set(names)]
    piece = target.on_chip(Chip.of(names, coupling, map(within, chip.labels), chip.has_virtual_z))
    if target.durations:
        piece = piece.with_durations({key: time for key, time in target.durations.items() if within(key) != "[]"})
    layers = list(map(within, circuits.labels))
    symbols = {layer: chr(index) for index, layer in enumerate(dict.fromkeys(layers))}
    table = [symbols[layer] for layer in layers]
    repeats = Counter(code.translate(table) for code in circuits.codes)
    return piece, Circuits.from_codes(list(repeats), list(symbols), tuple(names)), np.array(list(repeats.values()))


def _lower_limit(target: GateSet, circuits: Circuits, shots: int, infidelity: float) -> Forecast | None:
    size = target.dim**2
    device = noise.depolarize(target, infidelity * size / (size - 1), measurement=READOUT_NOISE)
    data, factors = expected_counts(device, circuits, shots), device.double_factors()
    where = factors.state.device
    likelihood = TreeLikelihood(data.circuits, data.counts[None].to(where))
    model = PlainLinearisation(likelihood, factors, Movable.everything(len(target.labels)), memory_budget(None, where))
    infidelity_errors, angle_errors = model.least_errors()
    if not bool(infidelity_errors.isfinite().all()):
        return None
    return Forecast(
        shots=shots,
        infidelity=infidelity,
        infidelity_errors=dict(zip(target.labels, infidelity_errors.tolist(), strict=True)),
        angle_errors=dict(zip(target.labels, angle_errors.tolist(), strict=True)),
        is_lower_limit=True,
    )
