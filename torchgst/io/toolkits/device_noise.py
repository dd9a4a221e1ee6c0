"""An estimate as a sequence of small channels, for the simulators of other toolkits."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.data.circuits import Circuits
from torchgst.data.dataset import bit_strings
from torchgst.data.durations import DELAY, NANOSECOND, checked_durations
from torchgst.errors import InputError, InputWarning, excerpt
from torchgst.io.toolkits.operations import count_qubits, qubit_names
from torchgst.models.chip.clusters.network import Tables
from torchgst.models.chip.clusters.schedule import Schedule
from torchgst.models.chip.clusters.waiting import relaxed
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.chip.parts import Channels
from torchgst.models.register.extended.module import ExtendedGateSet
from torchgst.models.register.gateset import GateSet
from torchgst.quantum.channels import choi_to_kraus, ptm_to_choi
from torchgst.quantum.factors import STIEFEL
from torchgst.quantum.gates import embed, is_same_unitary, rotation

# Radians between a gate that is asked for and the estimate's own unitary. A quarter turn and an eighth are 0.8 apart.
_SAME_GATE = 0.3
# A Kraus operator of less weight changes no probability in the tenth digit.
_NEGLIGIBLE = 1e-13


class Step(NamedTuple):
    """Steps of one label are equal."""

    label: str
    qubits: tuple[int, ...]  # places in the model's register
    kraus: np.ndarray  # (rank, d, d)
    zz: float | None = None  # its angle, if it is static ZZ

    def beside_resting(self, present: Sequence[int] | set[int]) -> Step | None:
        """What is left of it if only some qubits are simulated, and the others rest in 0."""
        kept = tuple(qubit for qubit in self.qubits if qubit in present)
        if len(kept) == len(self.qubits):
            return self
        if kept and self.zz is not None:
            return Step(f"{self.label}_on_{kept[0]}", kept, rotation("Z", self.zz)[None])
        return None


class NativeGate(NamedTuple):
    label: str
    qubits: tuple[int, ...]
    unitary: np.ndarray  # the estimate's own


class Measurement(NamedTuple):
    """The chances (2,) of three errors, by the qubit's bit. They give a measurement's statistics to first order."""

    flips_before: np.ndarray
    misreads: np.ndarray
    flips_after: np.ndarray  # after the reset, if it has one


def _on_host(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().resolve_conj().numpy()


def _kraus_of(transfer: Tensor) -> np.ndarray:
    kraus = STIEFEL.projx(choi_to_kraus(ptm_to_choi(transfer)).flatten(0, 1)).unflatten(0, (-1, 2))
    return _on_host(kraus[kraus.abs().square().sum((1, 2)) > _NEGLIGIBLE])


def _spam_steps(name: str, qubits: tuple[int, ...], state: np.ndarray, povm: np.ndarray) -> tuple[Step, Step]:
    """The operators |b_k⟩⟨i| prepare, and after |j⟩⟨a_jk| a perfect measurement gives j."""
    identity = np.eye(state.shape[-1])
    prepare = np.einsum("ka,ib->kiab", state, identity).reshape(-1, *identity.shape)
    read = np.einsum("ja,jkb->jkab", identity, povm).reshape(-1, *identity.shape)
    return Step(f"gst_prepare{name}", qubits, prepare), Step(f"gst_read{name}", qubits, read)


class DeviceNoise(ABC):
    names: tuple[str, ...]
    gates: list[NativeGate]
    spam: list[tuple[Step, Step]]
    """The preparation and the readout, of each qubit or of all."""
    misreads: np.ndarray
    """(n, 2)."""
    starts_in_one: np.ndarray
    """(n,)."""
    acts_on_all = False
    """Whether each gate is a channel on the whole register, so that no two can share a layer."""
    has_virtual_z = False

    @staticmethod
    def of(model: Any) -> DeviceNoise:
        if isinstance(model, LocalGateSet):
            return ChipNoise(model)
        if not isinstance(model, GateSet) or isinstance(model, ExtendedGateSet):
            raise InputError("only a chip or a plain gate set of qubits can be put into another toolkit's circuit")
        return _RegisterNoise(model)

    @property
    def numbers(self) -> list[int]:
        """As other toolkits call the qubits: by their names if those are numbers, and else by their places."""
        return list(map(int, self.names)) if all(map(str.isdecimal, self.names)) else list(range(len(self.names)))

    def places(self, numbers: Sequence[int]) -> tuple[int, ...]:
        known = self.numbers
        if missing := [number for number in numbers if number not in known]:
            raise InputError(f"the circuit uses qubit {missing[0]}, which the estimate does not have")
        return tuple(map(known.index, numbers))

    def native(self, unitary: np.ndarray, qubits: Sequence[int]) -> NativeGate | None:
        """The estimate's gate that is nearest to this one, with that unitary in place of its own."""
        found = []
        for gate in self.gates:
            if set(qubits) <= set(gate.qubits) and (self.acts_on_all or len(qubits) == len(gate.qubits)):
                wanted = embed(unitary, list(map(gate.qubits.index, qubits)), len(gate.qubits))
                if is_same_unitary(wanted, gate.unitary, _SAME_GATE):
                    found.append((abs(np.vdot(wanted, gate.unitary)), gate._replace(unitary=wanted)))
        return max(found, key=lambda pair: pair[0])[1] if found else None

    @abstractmethod
    def steps(self, layers: Sequence[Sequence[str]]) -> list[list[Step]]:
        """For each layer of one circuit, given as the labels of its gates."""

    def instrument(self, qubit: int, resets: bool) -> tuple[str | None, Measurement]:
        """Its label; or None, if the final readout and the preparation must stand in for it."""
        after = np.array([self.starts_in_one[qubit] if resets else 0.0, 0.0])
        return None, Measurement(np.zeros(2), self.misreads[qubit], after)

    def pause(self, duration: Any) -> list[str]:
        """The labels that make a layer last at least so long. None is one idle."""
        if duration is not None:
            raise InputError("this estimate has no durations, so a measurement lasts one layer")
        return []


