"""The gate set as a torch module (paper, Eqs. 2, 5 and 9 to 11):

p(j | g_1 ... g_l) = tr[E_j G_l(... G_1(ρ))],   G(ρ) = Σ_k K_k ρ K_k†,   E_j = A_j†A_j,   ρ = Σ_k b_k b_k†
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchgst.contraction import probabilities
from torchgst.data.circuits import Circuits, CircuitsLike, as_circuits
from torchgst.data.dataset import default_outcomes
from torchgst.data.grammar import canonical
from torchgst.data.simulator import Program
from torchgst.errors import InputError, excerpt, listed
from torchgst.geometry import haar_isometry, seeded
from torchgst.geometry.batched import identity_like
from torchgst.models.module import (
    MEASUREMENT,
    STATE,
    ComplexModule,
    builds_new_parameters,
    parts_named,
    stiefel_parameter,
)
from torchgst.quantum import channels
from torchgst.quantum.channels import as_complex
from torchgst.quantum.factors import Factors, Movable, Ranks

# Matrices that were typed with six digits, or stored in single precision, must pass as physical.
_TOLERANCE = 1e-5


class GateSet(ComplexModule):
    """Gates, an initial state and a measurement.

    The parameters are complex points on Stiefel manifolds, so every value is physical:

    - `gate_isometries` (n, rank·d, d): each gate's Kraus operators, stacked;
    - `povm_isometry` (m·povm_rank, d): the blocks A_j of E_j = A_j†A_j, stacked;
    - `state_isometry` (state_rank·d, 1): the vectors b_k of ρ = Σ b_k b_k†, stacked.

    Build one with `from_unitaries`, `from_kraus`, `from_choi`, `from_ptm` or `random`.
    """

    def __init__(
        self, factors: Factors, labels: Sequence[str], outcomes: Sequence[str], fixed: Iterable[str] = ()
    ) -> None:
        super().__init__()
        self.labels = _distinct_names("labels", labels, len(factors.kraus))
        self.outcomes = _distinct_names("outcomes", outcomes, len(factors.povm))
        self.gate_isometries, self.povm_isometry, self.state_isometry = map(stiefel_parameter, factors.isometries())
        self.fixed: tuple[str, ...] = ()
        self.fix(*fixed)

    @classmethod
    @builds_new_parameters
    def from_kraus(
        cls, gates: Mapping[str, Any], *, rho: Any = None, effects: Any = None, outcomes: Sequence[str] | None = None
    ) -> GateSet:
        """From `{label: (rank, d, d)}`, `rho` (d, d) and `effects` (m, d, d).

        The default state is |0⟩ and the default measurement is the computational basis.
        """
        operators = _complex_tensors(gates, 3, "(rank, d, d)")
        rank = max(map(len, operators))
        with_zeros_added = [nn.functional.pad(gate, (0, 0, 0, 0, 0, rank - len(gate))) for gate in operators]
        kraus = torch.stack(with_zeros_added)
        dim = kraus.shape[-1]
        identity = torch.eye(dim, dtype=kraus.dtype, device=kraus.device)
        for label, own in zip(gates, kraus, strict=True):
            require_normalized(own, f"gate {excerpt(label)}")
        if rank > dim**2:
            kraus = channels.choi_to_kraus(channels.kraus_to_choi(kraus))
        basis_projectors = torch.diag_embed(identity)
        state = _state_factor(basis_projectors[0] if rho is None else as_complex(rho).to(kraus), identity)
        povm = _povm_factor(basis_projectors if effects is None else as_complex(effects).to(kraus), identity)
        outcomes = default_outcomes(len(povm)) if outcomes is None else outcomes
        return cls(Factors(kraus, povm, state).normalized(), list(gates), outcomes)

    @classmethod
    @builds_new_parameters
    def from_unitaries(cls, gates: Mapping[str, Any], **spam: Any) -> GateSet:
        """From `{label: (d, d)}`; the keywords are those of `from_kraus`."""
        unitaries = _complex_tensors(gates, 2, "(d, d)")
        return cls.from_kraus({label: u[None] for label, u in zip(gates, unitaries, strict=True)}, **spam)

    @classmethod
    @builds_new_parameters
    def from_choi(cls, gates: Mapping[str, Any], **spam: Any) -> GateSet:
        """From Choi matrices `{label: (d², d²)}` of trace d; the keywords are those of `from_kraus`."""
        chois = zip(gates, _complex_tensors(gates, 2, "(d², d²)"), strict=True)
        kraus = {label: kraus_of(choi, label) for label, choi in chois}
        return cls.from_kraus(kraus, **spam)

    @classmethod
    @builds_new_parameters
    def from_ptm(cls, gates: Mapping[str, Any], **spam: Any) -> GateSet:
        """From Pauli-transfer matrices `{label: (d², d²)}`; the keywords are those of `from_kraus`."""
        ptms = zip(gates, _complex_tensors(gates, 2, "(d², d²)"), strict=True)
        return cls.from_choi({label: channels.ptm_to_choi(ptm) for label, ptm in ptms}, **spam)

    @classmethod
    def random(
        cls, labels: Sequence[str], dim: int, *, rank: int = 1, outcomes: Sequence[str] | None = None, seed: int = 0
    ) -> GateSet:
        """Haar-random Kraus isometries, with a random state and measurement of full rank."""
        outcomes = default_outcomes(dim) if outcomes is None else outcomes
        check_ranks(Ranks(rank, dim, dim), dim, len(outcomes))
        generator = seeded(seed, "gate set")
        kraus = haar_isometry(len(labels), rank * dim, dim, generator=generator)
        povm = haar_isometry(len(outcomes) * dim, dim, generator=generator)
        state = haar_isometry(dim * dim, 1, generator=generator)
        return cls(Factors.from_isometries(kraus, povm, state, len(outcomes)), labels, outcomes)

    def forward(self, circuits: Circuits | CircuitsLike) -> Tensor:
        """Outcome probabilities of shape (circuits, m). Pass a `Circuits` to reuse its contraction plan."""
        return probabilities(as_circuits(circuits, self.labels), *self.trainable_factors())

    def program(self, circuits: Circuits | CircuitsLike) -> Program:
        own = as_circuits(circuits, self.labels)

        def of_codes(codes: list[str]) -> np.ndarray:
            batch = own if codes == list(own.codes) else Circuits.from_codes(codes, own.labels)
            return self(batch).detach().double().cpu().numpy()

        stretches = [[code] for code in own.codes]
        return Program(circuits=own, stretches=stretches, outcomes=self.outcomes, probabilities=of_codes)

    def work(self, n_circuits: int) -> float:
        # However few the circuits are, each gate's own matrices are multiplied with each other.
        return max(n_circuits, len(self.labels) * self.dim**2) * self.dim**4

    def outline(self) -> str:
        return f"{len(self.operations)} gates of rank {self.rank} in dimension {self.dim}"

    def trainable_factors(self) -> Factors:
        """`factors`, with no gradient for the fixed gates."""
        factors = self.factors()
        if not any(self.fixed_gates):
            return factors
        held = torch.tensor(self.fixed_gates, device=factors.kraus.device)[:, None, None, None]
        return factors._replace(kraus=torch.where(held, factors.kraus.detach(), factors.kraus))

    @property
    def operations(self) -> tuple[str, ...]:
        """What circuits may hold."""
        return self.labels

    @property
    def operation_of_slot(self) -> tuple[str, ...]:
        """For each of `labels`, the operation that it is a part of."""
        return self.labels

    @property
    def instrument_slots(self) -> tuple[tuple[int, ...], ...]:
        return ()

    def view_of(self, factors: Factors) -> Factors:
        """`qubit_view` for other factors of this shape."""
        return factors

    def qubit_view(self) -> GateSet:
        """The gates as figures describe them: on the computational subspace, and each family at one angle."""
        return self

    def fix(self, *names: str) -> GateSet:
        """Hold gates, `"rho"` or `"povm"` at their values in every fit. Returns the module.

        A name without qubits, such as `"Gzr"`, stands for all gates of that name.
        """
        self.fixed = tuple(dict.fromkeys([*self.fixed, *parts_named(names, self.operations)]))
        self.state_isometry.requires_grad_(STATE not in self.fixed)
        self.povm_isometry.requires_grad_(MEASUREMENT not in self.fixed)
        return self

    @property
    def fixed_gates(self) -> list[bool]:
        return [label in self.fixed for label in self.operation_of_slot]

    def factors(self) -> Factors:
        isometries = self.gate_isometries, self.povm_isometry, self.state_isometry
        return Factors.from_isometries(*isometries, len(self.outcomes))

    def double_factors(self) -> Factors:
        """Detached, in complex128, and physical to that precision."""
        factors = self.factors().map(lambda factor: factor.detach().to(torch.complex128))
        return factors if self.gate_isometries.dtype == torch.complex128 else factors.normalized(self.instrument_slots)

    def with_factors(self, factors: Factors) -> GateSet:
        """A new gate set with these labels, outcomes and fixed parts."""
        return GateSet(factors, self.labels, self.outcomes, self.fixed)

    def with_rank(
        self, rank: int, *, povm_rank: int | None = None, state_rank: int | None = None, padding: float = 0.0
    ) -> GateSet:
        """A copy truncated or grown to new ranks.

        Added operators are zero, and so have no gradient, unless `padding` gives them a small total weight.
        """
        old = self.factors().map(Tensor.detach)
        ranks = Ranks(rank, povm_rank or old.ranks.povm, state_rank or old.ranks.state)
        check_ranks(ranks, self.dim, len(self.outcomes))
        generator = seeded(0, "padding")
        return self.with_factors(
            old.resized(ranks, padding=padding, generator=generator, instruments=self.instrument_slots)
        )

    def select(self, labels: Sequence[str], outcomes: Sequence[str] | None = None) -> GateSet:
        """A copy with just these gates, and the outcomes in this order."""
        outcomes = self.outcomes if outcomes is None else outcomes
        position = {canonical(label): i for i, label in enumerate(self.labels)}
        if missing := [label for label in labels if canonical(label) not in position]:
            raise InputError(f"there is no gate {excerpt(missing[0])} among {listed(self.labels)}")
        kraus, povm, state = self.factors()
        chosen_gates = torch.stack([kraus[position[canonical(label)]] for label in labels])
        ordered_povm = self._povm_in_order(povm, outcomes)
        kept = {*map(canonical, labels), STATE, MEASUREMENT}
        still_fixed = [name for name in self.fixed if canonical(name) in kept]
        return GateSet(Factors(chosen_gates, ordered_povm, state), labels, outcomes, still_fixed)

    def _povm_in_order(self, povm: Tensor, outcomes: Sequence[str]) -> Tensor:
        if set(outcomes) != set(self.outcomes):
            raise InputError(f"expected the outcomes {', '.join(outcomes)}, got {', '.join(self.outcomes)}")
        return torch.stack([povm[self.outcomes.index(outcome)] for outcome in outcomes])

    @property
    def dim(self) -> int:
        return self.gate_isometries.shape[-1]

    @property
    def rank(self) -> int:
        return self.gate_isometries.shape[-2] // self.dim

    def kraus(self) -> Tensor:
        """Shape (n, rank, d, d)."""
        return self.factors().kraus

    def choi(self) -> Tensor:
        """Shape (n, d², d²), each of trace d, with the output as the left factor."""
        return channels.kraus_to_choi(self.kraus())

    def ptm(self) -> Tensor:
        """Real transfer matrices (n, d², d²) in the normalised Pauli (or Gell-Mann) basis."""
        return channels.kraus_to_ptm(self.kraus())

    def unitaries(self) -> Tensor:
        """The gates' coherent parts, of shape (n, d, d), each up to a phase."""
        return channels.nearest_unitary(self.kraus())

    def effects(self) -> Tensor:
        """Shape (m, d, d)."""
        povm = self.factors().povm
        return povm.mH @ povm

    def rho(self) -> Tensor:
        """Shape (d, d)."""
        state = self.factors().state
        return state.mT @ state.conj()

    def _block_names(self) -> dict[str, list[str]]:
        return {
            "gate_isometries": [f"gate {canonical(label)}" for label in self.labels],
            "povm_isometry": [f"outcome {outcome}" for outcome in self.outcomes],
        }

    def extra_repr(self) -> str:
        fixed = f", fixed={self.fixed}" if self.fixed else ""
        return f"dim={self.dim}, rank={self.rank}, labels={self.labels}, outcomes={self.outcomes}{fixed}"


