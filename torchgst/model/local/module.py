"""The local model as a torch module. `parts` says what a layer does."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchgst.errors import InputError, excerpt
from torchgst.model import channels
from torchgst.model.circuits import Circuits, CircuitsLike
from torchgst.model.dataset import Dataset, as_dataset
from torchgst.model.factors import STIEFEL
from torchgst.model.gateset import as_complex, require_normalized
from torchgst.model.grammar import in_natural_order, named_qubits
from torchgst.model.local.chip import Chip, checked_coupling, only_gate, qubits_in
from torchgst.model.local.parts import Points
from torchgst.model.modules import ComplexModule, builds_new_parameters, stiefel_parameter
from torchgst.model.standard import local_unitary, register

if TYPE_CHECKING:
    from torchgst.contraction.local.plan import Network

# The most qubits whose joint probabilities `forward` returns.
_WIDEST_MARGINAL = 10
_MEMORY = 2 << 30
AXES = ("X", "Y", "Z")


class Crosstalk(NamedTuple):
    """The name of one term: `(None, (3, 4), "ZZ")` in every layer, or `("Gxpi2:3", (4,), "X")` with a gate."""

    gate: str | None
    qubits: tuple[int, ...]
    term: str


class LocalGateSet(ComplexModule):
    """A whole chip: a small channel for each elementary gate, a state and a readout for each qubit, and crosstalk.

    `fit(data, model="local")` returns one, and `ideal` makes one without errors. The parameters are the Stiefel
    points `single_isometries` (n₁, 2·rank, 2), `double_isometries` (n₂, 4·rank, 4), `povm_isometries` (n, 4, 2) and
    `state_isometries` (n, 4, 1), and the real `zz_angles` (edges,) and `drive_angles` (drives, 3).
    """

    def __init__(self, chip: Chip, points: Points) -> None:
        super().__init__()
        self.chip = chip
        self.single_isometries, self.double_isometries = map(stiefel_parameter, points[:2])
        self.povm_isometries, self.state_isometries = map(stiefel_parameter, points[2:4])
        self.zz_angles, self.drive_angles = (nn.Parameter(angles.detach().clone()) for angles in points[4:])

    @classmethod
    @builds_new_parameters
    def ideal(
        cls,
        gates: Iterable[str] | Mapping[str, Any],
        coupling: Any = None,
        qubits: Sequence[int | str] | None = None,
    ) -> LocalGateSet:
        """Without errors or crosstalk. Every qubit also gets its idle, `Gi:q`.

        Args:
            gates: standard labels such as `"Gxpi2:0"` and `"Gcphase:0:1"`, or a mapping from labels to unitaries.
            coupling: `"line"` or a list of pairs. By default the pairs that the gates act on.
            qubits: in the order of the outcomes' bits. By default all that are named, ascending.
        """
        custom = {label: as_complex(u).numpy() for label, u in gates.items()} if isinstance(gates, Mapping) else {}
        labels = list(gates)
        pairs = None if coupling is None else checked_coupling(coupling)
        coupled = () if pairs is None or isinstance(pairs, str) else qubits_in(pairs)
        names = in_natural_order({*named_qubits(labels), *coupled}) if qubits is None else list(map(str, qubits))
        if not names or len(set(names)) < len(names):
            raise InputError("qubits: expected at least one, and none twice")
        return cls.of_chip(Chip.of(names, pairs, labels), custom)

    @classmethod
    def of_chip(cls, chip: Chip, custom: Mapping[str, np.ndarray]) -> LocalGateSet:
        """`custom` has unitaries by label, or by name for all qubits."""
        unitaries = []
        for site in chip.gates:
            gate = only_gate(site.label)
            found = (custom[site.label],) if site.label in custom else local_unitary(gate, gate.targets, custom)
            if found is None:
                raise InputError(f"gate {excerpt(site.label)} has no standard meaning; define it in a --target file")
            if found[0].shape != (2 ** len(site.qubits),) * 2:
                raise InputError(f"gate {excerpt(site.label)}: expected a unitary on {len(site.qubits)} qubit(s)")
            if site.label in custom:
                require_normalized(torch.from_numpy(found[0])[None], f"gate {excerpt(site.label)}")
            unitaries.append(found[0])
        single, double = (
            STIEFEL.projx(torch.from_numpy(np.array(own, complex).reshape(-1, dim, dim)))
            for own, dim in ((unitaries[: chip.n_single], 2), (unitaries[chip.n_single :], 4))
        )
        povm, state = single.new_tensor([[1, 0], [0, 0], [0, 0], [0, 1]]), single.new_tensor([[1], [0], [0], [0]])
        povms, states = (each.expand(len(chip.qubits), -1, -1) for each in (povm, state))
        angles = single.real.new_zeros(len(chip.edges)), single.real.new_zeros(len(chip.drives), 3)
        return cls(chip, Points(single, double, povms, states, *angles))

    @property
    def labels(self) -> tuple[str, ...]:
        return self.chip.labels

    @property
    def qubits(self) -> tuple[str, ...]:
        return self.chip.qubits

    @property
    def coupling(self) -> tuple[tuple[str, str], ...]:
        return tuple((self.qubits[a], self.qubits[b]) for a, b in self.chip.edges)

    @property
    def rank(self) -> int:
        """That of the gates on two qubits. Those on one have at most 4."""
        return self.double_isometries.shape[1] // 4

    def points(self) -> Points:
        gates = self.single_isometries, self.double_isometries
        return Points(*gates, self.povm_isometries, self.state_isometries, self.zz_angles, self.drive_angles)

    def double_points(self) -> Points:
        """Detached, in double precision, and physical to that."""
        points = self.points().map(lambda part: part.detach().to(torch.promote_types(part.dtype, torch.float64)))
        if self.zz_angles.dtype == torch.float64:
            return points
        return points.map(lambda part: STIEFEL.projx(part) if part.is_complex() else part)

    def channel(self, label: str) -> Tensor:
        """The Kraus operators (rank, d, d) of one gate, on its own qubits in the order of its label."""
        index, (single, double) = self.chip.gate(label), self.points().kraus()
        return single[index] if index < len(single) else double[index - len(single)]

    def unitaries(self) -> list[Tensor]:
        """Each gate's coherent part, up to a phase."""
        return [each for kraus in self.double_points().kraus() for each in channels.nearest_unitary(kraus)]

    def effects(self) -> Tensor:
        """Shape (n, 2, 2, 2): for each qubit, the effects of its outcomes 0 and 1."""
        return self.points().effects()

    def rho(self) -> Tensor:
        """Shape (n, 2, 2)."""
        return self.points().rho()

    def crosstalk(self) -> dict[Crosstalk, float]:
        """Every term's angle."""
        return dict(
            zip(
                crosstalk_terms(self.chip),
                [*self.zz_angles.tolist(), *self.drive_angles.flatten().tolist()],
                strict=True,
            )
        )

    @builds_new_parameters
    def with_crosstalk(self, angles: Mapping[tuple[str | None, Sequence[int], str], float]) -> LocalGateSet:
        """A copy in which these terms, named as by `crosstalk`, have these angles."""
        terms = self.crosstalk()
        for (gate, qubits, term), angle in angles.items():
            name = Crosstalk(gate, tuple(qubits), term)
            name = name if name in terms else name._replace(qubits=name.qubits[::-1])
            if name not in terms:
                raise InputError(
                    f"{(gate, qubits, term)} is neither ZZ on an edge, nor X, Y or Z on a gate's neighbour"
                )
            terms[name] = angle
        zz, drives = self.zz_angles.new_tensor(list(terms.values())).tensor_split([len(self.zz_angles)])
        return LocalGateSet(self.chip, self.points()._replace(zz=zz, drives=drives.view(-1, 3)))

    def forward(self, circuits: Circuits | CircuitsLike, qubits: Sequence[int | str] | None = None) -> Tensor:
        """The probabilities (circuits, 2^m) of the m `qubits`, by default of all. Up to six qubits they are exact."""
        positions = [self.chip.position(qubit) for qubit in (self.qubits if qubits is None else qubits)]
        if not 0 < len(set(positions)) == len(positions) <= _WIDEST_MARGINAL:
            raise InputError(f"qubits: name from 1 to {_WIDEST_MARGINAL} different ones, whose marginal you want")
        network, probabilities = self.contracted(circuits)
        return network.marginals(probabilities, np.tile(positions, (len(network.partition), 1)))

    def deviance(self, data: Dataset) -> Tensor:
        """The loss of a fit, differentiable: the deviance of every cluster's marginal counts."""
        data = as_dataset(data)
        if register_of(data) != self.qubits:
            raise InputError("the data are not on the model's qubits, in the model's order")
        network, probabilities = self.contracted(data.circuits)
        total = self.zz_angles.new_zeros(())
        for counts, own in zip(network.counts(data), probabilities, strict=True):
            counts = counts.to(own)
            expected = counts.sum(1, keepdim=True) * own.clamp_min(1e-15)
            total = total + 2 * (counts * (torch.where(counts > 0, counts, expected.detach()) / expected).log()).sum()
        return total

    def contracted(
        self, circuits: Circuits | CircuitsLike, merge_above: float | None = None
    ) -> tuple[Network, list[Tensor]]:
        """The clusters, and the probabilities of each batch of them."""
        from torchgst.contraction.local.plan import contracted  # as in `GateSet`, the one import from a lower layer

        return contracted(self.chip, circuits, self.points().channels(), merge_above, _MEMORY)

    def _block_names(self) -> dict[str, list[str]]:
        chip, qubits = self.chip, self.qubits
        gates = [f"gate {label}" for label in self.labels]
        return {
            "single_isometries": gates[: chip.n_single],
            "double_isometries": gates[chip.n_single :],
            "povm_isometries": [f"readout of {qubit}" for qubit in qubits],
            "state_isometries": [f"state of {qubit}" for qubit in qubits],
            "zz_angles": [f"ZZ of {' and '.join(sorted(pair))}" for pair in self.coupling],
            "drive_angles": [f"drive of {qubits[qubit]} by {self.labels[gate]}" for gate, qubit in chip.drives],
        }

    def extra_repr(self) -> str:
        return f"qubits={len(self.qubits)}, edges={len(self.chip.edges)}, gates={len(self.labels)}, rank={self.rank}"


def crosstalk_terms(chip: Chip) -> list[Crosstalk]:
    """In the order of the ZZ angles, followed by the flattened drives."""
    number = list(map(chip.number, range(len(chip.qubits))))
    zz = [Crosstalk(None, (number[a], number[b]), "ZZ") for a, b in chip.edges]
    return zz + [Crosstalk(chip.labels[gate], (number[qubit],), axis) for gate, qubit in chip.drives for axis in AXES]


def register_of(data: Dataset) -> tuple[str, ...]:
    width, lines = len(data.outcomes[0]), data.circuits.lines
    return lines if lines and len(lines) == width else register(data.labels, width, lines)
