"""`--diagnose`: from the ladder of larger models and the wildcard budget to what the user is told."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np

from torchgst.analysis.figures.diamond import diamond_distance
from torchgst.analysis.sections.diagnosis import (
    SPAM,
    Candidate,
    ContextTerm,
    Diagnosed,
    Diagnosis,
    DriftFacts,
    GateChange,
    Trajectory,
)
from torchgst.analysis.sections.figure import Figure, spoken
from torchgst.analysis.sections.results import Sections
from torchgst.analysis.stability import unstable
from torchgst.data.dataset import Dataset
from torchgst.data.grammar import canonical
from torchgst.data.timeline import Timeline
from torchgst.fitting.result import FitResult
from torchgst.models.register.diagnosis import drift
from torchgst.models.register.diagnosis.bench import Bench
from torchgst.models.register.diagnosis.ladder import MOST, Ladder
from torchgst.models.register.diagnosis.terms import NOISE
from torchgst.models.register.diagnosis.wildcard import Reconciliation, wildcard_budget
from torchgst.models.register.extended.module import ExtendedGateSet
from torchgst.models.register.extended.roster import pieces_of
from torchgst.models.register.gateset import GateSet

_N_MODELS = 4
_NAMED_TRAJECTORIES = 3
# A wildcard up to this share of a gate's diamond distance is a small correction to it.
_SMALL = 0.3


def diagnosed(
    bench: Bench, result: FitResult, timeline: Timeline | None, reference: GateSet, sections: Sections
) -> Sections:
    """The bench holds the estimate in its gauge, and `reference` the unitaries that its gates are compared with."""
    if result.status != "converged":
        warning = "There is no diagnosis, because the fit did not converge."
        return replace(sections, caveats=replace(sections.caveats, warnings=(*sections.caveats.warnings, warning)))
    ladder = Ladder(bench, result.data, timeline, result.target or reference, sections)
    ladder.climb()

    found = {name: rung.trial.found for name, rung in ladder.rungs.items() if rung.trial.stands_out}
    context = tuple(ContextTerm(*term) for term in found["context"].terms) if "context" in found else ()
    wildcard = _wildcard(ladder, result.data)
    gates = _gate_changes(ladder, reference, sections)
    trustworthy, trust_text = _trust(wildcard, gates, ladder, sections)
    diagnosis = Diagnosis(
        cause=ladder.cause,
        text=_text(ladder, sections),
        explained=ladder.explained(ladder.cause) if ladder.cause in ladder.rungs else None,
        candidates=_candidates(ladder, sections),
        not_tried=ladder.not_tried,
        wildcard=wildcard,
        trustworthy=trustworthy,
        trust_text=trust_text,
        gates=gates,
        context=context,
        drift=_drift_facts(found["drift"], bench) if "drift" in found else None,
    )
    test = sections.test
    if ladder.cause == "drift" and not ladder.instability:
        stable_text = test.verdict_text.partition(" No change shows")[0]
        test = unstable(replace(test, verdict_text=stable_text), "a model of drift fits far better")
    return replace(sections, test=test, diagnosis=Diagnosed(diagnosis=diagnosis))


def _candidates(ladder: Ladder, sections: Sections) -> dict[str, Candidate]:
    deviance, parameters = ladder.start.deviance, sections.test.effective_parameters
    if ladder.moments is not None:
        deviance = float(ladder.moments.likelihood.deviances(ladder.bench.probabilities(ladder.start.factors)).sum())
    candidates = {"estimate": Candidate(deviance, round(parameters), None, True, None, sections.run.rank)}
    for name, rung in ladder.rungs.items():
        candidates[name] = Candidate(
            deviance=deviance - rung.gain,
            parameters=round(parameters + rung.n_parameters),
            p_value=min(1.0, _N_MODELS * rung.trial.p_value),
            refitted=rung.trial.factors is not None,
            explained=ladder.explained(name) if rung.trial.stands_out else None,
            rank=rung.rank,
        )
    return candidates


def _text(ladder: Ladder, sections: Sections) -> str:
    if ladder.cause is None:
        if sections.test.verdict == "underdetermined":
            return "no larger model fits better, but these circuits are too few to test one."
        return "no larger model fits better, so there is nothing to explain."
    standing = [name for name, rung in ladder.rungs.items() if rung.trial.stands_out]
    if ladder.cause == "unknown":
        text = "unknown. No larger model explains most of the misfit"
        if not standing:
            return f"{text}, or any significant part of it."
        best = max(standing, key=ladder.explained)
        return f"{text}. The best explains {ladder.explained(best):.0%}: {_sentence(ladder, best)}."

    share, rung = ladder.explained(ladder.cause), ladder.rungs[ladder.cause]
    text = f"{ladder.cause}. {_sentence(ladder, ladder.cause)}."
    subject = "That" if ladder.cause == "rank" or rung.rank == sections.run.rank else f"With rank {rung.rank}, that"
    if share < MOST:
        text += (
            f" {subject} explains {ladder.explained_in_time():.0%} of the changes in time, but only {share:.0%} of the "
            "whole misfit. The cause of the rest is unknown."
        )
    elif share > 1 - 1e-9:
        text += f" {subject} explains all of the misfit."
    else:
        text += f" {subject} explains {share:.0%} of the misfit."
    if ladder.cause == "drift" and (n_left_out := _n_left_out(rung.trial.found, ladder.bench)):
        text += f" {n_left_out:,} circuit(s) that no gates come near were left out; check that they ran as written."
    if ladder.cause != "drift" and sections.test.verdict == "underdetermined":
        text += " These circuits are too few to fix the gates, so another cause may fit them as well."
    if ladder.cause == "drift" and sections.test.n_sigma is None:
        text += " These circuits are too few to fix the gates, so other terms may drift in place of those named."
    if ladder.cause == "rank":
        text += "".join(f" Beyond it, {_sentence(ladder, name)}." for name in standing if name != "rank")
    return text


def _sentence(ladder: Ladder, name: str) -> str:
    rung = ladder.rungs[name]
    found = rung.trial.found
    if name == "rank":
        lower = ladder.start.factors.ranks.kraus
        return f"Rank {lower} is too low: rank {rung.rank} lowers the deviance by {rung.gain:.0f} (try --rank auto)"
    if name == "drift":
        return "; ".join(map(_drift_sentence, found.trajectories[:_NAMED_TRAJECTORIES]))
    if name == "leakage":
        label, (chance, error) = max(found.by_gate.items(), key=lambda item: item[1][0] - item[1][1])
        size = Figure(chance, error).percent()
        return f"{spoken(label)} leaks {size} per use, to a level that reads as {found.reads_as} (try --levels 3)"
    clearest = max(found.terms, key=lambda term: abs(term.angle) / term.standard_error)
    text = ContextTerm(*clearest).sentence()
    if found.rival:
        text += f" (or, just as well, {ContextTerm(*found.rival).sentence()})"
    return f"{text}, with {len(found.terms) - 1} more such term(s)" if len(found.terms) > 1 else text


def _drift_sentence(each: drift.Trajectory) -> str:
    swing = Figure(float(np.ptp(each.values)) / 2, float(each.errors.mean()))
    what = (
        f"noise swings by {swing.percent()}" if each.term == NOISE else f"{each.term} angle swings by {swing.angle()}"
    )
    periods = [f"{float(f'{period:.3g}'):,.10g}" for period in np.sort(1 / each.frequencies)]
    period = f"a period of {periods[0]}" if len(periods) == 1 else f"periods from {periods[0]} to {periods[-1]}"
    return f"{spoken(each.gate)} drifts: its {what} either way, with {period}"


def _n_left_out(found: drift.Drift, bench: Bench) -> int:
    return len(np.unique(bench.likelihood.circuit_of_rows[~found.is_kept]))


def _drift_facts(found: drift.Drift, bench: Bench) -> DriftFacts:
    trajectories = [
        Trajectory(gate, term, *(tuple(each.tolist()) for each in arrays)) for gate, term, *arrays in found.trajectories
    ]
    frequencies: dict[str, tuple[float, ...]] = defaultdict(tuple)
    rotations: dict[str, tuple[float, ...]] = {}
    for each in trajectories:
        frequencies[each.gate] += each.frequencies
        if each.term != NOISE:
            rotations.setdefault(each.gate, each.values)
    extra_rotation = {label: rotations.get(label, (0.0,) * len(found.times)) for label in frequencies}
    times = tuple(found.times.tolist())
    return DriftFacts(times, dict(frequencies), extra_rotation, tuple(trajectories), _n_left_out(found, bench))


def _gate_changes(ladder: Ladder, reference: GateSet, sections: Sections) -> dict[str, GateChange]:
    changes = {
        gate.label: GateChange(gate.figures.process_infidelity.value, gate.figures.diamond_distance.value)
        for gate in sections.gates.gates
    }
    rung = ladder.rungs.get(ladder.cause or "")
    if rung is None or rung.trial.factors is None:
        return changes
    kraus = ladder.in_gauge(rung.trial.factors).qubit_view().double_factors().kraus
    unitaries = reference.unitaries().detach().to(kraus).unsqueeze(1)
    infidelities = 1 - (kraus * unitaries.conj()).sum((-2, -1)).abs().square().sum(1) / reference.dim**2
    leakage = rung.trial.found.by_gate if ladder.cause == "leakage" else {}
    distances = diamond_distance(kraus, unitaries)
    for label, infidelity, distance in zip(changes, infidelities.tolist(), distances.tolist(), strict=True):
        old = changes[label]
        revised = (None, None) if old.diamond_distance is None else (infidelity, distance)
        changes[label] = GateChange(old.process_infidelity, old.diamond_distance, *revised, *leakage.get(label, ()))
    return changes


def _wildcard(ladder: Ladder, data: Dataset) -> dict[str, float]:
    bench, model = ladder.bench, ladder.bench.model
    circuit = bench.likelihood.circuit_of_rows
    record = np.arange(len(circuit)) - np.searchsorted(circuit, circuit)
    tables = np.zeros((2, len(data), record.max() + 1, len(data.outcomes)))
    tables[0, circuit, record] = bench.probabilities(ladder.start.factors)[0].cpu().numpy()
    tables[1, circuit, record] = bench.likelihood.counts[0].cpu().numpy()
    # The last column holds the records that were never seen.
    probabilities, counts = np.pad(tables.reshape(2, len(data), -1), ((0, 0), (0, 0), (0, 1)))
    probabilities[:, -1] = 1 - probabilities.sum(1)

    families = model.roster.family_names if isinstance(model, ExtendedGateSet) else frozenset()
    position = {canonical(label): index for index, label in enumerate(model.operations)}
    by_layer = np.zeros((len(data.labels), len(position)))
    for index, label in enumerate(data.labels):
        for name in [piece.label for piece in pieces_of(label, families)] if families else [label]:
            by_layer[index, position[canonical(name)]] += 1
    layers = (np.frombuffer(code.encode("utf-32-le", "surrogatepass"), "<u4") for code in data.circuits.codes)
    uses = np.array([by_layer[own].sum(0) for own in layers])
    dofs = data.independent_by_circuit().clip(1)
    budget = wildcard_budget(Reconciliation(probabilities, counts), uses, dofs, ladder.null.mean, ladder.null.spread)
    return dict(zip([*model.operations, SPAM], budget.tolist(), strict=True))


def _trust(
    wildcard: dict[str, float], gates: dict[str, GateChange], ladder: Ladder, sections: Sections
) -> tuple[bool | None, str]:
    averages = " The figures and the wildcard are of the counts summed over time." if ladder.instability else ""
    if sections.test.verdict == "underdetermined" or sections.test.n_sigma is None:
        return None, "With so few circuits the model fits almost anything, so the wildcard says little." + averages
    if moved := _moved(gates, sections):
        return (
            False,
            f"The cause distorts the infidelity of {', '.join(map(spoken, moved))}: go by the revised figures.",
        )
    if not any(wildcard.values()):
        return True, "No unmodelled error is needed, so the figures can be trusted." + averages
    ratios = {
        label: wildcard[label] / max(gate.diamond_distance, 1e-12)
        for label, gate in gates.items()
        if gate.diamond_distance is not None
    }
    readout = f" The state and the readout need {wildcard[SPAM]:.2g}." if wildcard[SPAM] > 1e-4 else ""
    if not ratios:
        return None, "No diamond distance is determined, so the wildcard has nothing to be compared with." + readout
    worst = max(ratios, key=ratios.__getitem__)
    if ratios[worst] <= _SMALL:
        size = f"at most {max(ratios[worst], 0.01):.0%} of a gate's diamond distance"
        return True, f"The unmodelled error is {size}, so the gates' large errors can be trusted.{averages}{readout}"
    doubtful = ", ".join(spoken(label) for label, ratio in ratios.items() if ratio > _SMALL)
    size = f"{ratios[worst]:.2g} times the diamond distance of {spoken(worst)}"
    return False, f"The unmodelled error reaches {size}, so do not trust the figures of {doubtful}.{readout}"


def _moved(gates: dict[str, GateChange], sections: Sections) -> list[str]:
    """The gates whose revised infidelity is clearly another."""
    moved = []
    for gate in sections.gates.gates:
        old, change = gate.figures.process_infidelity, gates[gate.label]
        if old.value is not None and change.revised_process_infidelity is not None:
            difference = abs(change.revised_process_infidelity - old.value)
            if difference > max(_SMALL * old.value, 2 * old.error):
                moved.append(gate.label)
    return moved
