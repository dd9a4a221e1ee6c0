"""Decide, figure by figure, what the data determine, and say what would settle the rest.

An angle is undetermined if its gradient has a part along the open rotations, once the gauge is fixed. An infidelity
is quadratic in the angles and linear in the rates, so it is undetermined if any of its own is.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.analysis.figures.merit import Figures, FigureValues
from torchgst.analysis.figures.readout import states_by_bit
from torchgst.analysis.gauge.choice import Gauge
from torchgst.analysis.uncertainty.open_errors import OpenErrors
from torchgst.analysis.uncertainty.propagation import responses
from torchgst.analysis.uncertainty.visibility import NoiselessGates, visibility
from torchgst.geometry.batched import identity_like
from torchgst.model import channels
from torchgst.model.circuits import Circuits, random_circuits
from torchgst.model.factors import Transfer

# Radians: half the uncertainty at which a direction counts as open, since it may be shared among several angles.
_UNDETERMINED_ANGLE = 0.15
# The share of a Pauli string or basis state in the open jump operators that leaves its rate undetermined.
_UNDETERMINED_SHARE = 0.05


class Determinacy(NamedTuple):
    undetermined: FigureValues  # of booleans
    undetermined_spectra: list[bool]  # for each gate, its eigenvalues
    prepared_states: Tensor  # (d,) the basis states whose readout is determined

    @classmethod
    def complete(cls, like: FigureValues) -> Determinacy:
        """Everything is determined."""
        nothing = like.combine(lambda figure: torch.zeros_like(figure, dtype=torch.bool))
        return cls(nothing, [False] * len(like.unitarity), torch.ones_like(like.assignment[0]))


def determinacy(errors: OpenErrors, gauge: Gauge, figures: Figures) -> Determinacy:
    """`figures` must be centred on the gauge's anchor, at which `errors` were found."""
    anchor = gauge.anchor.pauli()
    changes = _on_fewest_parts(_changes_of(anchor, errors.rotations), anchor, gauge)
    # One more row of zeros, in case that only noise is open.
    swings = responses(figures, anchor, torch.cat([changes.flat(), torch.zeros_like(anchor.flat()[None])]))
    is_turning = swings.combine(lambda swing: swing > _UNDETERMINED_ANGLE)
    *gate_jumps, state_jumps, measurement_jumps = errors.jumps

    has_open_angle = is_turning.hamiltonian.any(-1)
    open_rates = torch.stack([_pauli_shares(jumps) > _UNDETERMINED_SHARE for jumps in gate_jumps])
    has_open_noise = has_open_angle.new_tensor([len(jumps) > 0 for jumps in gate_jumps])
    is_open = has_open_angle | has_open_noise

    # A tilt by θ moves a projector by θ/√2.
    is_state_open = (2 * changes.state.square().sum() > _UNDETERMINED_ANGLE**2) | (len(state_jumps) > 0)
    tilts_squared = 2 * channels.vector_to_operator(changes.effects).abs().square().sum((0, 1, 2))
    escapes = measurement_jumps.abs().square().sum((0, 1))
    is_column_open = (tilts_squared > _UNDETERMINED_ANGLE**2) | (escapes > _UNDETERMINED_SHARE) | is_state_open
    n_qubits = len(swings.readout)
    prepared_states = (~is_column_open).to(anchor.state)
    is_bit_open = is_turning.readout
    if n_qubits:
        is_bit_open = states_by_bit(n_qubits, anchor.state) @ prepared_states == 0

    undetermined = FigureValues(
        process_infidelity=is_open,
        average_infidelity=is_open,
        diamond_distance=is_open,
        unitarity=has_open_noise,
        hamiltonian=is_turning.hamiltonian,
        stochastic=open_rates,
        stochastic_rate=has_open_noise,
        coherent_share=is_open,
        rotation_angle=is_turning.rotation_angle,
        rotation_axis=has_open_angle[:, None].expand_as(open_rates),
        virtual_z=is_turning.virtual_z,
        infidelity_after_virtual_z=is_open,
        rb_error_rate=is_open.any(),
        state_fidelity=is_state_open,
        measurement_fidelity=is_column_open.any(),
        assignment=is_column_open.expand_as(swings.assignment),
        readout=is_bit_open,
    )
    return Determinacy(undetermined, (_moves_eigenvalues(errors, anchor) | has_open_noise).tolist(), prepared_states)


def _changes_of(point: Transfer, rotations: Tensor) -> Transfer:
    """The change (k, ...) of a gate set under the angles (k, n + 2, T)."""
    generators = channels.unitary_generators(point.dim, point.state) * point.dim**0.5 / 2
    turns = torch.tensordot(rotations, generators, 1)
    return Transfer(turns[:, :-2] @ point.gates, point.effects @ turns[:, -1], turns[:, -2] @ point.state)


