"""The local model as a torch module. `parts` says what a layer does."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchgst.contraction.host import untraced
from torchgst.data.circuits import Circuits, CircuitsLike
from torchgst.data.dataset import Dataset, as_dataset, bit_strings
from torchgst.data.durations import checked_durations
from torchgst.data.events import count_measurements
from torchgst.data.grammar import in_natural_order, instrument_gates, named_qubits
from torchgst.data.qubits import register_of
from torchgst.data.simulator import Program, ShotSource, draw_from_tables
from torchgst.errors import InputError, excerpt
from torchgst.models.chip.clusters.network import Sweep, Tables
from torchgst.models.chip.clusters.plan import Network, joint_tables, network_for, schedule_of
from torchgst.models.chip.clusters.schedule import STRONG, TooEntangled
from torchgst.models.chip.layout import VIRTUAL_Z, Chip, checked_coupling, only_gate, qubits_in
from torchgst.models.chip.parts import BRANCH_RANK, Channels, Points
from torchgst.models.chip.paths.frames import PauliFrames
from torchgst.models.chip.paths.layers import CliffordLayers, clifford_layers
from torchgst.models.chip.paths.marginals import marginal_probabilities
from torchgst.models.chip.timing import Timing
from torchgst.models.module import (
    MEASUREMENT,
    STATE,
    ComplexModule,
    builds_new_parameters,
    parts_named,
    stiefel_parameter,
)
from torchgst.models.register.gateset import require_normalized
from torchgst.quantum import channels
from torchgst.quantum.channels import as_complex
from torchgst.quantum.factors import STIEFEL
from torchgst.quantum.gates import local_unitary

# The most qubits whose joint probabilities `forward` returns.
WIDEST_MARGINAL = 10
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
    `state_isometries` (n, 4, 1), and the real `zz_angles` (edges,) and `drive_angles` (drives, 3). Mid-circuit
    measurements add `instrument_isometries` (m, 16, 2), and `dephasing_roots` for their neighbours.
    """

    def __init__(self, chip: Chip, points: Points, fixed: Iterable[str] = ()) -> None:
        super().__init__()
        self.chip = chip
        self.single_isometries, self.double_isometries = map(stiefel_parameter, points[:2])
        self.povm_isometries, self.state_isometries = map(stiefel_parameter, points[2:4])
        self.zz_angles, self.drive_angles = (nn.Parameter(angles.detach().clone()) for angles in points[4:6])
        # Without measurements these are no parameters, so that the state dict has the same keys in every release.
        self.instrument_isometries, self.dephasing_roots = None, None
        if len(chip.instruments):
            self.instrument_isometries = stiefel_parameter(points.instruments)
            self.dephasing_roots = nn.Parameter(points.dephasing.detach().clone())
        self.physical: Tensor | None = None  # the parameters of the physical model that gave these channels
        self.fixed: tuple[str, ...] = ()
        self.fix(*fixed)

    @classmethod
    @builds_new_parameters
    def ideal(
        cls,
        gates: Iterable[str] | Mapping[str, Any],
        coupling: Any = None,
        qubits: Sequence[int | str] | None = None,
        durations: Any = None,
    ) -> LocalGateSet:
        """Without errors or crosstalk. Every qubit also gets its idle, `Gi:q`.

        Args:
            gates: standard labels such as `"Gxpi2:0"` and `"Gcphase:0:1"`, or a mapping from labels to unitaries.
            coupling: `"line"` or a list of pairs. By default the pairs that the gates act on.
            qubits: in the order of the outcomes' bits. By default all that are named, ascending.
            durations: as for `with_durations`.
        """
        custom = {label: as_complex(u).numpy() for label, u in gates.items()} if isinstance(gates, Mapping) else {}
        labels = list(gates)
        pairs = None if coupling is None else checked_coupling(coupling)
        coupled = () if pairs is None or isinstance(pairs, str) else qubits_in(pairs)
        names = in_natural_order({*named_qubits(labels), *coupled}) if qubits is None else list(map(str, qubits))
        if not names or len(set(names)) < len(names):
            raise InputError("qubits: expected at least one, and none twice")
        ideal = cls.of_chip(Chip.of(names, pairs, labels), custom)
        return ideal if durations is None else ideal.with_durations(durations)

    @classmethod
    def of_chip(cls, chip: Chip, custom: Mapping[str, np.ndarray]) -> LocalGateSet:
        """`custom` has unitaries by label, or by name for all qubits."""
        unitaries = []
        for site in chip.gates:
            gate = only_gate(site.label)
            found = (custom[site.label],) if site.label in custom else local_unitary(gate, gate.targets, custom)
            if site.is_instrument:
                found = (np.eye(2),)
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
        # The result k has the one operator |k⟩⟨k|, or with a reset |0⟩⟨k|.
        branches = single.new_zeros(len(chip.instruments), 2, BRANCH_RANK, 2, 2)
        branches[:, 0, 0, 0, 0] = 1
        branches[np.arange(len(branches)), 1, 0, np.where(chip.resets, 0, 1), 1] = 1
        measurements = branches.flatten(1, 3), single.real.new_zeros(len(chip.spectators))
        return cls(chip, Points(single, double, povms, states, *angles, *measurements))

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

    @property
    def dim(self) -> int:
        """Of the whole register."""
        return 2 ** len(self.qubits)

    def fix(self, *names: str) -> LocalGateSet:
        """Hold gates with their drives, all states (`"rho"`) or all readouts (`"povm"`) in every fit.

        A name without qubits, such as `"Gi"`, stands for all gates of that name. Returns the module.
        """
        if self.chip.has_virtual_z:
            names = tuple(name for name in names if name != VIRTUAL_Z)  # it has no parameters
        self.fixed = tuple(dict.fromkeys([*self.fixed, *parts_named(names, self.labels)]))
        return self

    def free_entries(self, device: torch.device) -> list[Tensor]:
        """For each part of `points`, which of its entries are not fixed."""
        chip, fixed = self.chip, set(self.fixed)
        gates = [label not in fixed for label in chip.labels]
        masks = (
            [
                is_free and not site.is_instrument
                for is_free, site in zip(gates, chip.gates[: chip.n_single], strict=False)
            ],
            gates[chip.n_single :],
            [MEASUREMENT not in fixed] * len(chip.qubits),
            [STATE not in fixed] * len(chip.qubits),
            [True] * len(chip.edges),
            [gates[drive.gate] for drive in chip.drives],
            [gates[gate] for gate in chip.instruments],
            [gates[chip.drives[drive].gate] for drive in chip.spectators],
        )
        return [torch.tensor(mask, dtype=torch.bool, device=device) for mask in masks]

    def with_points(self, points: Points) -> LocalGateSet:
        """A new module with these names and fixed parts."""
        return LocalGateSet(self.chip, points, self.fixed)

    def with_durations(self, durations: Any) -> LocalGateSet:
        """A copy in physical time, from seconds or text by name or label, as in `{"Gxpi2": "30ns", "Gzr": 0}`.

        `Gi` is also the empty layer, and by default lasts as long as the shortest gate. Each ZZ angle is then the one
        that builds up during it. A `Gzr` that takes no time is a virtual Z.
        """
        seconds = checked_durations(durations)
        unitaries = [unitary.cpu().resolve_conj().numpy() for unitary in self.unitaries()]
        is_virtual = self.chip.has_virtual_z or seconds.get(VIRTUAL_Z) == 0
        chip = replace(self.chip, timing=Timing.of(self.labels, unitaries, seconds), has_virtual_z=is_virtual)
        return LocalGateSet(chip, self.points(), self.fixed)

    @property
    def durations(self) -> dict[str, float] | None:
        """Each gate's, in seconds. None if all layers last alike."""
        return None if self.chip.timing is None else dict(zip(self.labels, self.chip.timing.durations, strict=True))

    def on_chip(self, chip: Chip, otherwise: LocalGateSet | None = None) -> LocalGateSet:
        """A copy with the gates, qubits and couplers of `chip`, matched by name. Crosstalk that it lacks is zero.

        Measurements that it lacks are those of `otherwise`, which lies on that chip.
        """
        points, own = self.double_points(), self.chip
        is_new = [otherwise is not None and site.is_instrument and site.label not in own.index for site in chip.gates]
        gates = [0 if new else own.gate(label) for label, new in zip(chip.labels, is_new, strict=True)]
        qubits = list(map(own.position, chip.qubits))
        known = dict(zip(_angle_names(own), [*points.zz[:, None], *points.drives], strict=True))
        zz, drives = points.zz.new_zeros(len(chip.edges)), points.zz.new_zeros(len(chip.drives), 3)
        for name, angles in zip(_angle_names(chip), [*zz[:, None], *drives], strict=True):
            if name in known:
                angles.copy_(known[name])
        if own.timing and chip.timing:
            zz *= chip.timing.unit / own.timing.unit
        single = points.single[gates[: chip.n_single]]
        double = points.double[[gate - own.n_single for gate in gates[chip.n_single :]]]
        still_fixed = [name for name in self.fixed if name in chip.index or name not in own.index]
        instruments = points.instruments.new_zeros(len(chip.instruments), *points.instruments.shape[1:])
        for place, gate in enumerate(chip.instruments):
            if otherwise is not None and is_new[gate]:
                instruments[place] = otherwise.double_points().instruments[place]
                single[gate] = torch.eye(*single.shape[1:]).to(single)
            else:
                instruments[place] = points.instruments[own.instrument_of[gates[gate]]]
        roots = dict(zip(_spectator_names(own), points.dephasing.tolist(), strict=True))
        dephasing = zz.new_tensor([roots.get(name, 0.0) for name in _spectator_names(chip)])
        spam = points.povms[qubits], points.states[qubits]
        return LocalGateSet(chip, Points(single, double, *spam, zz, drives, instruments, dephasing), still_fixed)

    def extended(self, instruments: Iterable[str], *, has_virtual_z: bool) -> LocalGateSet:
        """As `torchgst.extend`."""
        entries = [entry.partition("=") for entry in instruments]
        labels = [name if ":" in name else f"{name}:{qubit}" for name, _, _ in entries for qubit in self.qubits]
        if odd := [label for label in labels if not instrument_gates(label)]:
            raise InputError(f"instruments: expected Iz or Izr, got {excerpt(odd[0])}")
        is_virtual = self.chip.has_virtual_z or has_virtual_z
        chip = Chip.of(self.qubits, self.coupling, [*self.labels, *labels], is_virtual)
        chip = replace(chip, has_drives=self.chip.has_drives, has_zz=self.chip.has_zz)
        unitaries = dict(
            zip(self.labels, (each.cpu().resolve_conj().numpy() for each in self.unitaries()), strict=True)
        )
        ideal = LocalGateSet.of_chip(chip, unitaries).to(self.zz_angles.device)
        larger = self.on_chip(chip, otherwise=ideal)
        durations = {name: time for name, _, time in entries if time}
        return larger if self.durations is None else larger.with_durations(self.durations | durations)

    def points(self) -> Points:
        gates = self.single_isometries, self.double_isometries
        spam, angles = (self.povm_isometries, self.state_isometries), (self.zz_angles, self.drive_angles)
        if self.instrument_isometries is None or self.dephasing_roots is None:
            none = gates[0].new_zeros(0, 4 * BRANCH_RANK, 2), self.zz_angles.new_zeros(0)
            return Points(*gates, *spam, *angles, *none)
        return Points(*gates, *spam, *angles, self.instrument_isometries, self.dephasing_roots)

    def double_points(self) -> Points:
        """Detached, in double precision, and physical to that."""
        points = self.points().map(lambda part: part.detach().to(torch.promote_types(part.dtype, torch.float64)))
        if self.zz_angles.dtype == torch.float64:
            return points
        return points.map(lambda part: STIEFEL.projx(part) if part.is_complex() else part)

    def channel(self, label: str) -> Tensor:
        """The Kraus operators (rank, d, d) of one gate, on its own qubits in the order of its label.

        Those of a measurement have the shape (2, rank, 2, 2), by result.
        """
        index, (single, double) = self.chip.gate(label), self.points().kraus()
        if self.chip.gates[index].is_instrument:
            branches = self.points().branches()[self.chip.instrument_of[index]]
            return (single[index][:, None] @ branches[:, None]).flatten(1, 2)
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
        angles = [*self.zz_angles.tolist(), *self.drive_angles.flatten().tolist()]
        return dict(zip(crosstalk_terms(self.chip), angles, strict=True))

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
        return self.with_points(self.points()._replace(zz=zz, drives=drives.view(-1, 3)))

    def forward(self, circuits: Circuits | CircuitsLike, qubits: Sequence[int | str] | None = None) -> Tensor:
        """The probabilities (circuits, 2^m) of the m `qubits`, by default of all. Up to six qubits they are exact.

        A circuit may entangle more if it is a Clifford circuit and the noise is Pauli noise. Mid-circuit results are
        summed over.
        """
        positions = [self.chip.position(qubit) for qubit in (self.qubits if qubits is None else qubits)]
        if not 0 < len(set(positions)) == len(positions) <= WIDEST_MARGINAL:
            raise InputError(f"qubits: name from 1 to {WIDEST_MARGINAL} different ones, whose marginal you want")
        circuits = circuits if isinstance(circuits, Circuits) else Circuits(circuits)
        if paths := self._paths_if_needed(circuits):
            return marginal_probabilities(paths, self._channels(), positions)
        network, probabilities = self.contracted(circuits)
        return network.marginals(probabilities, np.tile(positions, (len(network.partition), 1)))

    def deviance(self, data: Dataset) -> Tensor:
        """The loss of a fit, differentiable: the deviance of every cluster's marginal counts."""
        data = as_dataset(data)
        if register_of(data) != self.qubits:
            raise InputError("the data are not on the model's qubits, in the model's order")
        own_channels = self._channels()
        network = network_for(self.chip, data.circuits, own_channels.zz, STRONG, _MEMORY)
        tables = Tables.of(own_channels, network.schedule)
        fields, total = network.fields(tables), self.zz_angles.new_zeros(())
        for batch, counts, shots in network.counts(data):
            own = Sweep(batch, tables, fields).probabilities
            counts = counts.to(own)
            expected = shots.to(own) * own.clamp_min(1e-15)
            total = total + 2 * (counts * (torch.where(counts > 0, counts, expected.detach()) / expected).log()).sum()
        return total

    def _channels(self) -> Channels:
        """No gradient reaches the fixed parts."""
        points = self.points()
        if self.fixed or len(self.chip.instruments):
            points = points.where(self.free_entries(points.zz.device), points.map(Tensor.detach))
        return points.channels()

    @untraced
    def _paths_if_needed(self, circuits: Circuits) -> CliffordLayers | None:
        """None if the clusters can follow these circuits."""
        try:
            schedule_of(self.chip, circuits).partition()
        except TooEntangled as error:
            layers = clifford_layers(self.chip, circuits, self._channels())
            if layers is None:
                raise InputError(f"circuit {error.circuit}: {error}") from None
            return layers
        return None

    def contracted(
        self, circuits: Circuits | CircuitsLike, merge_above: float | None = None
    ) -> tuple[Network, list[Tensor]]:
        """The clusters, and the probabilities of each batch of them, whatever the mid-circuit results."""
        own = self._channels()
        network = network_for(self.chip, circuits, own.zz, STRONG if merge_above is None else merge_above, _MEMORY)
        return network, network.probabilities(Tables.of(own, network.schedule))

    def program(self, circuits: Circuits | CircuitsLike) -> Program:
        given = circuits if isinstance(circuits, Circuits) else Circuits(circuits)
        own = Circuits.from_codes(given.codes, given.labels, self.qubits)

        def of_codes(codes: list[str]) -> np.ndarray:
            if count_measurements(own).any():
                raise InputError("a chip's mid-circuit results can only be sampled; leave out exact")
            return self(Circuits.from_codes(codes, own.labels, self.qubits)).detach().double().cpu().numpy()

        @torch.no_grad()
        def shots() -> ShotSource:
            channels = self._channels()
            if paths := self._paths_if_needed(own):
                return PauliFrames(paths, channels).fill
            # Clusters are merged across any ZZ as far as they may be, which is nearer to exact than a fit needs to be.
            network = network_for(self.chip, own, channels.zz, 0.0, _MEMORY)
            return partial(draw_from_tables, joint_tables(network, Tables.of(channels, network.schedule)))

        return Program(
            circuits=own,
            stretches=[[code] for code in own.codes],
            outcomes=bit_strings(len(self.qubits)) if len(self.qubits) <= WIDEST_MARGINAL else (),
            probabilities=of_codes,
            shots=shots,
        )

    def _block_names(self) -> dict[str, list[str]]:
        chip, qubits = self.chip, self.qubits
        gates = [f"gate {label}" for label in self.labels]
        of_measurements = {
            "instrument_isometries": [f"instrument {self.labels[gate]}" for gate in chip.instruments],
            "dephasing_roots": _spectator_names(chip),
        }
        return (of_measurements if len(chip.instruments) else {}) | {
            "single_isometries": gates[: chip.n_single],
            "double_isometries": gates[chip.n_single :],
            "povm_isometries": [f"readout of {qubit}" for qubit in qubits],
            "state_isometries": [f"state of {qubit}" for qubit in qubits],
            "zz_angles": [f"ZZ of {' and '.join(sorted(pair))}" for pair in self.coupling],
            "drive_angles": [f"drive of {qubits[qubit]} by {self.labels[gate]}" for gate, qubit in chip.drives],
        }

    def extra_repr(self) -> str:
        return f"qubits={len(self.qubits)}, edges={len(self.chip.edges)}, gates={len(self.labels)}, rank={self.rank}"


def _angle_names(chip: Chip) -> list[Hashable]:
    """Of each edge and each drive, whatever the order of the qubits."""
    edges = [frozenset((chip.qubits[a], chip.qubits[b])) for a, b in chip.edges]
    return [*edges, *((chip.labels[gate], chip.qubits[qubit]) for gate, qubit in chip.drives)]


def _spectator_names(chip: Chip) -> list[str]:
    drives = (chip.drives[index] for index in chip.spectators)
    return [f"dephasing of {chip.qubits[qubit]} by {chip.labels[gate]}" for gate, qubit in drives]


def crosstalk_terms(chip: Chip) -> list[Crosstalk]:
    """In the order of the ZZ angles, followed by the flattened drives."""
    number = list(map(chip.number, range(len(chip.qubits))))
    zz = [Crosstalk(None, (number[a], number[b]), "ZZ") for a, b in chip.edges]
    return zz + [Crosstalk(chip.labels[gate], (number[qubit],), axis) for gate, qubit in chip.drives for axis in AXES]
