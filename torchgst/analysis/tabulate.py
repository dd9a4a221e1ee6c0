"""From the batched figures of an estimate to the typed sections."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch

from torchgst.analysis.figures.merit import Figures, FigureValues
from torchgst.analysis.figures.spectrum import spectrum
from torchgst.analysis.sections.figure import Figure
from torchgst.analysis.sections.gates import GateFacts, GateFigures, GateResult, GaugeDependence
from torchgst.analysis.sections.gauge import Ambiguity, GateReading, Reading
from torchgst.analysis.sections.spam import Readout, Spam
from torchgst.analysis.uncertainty.determinacy import Determinacy
from torchgst.analysis.uncertainty.error_bars import Uncertain
from torchgst.model import channels
from torchgst.model.gateset import GateSet

# The figures that lie between 0 and 1.
_PROBABILITIES = (
    "process_infidelity",
    "average_infidelity",
    "infidelity_after_virtual_z",
    "diamond_distance",
    "unitarity",
    "coherent_share",
    "stochastic_rate",
    "rb_error_rate",
    "assignment",
    "readout",
    "state_fidelity",
)
# Two gauges differ on a gate if one of its angles does by this many standard errors, and by at least 20 mrad...
_DIFFERENT_ERRORS = 5.0
_DIFFERENT_ANGLE = 0.02
# ...or by this much where there are no error bars. Fidelities of the state or measurement must differ as much.
_CLEARLY_DIFFERENT = 0.05


def as_figures(values: FigureValues, uncertain: Uncertain, known: Determinacy, reason: str) -> FigureValues:
    """The record of figures, with nested tuples of `Figure` in place of its tensors."""

    def nested(is_probability: bool, is_undetermined: Any, *numbers: Any) -> Any:
        if isinstance(is_undetermined, list):
            return tuple(nested(is_probability, *member) for member in zip(is_undetermined, *numbers, strict=True))
        if is_undetermined:
            return Figure(undetermined=reason)
        return Figure.estimated(*numbers, is_probability=is_probability)

    missing = values.combine(lambda value: torch.full_like(value, torch.nan))
    records = (
        known.undetermined,
        values,
        uncertain.errors or missing,
        uncertain.robust_errors or missing,
        uncertain.corrected,
    )
    columns = zip(FigureValues._fields, *records, strict=True)
    table: Any = FigureValues(*(nested(name in _PROBABILITIES, *(x.tolist() for x in xs)) for name, *xs in columns))
    if uncertain.diamond_intervals is None:
        return table
    distances = [
        replace(figure, interval=tuple(interval)) if figure.interval else figure
        for figure, interval in zip(table.diamond_distance, uncertain.diamond_intervals.tolist(), strict=True)
    ]
    return table._replace(diamond_distance=tuple(distances))


class GateTabulator:
    """Decides which figures apply to each gate. `table` comes from `as_figures`."""

    def __init__(self, model: GateSet, figures: Figures, table: Any, qubits: tuple[str, ...], has_target: bool) -> None:
        self.model = model
        self.figures = figures
        self.table = table
        self.qubits = qubits
        self.has_target = has_target
        self.terms = channels.basis_names(model.dim)[1:]
        self.transfer_matrices = model.ptm()
        self.choi_spectra = (torch.linalg.svdvals(model.kraus().flatten(-2)).square() / model.dim).tolist()

    def gate(self, index: int, dependent: FigureValues, known: Determinacy, reason: str) -> GateResult:
        table, figures = self.table, self.figures
        eigenvalues = spectrum(self.transfer_matrices[index], figures.reference.gates[index])

        def spectral(value: float) -> Figure:
            return Figure(undetermined=reason) if known.undetermined_spectra[index] else Figure.estimated(value, None)

        def weight(value: float) -> Figure:
            return Figure(undetermined=reason) if table.unitarity[index].undetermined else Figure.estimated(value, None)

        values = GateFigures(
            average_infidelity=table.average_infidelity[index],
            process_infidelity=table.process_infidelity[index],
            diamond_distance=table.diamond_distance[index],
            unitarity=table.unitarity[index],
            eigenvalue_infidelity=spectral(eigenvalues.infidelity),
            eigenvalue_unitarity=spectral(eigenvalues.unitarity),
            eigenvalue_moduli=tuple(map(spectral, eigenvalues.moduli)),
            eigenvalue_phases=tuple(map(spectral, eigenvalues.phases)),
            choi_spectrum=tuple(map(weight, self.choi_spectra[index])),
            **self._error_terms(index),
            **self._rotation(index),
            **self._virtual_z(index),
        )
        label = self.model.labels[index]
        return GateResult(label, values, self._facts(index, dependent))

    def _by_term(self, values: Iterable[Any]) -> dict[str, Any]:
        return dict(zip(self.terms, values, strict=True))

    def _error_terms(self, index: int) -> dict[str, Any]:
        if not self.figures.has_rates[index]:
            return {"hamiltonian": None, "stochastic": None, "stochastic_rate": Figure(), "coherent_share": Figure()}
        return {
            "hamiltonian": self._by_term(self.table.hamiltonian[index]),
            "stochastic": self._by_term(self.table.stochastic[index]),
            "stochastic_rate": self.table.stochastic_rate[index],
            "coherent_share": self.table.coherent_share[index],
        }

    def _rotation(self, index: int) -> dict[str, Any]:
        chart = self.figures.rotation_charts[index]
        if not self.figures.has_rates[index] or not (chart or self.figures.is_idle[index]):
            return {"rotation_angle": Figure(), "rotation_axis": None, "over_rotation": Figure()}
        angle = self.table.rotation_angle[index]
        over_rotation = Figure()
        if chart and self.has_target:
            over_rotation = angle
            if angle.value is not None:
                excess = math.remainder(angle.value - chart.target.angle, 2 * math.pi)
                over_rotation = Figure.estimated(excess, angle.standard_error, angle.robust_error)
        # An axis is a direction, whose components have no intervals of their own.
        axis = [Figure(part.value, undetermined=part.undetermined) for part in self.table.rotation_axis[index]]
        return {"rotation_angle": angle, "rotation_axis": self._by_term(axis), "over_rotation": over_rotation}

    def _virtual_z(self, index: int) -> dict[str, Any]:
        if not (self.figures.is_entangling[index] and self.has_target):
            return {"virtual_z": None, "infidelity_after_virtual_z": Figure()}
        return {
            "virtual_z": dict(zip(self.qubits, self.table.virtual_z[index], strict=True)),
            "infidelity_after_virtual_z": self.table.infidelity_after_virtual_z[index],
        }

    def _facts(self, index: int, dependent: FigureValues) -> GateFacts:
        rotation = self.figures.rotations[index]
        angle, axis = (0.0 if self.figures.is_idle[index] else None), None
        if rotation:
            weights = channels.operator_to_vector(rotation.axis)[1:] / math.sqrt(self.model.dim)
            angle = rotation.angle
            axis = {term: weight for term, weight in self._by_term(weights.tolist()).items() if abs(weight) > 1e-9}
        flagged = [
            tuple(term for term, flag in self._by_term(flags[index].tolist()).items() if flag)
            for flags in (dependent.hamiltonian, dependent.stochastic)
        ]
        is_fixed = self.model.labels[index] in self.model.fixed
        return GateFacts(
            target_angle=angle, target_axis=axis, fixed=is_fixed, gauge_dependent=GaugeDependence(*flagged)
        )


def spam_section(table: Any, dependent: FigureValues, qubits: tuple[str, ...]) -> Spam:
    """`table` comes from `as_figures`."""
    fidelities = "state_fidelity", "measurement_fidelity"
    return Spam(
        state_fidelity=table.state_fidelity,
        measurement_fidelity=table.measurement_fidelity,
        assignment=table.assignment,
        readout=tuple(Readout(qubit, *errors) for qubit, errors in zip(qubits, table.readout, strict=False)),
        gauge_dependent=tuple(name for name in fidelities if bool(getattr(dependent, name))),
    )


def ambiguity(gates: Iterable[GateResult], spam: Spam, ours: FigureValues, theirs: FigureValues) -> Ambiguity | None:
    """The two readings of the device, if they differ in any figure that is determined."""
    differing = {}
    for index, gate in enumerate(gates):
        angles = gate.figures.hamiltonian or {}
        if any(map(_differs, angles.values(), theirs.hamiltonian[index].tolist())):
            differing[gate.label] = index, list(angles)
    fidelities = (spam.state_fidelity, theirs.state_fidelity), (spam.measurement_fidelity, theirs.measurement_fidelity)
    gaps = [abs(figure.value - float(other)) for figure, other in fidelities if figure.value is not None]
    if not differing and max(gaps, default=0) < _CLEARLY_DIFFERENT:
        return None

    def reading(values: FigureValues) -> Reading:
        by_label = {
            label: GateReading(
                float(values.process_infidelity[index]),
                dict(zip(terms, values.hamiltonian[index].tolist(), strict=True)),
            )
            for label, (index, terms) in differing.items()
        }
        return Reading(by_label, float(values.state_fidelity), float(values.measurement_fidelity))

    return Ambiguity(reading(ours), reading(theirs))


def _differs(angle: Figure, other: float) -> bool:
    if angle.value is None:
        return False
    threshold = _CLEARLY_DIFFERENT
    if angle.standard_error is not None:
        threshold = max(_DIFFERENT_ANGLE, _DIFFERENT_ERRORS * angle.error)
    return abs(math.remainder(angle.value - other, 2 * math.pi)) > threshold
