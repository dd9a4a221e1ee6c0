"""The input of a fit, checked. Every `InputError` is raised here, before any work is done or file written."""

from __future__ import annotations

from dataclasses import dataclass

from torchgst.errors import InputError, located
from torchgst.fitting.options import FitOptions
from torchgst.fitting.runtime.resources import irreducible_bytes, memory_budget, require_memory, resolve_device
from torchgst.fitting.starts import COLD_PADDING, WARM_PADDING, FixedParts
from torchgst.model.dataset import Dataset, bit_strings, outcome_qubits
from torchgst.model.factors import Movable, Ranks
from torchgst.model.gateset import GateSet, check_ranks, movable_parts
from torchgst.model.outcomes import modelled_outcomes
from torchgst.model.standard import standard_target

# With rank="auto", the rank at which a search runs and for which memory is checked.
_SEARCH_RANK = 4


@dataclass(frozen=True, kw_only=True)
class Setup:
    """Gate sets have exactly the gates and outcomes of `data`, which holds only outcomes that the model has."""

    data: Dataset
    options: FitOptions
    target: GateSet | None
    start: GateSet | None  # None asks for a search
    padding: float
    dim: int
    ranks: Ranks
    fixed: FixedParts
    fixed_names: tuple[str, ...]
    notes: tuple[str, ...]  # assumptions that the user should know of

    @classmethod
    def checked(cls, data: Dataset, target: GateSet | None, init: str | GateSet, options: FitOptions) -> Setup:
        if not isinstance(init, GateSet) and init not in ("target", "random"):
            raise InputError(f"init: expected 'target', 'random' or a GateSet, got {init!r}")
        if not data.labels:
            raise InputError("the circuits hold no gates")
        start = init if isinstance(init, GateSet) else None
        given = target or start
        data, notes = modelled_outcomes(data, given.outcomes if given else None, options.dim)

        if target is None and (init == "target" or (init == "random" and options.fix)):
            target = standard_target(data)
        target = _matched("the target", target, data)
        start = target if init == "target" else _matched("the start", start, data)
        reference = target or start
        dim = reference.dim if reference else options.dim or len(data.outcomes)
        if other_dims := {options.dim, start and start.dim} - {None, dim}:
            raise InputError(f"the target has dimension {dim}, but the start or `dim` has {other_dims.pop()}")

        ranks = _checked_ranks(data, dim, options)
        fixed = _fixed_parts(data, reference, options)
        if target is None and not options.fix:
            target, caveats = _target_to_compare_with(data, dim)
            notes += caveats
        return cls(
            data=data,
            options=options,
            target=target,
            start=start,
            padding=COLD_PADDING if init == "target" else WARM_PADDING,
            dim=dim,
            ranks=ranks,
            fixed=fixed,
            fixed_names=reference.fixed if reference else (),
            notes=tuple(notes),
        )

    @property
    def n_qubits(self) -> int | None:
        """Set if the outcomes are the bit strings of the whole register, in order."""
        count = outcome_qubits(self.data.outcomes)
        if count and self.data.outcomes == bit_strings(count) and self.dim == 2**count:
            return count
        return None


def _matched(name: str, model: GateSet | None, data: Dataset) -> GateSet | None:
    with located(name):
        return model and model.select(data.labels, data.outcomes)


def _checked_ranks(data: Dataset, dim: int, options: FitOptions) -> Ranks:
    kraus_rank = min(_SEARCH_RANK, dim**2) if options.rank == "auto" else int(options.rank)
    ranks = Ranks(kraus_rank, options.povm_rank or dim, options.state_rank or dim)
    check_ranks(ranks, dim, len(data.outcomes))
    needed = irreducible_bytes(len(data.labels), len(data.outcomes), dim, ranks, len(data))
    require_memory(needed, memory_budget(options.memory, resolve_device(options.device)))
    return ranks


def _fixed_parts(data: Dataset, reference: GateSet | None, options: FitOptions) -> FixedParts:
    """Marks the parts in `reference`, which is the fit's own copy."""
    if reference is None or not reference.fix(*options.fix).fixed:
        return FixedParts(Movable.everything(len(data.labels)))
    fixed = FixedParts(movable_parts(reference), reference.double_factors())
    if not any(fixed.movable):
        raise InputError("every gate, the state and the measurement are fixed, so there is nothing to fit")
    fixed.require_rank(1 if options.rank == "auto" else int(options.rank))
    return fixed


def _target_to_compare_with(data: Dataset, dim: int) -> tuple[GateSet | None, list[str]]:
    """What the gate names stand for, if anything. The fit does not use it, but the analysis does."""
    try:
        target = standard_target(data)
    except InputError:
        return None, []  # the analysis says that there is no target
    if target.dim != dim:
        return None, [f"The gate names are standard ones in dimension {target.dim}, but the fit has dimension {dim}."]
    return target, []
