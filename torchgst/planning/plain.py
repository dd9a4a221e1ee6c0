"""Designs that are drawn at random, for each kind of model."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchgst.data.circuits import Circuits, distinct_circuits, random_circuits
from torchgst.errors import InputError
from torchgst.geometry import seeded
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.noise import rotate_randomly
from torchgst.models.register.extended.module import ExtendedGateSet
from torchgst.models.register.gateset import GateSet, movable_parts
from torchgst.planning import extended, local, timed
from torchgst.planning.identifiability import REMEMBERED_LAYERS, gram, most_informative, numerical_rank
from torchgst.planning.long_circuits import long_circuits, longest_length
from torchgst.planning.records import Design, LocalDesign
from torchgst.quantum.factors import Factors, Movable, Ranks, parameter_count

# With two frequencies per parameter, every search in the benchmark succeeds. One qubit needs its 100 for precision.
_OVERSAMPLING = 2
_FEWEST = 100
# With these, one qubit's leakage is known to about 2e-4, and a measurement's fidelities to 1e-3.
_FEWEST_EXTENDED = 300
_POOL_FACTOR = 4
# One random pair may miss the axis about which a germ's error turns; six rarely all do.
_FIDUCIAL_PAIRS = 6
# Parameters up to which the check, and the choice by information, take a few seconds.
_CHECK_LIMIT = 4500
_SELECTION_LIMIT = 1600


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `design` that every kind of model shares, checked."""

    n_circuits: int | None
    lengths: list[int]
    rank: int
    seed: int
    shots: int
    infidelity: float | None

    def kept(self) -> dict[str, Any]:
        """Those that a `Design` holds."""
        return {"rank": self.rank, "seed": self.seed, "shots": self.shots, "infidelity": self.infidelity}


