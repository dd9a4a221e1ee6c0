"""Choose the circuits of an experiment."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any

import torch

from torchgst import threads
from torchgst.data.circuits import MAX_TOTAL_LENGTH
from torchgst.data.grammar import MAX_LENGTH
from torchgst.errors import InputError, whole_number
from torchgst.fitting.options import CHIP_MODELS, FitOptions
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.kinds import extend
from torchgst.models.parametric.module import Parametric
from torchgst.models.parametric.setup import load_model
from torchgst.models.register.builtins import builtin
from torchgst.models.register.extended.ideal import extended_if_asked
from torchgst.models.register.extended.module import ExtendedGateSet
from torchgst.models.register.gateset import GateSet, check_ranks
from torchgst.models.register.standard import named_gate_set
from torchgst.planning import local, plain
from torchgst.planning.clock import Clock
from torchgst.planning.long_circuits import LEAST_INFIDELITY, longest_length
from torchgst.planning.native import native_gates
from torchgst.planning.optimal import Goal, optimised_design
from torchgst.planning.records import Design
from torchgst.quantum.channels import nearest_unitary, qubit_count
from torchgst.quantum.factors import Ranks

_MOST = 1_000_000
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
    module = _users_module(target, model)
    model = "dense" if module else model
    options = FitOptions(
        model=model, coupling=None if hasattr(target, "coupling_map") else coupling, durations=durations
    )
    is_chip, has_usual_lengths = model in CHIP_MODELS, lengths is _USUAL_LENGTHS
    if model == "physical" and (fisher or germs or family or levels == 3 or infidelity or not has_usual_lengths):
        raise InputError("--model physical chooses its own circuits; it takes --circuits, --durations and --seed")
    if is_chip and (fisher or germs or family or levels == 3):
        raise InputError("--fisher, --germs, --family and --levels 3 are not supported with --model local")
    if total_time is not None and shots != Design.shots:
        raise InputError("total_time sets the shots, so give only one of the two")

    lengths = local.LENGTHS if is_chip and has_usual_lengths else lengths
    request = plain.Request(
        n_circuits=n_circuits,
        lengths=[lengths] if isinstance(lengths, int) else list(lengths),
        rank=whole_number("rank", rank, 1, 16) if is_chip else whole_number("rank", rank, 1),
        seed=whole_number("seed", seed, 0),
        shots=whole_number("shots", shots, 1, 10**15),
        infidelity=infidelity,
    )
    _check_sizes(n_circuits, request.lengths, germs, infidelity)
    clock = Clock.checked(shot_time, gate_time)
    goal = _checked_goal(optimize, infidelity, longest, total_time, is_possible=not (fisher or germs))
    if goal is not None:
        # The exchange starts from a plain design. A chip's long circuits are all the pairs' own.
        request = replace(request, infidelity=None if is_chip else goal.infidelity_of_start)

    if model == "physical":
        plan = plain.of_transmons(local.chip_target(target, coupling, qubits, options.durations or {}), request)
    elif is_chip:
        chip = local.chip_target(target, coupling, qubits, options.durations)
        plan = plain.of_chip(chip, request, with_delays=options.durations is not None)
    else:
        gates = _ideal_of(module) if module else _as_gate_set(target, qubits, coupling)
        gates = extended_if_asked(gates, {}, [family] if isinstance(family, str) else family, levels)
        plan = _of_register(gates, request, fisher=fisher, germs=germs)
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
        raise InputError("--optimize chooses its own circuits; leave out --fisher and --germs")
    return Goal.of(infidelity, longest, counts_time=total_time is not None)


def _users_module(target: Any, model: str) -> Parametric | None:
    if str(model).rpartition(":")[0].endswith(".py"):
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


def _of_register(target: GateSet, request: plain.Request, *, fisher: bool, germs: int) -> Design:
    check_ranks(Ranks(request.rank, target.dim, target.dim), target.dim, len(target.outcomes))
    if not isinstance(target, ExtendedGateSet):
        return plain.of_gate_set(target, request, fisher=fisher, germs=germs)
    if fisher or germs:
        raise InputError("--fisher and --germs are not supported with measurements, families or a third level")
    return plain.of_extended(target, request)


def _as_gate_set(target: Any, qubits: Sequence[int] | int | None, coupling: Any) -> GateSet:
    if target is None or isinstance(target, LocalGateSet) or isinstance(qubits, int):
        raise InputError("a design needs --target; for a whole chip, give --model local")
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