class _RegisterNoise(DeviceNoise):
    acts_on_all = True

    def __init__(self, model: GateSet) -> None:
        n_qubits, self.names = count_qubits(model), qubit_names(model)
        if tuple(sorted(model.outcomes)) != bit_strings(n_qubits):
            raise InputError("a noise model needs all bit strings as outcomes")
        model, everyone = model.select(model.labels, bit_strings(n_qubits)), tuple(range(n_qubits))
        kraus, povm, state = map(_on_host, model.double_factors())
        self.gates = [
            NativeGate(label, everyone, own)
            for label, own in zip(model.labels, _on_host(model.unitaries()), strict=True)
        ]
        self.channels = {
            label: Step(f"gst_layer_{index}", everyone, kraus[index]) for index, label in enumerate(model.labels)
        }
        self.spam = [_spam_steps("", everyone, state, povm)]
        bits = np.indices((2,) * n_qubits).reshape(n_qubits, -1)
        reads_one = bits @ _on_host(model.effects()).diagonal(axis1=1, axis2=2).real  # (n, basis states)
        wrong = np.stack([reads_one * (1 - bits), (1 - reads_one) * bits], 1)
        self.misreads = 2 * wrong.mean(2)  # half of the basis states have each bit
        self.starts_in_one = bits @ _on_host(model.rho()).diagonal().real

    def steps(self, layers: Sequence[Sequence[str]]) -> list[list[Step]]:
        idle = self.native(np.eye(2), [0])
        if odd := [label for layer in layers for label in layer if label not in self.channels]:
            raise InputError(f"the estimate has no gate {excerpt(odd[0])}")
        return [[self.channels[label] for label in layer or ([idle.label] if idle else [])] for layer in layers]


