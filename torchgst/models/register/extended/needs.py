"""What a data set and the options ask of a gate set beyond plain gates on qubits, and the gate set that has it."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchgst.data.circuits import Circuits
from torchgst.data.dataset import Dataset, bit_strings, digits_per_outcome, with_outcomes
from torchgst.data.events import results_in
from torchgst.data.grammar import canonical, instrument_gates, layer_gates
from torchgst.data.outcomes import modelled_outcomes
from torchgst.data.qubits import register
from torchgst.errors import InputError, excerpt
from torchgst.models.register.extended.ideal import Branches, assembled, ideal_instrument, with_levels
from torchgst.models.register.extended.module import ExtendedGateSet
from torchgst.models.register.extended.roster import Family, only_gate, pieces_of
from torchgst.models.register.extended.space import Space
from torchgst.models.register.gateset import GateSet
from torchgst.models.register.standard import plain_target
from torchgst.quantum.gates import GENERATORS

# Up to so many angles of one gate may well be meant as separate gates.
_FEW_ANGLES = 20


@dataclass(frozen=True)
class Needs:
    levels: int
    family_names: frozenset[str]
    has_instruments: bool

    @classmethod
    def of(cls, data: Dataset, levels: int | None, family: Sequence[str], given: GateSet | None = None) -> Needs:
        """`given` is the target or the start. One of another dimension than the qubits' keeps its own meaning."""
        names = frozenset(name.partition(":")[0] for name in family)
        if unknown := sorted(names - set(GENERATORS)):
            raise InputError(f"--family: expected some of {', '.join(GENERATORS)}, got {excerpt(unknown[0])}")
        if isinstance(given, ExtendedGateSet):
            names |= {name for name in given.roster.family_names if any(f"{name};" in label for label in data.labels)}
            levels = levels or (3 if given.levels == 3 else None)
        is_of_qubits = given is None or given.dim == 2 ** (digits_per_outcome(data.outcomes) or 0)
        shows_leakage = is_of_qubits and (final_shows_2(data) or results_show_2(data))
        return cls(levels or (3 if shows_leakage else 2), names, data.has_records)

    def __bool__(self) -> bool:
        return self.levels == 3 or bool(self.family_names) or self.has_instruments

    def description(self) -> str:
        is_needed = {
            "a third level": self.levels == 3,
            "mid-circuit measurements": self.has_instruments,
            "--family": bool(self.family_names),
        }
        return " and ".join(part for part in is_needed if is_needed[part])

    def _is_instrument(self, label: str) -> bool:
        return self.has_instruments and bool(instrument_gates(label))

    def space(self, data: Dataset) -> Space:
        """Of the qubits, without a third level."""
        n_qubits = digits_per_outcome(data.outcomes)
        if not n_qubits or not set("".join(data.outcomes)) <= set("012"):
            raise InputError(
                f"{self.description()} need(s) a digit 0, 1 or 2 for each qubit as the outcomes, but they are "
                f"{', '.join(data.outcomes[:8])}; relabel them with --merge"
            )
        return Space(register(data.labels, n_qubits, data.circuits.lines))

    def plain_part(self, data: Dataset) -> Dataset:
        """A stand-in that has the ordinary gates and the bit strings, for which a target can be read."""
        space = self.space(data)
        pieces = (piece for label in data.labels for piece in pieces_of(label, self.family_names))
        labels = [piece.label for piece in pieces if piece.angle is None and not self._is_instrument(piece.label)]
        # A gate set needs at least one gate; this idle is dropped again.
        labels = list({canonical(label): label for label in labels}.values()) or ["[]"]
        circuits = Circuits.from_codes([""], labels, space.qubits if data.circuits.lines else None)
        if not circuits.lines and space.qubits != register(labels, len(space.qubits)):
            circuits.lines = space.qubits
        return Dataset(circuits, np.ones((1, space.dim)), bit_strings(len(space.qubits)))

    def met_by(
        self, data: Dataset, given: GateSet | None, custom: Mapping[str, Branches] | None = None
    ) -> ExtendedGateSet:
        """`given`, or else the standard gates, with all that is needed added and all else left out."""
        space, plain = self.space(data), self.plain_part(data)
        if isinstance(given, ExtendedGateSet) and not self.family_names <= given.roster.family_names:
            custom = {canonical(label): _branches_of(given, label) for label, _ in given.roster.instruments}
            given = given.qubit_view().select(given.roster.gates)
        if isinstance(given, ExtendedGateSet):
            model = given.select(data.labels)
            if model.is_ideal_in_angles():
                # A target's families have no noise, so their knots can be those that the data need.
                model = model.in_shape_of(replace(model.roster, families=tuple(self._families(data))))
        elif given is not None and given.dim != space.dim:
            raise InputError(f"with {self.description()}, it must describe the qubits, in dimension {space.dim}")
        else:
            gates = given.select(plain.labels, plain.outcomes) if given else plain_target(plain)
            measuring = filter(self._is_instrument, self._plain_pieces(data))
            branches = {label: ideal_instrument(label, space, custom or {}) for label in measuring}
            model = assembled(gates, space, self._families(data), branches).select(data.labels)
        model = with_levels(model, self.levels, final_shows_2=final_shows_2(data), results_show_2=results_show_2(data))
        if not model.roster.gates and not model.roster.families:
            raise InputError("the circuits hold only measurements; at least one gate is needed")
        return model

    def _plain_pieces(self, data: Dataset) -> list[str]:
        pieces = (piece for label in data.labels if "I" in label for piece in pieces_of(label, self.family_names))
        return list({canonical(piece.label): piece.label for piece in pieces if piece.angle is None}.values())

    def _families(self, data: Dataset) -> list[Family]:
        """The knots are the extreme angles, and zero if it lies between them."""
        angles = defaultdict(list)
        for label in data.labels:
            for piece in pieces_of(label, self.family_names):
                if piece.angle is not None:
                    angles[piece.label].append(piece.angle)
        if unused := self.family_names - {only_gate(label).name for label in angles}:
            raise InputError(f"--family: no circuit holds {min(unused)} with an angle, as in {min(unused)};0.5:0")
        ranges = {label: (min(own), max(own)) for label, own in sorted(angles.items())}
        return [
            Family(label, tuple(sorted({low, 0.0, high} if low < 0 < high else {low, high})))
            for label, (low, high) in ranges.items()
        ]


