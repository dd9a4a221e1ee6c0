"""Every figure of some gates of one size, under a `Posterior`.

An infidelity is quadratic in a gate's angles and linear in its rates, so it is not determined if any of those is not,
whatever its own first derivative says.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from torchgst.analysis.distance_bars import measure_distances
from torchgst.analysis.figures.diamond import Distances
from torchgst.analysis.figures.merit import GateValues, Merit
from torchgst.analysis.figures.spectrum import spectrum
from torchgst.analysis.posterior import ANGLE, PROBABILITY, Measurement, Posterior
from torchgst.analysis.sections.figure import Figure
from torchgst.analysis.sections.gates import GateFacts, GateFigures, GateResult, GaugeDependence
from torchgst.quantum import channels
from torchgst.vectorise import vectorised

# The estimate's own diamond distances are computed to all printed digits and more.
DIAMOND_TOLERANCE = 1e-9
# A figure that does depend on the gauge responds at order 1.
GAUGE_RESPONSE = 1e-4
# A far gate's axis is known only roughly, so even the angle about it responds by up to this share of the others.
_SLIGHT_RESPONSE = 0.05
# In process fidelity. A CNOT differs from its reverse by 15/16, and an ECR by 1.
_FAR_NEARER = 0.5


@dataclass(frozen=True, kw_only=True)
class GateGroup:
    """n gates of the dimension d."""

    labels: Sequence[str]
    qubits: Sequence[Sequence[str]]
    """The names of each gate's qubits."""
    kraus: Tensor
    """(n, rank, d, d) of the estimate."""
    targets: Tensor
    """Unitaries (n, d, d)."""
    gates_in: Callable[[Tensor], Tensor]
    """From channels (C, T) to these gates' transfer matrices (C, n, D, D) in the Pauli basis. It is linear."""
    distances: Distances
    gauge_errors: Tensor
    """(G, n, D, D): the errors δG G⁻¹ that changes of gauge would give noiseless gates."""
    fixed: Sequence[str] = ()
    has_target: bool = True
    """Otherwise `targets` are the gates' own unitaries."""
    has_only_angles: bool = False
    """Whether the linear estimate has no noise among its coordinates."""


