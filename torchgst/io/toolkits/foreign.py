"""Circuits that torchgst did not design, with their counts: from Qiskit, or from OpenQASM through its parsers."""

from __future__ import annotations

import contextlib
import io
import re
import warnings
from collections import Counter
from collections.abc import Mapping
from operator import itemgetter
from typing import Any

from torchgst.data.durations import DELAY
from torchgst.data.grammar import STANDARD_INSTRUMENTS
from torchgst.errors import InputError, InputWarning, excerpt, listed
from torchgst.io.toolkits.extras import require
from torchgst.io.toolkits.gate_names import GateNames
from torchgst.io.toolkits.layering import BARE_RESET, Layered, Placed, label_of, layered
from torchgst.io.toolkits.results import from_bit_zero
from torchgst.models.chip.layout import VIRTUAL_Z

_LAYERS_SHOWN, _CHARACTERS_SHOWN = 6, 110


def parsed_qasm(text: Any) -> Any:
    """A `QuantumCircuit`, from OpenQASM 2 or 3. No file is included but the standard library."""
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"qasm: expected the text of a program, got {excerpt(text)}")
    try:
        if re.search(r"^\s*OPENQASM\s+2", text, re.MULTILINE):
            qasm2 = require("qiskit.qasm2", "qiskit")
            # Qiskit's own programs use gates that qelib1.inc lacks.
            return qasm2.loads(text, include_path=(), custom_instructions=qasm2.LEGACY_CUSTOM_INSTRUCTIONS)
        require("qiskit_qasm3_import", "qiskit")
        with contextlib.redirect_stderr(io.StringIO()):  # the parser prints its errors too
            return require("qiskit.qasm3", "qiskit").loads(text)
    except ImportError as error:
        raise InputError(str(error)) from None
    except Exception as error:  # each parser has errors of its own
        reason = str(getattr(error, "message", None) or error).replace("<input>:", "at ") or "a syntax error"
        raise InputError(f"the OpenQASM program cannot be read: {excerpt(reason, 200)}") from None


class ForeignCircuits:
    """Takes circuits one by one. All must measure the same qubits."""

    def __init__(self) -> None:
        self.names = GateNames()
        self.qubits: list[int] | None = None
        self.first: list[str] = []  # the layers of the first circuit that has any
        self.tally: Counter[str] = Counter()

    def add(self, circuit: Any, counts: Mapping[Any, Any], dt: float | None) -> tuple[str, Counter[str]]:
        """The circuit as a pyGSTi string, and its counts by our outcomes."""
        own = layered(circuit, self.names, dt)
        self._check_register(sorted(own.finals))
        own.layers = list(filter(None, (self._on_register(layer, own) for layer in own.layers)))
        labels = [label_of([each.gate for each in layer]) for layer in own.layers]
        self._count(own, labels)
        return f"{''.join(labels) or '{}'}@({','.join(map(str, self.qubits or ()))})", _renamed(own, counts)

    def _check_register(self, measured: list[int]) -> None:
        if not measured:
            raise InputError("the circuit ends in no measurement")
        if self.qubits not in (None, measured):
            now, before = (listed(list(map(str, qubits or ()))) for qubits in (measured, self.qubits))
            raise InputError(f"this circuit measures the qubits {now}, but those before it measure {before}")
        self.qubits = measured

    def _on_register(self, layer: list[Placed], own: Layered) -> list[Placed]:
        """A scheduler pads the qubits that are not used with delays."""
        kept = []
        for each in layer:
            if each.gate.name == BARE_RESET:
                raise InputError(
                    f"a reset of qubit {each.qubits[0]} follows no measurement; only the two together can be fitted"
                )
            if unread := [qubit for qubit in each.qubits if qubit not in own.finals]:
                if each.gate.name not in (DELAY, "Gi"):
                    name = each.instructions[0].name
                    raise InputError(f"{excerpt(name)} acts on qubit {unread[0]}, which is not measured at the end")
            else:
                kept.append(each)
        return kept

    def _count(self, own: Layered, labels: list[str]) -> None:
        self.first = self.first or labels
        virtual = [layer for layer in own.layers if layer[0].gate.name == VIRTUAL_Z]
        gates = own.placed()
        self.tally.update(
            gates=len(gates) - sum(map(len, virtual)),
            layers=len(labels) - len(virtual),
            virtual=len(virtual),
            barriers=own.n_barriers,
            measurements=sum(each.gate.name in STANDARD_INSTRUMENTS for each in gates),
        )
        if own.has_unclear_delay:
            warnings.warn(
                "a delay stands beside other gates, so their layer is taken to last as long as it; "
                "put barriers around delays to say which gates run during them",
                InputWarning,
                stacklevel=2,
            )

    def description(self) -> str:
        """How the layers were formed, for `inspect`."""
        tally = self.tally
        lines = [
            f"{tally['gates']:,} gates form {tally['layers']:,} layers: each gate is in the earliest one that its "
            f"qubits and the {tally['barriers']:,} barriers allow."
        ]
        if tally["virtual"]:
            lines.append(
                f"rz is {VIRTUAL_Z}, in {tally['virtual']:,} further layers. They take no time under --noise pauli or "
                f"depolarizing, or with --family {VIRTUAL_Z} --fix {VIRTUAL_Z}."
            )
        if tally["measurements"]:
            lines.append(
                f"{tally['measurements']:,} measurements are in mid-circuit; each qubit's last is its readout."
            )
        shown = [label if len(label) < _CHARACTERS_SHOWN else label[:_CHARACTERS_SHOWN] + "..." for label in self.first]
        return "\n".join([*lines, "The first circuit begins:", *(f"  {label}" for label in shown[:_LAYERS_SHOWN])])


def _renamed(own: Layered, counts: Mapping[Any, Any]) -> Counter[str]:
    results, finals = own.result_bits(), [own.finals[qubit].bit or 0 for qubit in sorted(own.finals)]
    if twice := [bit for bit, count in Counter(results + finals).items() if count > 1]:
        raise InputError(f"classical bit {twice[0]} is written twice, so one of its results is lost")
    of_finals, renamed = itemgetter(*finals), Counter[str]()
    for key, count in counts.items():
        bits = from_bit_zero(key, own.n_bits)
        renamed["".join([*(f"p{bits[bit]}:" for bit in results), *of_finals(bits)])] += count
    return renamed