def of_gate_set(target: GateSet, request: Request, *, fisher: bool, germs: int) -> Design:
    lengths, seed, ranks = request.lengths, request.seed, Ranks(request.rank, target.dim, target.dim)
    n_distinct = sum(distinct_circuits(len(target.labels), length) for length in set(lengths))
    recommended = _recommended(target, _size(target, ranks), _FEWEST)
    count = request.n_circuits or recommended
    long_codes = long_circuits(target, count // 2, request.infidelity, seed) if request.infidelity and count > 1 else []
    n_short = count - len(long_codes)
    if request.n_circuits is None:
        n_short = min(n_short, n_distinct)

    pool_size = max(n_short, min(n_distinct, _POOL_FACTOR * n_short)) if fisher else n_short
    short = random_circuits(target.labels, pool_size, lengths, seed=seed)
    if fisher:
        short = most_informative(_near(target, ranks, _SELECTION_LIMIT, rotation=0.02, noise=0.02), short, n_short)

    generic = _near(target, ranks, _CHECK_LIMIT, rotation=0.5, noise=0.2)
    checked_codes = short.codes + [code[-REMEMBERED_LAYERS:] for code in long_codes]
    determined, determinable = _check(generic, Circuits.from_codes(checked_codes, target.labels))
    codes = list(dict.fromkeys(short.codes + long_codes + _germ_circuits(target, germs, seed)))
    return Design(
        target=target,
        circuits=Circuits.from_codes(codes, target.labels),
        recommended=recommended,
        determined=determined,
        determinable=determinable,
        checked_rank=generic.ranks.kraus,
        **request.kept(),
    )


def of_extended(target: ExtendedGateSet, request: Request) -> Design:
    if target.levels == 3 and not request.infidelity:
        request = replace(request, infidelity=extended.USUAL_LEAKAGE)
    ranks = Ranks(request.rank, target.dim, target.dim)
    size = parameter_count(movable_parts(target), len(target.outcomes), target.dim, ranks)
    recommended = _recommended(target, size, _FEWEST_EXTENDED)
    count = request.n_circuits or recommended
    circuits = extended.draw_circuits(target, count, request.lengths, request.seed, request.infidelity)
    determined, determinable = extended.check(target, circuits, request.rank)
    return Design(
        target=target,
        circuits=circuits,
        recommended=recommended,
        determined=determined,
        determinable=determinable,
        checked_rank=request.rank if determinable else 0,
        **request.kept(),
    )


def of_chip(target: LocalGateSet, request: Request, *, with_delays: bool) -> Design:
    lengths = request.lengths
    if not lengths or min(lengths) < 0:
        raise InputError("need lengths that are not negative")
    if request.infidelity:
        longest = max(*lengths, longest_length(request.infidelity))
        longer = np.geomspace(max(*lengths, 1), longest, len(lengths) // 2 + 1)[1:]
        lengths = [*lengths, *longer.round().astype(int).tolist()]
    circuits, n_colours = local.draw_circuits(target.chip, request.n_circuits, lengths, request.seed)
    if with_delays:
        circuits = timed.with_frames_and_delays(target.chip, circuits, request.seed)
    return _unchecked(target, circuits, request, local.PER_COLOUR * max(2, n_colours), n_colours)


def of_transmons(target: LocalGateSet, request: Request) -> Design:
    if target.durations is None:
        raise InputError(
            "--model physical needs the gates and their times, as in --durations Gxpi2=30ns Gcphase=70ns Gzr=0"
        )
    if len(target.chip.instruments):
        raise InputError("--model physical has no mid-circuit measurements; use --model local, with --durations")
    circuits, n_sets = timed.draw_timed_circuits(target.chip, request.n_circuits or timed.RECOMMENDED, request.seed)
    return replace(_unchecked(target, circuits, request, timed.RECOMMENDED, n_sets), model="physical")


def _unchecked(target: Any, circuits: Circuits, request: Request, recommended: int, n_colours: int) -> LocalDesign:
    return LocalDesign(
        target=target,
        circuits=circuits,
        recommended=recommended,
        determined=0,
        determinable=0,
        checked_rank=0,
        n_colours=n_colours,
        **request.kept(),
    )


def _recommended(target: GateSet, n_parameters: int, fewest: int) -> int:
    return max(fewest, 10 * math.ceil(_OVERSAMPLING * n_parameters / (len(target.outcomes) - 1) / 10))


def _size(target: GateSet, ranks: Ranks) -> int:
    return parameter_count(Movable.everything(len(target.labels)), len(target.outcomes), target.dim, ranks)


def _near(target: GateSet, ranks: Ranks, limit: int, *, rotation: float, noise: float) -> Factors:
    """A random point near the target, at `ranks` or, if that exceeds `limit` parameters, at lower ones."""
    lowest = Ranks(1, math.ceil(target.dim / len(target.outcomes)), 1)
    if _size(target, lowest) > _CHECK_LIMIT:
        size = _size(target, lowest)
        raise InputError(f"even at rank 1 this gate set has {size:,} parameters; the limit is {_CHECK_LIMIT:,}")
    affordable = (option for option in (ranks, ranks._replace(kraus=1)) if _size(target, option) <= limit)
    turned = rotate_randomly(target, rotation).double_factors()
    return turned.resized(next(affordable, lowest), padding=noise, generator=seeded(0, "design"))


def _check(generic: Factors, circuits: Circuits) -> tuple[int, int]:
    """How many parameters these circuits determine, and how many any circuits could."""
    total = gram(generic, circuits)
    determined = numerical_rank(total)
    if determined >= len(total) - _least_gauge(generic):
        return determined, determined
    # At other ranks the size of the gauge has no formula: see where many more circuits level off.
    lengths = range(max(15, 2 * generic.dim + 4))
    ample = _OVERSAMPLING * len(total) // (generic.n_outcomes - 1) + 20
    count = min(ample, sum(distinct_circuits(generic.n_gates, length) for length in lengths))
    total += gram(generic, random_circuits(circuits.labels, count, lengths, seed=1 << 40))
    return determined, max(determined, numerical_rank(total))


def _least_gauge(model: Factors) -> int:
    """The directions that are sure to be gauge."""
    dim = model.dim
    if model.ranks == (dim**2, dim, dim):
        return dim**2 * (dim**2 - 1)
    # Unitaries always are; with unitary gates and mixed SPAM, so is depolarising noise.
    return dim**2 if model.ranks == (1, dim, dim) else dim**2 - 1


def _germ_circuits(target: GateSet, longest: int, seed: int) -> list[str]:
    """Each gate and each pair, repeated to lengths that double, between short random circuits."""
    gates = list(map(chr, range(len(target.labels))))
    germs = gates + ["".join(pair) for pair in itertools.combinations(gates, 2)]
    lengths = sorted(longest >> halvings for halvings in range(longest.bit_length()) if longest >> halvings >= 16)
    random = np.random.default_rng([seed, 1])

    def fiducial() -> str:
        length = random.integers(1, target.dim + 2)
        return "".join(gates[index] for index in random.integers(len(gates), size=length))

    repeated = [germ * (length // len(germ)) for length in lengths for germ in germs]
    return [fiducial() + middle + fiducial() for middle in repeated for _ in range(_FIDUCIAL_PAIRS)]