def _on_fewest_parts(changes: Transfer, point: Transfer, gauge: Gauge) -> Transfer:
    """The open rotations in the gauge where they disturb the fewest parts.

    If the angle between two gates' axes is open, least squares would spread it over every part. But were it large,
    it would be reported on one gate, so only that gate is undetermined.
    """

    def in_gauge(ignored: tuple[int, ...]) -> tuple[float, Transfer]:
        moved = point.like(replace(gauge, far_gates=ignored).turned_remainder(changes.flat(), point))
        sizes_squared = moved.gates.square().sum((0, 2, 3)), moved.effects.square().sum(), moved.state.square().sum()
        n_gates, *spam = (float((size > _UNDETERMINED_ANGLE**2).sum()) for size in sizes_squared)
        # On a tie, the gates keep their figures.
        return n_gates + 0.9 * sum(spam), moved

    ignored = gauge.far_gates
    fewest, best = in_gauge(ignored)
    for gate in range(len(point.gates)):
        count, moved = in_gauge((*ignored, gate))
        if count < fewest:
            fewest, best, ignored = count, moved, (*ignored, gate)
    return best


def _pauli_shares(operators: Tensor) -> Tensor:
    """How much of each Pauli string (T,) lies in the span of orthonormal operators (count, d, d)."""
    strings = channels.operator_basis(operators.shape[-1], operators)[1:].flatten(1)
    return (operators.flatten(1) @ strings.mH).abs().square().sum(0)


def _moves_eigenvalues(errors: OpenErrors, point: Transfer) -> Tensor:
    """For each gate, whether an open rotation has a part that commutes with it. Any other part only tilts it."""
    tilting = identity_like(point.gates)[1:, 1:] - point.gates[:, 1:, 1:]
    commuting = identity_like(tilting) - tilting @ torch.linalg.pinv(tilting, atol=1e-2)
    swings_squared = (commuting @ errors.rotations[:, :-2].permute(1, 2, 0)).square().sum((1, 2))
    return swings_squared > _UNDETERMINED_ANGLE**2


def advice(errors: OpenErrors, gates: NoiselessGates, labels: tuple[str, ...], qubits: tuple[str, ...]) -> str:
    """Why figures are open, and which circuits or flag would settle them."""
    resting = _resting_qubits(gates, qubits)
    if 0 < len(resting) < len(qubits):
        others = " ".join(qubit for qubit in qubits if qubit not in resting)
        return (
            f"No gate turns qubit {', '.join(resting)}, so what the gates do to its other states is never seen. "
            f"Add circuits with gates on it, or fit the rest alone with --keep-qubits {others}."
        )
    if examples := _revealing_circuits(errors, gates, labels):
        return (
            "Very different errors give the same counts on these circuits. "
            f"Add short random circuits, as `torchgst design` draws them; among the most telling are {examples}."
        )
    return (
        "No circuit of these gates can show every error. "
        "Add a gate that turns about another axis, or hold a gate that you trust with --fix."
    )


def _resting_qubits(gates: NoiselessGates, qubits: tuple[str, ...]) -> list[str]:
    """Those that no gate takes out of the basis state in which they begin."""
    if 2 ** len(qubits) != len(gates.state):
        return []
    is_reached = gates.state.abs() > 0.1
    couplings = (gates.unitaries.abs() > 0.1).any(0)
    for _ in range(len(gates.state)):
        is_reached = is_reached | (couplings & is_reached).any(1)
    has_bit = (states_by_bit(len(qubits), gates.state.real) @ is_reached.double() > 0).tolist()
    return [qubit for qubit, bits in zip(qubits, has_bit, strict=True) if not all(bits)]


def _revealing_circuits(errors: OpenErrors, gates: NoiselessGates, labels: tuple[str, ...]) -> str:
    """The three short circuits that see most of the open errors for their length; empty if none sees any."""
    lengths = range(1, 7)
    pool = random_circuits(labels, min(40, sum(len(labels) ** length for length in lengths)), lengths)
    one_shot = errors.rotations.new_ones(1)
    rotations = errors.rotations.flatten(1) / errors.rotations.flatten(1).norm(dim=1, keepdim=True)
    gains = []
    for code in pool.codes:
        seen = visibility(gates, [code], one_shot)
        gain = (seen.rotation_rows[0] @ rotations.mT).square().sum()
        for form, jumps in zip(seen.jumps, errors.jumps, strict=True):
            gain += (jumps.flatten(1).conj() @ form * jumps.flatten(1)).sum().real
        gains.append(float(gain) / len(code))
    best = sorted(range(len(pool)), key=lambda index: -gains[index])[:3]
    telling: Circuits = pool.select(index for index in best if gains[index] > 0.01)
    return ", ".join(telling.text(index) for index in range(len(telling)))
