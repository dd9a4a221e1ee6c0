"""What to change in a device's settings. `corrections.json` has the values, and `summary.json` their errors too."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from torchgst.analysis.sections.blocks import Block, Chapter, Table, note
from torchgst.analysis.sections.figure import Figure, records_of, tree_of, walk
from torchgst.analysis.sections.section import Section, reasons_by_path

_KEY = "corrections"


@dataclass(frozen=True, kw_only=True)
class Corrections(Section):
    """By qubit, or by a pair's names joined with a colon. What is not determined is left out."""

    amplitude_scale: dict[str, Figure] = field(default_factory=dict)
    frequency_shift: dict[str, Figure] = field(default_factory=dict)
    conditional_phase: dict[str, Figure] = field(default_factory=dict)
    virtual_z: dict[str, tuple[Figure, Figure]] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def to_json(self) -> dict[str, Any]:
        return {_KEY: records_of(vars(self))} if self else {}

    @classmethod
    def from_json(cls, summary: Mapping[str, Any]) -> Self:
        return cls(**tree_of(summary.get(_KEY, {}), _KEY, reasons_by_path(summary)))

    def figures(self) -> Iterator[tuple[str, Figure]]:
        yield from walk(vars(self), _KEY)

    def without(self, qubits: Collection[str]) -> Corrections:
        """Nothing for these qubits, nor for their pairs."""

        def kept(knobs: dict[str, Any]) -> dict[str, Any]:
            return {place: own for place, own in knobs.items() if set(place.split(":")).isdisjoint(qubits)}

        return Corrections(**{name: kept(knobs) for name, knobs in vars(self).items()})

    def settings(self) -> dict[str, Any]:
        """The content of `corrections.json`."""

        def value(own: Figure | tuple[Figure, Figure]) -> Any:
            return own.value if isinstance(own, Figure) else [each.value for each in own]

        return {name: {key: value(own) for key, own in knobs.items()} for name, knobs in vars(self).items() if knobs}

    def chapters(self) -> list[Chapter]:
        if not self:
            return []
        nothing = Figure()
        of_qubits = [
            [qubit, self.amplitude_scale.get(qubit, nothing).plain(), self.frequency_shift.get(qubit, nothing).hertz()]
            for qubit in self.amplitude_scale | self.frequency_shift
        ]
        of_pairs = [
            [
                pair,
                *(
                    each.angle()
                    for each in (self.conditional_phase.get(pair, nothing), *self.virtual_z.get(pair, (nothing,) * 2))
                ),
            ]
            for pair in dict.fromkeys([*self.virtual_z, *self.conditional_phase])
        ]
        tables = (
            Table(["qubit", "scale the amplitude by", "shift the drive's frequency by"], of_qubits),
            Table(["pair", "add to the conditional phase", "then Rz on the first", "and on the second"], of_pairs),
        )
        meaning = note(
            "corrections.json has these values; apply them together. They make each whole gate ideal, with the static "
            "ZZ during it, while the other neighbours are in 0."
        )
        blocks: list[Block] = [*(table for table in tables if table.rows), meaning]
        return [Chapter("Corrections", blocks)]