def _branches_of(model: ExtendedGateSet, label: str) -> Branches:
    return {result: kraus.detach().cpu().numpy() for result, kraus in model.instrument(label).items()}


def final_shows_2(data: Dataset) -> bool:
    seen = [outcome for outcome, total in zip(data.outcomes, data.counts.sum(0).tolist(), strict=True) if total]
    digits = set("".join(seen))
    return bool(digits_per_outcome(data.outcomes)) and "2" in digits and digits <= set("012")


def results_show_2(data: Dataset) -> bool:
    return data.events is not None and any("p2" in results_in(record) for record in data.events.records)


def on_outcomes_of(model: ExtendedGateSet, data: Dataset) -> tuple[Dataset, list[str]]:
    """The data with the model's outcomes in its order, and what the user should know about that."""
    data, notes = modelled_outcomes(data, model.outcomes, None)
    return with_outcomes(data, model.outcomes), notes


def require_one_free_gate_per_layer(model: ExtendedGateSet, data: Dataset) -> None:
    """A layer's members of families are applied one after another, which is exact only if they take no time."""
    for label in data.labels:
        pieces = pieces_of(label, model.roster.family_names) if label.startswith("[") else []
        free = [piece.label for piece in pieces if canonical(piece.label) not in map(canonical, model.fixed)]
        if len(free) > 1:
            raise InputError(
                f"the layer {excerpt(label)} runs a gate of a family beside another gate, which is supported only "
                f"if it is virtual; hold it ideal with --fix {free[-1]}, or run the gates one after another"
            )


def require_few_angles(data: Dataset, dim: int) -> None:
    """Refuse to treat as separate gates more angles than the data could determine."""
    gates = (gate for label in data.labels if ";" in label for gate in layer_gates(label) or ())
    counts = Counter(gate.name for gate in set(gates) if gate.arguments)
    many = sorted(name for name, count in counts.items() if count > _FEW_ANGLES)
    total = sum(counts[name] for name in many)
    if total * (dim**2 - 1) > data.n_independent and (known := [name for name in many if name in GENERATORS]):
        raise InputError(
            f"{total:,} different angles would be {total:,} unrelated gates, more than these data can determine; "
            f"let all angles of a gate share one model with --family {' '.join(known)}"
        )


def standard_target(data: Dataset, custom: Mapping[str, np.ndarray] | None = None) -> GateSet:
    """The ideal gates and measurements that the data's names stand for; `custom` defines further gates."""
    if not data.has_records:
        return plain_target(data, custom)
    needs = Needs.of(data, None, ())
    return needs.met_by(data, plain_target(needs.plain_part(data), custom))
