"""Choose the circuits of an experiment."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchgst.errors import InputError, whole_number
from torchgst.geometry import seeded
from torchgst.model.circuits import Circuits, random_circuits
from torchgst.model.factors import Factors, Movable, Ranks, parameter_count
from torchgst.model.gateset import GateSet, check_ranks
from torchgst.model.grammar import MAX_LENGTH
from torchgst.model.noise import rotate_randomly
from torchgst.model.standard import builtin
from torchgst.planning.identifiability import gram, most_informative, numerical_rank
from torchgst.planning.native import native_gates

_OVERSAMPLING, _FEWEST, _MOST = 2, 100, 1_000_000
_POOL_FACTOR = 4
_CHECK_LIMIT, _SELECTION_LIMIT = 4500, 1600  # parameters


@dataclass(frozen=True, kw_only=True)
class Design:
    """Circuits to run, and what they can determine.

    Attributes:
        recommended: the number of random circuits that we advise for `rank`.
        determined: the rank of the random circuits' Jacobian at a generic point.
        determinable: the most that any circuits could reach: the model's parameters without the gauge.
        checked_rank: the Kraus rank of that check. It is 1 if the model is too large for `rank`.
    """

    target: GateSet
    circuits: Circuits
    rank: int
    seed: int
    recommended: int
    determined: int
    determinable: int
    checked_rank: int

    @property
    def complete(self) -> bool:
        return self.determined >= self.determinable

    def __repr__(self) -> str:
        lengths = self.circuits.lengths
        verdict = "the design is complete" if self.complete else "it is NOT complete; add circuits or lengths"
        lines = [
            f"{len(lengths)} circuits of length {lengths.min()} to {lengths.max()} "
            f"({self.recommended} are recommended for rank {self.rank}).",
            f"They determine {self.determined} of {self.determinable} parameters "
            f"at rank {self.checked_rank}: {verdict}.",
        ]
        if self.checked_rank < self.rank:
            lines.append(f"Rank {self.rank} has too many parameters for that check; follow the recommended number.")
        if lengths.min() == lengths.max():
            lines.append("With a single length, gate infidelities cannot be told from readout errors.")
        return "\n".join(lines)


@torch.no_grad()
def design(
    target: GateSet | str | Any,
    n_circuits: int | None = None,
    *,
    rank: int = 4,
    lengths: int | Iterable[int] = range(15),
    fisher: bool = False,
    germs: int = 0,
    seed: int = 0,
    qubits: Sequence[int] | None = None,
) -> Design:
    """Draw distinct random circuits, and check that they determine a model of Kraus rank `rank`.

    Args:
        target: the ideal gates, the name of a built-in set, or a Qiskit back end for its native gates.
        n_circuits: by default, enough for two measured frequencies per parameter.
        fisher: pick the most informative circuits from a random pool four times as large.
        germs: also append repeated gates and pairs of gates, up to this length, to amplify small errors.
        qubits: for a back end, its physical qubits.
    """
    if not isinstance(target, GateSet | str):
        target = native_gates(target, qubits)
    elif qubits is not None:
        raise InputError("qubits are those of a back end; for other targets, pass them to to_circuits")
    elif isinstance(target, str):
        target = builtin(target)
    lengths = [lengths] if isinstance(lengths, int) else list(lengths)
    ranks = Ranks(whole_number("rank", rank, 1), target.dim, target.dim)
    check_ranks(ranks, target.dim, len(target.outcomes))
    if germs and not 16 <= germs <= MAX_LENGTH // 2:
        raise InputError(f"germs: expected a length from 16 to {MAX_LENGTH // 2:,}, got {germs}")
    if max(lengths, default=0) > 1000 or (n_circuits or 0) > _MOST:
        raise InputError(f"at most {_MOST:,} random circuits of up to 1,000 layers; use germs for longer ones")
    capacity = sum(len(target.labels) ** min(length, 64) for length in set(lengths))
    recommended = max(_FEWEST, 10 * math.ceil(_OVERSAMPLING * _size(target, ranks) / (len(target.outcomes) - 1) / 10))
    count = min(recommended, capacity) if n_circuits is None else whole_number("n_circuits", n_circuits, 1)
    pool_size = max(count, min(capacity, _POOL_FACTOR * count)) if fisher else count
    circuits = random_circuits(target.labels, pool_size, lengths, seed=whole_number("seed", seed, 0))
    if fisher:
        circuits = most_informative(_near(target, ranks, _SELECTION_LIMIT, 0.02, 0.02), circuits, count)

    generic = _near(target, ranks, _CHECK_LIMIT, 0.5, 0.2)
    determined, determinable = _check(generic, circuits)
    codes = list(dict.fromkeys(circuits.codes + _germ_circuits(target, germs, seed)))
    return Design(
        target=target,
        circuits=Circuits.from_codes(codes, target.labels),
        rank=rank,
        seed=seed,
        recommended=recommended,
        determined=determined,
        determinable=determinable,
        checked_rank=generic.ranks.kraus,
    )


def _size(target: GateSet, ranks: Ranks) -> int:
    return parameter_count(Movable.everything(len(target.labels)), len(target.outcomes), target.dim, ranks)


def _near(target: GateSet, ranks: Ranks, limit: int, rotation: float, noise: float) -> Factors:
    """A random point near the target, at `ranks` or, if that exceeds `limit` parameters, at lower ones."""
    pure = Ranks(1, -(-target.dim // len(target.outcomes)), 1)
    options = [
        option
        for option in (ranks, ranks._replace(kraus=1), pure)
        if _size(target, option) <= max(limit, _CHECK_LIMIT * (option == pure))
    ]
    if not options:
        raise InputError(
            f"even at rank 1 this gate set has {_size(target, pure):,} parameters; the limit is {_CHECK_LIMIT:,}"
        )
    return (
        rotate_randomly(target, rotation)
        .double_factors()
        .resized(options[0], padding=noise, generator=seeded(0, "design"))
    )


def _check(generic: Factors, circuits: Circuits) -> tuple[int, int]:
    total = gram(generic, circuits)
    determined, dim, ranks = numerical_rank(total), generic.dim, generic.ranks
    # Unitaries are always gauge; with unitary gates and mixed SPAM, so is depolarising noise.
    gauge = dim**2 * (dim**2 - 1) if ranks == (dim**2, dim, dim) else dim**2 - (ranks != (1, dim, dim))
    if determined >= len(total) - gauge:
        return determined, determined
    # In between, the size of the gauge has no formula: see where many more circuits level off.
    lengths = range(max(15, 2 * dim + 4))
    count = min(2 * len(total) // (len(generic.povm) - 1) + 20, sum(len(circuits.labels) ** n for n in lengths))
    total += gram(generic, random_circuits(circuits.labels, count, lengths, seed=1 << 40))
    return determined, max(determined, numerical_rank(total))


def _germ_circuits(target: GateSet, longest: int, seed: int) -> list[str]:
    """Each gate and each pair, repeated to lengths that double, between short random circuits."""
    gates = list(map(chr, range(len(target.labels))))
    germs = gates + ["".join(pair) for pair in itertools.combinations(gates, 2)]
    lengths = [longest >> halvings for halvings in range(max(0, longest.bit_length() - 4))][::-1]
    random = np.random.default_rng([seed, 1])

    def fiducial() -> str:
        return "".join(gates[i] for i in random.integers(len(gates), size=random.integers(1, target.dim + 2)))

    return [
        fiducial() + germ * (length // len(germ)) + fiducial() for length in lengths for germ in germs for _ in range(6)
    ]
