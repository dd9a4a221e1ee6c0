"""The outcomes that an estimate expects, for the circuits in a file."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from torchgst.data.circuits import Circuits
from torchgst.data.dataset import MAX_QUBITS, Dataset, bit_strings
from torchgst.data.durations import DELAY
from torchgst.data.events import count_measurements
from torchgst.data.grammar import STANDARD_INSTRUMENTS, CircuitParser
from torchgst.errors import InputError, located
from torchgst.io.counts.datasets import read_dataset
from torchgst.io.stored.designs import load_design
from torchgst.io.tables.json_counts import looks_like_json
from torchgst.io.tables.programs import QASM
from torchgst.io.text import read_text, suffix_of
from torchgst.io.toolkits.device_noise import DeviceNoise
from torchgst.io.toolkits.foreign import parsed_qasm
from torchgst.io.toolkits.gate_names import GateNames
from torchgst.io.toolkits.layering import BARE_RESET, label_of, layered
from torchgst.io.toolkits.operations import qubit_names
from torchgst.io.toolkits.qiskit_noise import native_gate
from torchgst.models.chip.layout import VIRTUAL_Z
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.noise import simulate

# If probabilities cannot be listed, so many shots are drawn.
_USUAL_SHOTS = 1000
# A probability that the printed digits do not show.
_UNPRINTED = 5e-7


@dataclass(frozen=True)
class Predictions:
    circuits: list[str]
    qubits: tuple[str, ...]  # from the left bit to the right one
    outcomes: list[dict[str, float]]
    shots: int | None  # None for probabilities

    def text(self) -> str:
        what = "Probabilities" if self.shots is None else f"Counts of {self.shots:,} simulated shots"
        rows = [f"# {what}" + (f", with the qubits {', '.join(self.qubits)} from left to right" if self.qubits else "")]
        digits = ".6f" if self.shots is None else ".0f"
        for circuit, own in zip(self.circuits, self.outcomes, strict=True):
            rows.append(
                f"{circuit}  "
                + " ".join(f"{name}:{value:{digits}}" for name, value in own.items() if value > _UNPRINTED)
            )
        return "\n".join(rows) + "\n"

    def json(self) -> str:
        key = "probabilities" if self.shots is None else "counts"
        records = [{"circuit": circuit, key: own} for circuit, own in zip(self.circuits, self.outcomes, strict=True)]
        return json.dumps({"format_version": 1, "qubits": self.qubits, "circuits": records}) + "\n"


def predict(
    model: Any, path: Path, keep_qubits: Sequence[str] = (), shots: int | None = None, seed: int = 0
) -> Predictions:
    """A chip with too many outcomes to list is sampled."""
    is_chip = isinstance(model, LocalGateSet)
    circuits, measured = _circuits_in(path, model)
    knows_z = not is_chip or model.chip.has_virtual_z or VIRTUAL_Z in "".join(model.labels)
    if not knows_z and VIRTUAL_Z in "".join(circuits.labels):
        model = model.extended((), has_virtual_z=True)
    has_qubits = is_chip or len(model.outcomes[0]) == len(_names_or_none(model)) > 0
    register = qubit_names(model) if has_qubits else ()
    kept = tuple(keep_qubits or measured or register)
    if not set(kept) <= set(register) or len(set(kept)) < len(kept):
        raise InputError(f"--keep-qubits: choose distinct qubits of the estimate; got {', '.join(kept)}")
    if is_chip and shots is None and (len(kept) > MAX_QUBITS or count_measurements(circuits).any()):
        shots = _USUAL_SHOTS
    with located(path), torch.no_grad():
        if is_chip and shots is None:
            rows = [
                dict(zip(bit_strings(len(kept)), own, strict=True))
                for own in model(circuits, kept).clamp_min(0).tolist()
            ]
        else:
            data = simulate(model, circuits, shots or 1, seed=seed, exact=shots is None)
            by_circuit = dict(zip(data.circuits, _by_name(data, list(map(register.index, kept))), strict=True))
            rows = [by_circuit[circuit] for circuit in circuits.relabel(data.labels)]
    return Predictions([circuits.text(index) for index in range(len(circuits))], kept, rows, shots)


def _names_or_none(model: Any) -> tuple[str, ...]:
    try:
        return qubit_names(model)
    except InputError:
        return ()


def _by_name(data: Dataset, places: list[int]) -> list[dict[str, float]]:
    """With just the digits at `places`, if there are any."""
    events = data.all_events()
    finals = ["".join(outcome[place] for place in places) or outcome for outcome in data.outcomes]
    rows: list[dict[str, float]] = [defaultdict(float) for _ in range(len(data))]
    for circuit, record, outcome, count in zip(
        events.circuit, events.record, events.outcome, events.count.tolist(), strict=True
    ):
        rows[circuit][f"{events.records[record]}:{finals[outcome]}".lstrip(":")] += count
    return [dict(sorted(row.items())) for row in rows]


def _circuits_in(path: Path, model: Any) -> tuple[Circuits, tuple[str, ...]]:
    """Each once. Also the qubits that they measure, if they say."""
    if (path / "design.json").is_file():
        return load_design(path).circuits, ()
    if path.is_dir() or suffix_of(path) in (".csv", ".tsv", ".xlsx"):
        return read_dataset(path).circuits, ()
    text = read_text(path)
    entries: list[tuple[str, Any]]
    if text.lstrip().startswith(("OPENQASM", "//")):
        entries = [(str(path), {QASM: text})]
    elif suffix_of(path) == ".json" or looks_like_json(text):
        try:
            content = json.loads(text)
        except json.JSONDecodeError as error:
            raise InputError(f"{path}, line {error.lineno}: invalid JSON: {error.msg}") from None
        if not isinstance(content, list):
            return read_dataset(path).circuits, ()
        entries = [(f"{path}, entry {index + 1}", each) for index, each in enumerate(content)]
    else:
        rows = ((number, line.partition("#")[0].split()) for number, line in enumerate(text.split("\n"), 1))
        entries = [(f"{path}, line {number}", row[0]) for number, row in rows if row and not row[0].endswith(":")]
    parser = CircuitParser()
    codes: list[str] = []
    measured: set[tuple[str, ...]] = set()
    for place, entry in entries:
        with located(place):
            if isinstance(entry, dict):
                entry = entry.get(QASM) or entry.get("circuit")
            if not isinstance(entry, str):
                raise InputError("expected a circuit, or a record with 'circuit' or 'qasm'")
            if "OPENQASM" in entry:
                entry, qubits = _in_own_gates(entry, model)
                measured.add(qubits)
            codes.append(parser.parse_words(entry))
    if not codes:
        raise InputError(f"{path}, line 1: the file holds no circuits")
    circuits = Circuits.from_codes(list(dict.fromkeys(codes)), parser.labels, parser.lines)
    return circuits, measured.pop() if len(measured) == 1 else ()


def _in_own_gates(program: str, model: Any) -> tuple[str, tuple[str, ...]]:
    """An OpenQASM program with the estimate's labels, and the qubits that it measures."""
    own = layered(parsed_qasm(program), GateNames())
    if any(each.gate.name == BARE_RESET for each in own.placed()):
        raise InputError("a reset must follow a measurement")
    if not isinstance(model, LocalGateSet):
        return " ".join(label_of([each.gate for each in layer]) for layer in own.layers) or "{}", ()
    noise, layers = DeviceNoise.of(model), []
    for layer in own.layers:
        gates = sorted((each.gate for each in layer), key=lambda gate: min(map(int, gate.targets)))
        as_they_are = (VIRTUAL_Z, DELAY, "Gi", *STANDARD_INSTRUMENTS)
        layers.append(
            "".join(str(gate) if gate.name in as_they_are else native_gate(noise, gate).label for gate in gates)
        )
    measured = tuple(noise.names[place] for place in noise.places(sorted(own.finals)))
    return "".join(f"[{layer}]" for layer in layers) or "{}", measured
