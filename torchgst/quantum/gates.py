"""Ideal gates from their conventional (pyGSTi) names."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from torchgst.data.durations import DELAY
from torchgst.data.grammar import Gate, instrument_gates, layer_gates
from torchgst.data.qubits import IDLES
from torchgst.errors import InputError, excerpt
from torchgst.quantum.channels import PAULIS, pauli


def rotation(word: str, angle: float) -> np.ndarray:
    """exp(−i angle P/2) for the Pauli string P."""
    return math.cos(angle / 2) * np.eye(2 ** len(word)) - 1j * math.sin(angle / 2) * pauli(word)


def _exchange(angle: float) -> np.ndarray:
    return rotation("XX", -angle) @ rotation("YY", -angle)


def _named_unitaries() -> dict[str, np.ndarray]:
    quarter = math.pi / 2
    x, z = PAULIS["X"], PAULIS["Z"]
    gates = {
        "Gh": (x + z) / math.sqrt(2),
        "Gp": np.diag([1, 1j]),
        "Gpdag": np.diag([1, -1j]),
        "Gt": np.diag([1, 1j**0.5]),
        "Gtdag": np.diag([1, (-1j) ** 0.5]),
        "Gn": (np.eye(2) - 1j * (math.sqrt(3) * x - z) / 2) / math.sqrt(2),
        "Gcnot": np.eye(4)[[0, 1, 3, 2]],
        "Gcphase": np.diag([1, 1, 1, -1]),
        "Gswap": np.eye(4)[[0, 2, 1, 3]],
        "Giswap": _exchange(quarter),
        "Gsqrtiswap": _exchange(quarter / 2),
        "Gxx": rotation("XX", quarter),
        "Gzz": rotation("ZZ", quarter),
        "Gcres": rotation("XZ", quarter),
        "Gecr": (pauli("IX") - pauli("XY")) / math.sqrt(2),
    }
    gates |= {"Gecres": gates["Gecr"], "Gcz": gates["Gcphase"]}
    for axis in "xyz":
        for suffix, turns in {"": 1, "pi2": 1, "mpi2": -1, "pi": 2, "pi4": 0.5}.items():
            gates[f"G{axis}{suffix}"] = rotation(axis.upper(), turns * quarter)
    gates |= _cliffords(gates)
    return {name: unitary.astype(complex) for name, unitary in gates.items()}


def _cliffords(gates: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """pyGSTi's Gc0 to Gc23: a Pauli, followed by a cyclic permutation of the axes or, from Gc12 on, by a swap."""
    hadamard, phase = gates["Gh"], gates["Gp"]
    cycles = [np.eye(2), hadamard @ phase.conj(), phase @ hadamard]
    swaps = [hadamard, gates["Gxmpi2"], phase]
    products = [move @ pauli(letter) for moves in (cycles, swaps) for letter in "IXYZ" for move in moves]
    return {f"Gc{index}": product for index, product in enumerate(products)}


UNITARIES = _named_unitaries()
# A gate with the angle θ is exp(−iθH).
GENERATORS = {f"G{word.lower()}r": pauli(word) / 2 for word in ("X", "Y", "Z", "ZZ")}
GENERATORS["Gczr"] = np.diag([0, 0, 0, -1]).astype(complex)
# Far above rounding, and far below any angle that an experiment can see.
EXACT = 1e-9
# One transfer matrix takes 134 MB on six qubits, and 2 GB on seven.
MAX_TARGET_QUBITS = 6


def _with_arguments(gate: Gate) -> np.ndarray | None:
    try:
        angles = [float(argument) for argument in gate.arguments]
    except ValueError:
        return None
    if not all(map(math.isfinite, angles)):
        return None
    match gate.name, angles:
        case name, [angle] if name in GENERATORS:
            energies, axes = np.linalg.eigh(GENERATORS[name])
            return axes * np.exp(-1j * angle * energies) @ axes.conj().T
        case "Gu3", [theta, phi, lam]:
            return rotation("Z", phi) @ rotation("Y", theta) @ rotation("Z", lam)
    return None


def local_unitary(
    gate: Gate, qubits: Sequence[str], custom: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, list[int]] | None:
    """One gate's matrix and the positions of the qubits that it acts on, or None if its name is unknown."""
    if stray := set(gate.targets) - set(qubits):
        raise InputError(f"gate {gate.name} acts on qubit {min(stray)}, but the qubits are {', '.join(qubits)}")
    positions = [qubits.index(target) for target in gate.targets] or list(range(len(qubits)))
    if gate.arguments:
        unitary = _with_arguments(gate)
    elif gate.name in custom:
        unitary = custom[gate.name]
    elif gate.name in IDLES:
        unitary = np.eye(2 ** len(positions), dtype=complex)
    elif not gate.targets and len(qubits) > 1 and re.fullmatch(f"G[ixy]{{{len(qubits)}}}", gate.name):
        # Old names give one letter per qubit, so a bare Gxx does not entangle.
        letters = [np.eye(2) if letter == "i" else UNITARIES[f"G{letter}"] for letter in gate.name[1:]]
        unitary = reduce(np.kron, letters).astype(complex)
    else:
        unitary = UNITARIES.get(gate.name)
    if unitary is not None and len(unitary) != 2 ** len(positions):
        raise InputError(
            f"gate {gate.name} has dimension {len(unitary)} but is applied to {len(positions)} qubit(s); "
            "name its qubits, as in Gxpi2:0, or pass a target file"
        )
    return None if unitary is None else (unitary, positions)


