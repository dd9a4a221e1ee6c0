"""`analyze` for a `LocalGateSet`."""

from __future__ import annotations

import math
from statistics import NormalDist

from torchgst.analysis.diagnosis.stability import Stability
from torchgst.analysis.local import checks
from torchgst.analysis.local.figures import ChipFigures
from torchgst.analysis.local.findings import chip_findings
from torchgst.analysis.local.sections import ChipFacts, ChipSections, CrosstalkTerm
from torchgst.analysis.options import AnalysisOptions, caveats_of_fit
from torchgst.analysis.sections.figure import Figure
from torchgst.analysis.sections.findings import Findings
from torchgst.analysis.sections.gates import ErrorBars, Gates
from torchgst.analysis.sections.gauge import GaugeFacts
from torchgst.analysis.sections.results import Caveats
from torchgst.analysis.sections.run import RunFacts
from torchgst.analysis.sections.spam import Spam
from torchgst.errors import InputError
from torchgst.fitting.local.driver import loss_of, marginals_of
from torchgst.fitting.local.statistics import LinearChip
from torchgst.fitting.options import FitOptions
from torchgst.fitting.result import FitResult
from torchgst.fitting.runtime.session import Session
from torchgst.fitting.statistics.information import ParameterCount
from torchgst.model.local.module import Crosstalk, LocalGateSet, crosstalk_terms
from torchgst.model.timeline import Timeline

# A chip with no coherent error is accused of one in this share of the experiments, however large it is.
_FALSE_ALARMS = 0.02
# The approximation is worth a warning from this share of a probability's shot noise.
_NOTICEABLE = 0.5


def refuse_unsupported(options: AnalysisOptions, of_fit: FitOptions) -> None:
    if options.bootstrap or options.weights != AnalysisOptions.usual().weights or of_fit.diagnose:
        raise InputError("--bootstrap, --gauge-weights and --diagnose are not supported with --model local")


def chip_sections(session: Session, result: FitResult) -> ChipSections:
    model, target, data = result.model, result.target, result.data
    assert isinstance(model, LocalGateSet) and isinstance(target, LocalGateSet)
    points, ideal = (each.double_points().map(lambda part: part.to(session.device)) for each in (model, target))
    points, chip, marginals = points.map(session.group.broadcast), model.chip, marginals_of(data)
    loss = loss_of(session, chip, marginals, points.zz)
    linear = LinearChip(loss, points, ideal)
    notes = [*result.warnings, *caveats_of_fit(result)]

    residuals, partition = checks.Residuals.of(loss, linear.channels), loss.network.partition
    run = RunFacts.of(result, outcomes=(), n_independent=int(residuals.dofs.sum()), dim=2 ** len(chip.qubits), fixed=())
    # Each qubit has three angles of gauge.
    parameters = points.n_parameters() - 3 * len(chip.qubits)
    count = linear.count_parameters()
    if not math.isfinite(count.absorbed_deviance):
        count = ParameterCount(parameters, parameters)
    test, failing = checks.fit_test(
        run, data, chip.qubits, residuals, checks.overlap(marginals, partition), parameters, count
    )
    timeline = Timeline.of(data)
    stability = Stability.of(checks.entries_in_time(data, timeline, partition) if timeline else [])

    has_bars = result.status == "converged"
    figures = ChipFigures(
        chip, linear, ideal, linear.uncertainties() if has_bars else None, is_poor=test.verdict != "good"
    )
    gates, readout = figures.gates(), figures.readout()
    names = {chip.number(place): name for place, name in enumerate(chip.qubits)}
    terms = [_term(*term, names) for term in zip(crosstalk_terms(chip), figures.crosstalk(), strict=True)]
    n_angles = len(terms) + sum(len(gate.figures.hamiltonian or ()) for gate in gates)
    n_errors = max(3.0, NormalDist().inv_cdf(1 - _FALSE_ALARMS / (2 * n_angles)))
    standing = [term for term in terms if has_bars and term.figure().stands_out(n_errors)]
    standing.sort(key=lambda term: -abs(term.angle or 0))

    approximation = checks.approximation(loss, linear.channels, session.memory)
    if approximation.largest_error > _NOTICEABLE / (2 * math.sqrt(data.n_shots / len(data))):
        notes.append(
            "The ZZ between clusters is so strong that its approximation is about as large as shot noise. "
            "Infidelities beside the strongest couplers may be too high; shorter circuits would help."
        )
    if any((gate.figures.rotation_angle.value or 0) < 0 for gate in gates):
        notes.append(
            "Reversing both the X and the Y gates of a qubit changes no count, unless it is the target of a CNOT. So "
            "where one of them turns the wrong way, it may be the other that does."
        )
    if not has_bars:
        notes.append("Without a converged fit there are no error bars, and so no findings.")
    elif test.verdict == "poor":
        notes.append(
            "The fit is poor, so the error bars count its misfit as noise. Distrust the figures where it fails."
        )
    facts = ChipFacts(
        qubits=chip.qubits,
        coupling=model.coupling,
        approximation=approximation,
        misfit_qubits=failing,
        crosstalk=tuple(standing),
        all_crosstalk=tuple(terms),
        state_errors=figures.state_errors(),
    )
    return ChipSections(
        run=run,
        test=stability.judged(test),
        stability=stability,
        gauge=GaugeFacts(reference="target", gauge_weights={}),
        gates=Gates(gates=gates, error_bars=ErrorBars("hessian" if has_bars else None), rb_error_rate=Figure()),
        spam=Spam(
            state_fidelity=Figure(), measurement_fidelity=Figure(), assignment=(), readout=readout, gauge_dependent=()
        ),
        findings=Findings(findings=chip_findings(gates, readout, facts, n_errors) if has_bars else ()),
        caveats=Caveats(warnings=tuple(notes)),
        chip=facts,
    )


def _term(name: Crosstalk, figure: Figure, qubit_names: dict[int, str]) -> CrosstalkTerm:
    """It has one error bar, the more cautious one."""
    error = figure.robust_error or figure.standard_error
    interval = figure.robust_interval or figure.interval
    return CrosstalkTerm(*name, figure.value, error, interval, tuple(qubit_names[qubit] for qubit in name.qubits))