def movable_parts(model: GateSet) -> Movable:
    """What `GateSet.fix` has left free."""
    gates = tuple(index for index, is_fixed in enumerate(model.fixed_gates) if not is_fixed)
    return Movable(gates, MEASUREMENT not in model.fixed, STATE not in model.fixed, model.instrument_slots)


def check_ranks(ranks: Ranks, dim: int, n_outcomes: int) -> None:
    # The effects must add up to the identity, which has rank d.
    lowest_povm_rank = math.ceil(dim / n_outcomes)
    limits = (1, dim**2), (lowest_povm_rank, dim), (1, dim)
    for name, rank, (low, high) in zip(("rank", "povm rank", "state rank"), ranks, limits, strict=True):
        if not low <= rank <= high:
            raise InputError(f"{name} {rank} is impossible in dimension {dim}; choose from {low} to {high}")


def kraus_of(choi: Tensor, label: str) -> Tensor:
    """The fewest operators (rank, d, d) that give a positive Choi matrix."""
    dim = round(len(choi) ** 0.5)
    if dim**2 != len(choi):
        raise InputError(f"gate {excerpt(label)}: expected shape (d², d²), got {tuple(choi.shape)}")
    return _exact_factor(choi, f"the Choi matrix of {excerpt(label)}").unflatten(-1, (dim, dim))


