"""Noise models and a simulator. Each function returns a new module, which shares no gradient with its arguments.

On a `LocalGateSet`, noise acts on each gate's own qubits.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgst.data.circuits import Circuits, CircuitsLike
from torchgst.data.dataset import Dataset, outcome_qubits
from torchgst.data.simulator import sample
from torchgst.errors import InputError
from torchgst.geometry import gue, haar_isometry, seeded
from torchgst.models.chip import noise as of_chip
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.chip.noise import noisy_chip
from torchgst.models.chip.physical.noise import noisy_transmons
from torchgst.models.module import builds_new_parameters
from torchgst.models.register.builtins import builtin
from torchgst.models.register.extended.module import ExtendedGateSet
from torchgst.models.register.gateset import GateSet
from torchgst.quantum import channels
from torchgst.quantum.channels import as_complex
from torchgst.quantum.factors import Factors, Ranks
from torchgst.quantum.gates import embed

__all__ = [
    "amplitude_damp",
    "apply_channel",
    "depolarize",
    "haar_two_qubit",
    "leak",
    "misread",
    "misreport",
    "noisy_chip",
    "noisy_device",
    "noisy_transmons",
    "random_channels",
    "rotate_randomly",
    "scale_angles",
    "simulate",
]


def _rebuilt(model: GateSet, choi: Tensor | None = None, **spam: Tensor) -> GateSet:
    """`model` with other Choi matrices (n, d², d²), or another `rho` or `effects`."""
    choi = model.choi() if choi is None else choi
    spam = {"rho": model.rho(), "effects": model.effects(), **spam}
    if isinstance(model, ExtendedGateSet):
        ranks = Ranks(model.dim**2, model.dim, model.dim)
        factors = Factors.from_operators(choi, spam["effects"], spam["rho"], ranks).map(Tensor.detach)
        return model.with_factors(factors.normalized(model.instrument_slots))
    gates = dict(zip(model.labels, choi, strict=True))
    return GateSet.from_choi(gates, outcomes=model.outcomes, **spam)


@builds_new_parameters
def apply_channel(model: Any, kraus: Any, gates: Iterable[str] | None = None) -> Any:
    """Follow `gates` (by default all) with a channel (rank, d, d), or one per gate (n, rank, d, d).

    On a `LocalGateSet` the channel acts on each gate's own qubits.
    """
    if isinstance(model, LocalGateSet):
        return of_chip.apply_channel(model, kraus, gates)
    gates = model.operations if gates is None else model.select(list(gates)).operations
    ptm = model.ptm().detach()
    noise = channels.kraus_to_ptm(as_complex(kraus).to(ptm.device, ptm.dtype.to_complex()))
    if noise.ndim == 3 and len(noise) == len(model.operations):
        noise = noise[[model.operations.index(label) for label in model.operation_of_slot]]
    chosen = torch.tensor([label in gates for label in model.operation_of_slot], device=ptm.device)
    return _rebuilt(model, channels.ptm_to_choi(torch.where(chosen[:, None, None], noise @ ptm, ptm)))


@builds_new_parameters
def depolarize(model: Any, gates: float = 0.0, *, state: float = 0.0, measurement: float = 0.0) -> Any:
    """Apply ρ ↦ (1 − p)ρ + p·1/d after each gate, to the state, and before the measurement."""
    if not all(0 <= strength <= 1 for strength in (gates, state, measurement)):
        raise InputError("a depolarising strength must lie between 0 and 1")
    if isinstance(model, LocalGateSet):
        return of_chip.depolarize(model, gates, state, measurement)
    ptm, effects, rho = model.factors().pauli().map(Tensor.detach)

    def shrinking(strength: float) -> Tensor:
        """The channel's diagonal (d²,) in the Pauli basis: it keeps the trace, and shrinks all else."""
        return torch.cat([rho.new_ones(1), rho.new_full((len(rho) - 1,), 1 - strength)])

    return _rebuilt(
        model,
        channels.ptm_to_choi(shrinking(gates)[:, None] * ptm),
        rho=channels.vector_to_operator(shrinking(state) * rho),
        effects=channels.vector_to_operator(shrinking(measurement) * effects),
    )