class JudgedGates:
    """Figures that are not determined get the `reason`."""

    def __init__(self, posterior: Posterior, group: GateGroup, reason: str) -> None:
        self.group = group
        self.reason = reason
        # An expansion costs two gate sets for each entry of an operator. Resamples lie too far away for it.
        n_deviations = len(posterior.linear.deviations) if posterior.linear else 0
        to_first_order = posterior.resamples is None and 2 * group.targets[0].numel() < n_deviations
        self.merit = merit = vectorised(Merit)(group.targets, group.kraus, to_first_order=to_first_order)
        self.terms = channels.basis_names(self.merit.dim)[1:]
        gates_in = group.gates_in

        def values(rows: Tensor) -> GateValues[Tensor]:
            return merit(gates_in(rows))

        self.measured = measured = self._unbiased(posterior, GateValues(*posterior.measure(values)))
        self.has_open_angle = measured.hamiltonian.is_open(ANGLE).any(-1)
        self.has_open_noise = measured.stochastic_rate.is_open(PROBABILITY)
        self.is_open = self.has_open_angle | self.has_open_noise | measured.process_infidelity.is_open(PROBABILITY)
        self.distances = self._distances(posterior)
        self._angle_depends_on_gauge, self._rate_depends_on_gauge = _depend_on_gauge(merit, group.gauge_errors)

    def notes(self) -> list[str]:
        return [
            f"The diamond distance of {label} did not converge, and is only a lower bound."
            for label, has_converged in zip(self.group.labels, self.group.distances.converged.tolist(), strict=True)
            if not has_converged
        ]

    def results(self) -> tuple[GateResult, ...]:
        table, group = self._table(), self.group
        gates = channels.kraus_to_ptm(group.kraus).cpu()
        ideal = self.merit.ideal.cpu()
        choi_spectra = (torch.linalg.svdvals(group.kraus.flatten(-2)).square() / self.merit.dim).tolist()
        has_open_noise = self.has_open_noise.tolist()
        has_open_spectrum = (self.has_open_noise | self.measured.commuting_angles.is_open(ANGLE).any(-1)).tolist()
        is_rotation = self.merit.rotation_charts.is_valid.tolist()

        results = []
        for index, (label, facts) in enumerate(zip(group.labels, self._facts(), strict=True)):
            own: GateValues[Any] = GateValues._make([*(column[index] for column in table[:-1]), None])
            eigenvalues = spectrum(gates[index], ideal[index])
            spectral = self._without_bars(has_open_spectrum[index])
            figures = GateFigures(
                average_infidelity=own.average_infidelity,
                process_infidelity=own.process_infidelity,
                diamond_distance=self.distances[index],
                unitarity=own.unitarity,
                eigenvalue_infidelity=spectral(eigenvalues.infidelity),
                eigenvalue_unitarity=spectral(eigenvalues.unitarity),
                eigenvalue_moduli=tuple(map(spectral, eigenvalues.moduli)),
                eigenvalue_phases=tuple(map(spectral, eigenvalues.phases)),
                choi_spectrum=tuple(map(self._without_bars(has_open_noise[index]), choi_spectra[index])),
                **self._error_terms(index, own),
                **self._rotation(index, own, is_rotation[index]),
                **self._virtual_z(index, own),
            )
            results.append(GateResult(label, figures, facts))
        return tuple(results)

    def _unbiased(self, posterior: Posterior, measured: GateValues[Measurement]) -> GateValues[Measurement]:
        """An infidelity is linear in the transfer matrix, so the linear estimate has it without bias.

        But if only angles are free it is Σθ²/4, which their variance makes too high.
        """
        if not self.group.has_only_angles or posterior.linear is None:
            return measured
        angles, dim = measured.hamiltonian, self.merit.dim
        of_process = ((angles.corrected - angles.value).square() - angles.error.square()).sum(-1) / 4
        of_average = of_process * dim / (dim + 1)

        def moved(figure: Measurement, change: Tensor) -> Measurement:
            return replace(figure, corrected=figure.corrected + change)

        return measured._replace(
            process_infidelity=moved(measured.process_infidelity, of_process),
            infidelity_after_virtual_z=moved(measured.infidelity_after_virtual_z, of_process),
            average_infidelity=moved(measured.average_infidelity, of_average),
            mean_infidelity=moved(measured.mean_infidelity, of_average.mean()),
        )

    def _distances(self, posterior: Posterior) -> Sequence[Figure]:
        group = self.group
        measured, intervals = measure_distances(posterior, group.gates_in, self.merit.ideal, group.distances.values)
        figures = measured.figures(PROBABILITY, self.reason, self.is_open)
        if intervals is None:
            return figures
        pairs = zip(figures, intervals.tolist(), strict=True)
        return [replace(figure, interval=tuple(own)) if figure.interval else figure for figure, own in pairs]

    def _table(self) -> GateValues[Any]:
        """Nested tuples of `Figure`."""
        measured, reason = self.measured, self.reason

        def as_its_parts(figure: Measurement) -> Measurement:
            """For a figure that is as determined as those it is made of, however strongly it responds."""
            return replace(figure, open_spread=torch.zeros_like(figure.value))

        # The share describes the estimate itself, so it is not corrected.
        share = replace(measured.coherent_share, corrected=measured.coherent_share.value)
        # Open errors leave the gauge open too, and with it the angles that depend on it.
        has_no_gauge = self.is_open[:, None] & self._angle_depends_on_gauge
        is_open_norm = self.has_open_angle & ~self.merit.rotation_charts.is_valid
        axis = Measurement.exact(measured.rotation_axis.value)  # a direction, whose components have no intervals
        return GateValues(
            process_infidelity=measured.process_infidelity.figures(PROBABILITY, reason, self.is_open),
            average_infidelity=measured.average_infidelity.figures(PROBABILITY, reason, self.is_open),
            unitarity=as_its_parts(measured.unitarity).figures(PROBABILITY, reason, self.has_open_noise),
            hamiltonian=measured.hamiltonian.figures(ANGLE, reason, has_no_gauge),
            commuting_angles=[None] * len(self.is_open),
            stochastic=measured.stochastic.figures(PROBABILITY, reason),
            stochastic_rate=measured.stochastic_rate.figures(PROBABILITY, reason),
            coherent_share=as_its_parts(share).figures(PROBABILITY, reason, self.is_open),
            rotation_angle=measured.rotation_angle.figures(ANGLE, reason, is_open_norm),
            rotation_axis=axis.figures(ANGLE, reason, self.has_open_angle[:, None]),
            virtual_z=measured.virtual_z.figures(ANGLE, reason),
            infidelity_after_virtual_z=measured.infidelity_after_virtual_z.figures(PROBABILITY, reason, self.is_open),
            mean_infidelity=None,
        )

    def _without_bars(self, is_open: bool) -> Callable[[float], Figure]:
        return lambda value: Figure(undetermined=self.reason) if is_open else Figure.estimated(value, None)

    def _by_term(self, values: Sequence[Any]) -> dict[str, Any]:
        return dict(zip(self.terms, values, strict=True))

    def _error_terms(self, index: int, own: GateValues[Any]) -> dict[str, Any]:
        if not self.merit.has_rates[index]:
            return {"hamiltonian": None, "stochastic": None, "stochastic_rate": Figure(), "coherent_share": Figure()}
        return {
            "hamiltonian": self._by_term(own.hamiltonian),
            "stochastic": self._by_term(own.stochastic),
            "stochastic_rate": own.stochastic_rate,
            "coherent_share": own.coherent_share,
        }

    def _rotation(self, index: int, own: GateValues[Any], is_rotation: bool) -> dict[str, Any]:
        if not self.merit.has_rates[index] or not (is_rotation or self.merit.is_idle[index]):
            return {"rotation_angle": Figure(), "rotation_axis": None, "over_rotation": Figure()}
        angle, target, over_rotation = own.rotation_angle, self.merit.rotations[index], Figure()
        if is_rotation and target and self.group.has_target:
            over_rotation = angle
            if angle.value is not None:
                excess = math.remainder(angle.value - target.angle, 2 * math.pi)
                over_rotation = Figure.estimated(excess, angle.standard_error, angle.robust_error)
        return {
            "rotation_angle": angle,
            "rotation_axis": self._by_term(own.rotation_axis),
            "over_rotation": over_rotation,
        }

    def _virtual_z(self, index: int, own: GateValues[Any]) -> dict[str, Any]:
        if not (self.merit.is_entangling[index] and self.group.has_target):
            return {"virtual_z": None, "infidelity_after_virtual_z": Figure()}
        return {
            "virtual_z": dict(zip(self.group.qubits[index], own.virtual_z, strict=True)),
            "infidelity_after_virtual_z": own.infidelity_after_virtual_z,
        }

    def _facts(self) -> list[GateFacts]:
        merit, facts = self.merit, []
        for label, rotation, is_idle, dependence, is_reversed in zip(
            self.group.labels, merit.rotations, merit.is_idle, self._gauge_dependence(), self._reversed(), strict=True
        ):
            angle, axis = (0.0 if is_idle else None), None
            if rotation:
                weights = channels.operator_to_vector(rotation.axis)[1:] / math.sqrt(merit.dim)
                angle = rotation.angle
                axis = {term: weight for term, weight in self._by_term(weights.tolist()).items() if abs(weight) > 1e-9}
            is_fixed = label in self.group.fixed
            facts.append(
                GateFacts(
                    target_angle=angle,
                    target_axis=axis,
                    fixed=is_fixed,
                    gauge_dependent=dependence,
                    qubits_reversed=is_reversed,
                )
            )
        return facts

    def _reversed(self) -> list[bool]:
        targets, infidelity = self.group.targets, self.measured.process_infidelity.value
        if self.merit.dim != 4:
            return [False] * len(targets)
        exchanged = channels.unitary_to_ptm(targets.reshape(-1, 2, 2, 2, 2).permute(0, 2, 1, 4, 3).reshape(-1, 4, 4))
        if_reversed = 1 - (channels.kraus_to_ptm(self.group.kraus) * exchanged).sum((1, 2)) / 16
        is_entangling = torch.tensor(self.merit.is_entangling, device=targets.device)
        return (is_entangling & ~self.is_open & (infidelity - if_reversed > _FAR_NEARER)).tolist()

    def _gauge_dependence(self) -> list[GaugeDependence]:
        flags = zip(self._angle_depends_on_gauge.tolist(), self._rate_depends_on_gauge.tolist(), strict=True)
        return [GaugeDependence(*(tuple(compress(self.terms, own)) for own in both)) for both in flags]


@vectorised
def _depend_on_gauge(merit: Merit, gauge_errors: Tensor) -> tuple[Tensor, Tensor]:
    """Which angles do, and which rates, each (n, T)."""
    generators = channels.unitary_generators(merit.dim, gauge_errors).flatten(1)
    responses = (gauge_errors.flatten(-2) @ generators.mT).norm(dim=0)
    least = (_SLIGHT_RESPONSE * responses.amax(-1, keepdim=True)).clamp_min(GAUGE_RESPONSE)
    return responses > least, merit.rates_of(gauge_errors).norm(dim=0) > GAUGE_RESPONSE
