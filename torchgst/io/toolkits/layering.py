"""A Qiskit circuit as layers. Each gate goes into the earliest layer that its qubits and the barriers allow.

`rz` takes no time, so it stands in a layer of its own between the others. A qubit's last measurement is its final one.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torchgst.data.durations import DELAY, NANOSECOND
from torchgst.data.grammar import RESETTING, Gate
from torchgst.errors import InputError, excerpt
from torchgst.io.toolkits.gate_names import GateNames, spelled_angle
from torchgst.models.chip.layout import VIRTUAL_Z

MEASURING = "Iz"
# A reset that follows no measurement. No data set can hold it, since it has no result.
BARE_RESET = "reset"
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}


class Placed(NamedTuple):
    gate: Gate
    instructions: tuple[Any, ...]  # of Qiskit, that it stands for
    bit: int | None = None  # that a measurement writes

    @property
    def qubits(self) -> list[int]:
        return list(map(int, self.gate.targets))


def label_of(layer: Sequence[Gate]) -> str:
    """Idles need no name, and results are listed by ascending qubits."""
    texts = [str(gate) for gate in sorted(layer, key=lambda gate: min(map(int, gate.targets))) if gate.name != "Gi"]
    return texts[0] if len(texts) == 1 else f"[{''.join(texts)}]"


@dataclass
class Layered:
    layers: list[list[Placed]] = field(default_factory=list)
    finals: dict[int, Placed] = field(default_factory=dict)  # by qubit
    n_bits: int = 0
    n_barriers: int = 0
    has_unclear_delay: bool = False
    """Whether a delay lies beside gates of which several follow each other, so that only their times could place it."""

    def placed(self) -> list[Placed]:
        return [each for layer in self.layers for each in layer]

    def result_bits(self) -> list[int]:
        """Of the mid-circuit results, in the order of a record."""
        return [
            each.bit
            for layer in self.layers
            for each in sorted(layer, key=lambda own: own.qubits)
            if each.bit is not None
        ]


def layered(circuit: Any, names: GateNames, dt: float | None = None) -> Layered:
    """`dt` is the back end's step of time, in seconds."""
    if not hasattr(circuit, "find_bit"):
        raise InputError(f"expected a QuantumCircuit, got {excerpt(circuit)}")
    qubit_of, bit_of = ({bit: index for index, bit in enumerate(bits)} for bits in (circuit.qubits, circuit.clbits))
    instructions = [(each, [qubit_of[qubit] for qubit in each.qubits]) for each in circuit.data]
    last_use = {
        qubit: index
        for index, (each, qubits) in enumerate(instructions)
        for qubit in qubits
        if each.name not in ("barrier", "delay", "reset")
    }
    found, packer = Layered(n_bits=circuit.num_clbits), _Packer()
    for index, (each, qubits) in enumerate(instructions):
        if each.name == "barrier":
            found.n_barriers += 1
            packer.align(qubits)
        elif each.is_control_flow() or getattr(each, "condition", None):
            raise InputError(
                f"control flow, here {excerpt(each.name)}, is not supported: all shots must run the same gates"
            )
        elif not qubits or any(qubit in found.finals for qubit in qubits):
            continue  # a global phase, or what follows the final measurement
        elif each.name.startswith("measure") and len(qubits) == len(each.clbits) == 1:
            measurement = Placed(Gate(MEASURING, (), (str(qubits[0]),)), (each,), bit_of[each.clbits[0]])
            if index == last_use[qubits[0]]:
                found.finals[qubits[0]] = measurement
            else:
                packer.add(measurement, qubits)
        elif each.name == "reset":
            packer.reset(each, qubits[0])
        elif each.name == "delay":
            gate = Gate(DELAY, (_nanoseconds(each.operation, dt),), (str(qubits[0]),))
            packer.add(Placed(gate, (each,)), qubits)
        else:
            packer.add(Placed(names.of(each, qubits), (each,)), qubits)
    found.layers, found.has_unclear_delay = packer.layers(), packer.has_unclear_delay()
    return found


def _nanoseconds(delay: Any, dt: float | None) -> str:
    unit = dt if delay.unit == "dt" else _SECONDS.get(delay.unit)
    if unit is None and delay.unit == "dt":
        raise InputError("a delay is given in units of dt; give the back end's dt in seconds, as dt")
    try:
        return f"{float(delay.duration) * unit / NANOSECOND:.3f}".rstrip("0").rstrip(".")  # type: ignore[operator]
    except (TypeError, ValueError):
        raise InputError("a delay has no definite duration") from None


class _Packer:
    def __init__(self) -> None:
        self.depth: dict[int, int] = defaultdict(int)  # the earliest free layer of each qubit
        self.real: list[dict[int, Placed]] = []  # by each gate's first qubit
        self.frames: dict[int, dict[int, Placed]] = defaultdict(dict)  # by the layer before which they stand
        self.latest: dict[int, int] = {}  # each qubit's layer, if its latest gate was a real one
        self.barriers = {0}

    def align(self, qubits: Sequence[int]) -> None:
        depth = max((self.depth[qubit] for qubit in qubits), default=0)
        self.depth.update(dict.fromkeys(qubits, depth))
        self.barriers.add(depth)

    def add(self, placed: Placed, qubits: Sequence[int]) -> None:
        depth = max(self.depth[qubit] for qubit in qubits)
        if placed.gate.name == VIRTUAL_Z:
            if earlier := self.frames[depth].get(qubits[0]):
                angle = spelled_angle(float(earlier.gate.arguments[0]) + float(placed.gate.arguments[0]))
                placed = Placed(placed.gate._replace(arguments=(angle,)), earlier.instructions + placed.instructions)
            self.frames[depth][qubits[0]] = placed
            return
        if depth == len(self.real):
            self.real.append({})
        self.real[depth][qubits[0]] = placed
        for qubit in qubits:
            self.depth[qubit], self.latest[qubit] = depth + 1, depth

    def reset(self, instruction: Any, qubit: int) -> None:
        if qubit not in self.latest:
            return  # it is the preparation
        layer = self.real[self.latest[qubit]]
        earlier = layer.get(qubit)
        if earlier is not None and earlier.bit is not None:
            layer[qubit] = Placed(
                earlier.gate._replace(name=RESETTING), (*earlier.instructions, instruction), earlier.bit
            )
        else:
            self.add(Placed(Gate(BARE_RESET, (), (str(qubit),)), (instruction,)), [qubit])

    def layers(self) -> list[list[Placed]]:
        in_turn: list[Mapping[int, Placed]] = []
        for depth, real in enumerate([*self.real, {}]):
            in_turn += self.frames.get(depth, {}), real
        return [list(layer.values()) for layer in in_turn if layer]

    def has_unclear_delay(self) -> bool:
        for depth, layer in enumerate(self.real):
            is_delay = {each.gate.name == DELAY for each in layer.values()}
            if len(is_delay) == 2 and not {depth, depth + 1} <= {*self.barriers, len(self.real)}:
                return True
        return False