@builds_new_parameters
def amplitude_damp(model: Any, amplitude: float) -> Any:
    """Follow each gate with K₁ = diag(1, Γ), K₂ = √(1 − Γ²)|0⟩⟨1| on every qubit, for Γ = `amplitude`."""
    if not abs(amplitude) <= 1 or model.dim & (model.dim - 1):
        raise InputError("amplitude damping needs qubits and an amplitude between -1 and 1")
    no_decay = [[1, 0], [0, amplitude]]
    decay = [[0, math.sqrt(1 - amplitude**2)], [0, 0]]
    on_one_qubit = np.array([no_decay, decay])
    gate_sizes = (1, 2) if isinstance(model, LocalGateSet) else (channels.qubit_count(model.dim),)
    for n_qubits in gate_sizes:
        model = apply_channel(model, reduce(np.kron, [on_one_qubit] * n_qubits))
    return model


@builds_new_parameters
def rotate_randomly(model: Any, gamma: float, *, seed: int = 0, gates: Iterable[str] | None = None) -> Any:
    """Follow each gate with its own exp(iγH), H drawn from the GUE."""
    if not abs(gamma) < 1e6:
        raise InputError(f"gamma: expected a finite strength, got {gamma}")
    if isinstance(model, LocalGateSet):
        return of_chip.rotate_randomly(model, gamma, seeded(seed, "rotations"), gates)
    hamiltonians = gue(len(model.operations), 1, model.dim, model.dim, generator=seeded(seed, "rotations"))
    return apply_channel(model, torch.linalg.matrix_exp(1j * gamma * hamiltonians), gates)


@builds_new_parameters
def misread(model: Any, zero_as_one: float, one_as_zero: float) -> Any:
    """Flip each measured bit with these probabilities."""
    if isinstance(model, LocalGateSet):
        return of_chip.misread(model, zero_as_one, one_as_zero)
    if not outcome_qubits(model.outcomes) or not (0 <= zero_as_one <= 1 and 0 <= one_as_zero <= 1):
        raise InputError("readout errors need bit strings as outcomes and probabilities between 0 and 1")
    # By the true bit, and the bit that is read.
    chance = {("0", "0"): 1 - zero_as_one, ("0", "1"): zero_as_one}
    chance |= {("1", "0"): one_as_zero, ("1", "1"): 1 - one_as_zero}

    def chance_to_read(read: str, true: str) -> float:
        return math.prod(chance[bits] for bits in zip(true, read, strict=True))

    confusion = [[chance_to_read(read, true) for true in model.outcomes] for read in model.outcomes]
    effects = model.effects().detach()
    return _rebuilt(model, effects=torch.tensordot(effects.new_tensor(confusion), effects, 1))


def _extended(model: GateSet, feature: str, has_it: Callable[[ExtendedGateSet], object]) -> ExtendedGateSet:
    if not isinstance(model, ExtendedGateSet) or not has_it(model):
        raise InputError(f"this gate set has no {feature}; add that with torchgst.extend")
    return model


@builds_new_parameters
def leak(model: GateSet, leakage: float, seepage: float = 0.0, gates: Iterable[str] | None = None) -> GateSet:
    """After `gates`, each qubit jumps from 1 to 2 with the chance 2·`leakage`, and from 2 to 1 with `seepage`."""
    space = _extended(model, "third level", lambda model: model.levels == 3).roster.space
    if not (0 <= leakage <= 0.5 and 0 <= seepage <= 1):
        raise InputError("leakage must lie between 0 and 0.5, and seepage between 0 and 1")
    for qubit in range(len(space.qubits)):
        stays = space.on_qubit(qubit, np.diag(np.sqrt([1, 1 - 2 * leakage, 1 - seepage])))
        up, down = (
            math.sqrt(2 * leakage) * space.transition(qubit, 2, 1),
            math.sqrt(seepage) * space.transition(qubit, 1, 2),
        )
        model = apply_channel(model, np.stack([stays, up, down]), gates)
    return model


