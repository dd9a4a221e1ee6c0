"""Each gate's figures of merit."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from statistics import NormalDist
from typing import Any, Self

from torchgst.analysis.sections.blocks import Block, Chapter, Items, Picture, Table, note
from torchgst.analysis.sections.figure import Figure, figures_from_json, figures_to_json, spoken, walk
from torchgst.analysis.sections.section import Section, plain, reasons_by_path, typed
from torchgst.fitting.curvature.base import N_SAMPLES

# A device with no coherent error is accused of one in this share of the experiments, however many angles it has.
_FALSE_ALARMS = 0.02
_LEAST_SIGNIFICANT = 3.0  # standard errors
# With no error bars, corrections are printed if they remove this share of the infidelity.
_WORTHWHILE = 0.1
# Smaller parts of an axis are not printed.
_AXIS_ROUNDING = 5e-4
EXTRA_TITLES = {
    "leakage": "leakage",
    "seepage": "seepage",
    "angle_scale": "angle scale",
    "angle_offset": "angle offset",
}
_RB = "randomized_benchmarking"


@dataclass(frozen=True, kw_only=True)
class GateFigures:
    """A group is None if it does not apply. docs/analysis.md defines each figure."""

    average_infidelity: Figure
    process_infidelity: Figure
    diamond_distance: Figure
    unitarity: Figure
    stochastic_rate: Figure
    coherent_share: Figure
    rotation_angle: Figure
    over_rotation: Figure
    infidelity_after_virtual_z: Figure
    eigenvalue_infidelity: Figure
    eigenvalue_unitarity: Figure
    hamiltonian: dict[str, Figure] | None  # by Pauli string
    stochastic: dict[str, Figure] | None
    rotation_axis: dict[str, Figure] | None
    virtual_z: dict[str, Figure] | None  # by qubit
    choi_spectrum: tuple[Figure, ...]
    eigenvalue_moduli: tuple[Figure, ...]
    eigenvalue_phases: tuple[Figure, ...]
    # Only with a third level, and only for a family. Otherwise the summary has no such keys.
    leakage: Figure | None = None
    seepage: Figure | None = None
    angle_scale: Figure | None = None
    angle_offset: Figure | None = None

    def present(self) -> dict[str, Any]:
        return {name: tree for name, tree in vars(self).items() if tree is not None or name not in EXTRA_TITLES}


_GROUPS_THAT_MAY_NOT_APPLY = ("hamiltonian", "stochastic", "rotation_axis", "virtual_z")


@dataclass(frozen=True)
class GaugeDependence:
    """The Pauli strings whose terms a change of gauge would alter."""

    hamiltonian: tuple[str, ...]
    stochastic: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class GateFacts:
    target_angle: float | None
    target_axis: dict[str, float] | None
    fixed: bool
    gauge_dependent: GaugeDependence
    qubits_reversed: bool = False  # whether it is far nearer to its target with the two qubits exchanged
    reference_angle: float | None = None  # for a family: the angle that its other figures describe


@dataclass(frozen=True)
class GateResult:
    label: str
    figures: GateFigures
    facts: GateFacts

    def virtual_z_advice(self) -> str | None:
        figures = self.figures
        if figures.virtual_z is None:
            return None
        turns = " and ".join(f"Rz({angle.angle()}) on qubit {qubit}" for qubit, angle in figures.virtual_z.items())
        before, after = figures.process_infidelity.scientific(), figures.infidelity_after_virtual_z.scientific()
        return f"After {self.label}, apply {turns}: its process infidelity goes from {before} to {after}"

    def needs_virtual_z(self, n_errors: float) -> bool:
        angles = list((self.figures.virtual_z or {}).values())
        if any(angle.standard_error for angle in angles):
            return any(angle.stands_out(n_errors) for angle in angles)
        before, after = self.figures.process_infidelity.value, self.figures.infidelity_after_virtual_z.value
        return before is not None and after is not None and after < (1 - _WORTHWHILE) * before


def significance(gates: Sequence[GateResult], n_further_angles: int = 0) -> float:
    """The standard errors by which one of these gates' angles must stand out, by Bonferroni's correction."""
    n_angles = max(1, n_further_angles + sum(len(gate.figures.hamiltonian or ()) for gate in gates))
    gaussian = NormalDist().inv_cdf(1 - _FALSE_ALARMS / (2 * n_angles))
    # The errors are sampled, so this is Student's quantile, to first order.
    return max(_LEAST_SIGNIFICANT, gaussian * (1 + (gaussian**2 + 1) / (4 * N_SAMPLES)))


@dataclass(frozen=True)
class ErrorBars:
    method: str | None  # "hessian" or "bootstrap"; None if there are none
    parametric: bool | None = None  # these three only for a bootstrap
    resamples: int | None = None
    failed: int | None = None

    def description(self) -> str:
        if self.method == "bootstrap":
            kind = "parametric" if self.parametric else "non-parametric"
            return f"Error bars come from {self.resamples} {kind} bootstrap resamples, of which {self.failed} failed."
        return "Error bars come from the Hessian of the likelihood." if self.method else "There are no error bars."


@dataclass(frozen=True, kw_only=True)
class Gates(Section):
    gates: tuple[GateResult, ...]
    error_bars: ErrorBars
    rb_error_rate: Figure  # what randomized benchmarking with these gates would find, per gate
    clifford_error_rates: dict[str, Figure] = field(default_factory=dict)  # and per Clifford, by qubit or pair

    def to_json(self) -> dict[str, Any]:
        bars = {key: value for key, value in plain(self.error_bars).items() if key == "method" or value is not None}
        gates = {gate.label: figures_to_json(gate.figures.present()) | plain(gate.facts) for gate in self.gates}
        benchmarking = figures_to_json(
            {"error_per_gate": self.rb_error_rate, "error_per_clifford": self.clifford_error_rates}
        )
        return {"error_bars": bars, "gates": gates, _RB: benchmarking}

    @classmethod
    def from_json(cls, summary: Mapping[str, Any]) -> Self:
        reasons = reasons_by_path(summary)
        gates = []
        for label, entry in summary["gates"].items():
            names = [
                member.name for member in fields(GateFigures) if member.name in entry or member.name not in EXTRA_TITLES
            ]
            figures = {name: figures_from_json(entry, name, f"gates.{label}", reasons) for name in names}
            figures |= {name: None for name in _GROUPS_THAT_MAY_NOT_APPLY if entry.get(name) is None}
            gates.append(GateResult(label, GateFigures(**figures), typed(GateFacts, entry)))
        rate = figures_from_json(summary.get(_RB, {}), "error_per_gate", _RB, reasons)
        per_clifford = figures_from_json(
            {"error_per_clifford": {}, **summary.get(_RB, {})}, "error_per_clifford", _RB, reasons
        )
        bars = typed(ErrorBars, summary["error_bars"])
        return cls(gates=tuple(gates), error_bars=bars, rb_error_rate=rate, clifford_error_rates=per_clifford)

    def figures(self) -> Iterator[tuple[str, Figure]]:
        for gate in self.gates:
            yield from walk(vars(gate.figures), f"gates.{gate.label}")
        yield f"{_RB}.error_per_gate", self.rb_error_rate
        yield from walk(self.clifford_error_rates, f"{_RB}.error_per_clifford")

    def table(self) -> Table:
        header = [
            "gate",
            "average infidelity",
            "process infidelity",
            "diamond distance",
            "1 − unitarity",
            "coherent share",
        ]
        rows = [
            [
                f"{gate.label} (fixed)" if gate.facts.fixed else gate.label,
                gate.figures.average_infidelity.scientific(),
                gate.figures.process_infidelity.scientific(),
                gate.figures.diamond_distance.scientific(),
                gate.figures.unitarity.shortfall().scientific(),
                gate.figures.coherent_share.formatted(".0%"),
            ]
            for gate in self.gates
        ]
        return Table(header, rows)

    def terminal(self) -> list[Block]:
        lines = []
        if any(
            gate.figures.diamond_distance.upper_bound or gate.figures.process_infidelity.upper_bound
            for gate in self.gates
        ):
            lines.append("< marks a 95% upper bound.")
        if any(gate.figures.process_infidelity.upper_bound for gate in self.gates):
            lines[0] += " `torchgst design --infidelity X` plans circuits that resolve small infidelities."
        if any(gate.figures.process_infidelity.best != gate.figures.process_infidelity.value for gate in self.gates):
            lines.append(
                "Infidelities and readout errors are shown without the upward bias that the estimate itself has."
            )
        if self.rb_error_rate.value is not None:
            rate = self.rb_error_rate.scientific()
            known = [each.scientific() for each in self.clifford_error_rates.values() if each.value is not None]
            per_clifford = f", or about {known[0]} per Clifford" if known else ""
            lines.append(
                f"Randomized benchmarking with these gates would find an error of {rate} per gate{per_clifford}."
            )
        if angles := {gate.label: angle for gate in self.gates if (angle := gate.facts.reference_angle) is not None}:
            members = ", ".join(f"{label} at {angle:.3g} rad" for label, angle in angles.items())
            lines.append(f"The infidelities of families are those of {members}.")
        return [self.table(), Items(lines), *self._extra_table()]

    def _extra_table(self) -> list[Table]:
        names = [name for name in EXTRA_TITLES if any(getattr(gate.figures, name) for gate in self.gates)]
        rows = [
            [gate.label, *(extra_text(name, getattr(gate.figures, name) or Figure()) for name in names)]
            for gate in self.gates
            if any(getattr(gate.figures, name) for name in names) and not gate.facts.fixed
        ]
        return [Table(["gate", *map(EXTRA_TITLES.__getitem__, names)], rows)] if rows else []

    def corrections(self, *, only_needed: bool) -> Items:
        n_errors = significance(self.gates)
        advice = [gate.virtual_z_advice() for gate in self.gates if gate.needs_virtual_z(n_errors) or not only_needed]
        return Items(list(filter(None, advice)), "Virtual Z corrections:")

    def overview(self) -> Chapter:
        return Chapter("Gates", [*self.terminal(), note(self.error_bars.description())])

    def chapters(self) -> list[Chapter]:
        maps = Picture(
            "error_maps",
            "Each gate's error G U⁻¹ − 1 as a transfer matrix, from input (column) to output (row). "
            "Red is positive, blue negative. Gates whose errors are not determined are left out.",
        )
        terms = Picture(
            "coherent_errors",
            "The largest Hamiltonian error terms. Pale bars depend on the gauge: only their relations are measured.",
        )
        spectra: Block = Picture(
            "choi_spectra",
            "The weight of each Kraus operator; a unitary has just one. Weights below 1e-8 are drawn at 1e-8.",
        )
        if len(self.gates[0].figures.choi_spectrum) == 1:
            spectra = note("At rank 1 every gate is unitary. Raise the rank to see stochastic error.")
        return [
            Chapter("Error maps", [maps]),
            Chapter("Coherent errors", [terms, self._rotation_table(), self.corrections(only_needed=False)]),
            Chapter("Choi spectra", [spectra]),
        ]

    def _rotation_table(self) -> Table:
        header = ["gate", "angle (rad)", "axis", "over-rotation", "stochastic rate", "infidelity from eigenvalues"]
        rows = [
            [
                spoken(gate.label),
                gate.figures.rotation_angle.formatted(".5f"),
                _axis_text(gate.figures.rotation_axis or {}),
                gate.figures.over_rotation.angle(),
                gate.figures.stochastic_rate.scientific(),
                gate.figures.eigenvalue_infidelity.scientific(),
            ]
            for gate in self.gates
        ]
        return Table(header, rows)


def extra_text(name: str, figure: Figure) -> str:
    if name == "angle_offset":
        return figure.angle()
    return figure.plain() if name == "angle_scale" else figure.scientific()


def _axis_text(axis: dict[str, Figure]) -> str:
    """Its three largest terms."""
    if unknown := [figure for figure in axis.values() if figure.undetermined]:
        return unknown[0].plain()
    weights = sorted(((figure.value or 0.0, term) for term, figure in axis.items()), key=lambda pair: -abs(pair[0]))
    return " ".join(f"{weight:+.3f} {term}" for weight, term in weights[:3] if abs(weight) >= _AXIS_ROUNDING) or "-"
