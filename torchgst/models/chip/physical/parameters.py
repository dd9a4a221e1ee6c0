"""The parameters of the physical model, and the channels that they give.

In the frame of its drive, each qubit always feels

    H/h = δ|1⟩⟨1| + Σ_neighbours zz |11⟩⟨11|,   relaxation at the rate 1/T1,   dephasing at 1/T2 − 1/(2T1)

A pulse adds its drive, with a wrong amplitude and phase, a shift of its own qubit like that of a wrong DRAG
coefficient, and Stark shifts of the neighbours. An entangling gate adds rotations: ZI, IZ and ZZ if it is diagonal,
and else any. Depolarising noise follows each gate.

Here times are in idles and frequencies are angles θ of exp(−iθP/2) per idle. So |11⟩⟨11| is split into ZZ and a Z on
each qubit, which is counted with its detuning. Then each entry of `Channels` depends on few parameters.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.contraction.plan import on_device
from torchgst.geometry.batched import eye
from torchgst.models.chip.clusters.likelihood import ClusterLikelihood
from torchgst.models.chip.fitting.system import PIN
from torchgst.models.chip.layout import Chip
from torchgst.models.chip.parts import Channels
from torchgst.models.chip.tied.tying import Tying, excited_states, misreading_effects, only_coordinate
from torchgst.quantum import channels
from torchgst.quantum.lindblad import lindbladian

PAIR_TERMS = channels.basis_names(4)[1:]
_DIAGONAL_TERMS = ("IZ", "ZI", "ZZ")


# A circuit at the top of its fringe has no slope, and would send a step fringes away. In a warm-up each angle is
# therefore damped by this share of the curvature of its best circuit at mid-fringe, which bounds a step by a radian.
_CAUTION = 0.25
_DEAD = -0.99


class Parameters(NamedTuple):
    """Of n qubits, n₁ gates on one and n₂ on two, e edges and v drives. Each may have leading dimensions."""

    relaxation: Tensor  # (n,)
    dephasing: Tensor  # (n,)
    misreads_zero: Tensor  # (n,)
    misreads_one: Tensor  # (n,)
    starts_in_one: Tensor  # (n,)
    depolarising: Tensor  # (n₁ + n₂,) as a process infidelity
    z_angle: Tensor  # (n,) with all neighbours midway between 0 and 1
    amplitude: Tensor  # (n,) relative
    drag: Tensor  # (n,) the angle about Z during a quarter turn
    phase: Tensor  # (n₁,) of a pulse's axis, against its qubit's first pulse
    pair_angles: Tensor  # (15·n₂,) in the order of `PAIR_TERMS`
    zz: Tensor  # (e,)
    stark: Tensor  # (2e,) of each edge's higher qubit, and then of its lower one


# The first so many fields cannot be negative.
_N_RATES = 6


def parameter_sizes(chip: Chip) -> list[int]:
    """Of the fields of `Parameters`."""
    n, n_gates, n_edges = len(chip.qubits), len(chip.gates), len(chip.edges)
    n_angles = len(PAIR_TERMS) * (n_gates - chip.n_single)
    return [n, n, n, n, n, n_gates, n, n, n, chip.n_single, n_angles, n_edges, 2 * n_edges]


class Transmons(Tying):
    def __init__(self, chip: Chip, target: Channels, held: Channels, is_free: Sequence[Tensor]) -> None:
        assert chip.timing is not None
        super().__init__(chip, target, held, is_free)
        self.timing, self.sizes, like = chip.timing, parameter_sizes(chip), self.like
        self.owner = np.array([site.qubits[0] for site in chip.gates[: chip.n_single]])
        self.pairs = np.array([site.qubits for site in chip.gates[chip.n_single :]], int).reshape(-1, 2)
        self.first_pulse = np.zeros(len(chip.qubits), int)
        pulses = np.flatnonzero(self.timing.angles > 0)
        self.first_pulse[self.owner[pulses[::-1]]] = pulses[::-1]

        self.lengths = like.new_tensor(self.timing.lengths)
        self.turns = like.new_tensor(self.timing.turns)
        self.exposures = like.new_tensor(self._exposures())
        self.is_diagonal = torch.tensor(self.timing.is_diagonal, dtype=torch.bool, device=like.device)
        self.drive_exposures = self.exposures[
            on_device(np.array([each.gate for each in chip.drives], int), like.device)
        ]
        self.reference_lengths = self.lengths[on_device(self.first_pulse[self.owner], like.device)]

        self._tie(self._sources(), self._used(), np.arange(sum(self.sizes)) < sum(self.sizes[:_N_RATES]))
        self._set_generators()

    def named(self, values: Tensor) -> Parameters:
        return Parameters(*values.split(self.sizes, -1))

    def named_on_host(self, values: np.ndarray) -> Any:
        """`Parameters` whose fields are views of the array (P,)."""
        return Parameters._make(np.split(values, np.cumsum(self.sizes)[:-1]))

    def _exposures(self) -> np.ndarray:
        """(gates,): a pulse's duration times its power. That of a quarter turn as long as the first pulse is 1."""
        lengths = self.timing.lengths[: self.chip.n_single].clip(1e-9)
        amplitudes = self.timing.angles / (math.pi / 2) * lengths[self.first_pulse[self.owner]] / lengths
        return np.pad(lengths * amplitudes**2, (0, len(self.pairs)))

    def _sources(self) -> list[np.ndarray]:
        """For each part of `Channels`, the parameter behind each coordinate of each entry."""
        chip, at = self.chip, self.named_on_host(np.arange(sum(self.sizes)))
        idling = np.stack([at.relaxation, at.dephasing, at.z_angle], 1)
        of_singles, of_doubles = np.split(at.depolarising, [chip.n_single])
        single = [idling[self.owner], of_singles, at.amplitude[self.owner], at.drag[self.owner], at.phase]
        double = [idling[self.pairs].reshape(-1, 6), of_doubles, np.reshape(at.pair_angles, (-1, len(PAIR_TERMS)))]
        shifts = [self.stark_index(gate, qubit) for gate, qubit in chip.drives]
        parts = single, double, [at.misreads_zero, at.misreads_one], [at.starts_in_one], [at.zz], [at.stark[shifts]]
        return [*map(np.column_stack, parts), *np.zeros((2, 0, 1), int)]  # it has no measurements

    def stark_index(self, gate: int, qubit: int) -> int:
        """Among `Parameters.stark`, for a gate beside the qubit."""
        driven = next(own for own in self.chip.gates[gate].qubits if own in self.chip.neighbours[qubit])
        edge = self.chip.edge_index[min(driven, qubit), max(driven, qubit)]
        return edge + len(self.chip.edges) if qubit < driven else edge

    def _used(self) -> np.ndarray:
        """(P,). The others are zero: they belong to no pulse, or would be gauge."""
        chip, is_pulse = self.chip, self.timing.angles > 0
        is_used = np.ones(sum(self.sizes), bool)
        own = self.named_on_host(is_used)
        has_pulse = np.bincount(self.owner, is_pulse) > 0
        own.depolarising[chip.idles] = False
        own.amplitude[:], own.drag[:], own.phase[:] = has_pulse, has_pulse, is_pulse
        own.phase[self.first_pulse[has_pulse]] = False
        is_general = ~np.array(self.timing.is_diagonal, bool)
        own.pair_angles[:] = (is_general[:, None] | np.isin(PAIR_TERMS, _DIAGONAL_TERMS)).ravel()
        own.stark[:] = has_pulse[np.array(chip.edges, int).reshape(-1, 2).T.ravel()]
        return is_used

    def owners(self) -> np.ndarray:
        """(P,): a qubit for each parameter."""
        qubits, first = np.arange(len(self.chip.qubits)), self.pairs[:, 0]
        lower, higher = np.array(self.chip.edges, int).reshape(-1, 2).T
        of_gates = self.owner, first
        return np.concatenate(
            [*[qubits] * 5, *of_gates, *[qubits] * 3, self.owner, first.repeat(len(PAIR_TERMS)), lower, higher, lower]
        )

    def _set_generators(self) -> None:
        like = self.like
        self.rotations = channels.unitary_generators(2, like) / 2**0.5  # (3, 4, 4) per radian
        nothing, lowering, z = like.new_tensor([[[0, 0], [0, 0]], [[0, 1], [0, 0]], [[1, 0], [0, -1]]]) + 0j
        decays = [lindbladian(nothing, [jump]) for jump in (lowering, z / 2**0.5)]
        self.idling = torch.stack([*decays, self.rotations[2]])  # (3, 4, 4)
        identity = eye(4, like)[None]
        self.pair_idling = torch.cat([torch.kron(self.idling, identity), torch.kron(identity, self.idling)])
        self.pair_rotations = channels.unitary_generators(4, like)  # (15, 16, 16) per radian

    @property
    def functions(self) -> Sequence[Callable[[Tensor], Tensor]]:
        spam, of_measurements = (misreading_effects, excited_states), (only_coordinate, only_coordinate)
        return self._single, self._double, *spam, only_coordinate, self._drives, *of_measurements

    def caution(self, likelihood: ClusterLikelihood, variables: Tensor, is_warm_up: bool) -> Tensor:
        of_dead_drives = PIN**2 * self._of_dead_drives(variables)
        if not is_warm_up:
            return of_dead_drives
        shots = float(np.median(likelihood.marginals.shots))
        return of_dead_drives + 2 * _CAUTION * shots * self._largest_multiples(likelihood).square()

    def _largest_multiples(self, likelihood: ClusterLikelihood) -> Tensor:
        """(P,): how many times each frequency and each gate's angle is added up, in the circuit that does so most."""
        schedule, chip = likelihood.schedule, self.chip
        is_wanted, n_gates = schedule.depths <= likelihood.longest, len(chip.gates) + 1
        circuit = np.repeat(np.arange(len(is_wanted)), schedule.lengths)
        cells = circuit[:, None] * n_gates + schedule.gate_at[schedule.layer]
        uses = np.bincount(cells.ravel(), minlength=len(is_wanted) * n_gates).reshape(-1, n_gates)[is_wanted]

        multiples = np.zeros(sum(self.sizes))
        own = self.named_on_host(multiples)
        own.pair_angles[:] = (uses[:, chip.n_single : -1].max(0) / 2).repeat(len(PAIR_TERMS))
        exposures = uses[:, : chip.n_single] * self.exposures[: chip.n_single].cpu().numpy()
        by_qubit = np.zeros(len(chip.qubits))
        np.maximum.at(by_qubit, self.owner, exposures.max(0))
        own.stark[:] = by_qubit[np.array(chip.edges, int).reshape(-1, 2).T.ravel()]
        own.zz[:] = own.z_angle[:] = float(schedule.durations[is_wanted].max())
        return torch.from_numpy(multiples).to(self.like)

    def _of_dead_drives(self, variables: Tensor) -> Tensor:
        """(P,): the parameters that only a qubit's thermal population shows, since its pulses do nothing. They would
        overshoot in every step, and the damping would then rise for the whole chip."""
        is_dead = (self.named(variables).amplitude < _DEAD).cpu().numpy()
        on_edges = is_dead[np.array(self.chip.edges, int).reshape(-1, 2)].any(1)
        is_held = np.zeros(len(variables))
        own = self.named_on_host(is_held)
        own.amplitude[:] = own.drag[:] = own.z_angle[:] = own.dephasing[:] = own.relaxation[:] = is_dead
        own.zz[:], own.stark[:] = on_edges, np.tile(on_edges, 2)
        return torch.from_numpy(is_held).to(variables)

    def _single(self, coordinates: Tensor) -> Tensor:
        idling, (depolarising, amplitude, drag, phase) = coordinates[:, :3], coordinates[:, 3:].unbind(1)
        n_single = self.chip.n_single
        x, y, z = (1 + amplitude) * self.turns.mT
        shift = drag * self.exposures[:n_single] / self.reference_lengths.clamp_min(1e-9)
        turn = torch.stack([x * phase.cos() - y * phase.sin(), y * phase.cos() + x * phase.sin(), z + shift], 1)
        generator = torch.tensordot(turn, self.rotations, 1)
        generator = generator + torch.tensordot(self.lengths[:n_single, None] * idling, self.idling, 1)
        evolution = torch.linalg.matrix_exp(generator)
        is_pulse = self.turns.any(1)[:, None, None]
        return _depolarised(torch.where(is_pulse, evolution, evolution @ self.target.single), depolarising)

    def _double(self, coordinates: Tensor) -> Tensor:
        idling, depolarising, angles = coordinates[:, :6], coordinates[:, 6], coordinates[:, 7:]
        generator = torch.tensordot(angles, self.pair_rotations, 1)
        generator = generator + torch.tensordot(self.lengths[self.chip.n_single :, None] * idling, self.pair_idling, 1)
        errors, ideal = torch.linalg.matrix_exp(generator), self.target.double
        # Errors follow a gate. Phases commute with a diagonal one, and its decay is counted as on the way to it.
        return _depolarised(torch.where(self.is_diagonal[:, None, None], ideal @ errors, errors @ ideal), depolarising)

    def _drives(self, coordinates: Tensor) -> Tensor:
        return torch.nn.functional.pad(self.drive_exposures[:, None] * coordinates, (2, 0))


def _depolarised(gates: Tensor, infidelities: Tensor) -> Tensor:
    size = gates.shape[-1]
    kept = 1 - infidelities * size / (size - 1)
    return torch.cat([gates[:, :1], kept[:, None, None] * gates[:, 1:]], 1)