@builds_new_parameters
def misreport(model: Any, chance: float) -> Any:
    """With this chance, a mid-circuit measurement reports one of its other results, all alike."""
    if not 0 <= chance <= 1:
        raise InputError("the chance of a wrong result must lie between 0 and 1")
    if isinstance(model, LocalGateSet) and len(model.chip.instruments):
        return of_chip.misreport(model, chance)
    _extended(model, "instrument", lambda model: model.instrument_slots)
    choi = model.choi().detach().clone()
    for slots in map(list, model.instrument_slots):
        others = (choi[slots].sum(0) - choi[slots]) / (len(slots) - 1)
        choi[slots] = (1 - chance) * choi[slots] + chance * others
    return _rebuilt(model, choi)


@builds_new_parameters
def scale_angles(model: GateSet, scale: float) -> GateSet:
    """Every family of gates turns by `scale` times as much."""
    model = _extended(model, "family of gates", lambda model: model.roster.families)
    if not abs(scale) < 1e6:
        raise InputError(f"expected a finite scale, got {scale}")
    return model.with_factors(model.double_factors(), model.angle_scales * scale)


@builds_new_parameters
def random_channels(labels: Sequence[str], dim: int, *, rank: int | None = None, seed: int = 0) -> GateSet:
    """Haar-random channels (of full rank by default; rank 1 gives unitaries) with ideal SPAM."""
    kraus = GateSet.random(labels, dim, rank=rank or dim**2, seed=seed).kraus()
    return GateSet.from_kraus(dict(zip(labels, kraus, strict=True)))


def haar_two_qubit(*, seed: int = 0) -> GateSet:
    """{1, U₁⊗1, U₂⊗1, 1⊗U₁, 1⊗U₂, U₁₂} with Haar-random unitaries."""
    generator = seeded(seed, "haar")
    local = haar_isometry(2, 2, 2, generator=generator).numpy()
    gates = {f"Gu{i + 1}:{qubit}": embed(local[i], [qubit], 2) for qubit in range(2) for i in range(2)}
    entangler = haar_isometry(4, 4, generator=generator).numpy()
    return GateSet.from_unitaries({"[]": np.eye(4), **gates, "Gu12:0:1": entangler})


RANDOM_DEVICES: dict[str, Callable[..., GateSet]] = {
    "1q-haar": partial(random_channels, ("G0", "G1", "G2"), 2, rank=1),
    "1q-channels": partial(random_channels, ("G0", "G1", "G2"), 2),
    "2q-haar": haar_two_qubit,
}


@builds_new_parameters
def noisy_device(
    ideal: Any, *, depolarizing: float = 0.001, gamma: float = 0.001, spam: float = 0.01, seed: int = 0
) -> Any:
    """The paper's noise: a GUE rotation and depolarising per gate, and depolarising before measurement."""
    ideal = builtin(ideal) if isinstance(ideal, str) else ideal
    return depolarize(rotate_randomly(ideal, gamma, seed=seed), depolarizing, measurement=spam)


def simulate(
    model: GateSet | LocalGateSet, circuits: Circuits | CircuitsLike, shots: int, *, seed: int = 0, exact: bool = False
) -> Dataset:
    """Sample `shots` outcomes per circuit. With `exact`, return the expected counts instead."""
    if not 1 <= shots <= 10**15:
        raise InputError(f"shots must be from 1 to 1e15, got {shots}")
    program = model.program(circuits)
    generators = None if exact else [np.random.default_rng(seed)]
    return sample(program, np.full(len(program.circuits), shots), generators)[0]
