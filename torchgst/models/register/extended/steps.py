"""Circuits as strings of *steps*, each of which is a weighted sum of slots after an ideal rotation:

    W = (Σ_k w_k G_k) ∘ R(sθ)

Step i is slot i alone, for each slot. Further steps are the members of families, and instruments whose result
is ignored. A circuit with a record has each instrument replaced by the slot of its result.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from torchgst.contraction.blend import Steps
from torchgst.data.circuits import Circuits
from torchgst.data.events import results_in
from torchgst.data.grammar import canonical
from torchgst.errors import InputError, excerpt
from torchgst.models.register.extended.roster import Piece, Roster, pieces_of


def steps_for(roster: Roster, pieces: Sequence[Piece]) -> Steps:
    """One step for each piece."""
    weights = np.zeros((len(pieces), len(roster.slots)))
    family = np.full(len(pieces), len(roster.families))
    angle = np.array([piece.angle or 0.0 for piece in pieces])
    rows_by_label: dict[str, list[int]] = {}
    for row, piece in enumerate(pieces):
        rows_by_label.setdefault(piece.label, []).append(row)
    families = {canonical(member.label): index for index, member in enumerate(roster.families)}
    for label, rows in rows_by_label.items():
        places = np.ix_(rows, roster.slots_of(label))
        weights[places] = 1
        if (index := families.get(canonical(label))) is not None:
            if any(pieces[row].angle is None for row in rows):
                raise InputError(f"the gate {excerpt(label)} needs an angle, as in Gxr;0.5:0")
            weights[places] = roster.families[index].weights(angle[rows])
            family[rows] = index
    return Steps(weights, family, angle)


class Encoding:
    """The steps of some circuits. In `codes`, an instrument is the step that ignores its result."""

    def __init__(self, roster: Roster, circuits: Circuits) -> None:
        self.circuits = circuits
        n_slots, family_names = len(roster.slots), roster.family_names
        plain = {canonical(label): slot for slot, label in enumerate(roster.gates)}
        further: dict[Piece, int] = {}

        def symbol(piece: Piece) -> str:
            if piece.angle is None and (slot := plain.get(canonical(piece.label))) is not None:
                return chr(slot)
            return chr(further.setdefault(piece, n_slots + len(further)))

        table = ["".join(map(symbol, pieces_of(label, family_names))) for label in circuits.labels]
        self.codes = [code.translate(table) for code in circuits.codes]
        own = Steps(np.eye(n_slots), np.full(n_slots, len(roster.families)), np.zeros(n_slots))
        self.steps = Steps(*map(np.concatenate, zip(own, steps_for(roster, list(further)), strict=True)))

        # For each instrument's symbol, the symbols of its slots by their results.
        self.branches: dict[str, dict[str, str]] = {}
        results = {canonical(label): results for label, results in roster.instruments}
        for piece, step in further.items():
            if piece.angle is None and (names := results.get(canonical(piece.label))):
                self.branches[chr(step)] = dict(zip(names, map(chr, roster.slots_of(piece.label)), strict=True))
        self._instruments = re.compile(f"([{re.escape(''.join(self.branches))}])" if self.branches else "(?!)")

    def stretches(self, circuit: int) -> list[str]:
        """Its code, cut so that every second part is one instrument."""
        return self._instruments.split(self.codes[circuit])

    def with_records(self, circuits: Sequence[int], records: Sequence[str]) -> list[str]:
        """The codes of these circuits, each with the results of its record."""
        stretches = {circuit: self.stretches(circuit) for circuit in set(circuits)}
        codes = []
        for circuit, record in zip(circuits, records, strict=True):
            parts, results = stretches[circuit].copy(), results_in(record)
            for place in range(1, len(parts), 2):
                branches = self.branches[parts[place]]
                width = len(results_in(next(iter(branches))))
                parts[place], results = branches.get(":".join(results[:width]), ""), results[width:]
            if results or "" in parts[1::2]:
                known = dict.fromkeys(name for branches in self.branches.values() for name in branches)
                raise InputError(
                    f"the circuit {excerpt(self.circuits.text(circuit))} cannot give the results {excerpt(record)}; "
                    f"its measurements give {', '.join(known) or 'none'}"
                )
            codes.append("".join(parts))
        return codes
