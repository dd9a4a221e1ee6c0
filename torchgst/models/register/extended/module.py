"""The gate set with instruments, families of gates and a third level, as a torch module. `roster` has the equations."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from torchgst.contraction.blend import Steps
from torchgst.contraction.chain import probabilities
from torchgst.data.circuits import Circuits, CircuitsLike
from torchgst.data.grammar import canonical
from torchgst.data.simulator import Program
from torchgst.errors import InputError, excerpt
from torchgst.geometry.batched import identity_like
from torchgst.models.module import stiefel_parameter
from torchgst.models.register.extended.roster import Piece, Roster, pieces_of
from torchgst.models.register.extended.steps import Encoding, steps_for
from torchgst.models.register.gateset import GateSet
from torchgst.quantum import channels
from torchgst.quantum.factors import Factors

# Entries of all layers' states that a simulation contracts at once: about 100 MB on two qubits.
_ENTRIES_AT_ONCE = 1_600_000


class ExtendedGateSet(GateSet):
    """A `GateSet` with mid-circuit measurements, gates that take an angle, or a third level on each qubit.

    `fit` returns one when the data or its options call for it, and `extend` makes ideal ones.

    `operations` names what circuits may hold, such as `Gxpi2:0`, `Gxr:0` and `Iz:0`. `labels` names the entries of
    `kraus()` and `ptm()`: each gate, each family's noise at its knots, and each instrument's results. Beside the
    parameters of a `GateSet` there are `instrument_isometry_k` (results·rank·d, d) and the real `angle_scales`.
    """

    def __init__(
        self,
        factors: Factors,
        roster: Roster,
        outcomes: Sequence[str],
        fixed: Iterable[str] = (),
        scales: Tensor | None = None,
    ) -> None:
        if len(factors.kraus) != len(roster.slots) or factors.dim != roster.space.dim:
            raise InputError(f"expected Kraus operators for {len(roster.slots)} maps in dimension {roster.space.dim}")
        self.roster = roster
        n_channels = len(roster.slots) - sum(map(len, roster.instrument_slots))
        super().__init__(factors._replace(kraus=factors.kraus[:n_channels]), roster.slots[:n_channels], outcomes)
        self.labels = roster.slots
        for index, slots in enumerate(roster.instrument_slots):
            isometry = factors.kraus[slots[0] : slots[-1] + 1].flatten(0, 2)
            self.register_parameter(f"instrument_isometry_{index}", stiefel_parameter(isometry))
        ones = factors.state.real.new_ones(len(roster.families))
        self.angle_scales = nn.Parameter(ones if scales is None else scales.detach().to(ones).clone(), bool(len(ones)))
        self.fix(*fixed)

    @property
    def operations(self) -> tuple[str, ...]:
        return self.roster.operations

    @property
    def operation_of_slot(self) -> tuple[str, ...]:
        return tuple(label for label in self.operations for _ in self.roster.slots_of(label))

    @property
    def instrument_slots(self) -> tuple[tuple[int, ...], ...]:
        return self.roster.instrument_slots

    @property
    def levels(self) -> int:
        return self.roster.space.levels

    def factors(self) -> Factors:
        own = super().factors()
        isometries = (getattr(self, f"instrument_isometry_{index}") for index in range(len(self.instrument_slots)))
        branches = [isometry.view(-1, *own.kraus.shape[1:]) for isometry in isometries]
        return own._replace(kraus=torch.cat([own.kraus, *branches]))

    def with_factors(self, factors: Factors, scales: Tensor | None = None) -> ExtendedGateSet:
        return ExtendedGateSet(
            factors, self.roster, self.outcomes, self.fixed, self.angle_scales if scales is None else scales
        )

    def forward(self, circuits: Circuits | CircuitsLike, records: Sequence[str] | None = None) -> Tensor:
        """Probabilities (circuits, m) of the final outcomes.

        With one record for each circuit, such as `"p0:p1"`, they are the joint probabilities of those mid-circuit
        results and each final outcome. Without, the results are summed over.
        """
        circuits = circuits if isinstance(circuits, Circuits) else Circuits(circuits)
        if records is not None and len(records) != len(circuits):
            raise InputError(f"expected a record for each of {len(circuits)} circuits, got {len(records)}")
        key = self.roster, None if records is None else tuple(records)
        if key not in circuits._plans:
            encoding = Encoding(self.roster, circuits)
            codes = encoding.codes if records is None else encoding.with_records(range(len(circuits)), records)
            circuits._plans[key] = encoding.steps, in_steps(codes, encoding.steps)
        return self.probabilities_of(*circuits._plans[key])

    def program(self, circuits: Circuits | CircuitsLike) -> Program:
        circuits = circuits if isinstance(circuits, Circuits) else Circuits(circuits)
        encoding = Encoding(self.roster, circuits)

        def of_codes(codes: list[str]) -> np.ndarray:
            piece = np.cumsum([len(code) + 1 for code in codes]) * self.dim**2 // _ENTRIES_AT_ONCE
            pieces = np.split(np.arange(len(codes)), np.flatnonzero(np.diff(piece)) + 1)
            batches = (in_steps([codes[index] for index in each], encoding.steps) for each in pieces)
            found = torch.cat([self.probabilities_of(encoding.steps, batch) for batch in batches])
            return found.detach().double().cpu().numpy()

        return Program(
            circuits=circuits,
            stretches=[encoding.stretches(circuit) for circuit in range(len(circuits))],
            branches=encoding.branches,
            outcomes=self.outcomes,
            probabilities=of_codes,
        )

    def probabilities_of(self, steps: Steps, circuits: Circuits) -> Tensor:
        """For circuits whose gates are `steps`."""
        factors = self.trainable_factors()
        return probabilities(circuits, *factors._replace(kraus=self._kraus_of(steps, factors.kraus)))

    def _kraus_of(self, steps: Steps, slots: Tensor) -> Tensor:
        is_held = [label in self.fixed for label, _ in self.roster.families]
        held = torch.tensor(is_held, dtype=torch.bool, device=slots.device)
        scales = torch.where(held, self.angle_scales.detach(), self.angle_scales)
        return steps.kraus(slots, steps.rotations(self.roster.generators(), scales))

    def channel(self, label: str) -> Tensor:
        """The Kraus operators (k, d, d) of one gate, such as `"Gxr;0.3:0"`; for an instrument, of all its results."""
        first, *others = pieces_of(label, self.roster.family_names)
        if others:
            raise InputError(f"{excerpt(label)} is several operations in a row")
        return self._kraus_of(steps_for(self.roster, [first]), self.kraus())[0]

    def instrument(self, label: str) -> dict[str, Tensor]:
        """The Kraus operators (rank, d, d) of each of its results."""
        for name, results in self.roster.instruments:
            if canonical(name) == canonical(label):
                return {
                    result: self.kraus()[slot] for result, slot in zip(results, self.roster.slots_of(name), strict=True)
                }
        raise InputError(f"there is no instrument {excerpt(label)} among {', '.join(self.operations)}")

    @property
    def view_steps(self) -> Steps:
        """Each gate, and each family at its reference angle."""
        members = [Piece(family.label, family.reference_angle) for family in self.roster.families]
        return steps_for(self.roster, [*map(Piece, self.roster.gates), *members])

    def view_of(self, factors: Factors) -> Factors:
        inside = torch.tensor(self.roster.space.inside, device=factors.state.device)
        steps, scales = self.view_steps, self.angle_scales.detach().to(factors.state.real)
        kraus = steps.kraus(factors.kraus, steps.rotations(self.roster.generators(), scales))
        kraus = kraus.index_select(-1, inside).index_select(-2, inside)
        if kraus.shape[1] > min(factors.ranks.kraus, len(inside) ** 2):
            kraus = channels.choi_to_kraus(channels.kraus_to_choi(kraus), kraus.shape[1])
        return Factors(kraus, factors.povm.index_select(-1, inside), factors.state.index_select(-1, inside))

    def qubit_view(self) -> GateSet:
        labels = [*self.roster.gates, *(family.label for family in self.roster.families)]
        fixed = [name for name in self.fixed if name in labels or name not in self.operations]
        return GateSet(self.view_of(self.double_factors()), labels, self.outcomes, fixed)

    def select(self, labels: Sequence[str], outcomes: Sequence[str] | None = None) -> ExtendedGateSet:
        """A copy with just the operations that these layers need, and the outcomes in this order."""
        old = self.roster
        needed = {
            canonical(piece.label): piece.label for label in labels for piece in pieces_of(label, old.family_names)
        }
        for label in needed.values():
            old.slots_of(label)
        roster = replace(
            old,
            gates=tuple(label for key, label in needed.items() if key in set(map(canonical, old.gates))),
            families=tuple(family for family in old.families if canonical(family.label) in needed),
            instruments=tuple(each for each in old.instruments if canonical(each.label) in needed),
        )
        slots = [slot for label in roster.operations for slot in old.slots_of(label)]
        kraus, povm, state = self.factors()
        outcomes = self.outcomes if outcomes is None else outcomes
        factors = Factors(kraus[np.array(slots, int)], self._povm_in_order(povm, outcomes), state)
        scales = self.angle_scales[[old.families.index(family) for family in roster.families]]
        fixed = [name for name in self.fixed if roster.has(name) or not old.has(name)]
        return ExtendedGateSet(factors, roster, outcomes, fixed, scales)

    def is_ideal_in_angles(self) -> bool:
        """Whether it has families, and each is its bare rotation."""
        slots = [slot for label, _ in self.roster.families for slot in self.roster.slots_of(label)]
        noise = self.ptm().detach()[slots]
        return bool(slots) and bool(
            (self.angle_scales == 1).all() & ((noise - identity_like(noise)).abs() < 1e-9).all()
        )

    def in_shape_of(self, roster: Roster) -> ExtendedGateSet:
        """This target in the slots of `roster`, which has the same operations. A family keeps its first knot's map."""
        families = [label for label, _ in roster.families]
        slots: list[int] = []
        for label in roster.operations:
            own = self.roster.slots_of(label)
            slots += [own[0]] * len(roster.slots_of(label)) if label in families else own
        factors = self.factors()
        return ExtendedGateSet(factors._replace(kraus=factors.kraus[slots]), roster, self.outcomes, self.fixed)

    def _block_names(self) -> dict[str, list[str]]:
        roster = self.roster
        names = super()._block_names()
        names["gate_isometries"] = names["gate_isometries"][: len(self.gate_isometries)]
        names["state_isometry"] = [f"state of the qubits {', '.join(roster.space.qubits)}"]
        names["angle_scales"] = [f"scale of {canonical(label)}" for label, _ in roster.families]
        for index, (label, results) in enumerate(roster.instruments):
            names[f"instrument_isometry_{index}"] = [f"result {result} of {canonical(label)}" for result in results]
        return names

    def extra_repr(self) -> str:
        sizes = f"levels={self.levels}, dim={self.dim}, rank={self.rank}"
        fixed = f", fixed={self.fixed}" if self.fixed else ""
        return f"{sizes}, operations={self.operations}, outcomes={self.outcomes}{fixed}"


def in_steps(codes: list[str], steps: Steps) -> Circuits:
    return Circuits.from_codes(codes, tuple(map(str, range(len(steps.angle)))))