class ChipNoise(DeviceNoise):
    def __init__(self, model: LocalGateSet) -> None:
        self.chip, self.names, self.has_virtual_z = model.chip, model.qubits, model.chip.has_virtual_z
        self.points = points = model.double_points().map(Tensor.cpu)
        self.channels: Channels = points.channels()
        self.kraus = [_on_host(kraus) for part in points.kraus() for kraus in part]
        pairs = zip(self.chip.gates, map(_on_host, model.unitaries()), strict=True)
        self.gates = [NativeGate(*site, unitary) for site, unitary in pairs if not site.is_instrument]
        factors = zip(_on_host(points.states.view(-1, 2, 2)), _on_host(points.povms.unflatten(1, (2, 2))), strict=True)
        self.spam = [_spam_steps(f"_{qubit}", (qubit,), *own) for qubit, own in enumerate(factors)]
        self.misreads, self.starts_in_one = (_on_host(own).clip(0, 1) for own in self.channels.spam_errors())

    def instrument(self, qubit: int, resets: bool) -> tuple[str | None, Measurement]:
        chip = self.chip
        own = np.flatnonzero(chip.measured_qubits == qubit).tolist()
        index = next((index for index in own if chip.resets[index] == resets), own[0] if own else None)
        if index is None or (chip.resets[index] and not resets):
            return super().instrument(qubit, resets)
        basis, bit = np.array([[1, 0, 0, 1], [1, 0, 0, -1]]) / 2**0.5, np.arange(2)
        chances = (basis @ _on_host(self.channels.instruments[index]) @ basis.T).clip(0)  # result, final, initial bit
        errors = Measurement(chances[1 - bit, 1 - bit, bit], chances[1 - bit, bit, bit], chances[bit, 1 - bit, bit])
        if resets:
            after = chances[:, 1].sum() / 2 if chip.resets[index] else self.starts_in_one[qubit]
            errors = Measurement(np.zeros(2), chances[1 - bit, :, bit].sum(1), np.array([after, 0.0]))
        return chip.labels[chip.instruments[index]], errors

    def pause(self, duration: Any) -> list[str]:
        if self.chip.timing is None:
            return super().pause(duration)
        seconds = self.chip.timing.unit if duration is None else checked_durations({"Iz": duration})["Iz"]
        return [f"{DELAY};{seconds / NANOSECOND:.3f}"]

    def steps(self, layers: Sequence[Sequence[str]]) -> list[list[Step]]:
        moments = ChipMoments(self, Circuits([[f"[{''.join(layer)}]" for layer in layers]]))
        ends = np.arange(len(layers)) if moments.schedule.moments is None else moments.schedule.moments.last_of_layer
        spans = np.split(np.arange(len(moments.schedule.layer)), ends[:-1] + 1)
        return [[step for moment in span for step in moments.steps(moment)] for span in spans[: len(layers)]]


class ChipMoments:
    """What each moment of some circuits does, in the order of the contraction."""

    def __init__(self, noise: ChipNoise, circuits: Circuits) -> None:
        self.noise, self.chip = noise, noise.chip
        self.schedule = Schedule(noise.chip, circuits)
        self.tables = Tables.of(noise.channels, self.schedule)
        self._kraus: dict[str, np.ndarray] = {}

    def steps(self, moment: int) -> Iterator[Step]:
        chip, schedule, row = self.chip, self.schedule, self.schedule.layer[moment]
        for gate in dict.fromkeys(schedule.gate_at[row].tolist()):
            if chip.n_single <= gate < len(chip.gates):
                yield Step(f"gst_gate_{gate}", chip.gates[gate].qubits, self.noise.kraus[gate])
        # A qubit's gate, drives and wait are one channel, since a wait alone may be negative.
        for qubit, context in enumerate(schedule.context_at[row].tolist()):
            wait = None if schedule.moments is None else int(schedule.wait_at[moment, qubit])
            label = f"gst_moment_{qubit}_{context}_{wait}"
            if label not in self._kraus:
                self._kraus[label] = _kraus_of(self._transfer(context, wait))
            yield Step(label, (qubit,), self._kraus[label])
        time = 1.0 if schedule.moments is None else float(schedule.moments.zz_time[moment])
        for edge, (pair, angle) in enumerate(zip(chip.edges, self.noise.points.zz.tolist(), strict=True)):
            if angle and time:
                yield Step(f"gst_zz_{edge}_{time:.9g}", pair, rotation("ZZ", time * angle)[None], time * angle)

    def _transfer(self, context: int, wait: int | None) -> Tensor:
        if self.tables.waits is None:
            return self.tables.contexts[context]
        row = self.tables.waits.table[wait]
        transfer = relaxed(self.tables.contexts[context], row)
        transverse = torch.complex(row[0], row[1]) * torch.complex(transfer[1], transfer[2])
        transfer[1], transfer[2] = transverse.real, transverse.imag
        return transfer


def warn_of_stand_in() -> None:
    warnings.warn(
        "the estimate has no mid-circuit measurement of some qubit, so its final readout stands in for that; "
        "it takes one idle, unless you give its duration as measurement=",
        InputWarning,
        stacklevel=3,
    )
