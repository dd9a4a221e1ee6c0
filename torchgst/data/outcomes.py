"""Outcomes as they come: relabel them, leave some out, or keep only some of the qubits."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from torchgst.data.circuits import Circuits
from torchgst.data.dataset import (
    Dataset,
    complete_outcomes,
    digits_per_outcome,
    outcome_qubits,
    regrouped,
    require_narrow,
    with_outcomes,
)
from torchgst.data.grammar import Gate, canonical, layer_gates
from torchgst.data.qubits import IDLES, register
from torchgst.errors import InputError, InputWarning, excerpt

# Stray shots up to this share, or this number, are left out with a warning. They move no probability by as much
# as the shot noise of a million shots. More than that is physics, and the user must say what to do with it.
_NEGLIGIBLE_SHARE = 5e-4
_NEGLIGIBLE_SHOTS = 3


def as_words(values: Iterable[object] | str | int) -> list[str]:
    """One value or several, as strings."""
    return [str(values)] if isinstance(values, str | int) else [str(value) for value in values]


def with_outcomes_edited(data: Dataset, merges: Mapping[str, str], drops: Sequence[str]) -> Dataset:
    """Leave out the outcomes `drops`, and relabel others by `merges`.

    A rule for one digit applies to each qubit's digit, unless there is an outcome of just that name.
    """
    is_by_digit = {name: _is_digit_rule(name, data.outcomes) for name in (*merges, *drops)}
    for name in drops:
        if name in merges:
            raise InputError(f"the outcome {excerpt(name)} is given to both --merge and --drop")
    digit_merges = {old: new for old, new in merges.items() if is_by_digit[old]}
    if wide := [new for new in digit_merges.values() if len(new) != 1]:
        raise InputError(f"--merge: a digit can only become another digit, not {excerpt(wide[0])}")

    def renamed(outcome: str) -> str | None:
        if any(name == outcome or (is_by_digit[name] and name in outcome) for name in drops):
            return None
        return merges.get(outcome) or outcome.translate(str.maketrans(digit_merges))

    return _regrouped(data, data.circuits, [renamed(outcome) for outcome in data.outcomes])


def _is_digit_rule(name: str, outcomes: tuple[str, ...]) -> bool:
    if name in outcomes:
        return False
    are_digit_strings = all(outcome.isdigit() for outcome in outcomes)
    # A level that never occurred is no mistake: the same command must serve every file of a series.
    is_possible = are_digit_strings and name.isdigit() and len(name) in (1, len(outcomes[0]))
    if not is_possible:
        raise InputError(f"there is no outcome {excerpt(name)} among {', '.join(outcomes[:16])}")
    return len(name) == 1


def _regrouped(data: Dataset, circuits: Circuits, new_names: Sequence[str | None]) -> Dataset:
    """Add each column to the outcome of its new name; None leaves it out."""
    outcomes = complete_outcomes(name for name in new_names if name is not None)
    if len(outcomes) < 2:
        raise InputError("fewer than two outcomes are left")
    result = regrouped(data, circuits, new_names, outcomes)
    events, is_kept = data.all_events(), np.array([name is not None for name in new_names])
    if n_emptied := len(data) - len(np.unique(events.circuit[is_kept[events.outcome]])):
        warnings.warn(f"left out {n_emptied} circuit(s) that have no shots left", InputWarning, stacklevel=2)
        result.circuits = result.circuits.relabel()
    return result


def modelled_outcomes(data: Dataset, known: Sequence[str] | None, dim: int | None) -> tuple[Dataset, list[str]]:
    """The data with just the outcomes that a model will have, and what the user should know about that.

    Args:
        known: the outcomes of the target or start, if there is one.
        dim: the dimension that the user asked for, if any.
    """
    require_narrow(data)
    totals = dict(zip(data.outcomes, data.counts.sum(0).tolist(), strict=True))
    if known is None:
        if dim is not None and dim >= len(data.outcomes):
            return data, []
        known = _expected_outcomes(totals)
    strays = [outcome for outcome in data.outcomes if outcome not in known]
    shared = [outcome for outcome in data.outcomes if outcome in known]
    if len(shared) < 2 or set(known) == set(data.outcomes):
        return data, []

    notes = []
    if n_strays := sum(totals[outcome] for outcome in strays):
        seen = [outcome for outcome in strays if totals[outcome]]
        found = f"{n_strays:,.0f} of {data.n_shots:,.0f} shots gave the outcome {', '.join(seen[:8])}"
        if not _is_negligible(n_strays, data.n_shots):
            raise InputError(f"{found}, which the target does not have; {stray_advice(seen)}")
        notes.append(f"{found}, and were left out; {stray_advice(seen)}.")
    # An outcome of the model that the data never name has simply never occurred.
    outcomes = [*shared, *(outcome for outcome in known if outcome not in data.outcomes)]
    return with_outcomes(data, outcomes), notes


def _is_negligible(n_strays: float, n_shots: float) -> bool:
    return n_strays <= max(_NEGLIGIBLE_SHARE * n_shots, min(_NEGLIGIBLE_SHOTS, 0.01 * n_shots))


def _expected_outcomes(totals: dict[str, float]) -> Sequence[str]:
    """With no target: the bit strings if they hold all but a few shots, and else every outcome that occurred."""
    bits = [outcome for outcome in totals if outcome_qubits([outcome])]
    n_strays = sum(total for outcome, total in totals.items() if outcome not in bits)
    if outcome_qubits(bits) and _is_negligible(n_strays, sum(totals.values())):
        return complete_outcomes(bits)
    return [outcome for outcome, total in totals.items() if total]


def stray_advice(strays: Sequence[str]) -> str:
    digits = sorted({digit for outcome in strays for digit in outcome if digit not in "01"})
    name = digits[0] if digits and all(map(str.isdigit, strays)) else strays[0]
    return f"use --drop {name} to leave them out, or --merge {name}=1 to count them as 1"


def marginal(data: Dataset, kept: Sequence[str]) -> Dataset:
    """The counts of the qubits `kept`, in that order, and the gates on them.

    A layer that acts only on other qubits becomes an idle. Circuits that couple kept qubits to others are left
    out, because no gate set of the kept qubits describes them.
    """
    n_qubits = digits_per_outcome(data.outcomes)
    if not n_qubits:
        raise InputError(f"--keep-qubits needs one digit per qubit as outcomes, got {', '.join(data.outcomes[:8])}")
    qubits = register(data.labels, n_qubits, data.circuits.lines)
    if not kept or len(set(kept)) < len(kept) or not set(kept) <= set(qubits):
        raise InputError(f"--keep-qubits: choose distinct qubits from {', '.join(qubits)}; got {', '.join(kept)}")

    layers = [_layer_on(label, qubits, kept) for label in data.labels]
    couplers = {chr(index) for index, layer in enumerate(layers) if layer is None}
    usable = [index for index, code in enumerate(data.circuits.codes) if couplers.isdisjoint(code)]
    if len(usable) < len(data):
        gates = ", ".join(data.labels[ord(symbol)] for symbol in sorted(couplers))
        if not usable:
            raise InputError(f"--keep-qubits: every circuit couples these qubits to others, by {gates}")
        message = f"left out {len(data) - len(usable)} of {len(data)} circuits, which couple to other qubits by {gates}"
        warnings.warn(message, InputWarning, stacklevel=2)
        data = data.select(usable)

    if data.events is not None and data.has_records:
        data = Dataset.from_events(data.circuits, data.outcomes, data.events.with_results_of(kept, data.circuits))
    labels = list(dict.fromkeys(layer for layer in layers if layer))
    recoding = {index: labels.index(layer) for index, layer in enumerate(layers) if layer}
    circuits = Circuits.from_codes([code.translate(recoding) for code in data.circuits.codes], labels, tuple(kept))
    positions = [qubits.index(qubit) for qubit in kept]
    names = ["".join(outcome[position] for position in positions) for outcome in data.outcomes]
    return _regrouped(data, circuits.relabel(), names)


def _layer_on(label: str, qubits: Sequence[str], kept: Sequence[str]) -> str | None:
    """What the kept qubits see of a layer, or None if it couples them to others."""
    if len(kept) == len(qubits) and list(kept) == list(qubits):
        return label
    if len(qubits) > 1 and re.fullmatch(f"G[ixy]{{{len(qubits)}}}", label):
        # Old names have one letter per qubit.
        return "G" + "".join(label[1 + qubits.index(qubit)] for qubit in kept)
    gates = layer_gates(label)
    if gates is None or any(not gate.targets and gate.name not in IDLES for gate in gates):
        if label in ("Gcnot", "Gcphase", "Gcz") and len(kept) < len(qubits):
            return None
        raise InputError(f"--keep-qubits: the gate {excerpt(label)} does not name its qubits, as Gxpi2:0 does")
    seen = [gate for gate in gates if not gate.targets or not set(kept).isdisjoint(gate.targets)]
    if any(not set(gate.targets) <= set(kept) and gate.name not in IDLES for gate in seen):
        return None
    restricted = [Gate(name, arguments, tuple(q for q in targets if q in kept)) for name, arguments, targets in seen]
    return canonical(f"[{''.join(map(str, restricted))}]")
