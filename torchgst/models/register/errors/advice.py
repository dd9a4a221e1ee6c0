"""Why figures are not determined, and what would settle them."""

from __future__ import annotations

from torchgst.analysis.figures.readout import states_by_bit
from torchgst.data.circuits import Circuits, random_circuits
from torchgst.models.register.errors.open_errors import OpenErrors
from torchgst.models.register.errors.visibility import NoiselessGates, visibility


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