def _distinct_names(what: str, names: Sequence[str], count: int) -> tuple[str, ...]:
    names = tuple(names)
    if len(names) != count or len(set(map(canonical, names))) != count:
        raise InputError(f"{what}: expected {count} distinct names, got {names}")
    return names


def _state_factor(rho: Tensor, identity: Tensor) -> Tensor:
    """The vectors b_k (rank, d) of a valid state."""
    if rho.shape != identity.shape:
        raise InputError(f"rho: expected shape {tuple(identity.shape)}, got {tuple(rho.shape)}")
    _require_close(rho.trace(), identity[0, 0], "rho does not have trace 1")
    return _exact_factor(rho, "rho")


def _povm_factor(effects: Tensor, identity: Tensor) -> Tensor:
    """The blocks A_j (m, rank, d) of a valid measurement."""
    if effects.shape[1:] != identity.shape:
        raise InputError(f"effects: expected shape (m, {len(identity)}, {len(identity)}), got {tuple(effects.shape)}")
    _require_close(effects.sum(0), identity, "the effects do not sum to the identity")
    return _exact_factor(effects.mT, "an effect")


def _complex_tensors(gates: Mapping[str, Any], ndim: int, shape: str) -> list[Tensor]:
    tensors = [as_complex(value) for value in gates.values()]
    if not tensors:
        raise InputError("a gate set needs at least one gate")
    for label, tensor in zip(gates, tensors, strict=True):
        if tensor.ndim != ndim or not tensor.shape[-2] == tensor.shape[-1] == tensors[0].shape[-1] > 1:
            raise InputError(
                f"gate {excerpt(label)}: expected shape {shape} with one d for all gates, got {tuple(tensor.shape)}"
            )
    return tensors


def require_normalized(kraus: Tensor, name: str) -> None:
    """For the operators (k, d, d) of one gate or instrument."""
    total = (kraus.mH @ kraus).sum(0)
    _require_close(total, identity_like(total), f"{name} is not unitary or trace preserving")


def _require_close(actual: Tensor, expected: Tensor, complaint: str) -> None:
    error = float((actual - expected).abs().max())
    if not error <= _TOLERANCE:
        raise InputError(f"{complaint} (off by {error:.2g})")


def _exact_factor(matrix: Tensor, name: str) -> Tensor:
    """A factor of the lowest rank that reproduces the positive `matrix`."""
    _require_close(matrix, matrix.mH, f"{name} is not Hermitian")
    factor = channels.positive_factor(matrix)
    _require_close(factor.mT @ factor.conj(), matrix, f"{name} is not positive")
    weights = factor.abs().square().sum(-1)
    rounding = 20 * torch.finfo(weights.dtype).eps
    rank = int((weights > rounding).sum(-1).max())
    return factor[..., :rank, :]
