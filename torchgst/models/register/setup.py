"""The input of a fit, checked. Every `InputError` is raised here, before any work is done or file written."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from torchgst.data.dataset import Dataset, require_narrow
from torchgst.data.outcomes import modelled_outcomes
from torchgst.errors import InputError, located
from torchgst.fitting.model import Padding, Setup
from torchgst.fitting.options import SEARCH_RANK, FitOptions
from torchgst.fitting.runtime.resources import irreducible_bytes, memory_budget, require_memory, resolve_device
from torchgst.models.register.extended.model import ExtendedModel
from torchgst.models.register.extended.module import ExtendedGateSet
from torchgst.models.register.extended.needs import (
    Needs,
    on_outcomes_of,
    require_few_angles,
    require_one_free_gate_per_layer,
)
from torchgst.models.register.extended.steps import Encoding
from torchgst.models.register.gateset import GateSet, check_ranks, movable_parts
from torchgst.models.register.model import KrausModel
from torchgst.models.register.plain import PlainModel
from torchgst.models.register.search.starts import FixedParts
from torchgst.models.register.standard import plain_target
from torchgst.quantum.factors import Movable, Ranks, parameter_count

# Per parameter. Most parameters of two qutrits describe states that circuits barely reach. Finer steps would go on
# for minutes, following the noise with them, and move no leakage by its standard error.
_QUTRIT_PAIR_TOLERANCE = 4e-3


def checked_setup(data: Dataset, target: Any, init: Any, options: FitOptions) -> Setup:
    """Its gate sets have exactly the gates and outcomes of its data, which hold only outcomes that the model has."""
    require_narrow(data)
    if not isinstance(init, GateSet) and init not in ("target", "random"):
        raise InputError(f"init: expected 'target', 'random' or a GateSet, got {init!r}")
    given = target or (init if isinstance(init, GateSet) else None)
    needs = Needs.of(data, options.levels or levels_by_default(init, options), options.family, given)
    if needs:
        data, target, start, notes = _extended(data, needs, target, init, options)
    else:
        data, target, start, notes = _plain(data, _plain_gates(target), _plain_gates(init), options)

    reference = target or start
    dim = reference.dim if reference else options.dim or len(data.outcomes)
    if other_dims := {options.dim, start and start.dim} - {None, dim}:
        raise InputError(f"the target has dimension {dim}, but the start or `dim` has {other_dims.pop()}")
    ranks = _checked_ranks(data, len(reference.labels if reference else data.labels), dim, options)
    fixed = _fixed_parts(data, reference, options)
    template = start or reference or GateSet.random(data.labels, dim, outcomes=data.outcomes)
    if reference is not None and template is not reference:
        template.fixed = ()
        template.fix(*reference.fixed)

    model: KrausModel = PlainModel(template, fixed, ranks)
    if isinstance(template, ExtendedGateSet):
        model = ExtendedModel(template, fixed, ranks)
        require_one_free_gate_per_layer(template, data)
        if options.tolerance is None and template.levels == 3 and dim > 3:
            n_parameters = parameter_count(fixed.movable, len(data.outcomes), dim, ranks)
            options = replace(options, tolerance=_QUTRIT_PAIR_TOLERANCE * n_parameters)
    if target is None and not options.fix:
        target, caveats = _target_to_compare_with(data, dim)
        notes += caveats
    padding = Padding.COLD if init == "target" else Padding.WARM
    return Setup(
        data=data, options=options, model=model, target=target, start=start, padding=padding, notes=tuple(notes)
    )


def _plain_gates(given: Any) -> Any:
    """For data that need no more: a target or a start without its instruments and families."""
    if not isinstance(given, ExtendedGateSet):
        return given
    if given.levels == 3:
        raise InputError("the target or start has three levels, so --levels 2 cannot be used")
    return given.qubit_view()


_Inputs = tuple[Dataset, GateSet | None, GateSet | None, list[str]]  # with the target, the start and notes


def levels_by_default(init: str | GateSet, options: FitOptions) -> int | None:
    """None lets the outcomes decide. A search, or a dimension that was given, takes a 2 for just another outcome."""
    return 2 if init == "random" or options.dim is not None else None


def _plain(data: Dataset, target: GateSet | None, init: str | GateSet, options: FitOptions) -> _Inputs:
    start = init if isinstance(init, GateSet) else None
    given = target or start
    data, notes = modelled_outcomes(data, given.outcomes if given else None, options.dim)
    require_few_angles(data, len(data.outcomes))
    if target is None and (init == "target" or (init == "random" and options.fix)):
        target = plain_target(data)
    target = _matched("the target", target, data)
    return data, target, target if init == "target" else _matched("the start", start, data), notes


def _extended(data: Dataset, needs: Needs, target: GateSet | None, init: str | GateSet, options: FitOptions) -> _Inputs:
    only_plain = {"--init random": init == "random", "--shrink": options.shrink, "--method": options.method != "newton"}
    for flag, is_given in only_plain.items():
        if is_given:
            raise InputError(f"{flag} is not supported with {needs.description()}")
    if not needs.family_names:
        require_few_angles(data, len(data.outcomes))
    with located("the target") if target else nullcontext():
        target = needs.met_by(data, target)
    start = target
    if isinstance(init, GateSet):
        with located("the start"):
            start = needs.met_by(data, init).select(data.labels, target.outcomes)
            if set(start.operations) != set(target.operations) or set(start.roster.instruments) != set(
                target.roster.instruments
            ):
                raise InputError("its operations, or their results, differ from the target's")
        target = target.in_shape_of(start.roster)
    data, notes = on_outcomes_of(target, data)
    # This refuses results that the target's instruments do not have.
    circuit, records, _ = data.all_events().by_record(len(data.outcomes))
    Encoding(target.roster, data.circuits).with_records(circuit.tolist(), records)
    return data, target, start, notes


def _matched(name: str, model: GateSet | None, data: Dataset) -> GateSet | None:
    with located(name):
        return model and model.select(data.labels, data.outcomes)


def _checked_ranks(data: Dataset, n_gates: int, dim: int, options: FitOptions) -> Ranks:
    kraus_rank = min(SEARCH_RANK, dim**2) if options.rank == "auto" else int(options.rank)
    ranks = Ranks(kraus_rank, options.povm_rank or dim, options.state_rank or dim)
    check_ranks(ranks, dim, len(data.outcomes))
    needed = irreducible_bytes(n_gates, len(data.outcomes), dim, ranks, len(data))
    require_memory(needed, memory_budget(options.memory, resolve_device(options.device)))
    return ranks


def _fixed_parts(data: Dataset, reference: GateSet | None, options: FitOptions) -> FixedParts:
    """Marks the parts in `reference`, which is the fit's own copy."""
    if reference is None:
        return FixedParts(Movable.everything(len(data.labels)))
    if not reference.fix(*options.fix).fixed:
        return FixedParts(movable_parts(reference))
    fixed = FixedParts(movable_parts(reference), reference.double_factors())
    if not (fixed.movable.gates or fixed.movable.povm or fixed.movable.state):
        raise InputError("every gate, the state and the measurement are fixed, so there is nothing to fit")
    fixed.require_rank(1 if options.rank == "auto" else int(options.rank))
    return fixed


def _target_to_compare_with(data: Dataset, dim: int) -> tuple[GateSet | None, list[str]]:
    """What the gate names stand for, if anything. The fit does not use it, but the analysis does."""
    try:
        target = plain_target(data)
    except InputError:
        return None, []  # the analysis says that there is no target
    if target.dim != dim:
        return None, [f"The gate names are standard ones in dimension {target.dim}, but the fit has dimension {dim}."]
    return target, []
