"""The figures of a chip, whatever its model and its likelihood. Its fit has held the gauge already."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgst.analysis.clifford_rates import clifford_error_rates
from torchgst.analysis.estimate import Estimate, Verdict
from torchgst.analysis.figures.diamond import diamond_distances
from torchgst.analysis.gates import DIAMOND_TOLERANCE, GateGroup, JudgedGates
from torchgst.analysis.options import DEFAULT_WEIGHTS, AnalysisOptions
from torchgst.analysis.posterior import ANGLE, PROBABILITY, Posterior
from torchgst.analysis.sections.figure import Figure
from torchgst.analysis.sections.findings import Findings
from torchgst.analysis.sections.gates import Gates, significance
from torchgst.analysis.sections.gauge import GaugeFacts
from torchgst.analysis.sections.spam import Readout, Spam
from torchgst.contraction.plan import on_device
from torchgst.errors import InputError
from torchgst.fitting.result import FitResult
from torchgst.fitting.runtime.records import Point, map_point
from torchgst.fitting.runtime.session import Session
from torchgst.models.chip.analysis.measurements import judged_instruments
from torchgst.models.chip.analysis.sections import REASON, Approximation, ChipFacts, ChipSections, CrosstalkTerm
from torchgst.models.chip.fitting.model import ClusterModel
from torchgst.models.chip.fitting.system import turns_about_z
from torchgst.models.chip.layout import Site
from torchgst.models.chip.module import crosstalk_terms
from torchgst.models.chip.parts import DOUBLE, SINGLE
from torchgst.models.corrections import StaticZZ, corrections_of

# The approximation is worth a warning from this share of a probability's shot noise.
_NOTICEABLE = 0.5

# The share of its ideal response below which a qubit counts as dead. The worst in use have thrice as much.
_RESPONDS = 0.2


def refuse_unsupported(options: AnalysisOptions) -> None:
    if options.weights != DEFAULT_WEIGHTS:
        raise InputError("--gauge-weights is not supported with --model local")


class DescribedChip(Estimate[Point]):
    model: ClusterModel
    has_free_rotations: bool
    """Whether each gate's own rotations, and its drives of the neighbours, are all parameters."""

    def __init__(self, session: Session, result: FitResult, options: AnalysisOptions, model: ClusterModel) -> None:
        super().__init__(session, result, options)
        refuse_unsupported(options)
        self.chip, self.reference, self.model = result.model.chip, result.target, model
        self.likelihood = model.likelihood([result.data], session.device)
        self.point = map_point(session.group.broadcast, model.point_of(result.model, session.device))
        self.points = result.model.double_points().map(lambda part: session.group.broadcast(part.to(session.device)))
        self.channels = model.chip_channels(self.point)

    @abstractmethod
    def _approximation(self) -> Approximation: ...

    @abstractmethod
    def _sections(self, posterior: Posterior, sections: ChipSections) -> ChipSections:
        """With the findings, and what else is special to the model."""

    def n_parameters(self) -> int:
        return self.model.n_parameters(self.point)

    def describe(self, posterior: Posterior, verdict: Verdict) -> ChipSections:
        groups = self._groups()
        judged = [JudgedGates(posterior, group, REASON) for group in groups]
        self.notes += [note for each in judged for note in each.notes()]
        gates = tuple(gate for each in judged for gate in each.results())
        per_clifford = clifford_error_rates(posterior, judged, self.chip.has_virtual_z)
        misreads, starts_in_one, angles = posterior.measure(self._other_values)
        names = self.chip.qubits
        readout = tuple(
            Readout(name, *row) for name, row in zip(names, misreads.figures(PROBABILITY, REASON), strict=True)
        )
        terms = tuple(self._crosstalk(angles.figures(ANGLE, REASON)))

        has_bars = posterior.error_bars.method is not None
        n_errors = significance(gates, len(terms))
        standing = [term for term in terms if has_bars and term.figure().stands_out(n_errors)]
        facts = ChipFacts(
            qubits=names,
            idle_duration=self.chip.timing and self.chip.timing.unit,
            coupling=self.result.model.coupling,
            approximation=self._approximation(),
            misfit_qubits=verdict.failing_qubits,
            crosstalk=tuple(sorted(standing, key=lambda term: -abs(term.angle or 0))),
            all_crosstalk=terms,
            state_errors=dict(zip(names, starts_in_one.figures(PROBABILITY, REASON), strict=True)),
        )
        self.notes += self._caveats(facts.approximation, has_bars)
        static = StaticZZ(
            self.result.model.coupling, lambda rows: self.channels.like(rows).zz, self.result.model.durations
        )
        sections = ChipSections(
            run=verdict.run,
            test=verdict.test,
            gauge=GaugeFacts(reference="target", gauge_weights={}),
            gates=Gates(
                gates=gates, error_bars=posterior.error_bars, rb_error_rate=Figure(), clifford_error_rates=per_clifford
            ),
            spam=Spam(
                state_fidelity=Figure(),
                measurement_fidelity=Figure(),
                assignment=(),
                readout=readout,
                gauge_dependent=(),
            ),
            instruments=judged_instruments(posterior, self.chip, self.channels),
            findings=Findings(findings=()),
            corrections=corrections_of(posterior, groups, static).without(self.unresponsive()),
            chip=facts,
        )
        sections = self._sections(posterior, sections)
        return sections if has_bars else replace(sections, findings=Findings(findings=()))

    def unresponsive(self) -> set[str]:
        """The qubits whose bit hardly depends on their state, or whose pulses hardly move them."""
        chip, own, ideal = self.chip, self.channels, self.model.target_channels(self.session.device)
        contrasts = (1 - own.spam_errors()[0].sum(1)).abs().tolist()
        owners = [site.qubits[0] for site in chip.gates[: chip.n_single]]
        moved, meant = (np.bincount(owners, (1 - gates[:, 3, 3]).tolist()) for gates in (own.single, ideal.single))
        is_dead = (np.array(contrasts) < _RESPONDS) | (moved < _RESPONDS * meant - 1e-9)
        return {chip.qubits[qubit] for qubit in np.flatnonzero(is_dead)}

    def _groups(self) -> list[GateGroup]:
        """The gates on one qubit, and those on two if there are any."""
        by_size = self.chip.gates[: self.chip.n_single], self.chip.gates[self.chip.n_single :]
        return [self._group(part, sites) for part, sites in zip((SINGLE, DOUBLE), by_size, strict=True) if sites]

    def _group(self, part: int, sites: Sequence[Site]) -> GateGroup:
        chip, device = self.chip, self.session.device
        entries: Any = slice(None)
        if any(site.is_instrument for site in sites):
            entries = on_device(np.flatnonzero([not site.is_instrument for site in sites]), device)
            sites = [site for site in sites if not site.is_instrument]
        kraus, targets = self.points.kraus()[part][entries], self.reference.double_points()[part].to(device)[entries]
        ideal = self.model.target_channels(device)[part][entries]
        return GateGroup(
            labels=[site.label for site in sites],
            qubits=[[chip.qubits[qubit] for qubit in site.qubits] for site in sites],
            kraus=kraus,
            targets=targets,
            gates_in=lambda rows: self.channels.like(rows)[part][..., entries, :, :],
            distances=diamond_distances(kraus, targets[:, None], DIAMOND_TOLERANCE, self.session.memory),
            gauge_errors=turns_about_z(ideal) @ ideal.mT,
            fixed=self.result.model.fixed,
        )

    def _other_values(self, rows: Tensor) -> list[Tensor]:
        """⟨0|E₁|0⟩ and ⟨1|E₀|1⟩ (n, 2); ⟨1|ρ|1⟩ (n,); and the angles in the order of `crosstalk_terms`."""
        own = self.channels.like(rows)
        return [*own.spam_errors(), torch.cat([own.zz, own.drives.flatten(-2)], -1)]

    def _crosstalk(self, angles: tuple[Figure, ...]) -> Iterator[CrosstalkTerm]:
        """Each has one error bar, the more cautious one."""
        names = {self.chip.number(place): name for place, name in enumerate(self.chip.qubits)}
        for term, angle in zip(crosstalk_terms(self.chip), angles, strict=True):
            if not self.chip.has_zz or (angle.value == 0 == angle.standard_error and not self.has_free_rotations):
                continue  # the model has no such term
            error, interval = angle.robust_error or angle.standard_error, angle.robust_interval or angle.interval
            yield CrosstalkTerm(*term, angle.value, error, interval, tuple(names[qubit] for qubit in term.qubits))

    def _caveats(self, approximation: Approximation, has_bars: bool) -> Iterator[str]:
        data = self.result.data
        if approximation.largest_error > _NOTICEABLE / (2 * math.sqrt(data.n_shots / len(data))):
            yield (
                "The ZZ between clusters is so strong that its approximation is about as large as shot noise. "
                "Infidelities beside the strongest couplers may be too high; shorter circuits would help."
            )
        if not has_bars:
            yield "Without error bars there are no findings."