def embed(unitary: np.ndarray, positions: Sequence[int], n_qubits: int, levels: int = 2) -> np.ndarray:
    """Extend a matrix on the qubits at `positions` to the register. Qubit 0 is the left factor."""
    others = [qubit for qubit in range(n_qubits) if qubit not in positions]
    others_last = np.kron(unitary, np.eye(levels ** len(others)))
    one_axis_per_qubit = others_last.reshape((levels,) * 2 * n_qubits)
    row_axes = np.argsort([*positions, *others])
    return one_axis_per_qubit.transpose([*row_axes, *(row_axes + n_qubits)]).reshape(levels**n_qubits, -1)


def tensor_factors(unitary: np.ndarray, n_qubits: int) -> list[tuple[tuple[int, ...], np.ndarray]]:
    """The positions of each smallest group of qubits that the unitary acts on separately, and its matrix there."""
    factors = []
    unassigned = set(range(n_qubits))
    for size in range(1, n_qubits + 1):
        for group in itertools.combinations(range(n_qubits), size):
            if set(group) <= unassigned and (factor := _factor(unitary, group, n_qubits)) is not None:
                factors.append((group, factor))
                unassigned -= set(group)
    return factors


def _factor(unitary: np.ndarray, group: tuple[int, ...], n_qubits: int) -> np.ndarray | None:
    """A if the unitary is A ⊗ B, with A on `group`. That is so if it has one term in its Schmidt decomposition."""
    rest = [qubit for qubit in range(n_qubits) if qubit not in group]
    axes = [qubit + side for part in (group, rest) for side in (0, n_qubits) for qubit in part]
    size = 2 ** len(group)
    group_by_rest = unitary.reshape((2,) * 2 * n_qubits).transpose(axes).reshape(size**2, -1)
    vectors, weights, _ = np.linalg.svd(group_by_rest, full_matrices=False)
    if weights[1:].sum() >= EXACT:
        return None
    return vectors[:, 0].reshape(size, size) * math.sqrt(size)


def layer_unitary(label: str, qubits: Sequence[str], custom: Mapping[str, np.ndarray]) -> np.ndarray:
    if label in custom and len(custom[label]) == 2 ** len(qubits):
        return custom[label]
    gates = layer_gates(label)
    parts = [local_unitary(gate, qubits, custom) for gate in gates or ()]
    if instrument_gates(label) and any(part is None for part in parts):
        raise InputError(f"{excerpt(label)} is a measurement, but no outcome holds its result, as p0:1 would")
    if any(gate.name == DELAY and part is None for gate, part in zip(gates or (), parts, strict=True)):
        raise InputError(f"{excerpt(label)} is a delay, which needs --model physical or local, with --durations")
    if gates is None or any(part is None for part in parts):
        raise InputError(
            f"gate {excerpt(label)} has no standard meaning; define it in a --target file, or use --init random"
        )
    identity = np.eye(2 ** len(qubits), dtype=complex)
    return reduce(np.matmul, [embed(*part, len(qubits)) for part in parts if part], identity)


# An entry of a target below this is zero. A matrix that was typed with three digits is that precise.
_TYPED_ZERO = 1e-2


def is_diagonal(unitary: np.ndarray) -> bool:
    return bool(np.abs(unitary - np.diag(unitary.diagonal())).max() < _TYPED_ZERO)


def turn_of(unitary: np.ndarray) -> tuple[float, float, float]:
    """θn of exp(−iθ n·σ/2), with θ up to π. A half turn is about the axis whose largest component is positive."""
    if is_diagonal(unitary):
        return 0.0, 0.0, 0.0
    special = unitary / np.sqrt(np.linalg.det(unitary))
    cosine = special.trace().real / 2
    sines = np.array([-(PAULIS[name] @ special).trace().imag / 2 for name in "XYZ"])
    sign = np.sign(cosine if abs(cosine) > 1e-6 else sines[np.abs(sines).argmax()])
    x, y, z = 2 * math.atan2(np.linalg.norm(sines), sign * cosine) * sign * sines / np.linalg.norm(sines)
    return float(x), float(y), float(z)


def is_same_unitary(a: np.ndarray, b: np.ndarray, radians: float = EXACT) -> bool:
    """Whether, apart from a phase, a rotation by less than this angle takes one to the other."""
    if a.shape != b.shape:
        return False
    phase = np.exp(1j * np.angle(np.vdot(a, b)))
    return bool(2 * np.linalg.norm(phase * a - b) / np.sqrt(len(a)) < radians)
