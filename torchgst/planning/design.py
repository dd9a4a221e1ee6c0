"""Choose the circuits of an experiment."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, cast

import numpy as np
import torch

from torchgst import threads
from torchgst.data.circuits import MAX_TOTAL_LENGTH, Circuits, distinct_circuits, random_circuits
from torchgst.data.durations import spelled_time
from torchgst.data.grammar import MAX_LENGTH
from torchgst.errors import InputError, whole_number
from torchgst.fitting.options import CHIP_MODELS, FitOptions
from torchgst.geometry import seeded
from torchgst.models.chip.clusters.plan import schedule_of
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.noise import rotate_randomly
from torchgst.models.register.builtins import builtin
from torchgst.models.register.extended.ideal import extended_if_asked
from torchgst.models.register.extended.module import ExtendedGateSet
from torchgst.models.register.gateset import GateSet, check_ranks, movable_parts
from torchgst.planning import extended, local, timed
from torchgst.planning.forecast import Forecast, forecast
from torchgst.planning.identifiability import gram, most_informative, numerical_rank
from torchgst.planning.long_circuits import LEAST_INFIDELITY, long_circuits, longest_length
from torchgst.planning.native import native_gates
from torchgst.quantum.factors import Factors, Movable, Ranks, parameter_count

# With two frequencies per parameter, every search in the benchmark succeeds. One qubit needs its 100 for precision.
_OVERSAMPLING = 2
_FEWEST = 100
# With these, one qubit's leakage is known to about 2e-4, and a measurement's fidelities to 1e-3.
_FEWEST_EXTENDED = 300
_MOST = 1_000_000
_POOL_FACTOR = 4
# One random pair may miss the axis about which a germ's error turns; six rarely all do.
_FIDUCIAL_PAIRS = 6
# Parameters up to which the check, and the choice by information, take a few seconds.
_CHECK_LIMIT = 4500
_SELECTION_LIMIT = 1600
# What a forecast assumes if no infidelity is given: a good gate of today.
_USUAL_INFIDELITY = 1e-3
# The check is made at a very noisy point, where a long circuit remembers only about its last layers.
_REMEMBERED_LAYERS = 14
_USUAL_LENGTHS = range(15)


@dataclass(frozen=True, kw_only=True)
class Design:
    """Circuits to run, and what they can determine.

    Attributes:
        recommended: the number of random circuits that we advise for `rank`.
        determined: the rank of the random circuits' Jacobian at a generic point.
        determinable: the most that any circuits could reach: the model's parameters without the gauge.
        checked_rank: the Kraus rank of that check. It is 1 if the model is too large for `rank`, and 0 if for any.
        shots, infidelity: what it was planned for.
    """

    target: GateSet
    circuits: Circuits
    rank: int
    seed: int
    recommended: int
    determined: int
    determinable: int
    checked_rank: int
    shots: int = 1000
    infidelity: float | None = None

    @cached_property
    def forecast(self) -> Forecast | None:
        """The standard errors to expect, as `infidelity_errors` and `angle_errors` by gate. None if extended."""
        if isinstance(self.target, ExtendedGateSet):
            return None
        with torch.no_grad():
            return forecast(self.target, self.circuits, self.shots, self.infidelity or _USUAL_INFIDELITY)

    @property
    def complete(self) -> bool:
        return self.determined >= self.determinable

    def __repr__(self) -> str:
        lengths = self.circuits.lengths
        verdict = "the design is complete" if self.complete else "it is NOT complete; add circuits or lengths"
        lines = [
            f"{len(lengths)} circuits of length {lengths.min()} to {lengths.max()} "
            f"({self.recommended} are recommended for rank {self.rank}), with {lengths.sum():,} gates in all.",
            f"They determine {self.determined} of {self.determinable} parameters "
            f"at rank {self.checked_rank}: {verdict}.",
        ]
        if not self.checked_rank:
            lines[1] = "The model is too large to check what they determine; follow the recommended number."
        elif self.checked_rank < self.rank:
            lines.append(f"Rank {self.rank} has too many parameters for that check; follow the recommended number.")
        if lengths.min() == lengths.max():
            lines.append("With a single length, gate infidelities cannot be told from readout errors.")
        lines += self.forecast.lines() if self.forecast else ["The error bars cannot be predicted."]
        return "\n".join(lines)


@dataclass(frozen=True, kw_only=True, repr=False)
class LocalDesign(Design):
    """For a whole chip. Its target is a `LocalGateSet`, and what it determines is not checked."""

    n_colours: int
    model: str = "local"

    @cached_property
    def forecast(self) -> None:
        return None

    def __repr__(self) -> str:
        lengths, chip = self.circuits.lengths, cast(LocalGateSet, self.target).chip
        text = (
            f"{len(lengths)} circuits of length {lengths.min()} to {lengths.max()} ({self.recommended} are "
            f"recommended), on {len(chip.qubits)} qubits with {len(chip.edges)} couplers.\n"
            f"Each entangles only one of {self.n_colours} set(s) of disjoint pairs, which together cover every gate."
        )
        if chip.timing is None:
            return text
        seconds = chip.timing.unit * schedule_of(chip, self.circuits).durations
        return f"{text}\nThey last up to {spelled_time(seconds.max())}, and {spelled_time(seconds.sum())} in all."


@threads.managed(math.inf)
@torch.no_grad()
def design(
    target: GateSet | str | Any = None,
    n_circuits: int | None = None,
    *,
    rank: int = 4,
    lengths: int | Iterable[int] = _USUAL_LENGTHS,
    fisher: bool = False,
    germs: int = 0,
    seed: int = 0,
    qubits: Sequence[int] | int | None = None,
    infidelity: float | None = None,
    shots: int = 1000,
    levels: int | None = None,
    family: Sequence[str] = (),
    model: str = "dense",
    coupling: Any = None,
    durations: Any = None,
) -> Design:
    """Draw distinct random circuits, and check that they determine a model of Kraus rank `rank`.

    Args:
        target: the ideal gates, the name of a built-in set, or a Qiskit back end for its native gates.
        n_circuits: by default, enough for two measured frequencies per parameter.
        lengths: by default 0 to 14, and for a local model 1 to 24.
        fisher: pick the most informative circuits from a random pool four times as large.
        germs: also append repeated gates and pairs of gates, up to this length, to amplify small errors.
        qubits: for a back end, its physical qubits. For a local model, also just their number.
        infidelity: the rough process infidelity to resolve. Half of the circuits are then long enough to show it.
        shots: per circuit, for the forecast of the error bars.
        levels: 3 plans for leakage. Half of the circuits are then long, as with `infidelity`.
        family: gates such as `"Gxr"` to add, at random angles.
        model: `"local"` plans for a whole chip, with X(π/2) and Y(π/2) on each qubit and a gate on each edge.
            `"physical"` plans delays, repeated gates and random circuits for a chip in seconds and hertz.
        coupling: its graph, as `"line"` or a list of pairs, unless the target is a local model. For a back end,
            the couplers to use, in place of all that work.
        durations: of a chip's gates, as in `{"Gxpi2": "30ns", "Gcphase": "70ns", "Gzr": 0}`. The design uses the
            gates that are named. A back end supplies its own, and with `{}` a local design has its native gates too.
    """
    durations = FitOptions(
        model=model, coupling=None if hasattr(target, "coupling_map") else coupling, durations=durations
    ).durations
    if model == "physical":
        if fisher or germs or family or levels == 3 or infidelity or lengths is not _USUAL_LENGTHS:
            raise InputError("--model physical chooses its own circuits; it takes --circuits, --durations and --seed")
        durations = durations or {}
    if lengths is _USUAL_LENGTHS and model == "local":
        lengths = local.LENGTHS
    lengths = [lengths] if isinstance(lengths, int) else list(lengths)
    seed = whole_number("seed", seed, 0)
    shots = whole_number("shots", shots, 1, 10**15)
    _check_sizes(n_circuits, lengths, germs, infidelity)
    if model in CHIP_MODELS:
        if fisher or germs or family or levels == 3:
            raise InputError("--fisher, --germs, --family and --levels 3 are not supported with --model local")
        chip = local.chip_target(target, coupling, qubits, durations)
        if model == "physical":
            return _physical_design(chip, n_circuits, seed, shots)
        plan = _local_design(chip, n_circuits, lengths, whole_number("rank", rank, 1, 16), seed, shots, infidelity)
        return (
            plan
            if durations is None
            else replace(plan, circuits=timed.with_frames_and_delays(chip.chip, plan.circuits, seed))
        )
    if target is None or isinstance(target, LocalGateSet) or isinstance(qubits, int):
        raise InputError("a design needs --target; for a whole chip, give --model local")
    target = extended_if_asked(
        _as_gate_set(target, qubits, coupling), {}, [family] if isinstance(family, str) else family, levels
    )
    ranks = Ranks(whole_number("rank", rank, 1), target.dim, target.dim)
    check_ranks(ranks, target.dim, len(target.outcomes))
    if isinstance(target, ExtendedGateSet):
        if fisher or germs:
            raise InputError("--fisher and --germs are not supported with measurements, families or a third level")
        return _extended_design(target, n_circuits, lengths, rank, seed, shots, infidelity)

    n_distinct = sum(distinct_circuits(len(target.labels), length) for length in set(lengths))
    needed = _OVERSAMPLING * _size(target, ranks) / (len(target.outcomes) - 1)
    recommended = max(_FEWEST, 10 * math.ceil(needed / 10))
    count = recommended if n_circuits is None else n_circuits
    long_codes = long_circuits(target, count // 2, infidelity, seed) if infidelity and count > 1 else []
    n_short = count - len(long_codes)
    if n_circuits is None:
        n_short = min(n_short, n_distinct)
    pool_size = max(n_short, min(n_distinct, _POOL_FACTOR * n_short)) if fisher else n_short
    short = random_circuits(target.labels, pool_size, lengths, seed=seed)
    if fisher:
        short = most_informative(_near(target, ranks, _SELECTION_LIMIT, rotation=0.02, noise=0.02), short, n_short)

    generic = _near(target, ranks, _CHECK_LIMIT, rotation=0.5, noise=0.2)
    checked_codes = short.codes + [code[-_REMEMBERED_LAYERS:] for code in long_codes]
    determined, determinable = _check(generic, Circuits.from_codes(checked_codes, target.labels))
    codes = list(dict.fromkeys(short.codes + long_codes + _germ_circuits(target, germs, seed)))
    return Design(
        target=target,
        circuits=Circuits.from_codes(codes, target.labels),
        rank=rank,
        seed=seed,
        recommended=recommended,
        determined=determined,
        determinable=determinable,
        checked_rank=generic.ranks.kraus,
        shots=shots,
        infidelity=infidelity,
    )


def _local_design(
    target: LocalGateSet,
    n_circuits: int | None,
    lengths: list[int],
    rank: int,
    seed: int,
    shots: int,
    infidelity: float | None,
) -> Design:
    if not lengths or min(lengths) < 0:
        raise InputError("need lengths that are not negative")
    if infidelity:
        longer = np.geomspace(max(*lengths, 1), max(*lengths, longest_length(infidelity)), len(lengths) // 2 + 1)[1:]
        lengths = [*lengths, *longer.round().astype(int).tolist()]
    circuits, n_colours = local.draw_circuits(target.chip, n_circuits, lengths, seed)
    return LocalDesign(
        target=cast(GateSet, target),
        circuits=circuits,
        rank=rank,
        seed=seed,
        recommended=local.PER_COLOUR * max(2, n_colours),
        determined=0,
        determinable=0,
        checked_rank=0,
        shots=shots,
        infidelity=infidelity,
        n_colours=n_colours,
    )


def _physical_design(target: LocalGateSet, n_circuits: int | None, seed: int, shots: int) -> Design:
    if target.durations is None:
        raise InputError(
            "--model physical needs the gates and their times, as in --durations Gxpi2=30ns Gcphase=70ns Gzr=0"
        )
    if len(target.chip.instruments):
        raise InputError("--model physical has no mid-circuit measurements; use --model local, with --durations")
    circuits, n_sets = timed.draw_timed_circuits(target.chip, n_circuits or timed.RECOMMENDED, seed)
    return LocalDesign(
        target=cast(GateSet, target),
        circuits=circuits,
        rank=int(FitOptions.rank),
        seed=seed,
        recommended=timed.RECOMMENDED,
        determined=0,
        determinable=0,
        checked_rank=0,
        shots=shots,
        n_colours=n_sets,
        model="physical",
    )


def _extended_design(
    target: ExtendedGateSet,
    n_circuits: int | None,
    lengths: list[int],
    rank: int,
    seed: int,
    shots: int,
    infidelity: float | None,
) -> Design:
    size = parameter_count(movable_parts(target), len(target.outcomes), target.dim, Ranks(rank, target.dim, target.dim))
    recommended = max(_FEWEST_EXTENDED, 10 * math.ceil(_OVERSAMPLING * size / (len(target.outcomes) - 1) / 10))
    infidelity = infidelity or (extended.USUAL_LEAKAGE if target.levels == 3 else None)
    circuits = extended.draw_circuits(target, n_circuits or recommended, lengths, seed, infidelity)
    determined, determinable = extended.check(target, circuits, rank)
    return Design(
        target=target,
        circuits=circuits,
        rank=rank,
        seed=seed,
        recommended=recommended,
        determined=determined,
        determinable=determinable,
        checked_rank=rank if determinable else 0,
        shots=shots,
        infidelity=infidelity,
    )


def _as_gate_set(target: GateSet | str | Any, qubits: Sequence[int] | None, coupling: Any) -> GateSet:
    if not isinstance(target, GateSet | str):
        return native_gates(target, qubits, coupling)
    if qubits is not None:
        raise InputError("qubits are those of a back end; for other targets, pass them to to_circuits")
    return builtin(target) if isinstance(target, str) else target


def _check_sizes(n_circuits: int | None, lengths: list[int], germs: int, infidelity: float | None) -> None:
    if n_circuits is not None:
        whole_number("n_circuits", n_circuits, 1)
    if germs and not 16 <= germs <= MAX_LENGTH // 2:
        raise InputError(f"germs: expected a length from 16 to {MAX_LENGTH // 2:,}, got {germs}")
    if max(lengths, default=0) > 1000 or (n_circuits or 0) > _MOST:
        raise InputError(f"at most {_MOST:,} random circuits of up to 1,000 layers; use germs for longer ones")
    if infidelity is None:
        return
    if not isinstance(infidelity, Real) or not LEAST_INFIDELITY <= infidelity <= 0.1:
        raise InputError(f"infidelity: expected a number from {LEAST_INFIDELITY:g} to 0.1, got {infidelity!r}")
    if (n_circuits or 0) * longest_length(infidelity) > MAX_TOTAL_LENGTH:
        raise InputError(f"{n_circuits:,} circuits of up to {longest_length(infidelity):,} gates are too many")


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
    return dim**2 - 1 + (model.ranks == (1, dim, dim))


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
