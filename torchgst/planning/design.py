"""Choose the circuits of an experiment."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any, cast

import numpy as np
import torch

from torchgst import threads
from torchgst.data.circuits import MAX_TOTAL_LENGTH, Circuits, distinct_circuits, random_circuits
from torchgst.data.grammar import MAX_LENGTH
from torchgst.errors import InputError, whole_number
from torchgst.fitting.options import CHIP_MODELS, FitOptions
from torchgst.geometry import seeded
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.kinds import extend
from torchgst.models.noise import rotate_randomly
from torchgst.models.parametric.module import Parametric
from torchgst.models.parametric.setup import load_model
from torchgst.models.register.builtins import builtin
from torchgst.models.register.extended.ideal import extended_if_asked
from torchgst.models.register.extended.module import ExtendedGateSet
from torchgst.models.register.gateset import GateSet, check_ranks, movable_parts
from torchgst.models.register.standard import named_gate_set
from torchgst.planning import extended, local, timed
from torchgst.planning.clock import Clock
from torchgst.planning.identifiability import gram, most_informative, numerical_rank
from torchgst.planning.long_circuits import LEAST_INFIDELITY, long_circuits, longest_length
from torchgst.planning.native import native_gates
from torchgst.planning.optimal import Goal, optimised_design
from torchgst.planning.records import Design, LocalDesign
from torchgst.quantum.channels import nearest_unitary, qubit_count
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
# The check is made at a very noisy point, where a long circuit remembers only about its last layers.
_REMEMBERED_LAYERS = 14
_USUAL_LENGTHS = range(15)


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
    optimize: bool = False,
    longest: int | None = None,
    shot_time: float | str | None = None,
    gate_time: float | str | None = None,
    total_time: float | str | None = None,
) -> Design:
    """Choose distinct circuits, and check that they determine a model of Kraus rank `rank`.

    Args:
        target: the ideal gates, the name of a built-in set, a Qiskit back end for its native gates, or a
            `Parametric` module at values that are typical of your device.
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
        optimize: with `infidelity`, exchange circuits for those that give the smallest error bars. We recommend it.
        longest: the most layers that an optimised circuit may have. By default 0.6/`infidelity`.
        shot_time, gate_time: of a shot's reset and readout, and of a layer, in seconds or as in `"250us"`.
        total_time: on the device. It sets the shots, and `optimize` then weighs each circuit's time.
    """
    clock = Clock.checked(shot_time, gate_time)
    _check_sizes(n_circuits, [], 0, infidelity)
    goal = _checked_goal(
        optimize, infidelity, longest, total_time, is_possible=not (fisher or germs or model == "physical")
    )
    if total_time is not None and shots != Design.shots:
        raise InputError("total_time sets the shots, so give only one of the two")
    module = _users_module(target, model)
    # The plain design is where the exchange starts. A chip's long circuits are all the pairs' own.
    plain_infidelity = infidelity if goal is None else None if model in CHIP_MODELS else goal.infidelity_of_start
    arguments = rank, lengths, fisher, germs, seed, qubits, plain_infidelity, shots, levels, family, model, coupling
    plan = _plain_design(_ideal_of(module) if module else target, n_circuits, *arguments, durations)
    plan = replace(plan, clock=clock, module=module, infidelity=infidelity or plan.infidelity)

    def within_time(chosen: Design) -> Design:
        if total_time is None:
            return chosen
        return replace(chosen, shots=clock.shots_within(total_time, chosen.circuits, chosen.target))

    return within_time(plan if goal is None else optimised_design(within_time(plan), goal))


def _checked_goal(
    optimize: bool, infidelity: float | None, longest: int | None, total_time: Any, *, is_possible: bool
) -> Goal | None:
    if not optimize:
        if longest is not None:
            raise InputError("--longest belongs to --optimize")
        return None
    if infidelity is None:
        raise InputError("--optimize needs the rough infidelity of your gates, as in --infidelity 1e-3")
    if not is_possible:
        raise InputError("--optimize chooses its own circuits; leave out --fisher, --germs and --model physical")
    return Goal.of(infidelity, longest, counts_time=total_time is not None)


def _users_module(target: Any, model: str) -> Parametric | None:
    if model.rpartition(":")[0].endswith(".py"):
        module = load_model(model)
        if target is None:
            return module
        return Parametric(module.module, builtin(target) if isinstance(target, str) else target)
    if isinstance(target, torch.nn.Module) and not isinstance(target, GateSet | LocalGateSet):
        return target if isinstance(target, Parametric) else Parametric(target)
    return None


def _ideal_of(module: Parametric) -> GateSet:
    """Its target, or the unitaries nearest to its gates, with its measurements."""
    present = module.gate_set()
    if module.target is not None and set(module.target.operations) >= set(present.operations):
        return module.target.select(present.operations)
    view = present.qubit_view()
    unitaries = dict(zip(view.labels, nearest_unitary(view.double_factors().kraus), strict=True))
    with suppress(InputError):  # names that are not standard
        standard = named_gate_set(view.labels, qubit_count(view.dim) or 1)
        unitaries = (
            dict(zip(standard.labels, standard.unitaries(), strict=True)) if standard.dim == view.dim else unitaries
        )
    gates = GateSet.from_unitaries(unitaries)
    instruments = [label for label in present.operations if label not in view.labels]
    return extend(gates, instruments=instruments) if instruments else gates


def _plain_design(
    target: Any,
    n_circuits: int | None,
    rank: int,
    lengths: int | Iterable[int],
    fisher: bool,
    germs: int,
    seed: int,
    qubits: Sequence[int] | int | None,
    infidelity: float | None,
    shots: int,
    levels: int | None,
    family: Sequence[str],
    model: str,
    coupling: Any,
    durations: Any,
) -> Design:
    """With the arguments of `design`."""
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
