"""An estimate's twirled noise in a Stim circuit. Needs the `stim` extra.

A layer ends at a `TICK`, or where a qubit is used a second time. Its noise follows it.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import torch

from torchgst.errors import InputError, InputWarning, listed
from torchgst.io.toolkits.device_noise import DeviceNoise, NativeGate, warn_of_stand_in
from torchgst.io.toolkits.extras import require
from torchgst.io.toolkits.twirl import twirled
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.register.gateset import GateSet
from torchgst.quantum.channels import basis_names, unitary_to_ptm
from torchgst.quantum.cliffords import PlacedGate, chances_of, compiler_for, nearest_permutation
from torchgst.quantum.gates import is_diagonal

__all__ = ["add_noise"]

# A chance below this is rounding.
_NO_CHANCE = 1e-12
_MEASUREMENTS = ("M", "MR")


def add_noise(model: GateSet | LocalGateSet, circuit: Any, *, measurement: Any = None) -> Any:
    """A copy of a `stim.Circuit` with the Pauli twirl of the estimate's errors in it.

    Qubits without a gate idle for as long as each layer lasts, and those that the circuit does not use rest in 0.
    A gate that the estimate lacks is compiled to its gates. A measurement has one probability in Stim, so it gets the
    mean of the two readout errors.

    Args:
        measurement: how long a mid-circuit measurement takes, such as "600ns", if the estimate has none.
    """
    stim = require("stim", "stim")
    if not isinstance(circuit, stim.Circuit):
        raise InputError(f"expected a stim.Circuit, got {type(circuit).__name__}")
    writer = _Writer(DeviceNoise.of(model), circuit, measurement)
    noisy = stim.Circuit()
    for qubit in writer.present:
        writer.flip(noisy, qubit, writer.noise.starts_in_one[qubit])
    noisy += writer.block(circuit, is_whole=True)
    if writer.compiled:
        message = f"the estimate has no {listed(sorted(writer.compiled))}, so the fewest of its own gates stand in"
        warnings.warn(message, InputWarning, stacklevel=2)
    if writer.stands_in and measurement is None:
        warn_of_stand_in()
    return noisy


def _instructions(circuit: Any) -> Iterator[Any]:
    """With each repeated block once."""
    for item in circuit:
        yield from _instructions(item.body_copy()) if item.name == "REPEAT" else [item]


def _transfer(unitary: np.ndarray) -> np.ndarray:
    return nearest_permutation(unitary_to_ptm(torch.from_numpy(unitary.astype(complex))).numpy())


class _Step(NamedTuple):
    """One gate as the device runs it."""

    native: NativeGate | None  # None for a virtual Z
    text: str  # in Stim's language


class _Layer:
    def __init__(self) -> None:
        self.busy: set[int] = set()
        self.words: list[list[list[_Step]]] = []  # for each gate, its own layers
        self.further: list[str] = []  # the labels of measurements and pauses
        self.measured: set[int] = set()
        self.takes_time = False
        self.afterwards = require("stim", "stim").Circuit()  # measurements, and all that must keep its place among them


class _Writer:
    def __init__(self, noise: DeviceNoise, circuit: Any, measurement: Any) -> None:
        self.stim, self.noise, self.pause = require("stim", "stim"), noise, noise.pause(measurement)
        used = {
            qubit for each in _instructions(circuit) if self._acts(each) for qubit in self._qubits(each.targets_copy())
        }
        self.present = sorted(noise.places(sorted(used)))
        self.compiled: set[str] = set()
        self.stands_in = False
        self._words: dict[tuple, list[list[_Step]]] = {}
        self._noise: dict[tuple, Any] = {}

    def _acts(self, instruction: Any) -> bool:
        data = self.stim.gate_data(instruction.name)
        is_heralded = instruction.name.startswith("HERALDED") or instruction.name == "MPAD"
        return data.is_unitary or data.is_reset or (data.produces_measurements and not is_heralded)

    @staticmethod
    def _qubits(targets: Sequence[Any]) -> list[int]:
        return [target.qubit_value for target in targets if target.qubit_value is not None]

    def flip(self, circuit: Any, qubit: int, chance: float) -> None:
        if chance > _NO_CHANCE:
            circuit.append("X_ERROR", [self.noise.numbers[qubit]], float(chance))

    def block(self, circuit: Any, *, is_whole: bool = False) -> Any:
        """Only the whole circuit has final measurements."""
        last_use: dict[int, int] = {}
        for index, item in enumerate(circuit):
            for each in filter(self._acts, _instructions([item])):
                last_use |= dict.fromkeys(self._qubits(each.targets_copy()), index)
        built, layer, follows_tick = self.stim.Circuit(), _Layer(), False
        for index, item in enumerate(circuit):
            if item.name in ("TICK", "REPEAT"):
                layer.takes_time |= follows_tick and item.name == "TICK"  # an empty layer is an idle
                self._write(built, layer)
                layer, follows_tick = _Layer(), item.name == "TICK"
                built.append(
                    item
                    if follows_tick
                    else self.stim.CircuitRepeatBlock(item.repeat_count, self.block(item.body_copy()))
                )
            elif not self._acts(item):
                is_later = layer.busy.intersection(self._qubits(item.targets_copy())) or len(layer.afterwards)
                (layer.afterwards if is_later else built).append(item)
                layer.busy.update(self._qubits(item.targets_copy()) if is_later else ())
            else:
                follows_tick = False
                for targets in item.target_groups():
                    qubits = self._qubits(targets)
                    if layer.busy.intersection(qubits):
                        self._write(built, layer)
                        layer = _Layer()
                    is_final = is_whole and all(last_use[qubit] == index for qubit in qubits)
                    self._add(built, layer, item, targets, is_final)
        self._write(built, layer)
        return built

    def _add(self, built: Any, layer: _Layer, item: Any, targets: Sequence[Any], is_final: bool) -> None:
        numbers, data = self._qubits(targets), self.stim.gate_data(item.name)
        qubits = self.noise.places(numbers)
        if item.name in (*_MEASUREMENTS, "R"):
            self._measure(layer, item, targets[0], qubits[0], is_final)
        elif not data.is_unitary or data.takes_pauli_targets:
            raise InputError(f"{item.name} is not supported; write it with gates, and with M, MR or R")
        elif len(numbers) < len(targets):  # feedback is a change of frame
            layer.afterwards.append(item.name, targets)
        elif item.name in ("I", "II"):
            layer.afterwards.append(item.name, targets)
            layer.takes_time, layer.further = True, [*layer.further, *self.noise.pause(None)]
        else:
            if (key := (item.name, qubits)) not in self._words:
                self._words[key] = self._word(item.name, data.unitary_matrix, qubits)
            if all(step.native is None for own in self._words[key] for step in own):
                built.append(item.name, targets)
                return
            layer.words.append(self._words[key])
            layer.takes_time = True
        layer.busy.update(numbers)

    def _measure(self, layer: _Layer, item: Any, target: Any, qubit: int, is_final: bool) -> None:
        label, errors = self.noise.instrument(qubit, resets=item.name != "M")
        if is_final or item.name == "R":
            label, errors = DeviceNoise.instrument(self.noise, qubit, resets=item.name != "M")
        if item.name == "R":
            layer.afterwards.append("R", [target])
        else:
            own = sum(item.gate_args_copy())
            self.flip(layer.afterwards, qubit, errors.flips_before.mean())
            layer.afterwards.append(item.name, [target], float(own + (1 - 2 * own) * errors.misreads.mean()))
            layer.further += self.pause if label is None else [label]
            layer.measured.add(qubit)
            layer.takes_time = True
            self.stands_in |= label is None and not is_final
        self.flip(layer.afterwards, qubit, errors.flips_after.mean() if item.name == "M" else errors.flips_after[0])

    def _word(self, name: str, unitary: np.ndarray, qubits: tuple[int, ...]) -> list[list[_Step]]:
        """Layers of the estimate's gates. Stim's matrices have their first qubit on the right."""
        if len(qubits) == 2:
            unitary = unitary.reshape(2, 2, 2, 2).transpose(1, 0, 3, 2).reshape(4, 4)
        left, _, right = np.linalg.svd(unitary.astype(complex))  # Stim gives single precision
        unitary, numbers = left @ right, " ".join(str(self.noise.numbers[qubit]) for qubit in qubits)
        if native := self.noise.native(unitary, qubits):
            return [[_Step(native, f"{name} {numbers}")]]
        if len(qubits) == 1 and is_diagonal(unitary):
            return [[_Step(None, f"{name} {numbers}")]]
        self.compiled.add(name)
        return self._compiled(name, unitary, qubits)

    def _compiled(self, name: str, unitary: np.ndarray, qubits: tuple[int, ...]) -> list[list[_Step]]:
        known = []
        for own in dict.fromkeys([qubits, *((qubit,) for qubit in qubits)]):
            for label, data in sorted(self.stim.gate_data().items()):
                if data.is_unitary and not data.takes_pauli_targets and len(data.unitary_matrix) == 2 ** len(own):
                    for order in dict.fromkeys([own, own[::-1]]):
                        # Reversing the qubits gives our order of the factors.
                        left, _, right = np.linalg.svd(data.unitary_matrix.astype(complex))
                        if native := self.noise.native(left @ right, order[::-1]):
                            text = " ".join([label, *(str(self.noise.numbers[qubit]) for qubit in order)])
                            known.append(
                                (PlacedGate(tuple(map(str, order[::-1])), _transfer(left @ right)), _Step(native, text))
                            )
        place = list(map(str, qubits))
        compiler = compiler_for([gate for gate, _ in known], place, self.noise.has_virtual_z)
        word = compiler and compiler.words.word(_transfer(unitary))
        if compiler is None or word is None:
            numbers = " ".join(str(self.noise.numbers[qubit]) for qubit in qubits)
            raise InputError(f"{name} {numbers} cannot be built from the estimate's gates; are these qubits coupled?")
        layers: list[list[_Step]] = []
        depth = dict.fromkeys(place, 0)
        for index in word:
            if index < len(known):
                own_qubits, step = known[index][0].qubits, known[index][1]
            else:
                own_qubits = (place[index - len(known)],)
                step = _Step(None, f"S {self.noise.numbers[int(own_qubits[0])]}")
            at = max(depth[qubit] for qubit in own_qubits)
            layers += [[] for _ in range(at + 1 - len(layers))]
            layers[at].append(step)
            depth |= dict.fromkeys(own_qubits, at if step.native is None else at + 1)
        return layers

    def _write(self, built: Any, layer: _Layer) -> None:
        """Measurements begin with the last of the layers that the gates take."""
        in_turn = [[step for own in steps for step in own] for steps in zip_longest(*layer.words, fillvalue=())]
        is_real = [any(step.native for step in steps) for steps in in_turn]
        last = max((index for index, real in enumerate(is_real) if real), default=len(in_turn))
        for index, steps in enumerate([*in_turn, []]):
            gates = [step.native for step in steps if step.native]
            built += self.stim.Circuit("\n".join(step.text for step in steps))
            if index == last and layer.takes_time:
                built += self._twirled(gates, tuple(dict.fromkeys(layer.further)), frozenset(layer.measured))
            elif gates:
                built += self._twirled(gates, (), frozenset())
        built += layer.afterwards

    def _twirled(self, gates: Sequence[NativeGate], further: tuple[str, ...], measured: frozenset[int]) -> Any:
        """A measured qubit's errors are those of its measurement."""
        key = tuple(gate.label for gate in gates), further, measured
        if key not in self._noise:
            self._noise[key] = noise = self.stim.Circuit()
            groups = [[gate] for gate in gates] if self.noise.acts_on_all and gates else [gates]
            for qubits, eigenvalues in (
                term for own in groups for term in twirled(self.noise, own, self.present, further)
            ):
                if not measured.issuperset(qubits):
                    _append_channel(noise, [self.noise.numbers[qubit] for qubit in qubits], chances_of(eigenvalues)[1:])
        return self._noise[key]


def _append_channel(circuit: Any, qubits: list[int], chances: np.ndarray) -> None:
    if chances.sum() < _NO_CHANCE:
        return
    if len(qubits) <= 2:
        circuit.append(f"PAULI_CHANNEL_{len(qubits)}", qubits, np.where(chances < _NO_CHANCE, 0, chances).tolist())
        return
    left, name = 1.0, "CORRELATED_ERROR"
    for word, chance in zip(basis_names(2 ** len(qubits))[1:], chances.tolist(), strict=True):
        targets = " ".join(f"{letter}{qubit}" for letter, qubit in zip(word, qubits, strict=True) if letter != "I")
        circuit.append_from_stim_program_text(f"{name}({min(1.0, chance / left)}) {targets}")
        left, name = max(left - chance, _NO_CHANCE), "ELSE_CORRELATED_ERROR"
