"""The input of a chip's fit, checked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchgst.data.dataset import Dataset
from torchgst.data.events import count_measurements
from torchgst.data.grammar import gate_texts
from torchgst.data.marginals import Marginals, results_of
from torchgst.data.qubits import register_of
from torchgst.errors import InputError, listed, located
from torchgst.fitting.model import Padding, Setup
from torchgst.fitting.options import FitOptions
from torchgst.fitting.runtime.resources import memory_budget, require_memory, resolve_device
from torchgst.models.chip.clusters.plan import schedule_of
from torchgst.models.chip.clusters.schedule import TooEntangled
from torchgst.models.chip.fitting.model import ChipModel, ClusterModel
from torchgst.models.chip.layout import VIRTUAL_Z, Chip, only_gate
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.chip.pauli.model import pauli_model
from torchgst.models.chip.physical.model import PhysicalModel
from torchgst.models.chip.timing import is_idle
from torchgst.quantum.gates import UNITARIES

_UNSUPPORTED = ("shrink", "povm_rank", "state_rank", "dim", "method", "loss")
# Bytes for each gate on two qubits, and for each qubit: their share of the Gauss-Newton matrix and of its factor.
_BYTES_PER_COUPLER, _BYTES_PER_QUBIT = 3 << 20, 1 << 19


def checked_setup(data: Dataset, target: Any, init: Any, options: FitOptions) -> Setup:
    """Its gate sets have exactly the data's gates, and an idle on each qubit."""
    _refuse_unsupported(options, init)
    Marginals.of_data(data)  # refuses outcomes that are no bit strings
    _require_results(data, options)
    for name, given in ("target", target), ("init", init):
        if not isinstance(given, LocalGateSet) and given not in (None, "target"):
            raise InputError(f"with --model local, {name} must be a local model")
    earlier = init if isinstance(init, LocalGateSet) else None
    known = target or earlier
    chip = _chip_of(data, known, options)

    unitaries = zip(target.labels, target.unitaries(), strict=True) if target else ()
    ideal = LocalGateSet.of_chip(chip, {label: each.cpu().resolve_conj().numpy() for label, each in unitaries})
    if target and target.labels == chip.labels and (target.rank, target.single_isometries.shape[1]) == (1, 2):
        # Bit for bit, so that a run which resumes from its stored target takes the same steps.
        given = target.double_points().map(Tensor.cpu)
        ideal = ideal.with_points(ideal.points()._replace(single=given.single, double=given.double))
    ideal = _in_physical_time(ideal, data, known, options)
    chip = ideal.chip
    if options.noise == "free":
        _require_contractible(chip, data, options)
    with located("the start"):
        start = earlier.on_chip(chip, otherwise=ideal) if earlier else ideal
    held = ideal
    if known and (known.fixed or set(options.fix) - {VIRTUAL_Z}):
        with located("the target"):
            held = known.on_chip(chip, otherwise=ideal)
    names, notes = _names_to_fix(options.fix, chip)
    ideal.fix(*held.fixed, *names)
    start.fixed = ideal.fixed
    model: ClusterModel
    if options.model == "physical":
        start.physical = _physical_start(earlier, chip)
        model = PhysicalModel(start, ideal, held)
    elif options.noise != "free":
        model = pauli_model(data, options, start, ideal, held)
    else:
        _require_rank(held, ideal, 1 if options.rank == "auto" else int(options.rank))
        model = ChipModel(start, ideal, held, is_shared=options.share)
    padding = Padding.WARM if earlier else Padding.COLD
    return Setup(data=data, options=options, model=model, target=ideal, start=start, padding=padding, notes=notes)


def _names_to_fix(names: Sequence[str], chip: Chip) -> tuple[list[str], tuple[str, ...]]:
    """A standard gate that does not occur is no mistake, since one command must serve every file of a series."""
    present = {only_gate(label).name for label in chip.labels}
    absent = [name for name in names if name not in present and (name in UNITARIES or name == VIRTUAL_Z)]
    notes = (
        (f"--fix names {listed(unused)}, which the circuits do not have.",)
        if (unused := [name for name in absent if name != VIRTUAL_Z])
        else ()
    )
    return [name for name in names if name not in absent], notes


def _require_results(data: Dataset, options: FitOptions) -> None:
    if not count_measurements(data.circuits).any():
        return
    if options.model == "physical":
        raise InputError("--model physical has no mid-circuit measurements; use --model local, with --durations")
    events = data.all_events()
    if (misfits := events.misfits(data.circuits)).any():
        entry = int(misfits.argmax())
        raise InputError(f"{data.place_of(events.circuit[entry])}: {events.describe_misfit(entry, data.circuits)}")
    results_of(events.records)


def has_virtual_z(options: FitOptions) -> bool:
    if set(options.family) - {VIRTUAL_Z} or (options.family and VIRTUAL_Z not in options.fix):
        raise InputError(
            f"with --model local, the only family is a virtual Z: give --family {VIRTUAL_Z} --fix {VIRTUAL_Z}"
        )
    durations = options.durations or {}
    by_default = options.model == "physical" or options.noise != "free"
    return bool(options.family) or durations.get(VIRTUAL_Z, 0 if by_default else None) == 0


def _chip_of(data: Dataset, known: LocalGateSet | None, options: FitOptions) -> Chip:
    coupling = known.coupling if known and options.coupling is None else options.coupling
    is_virtual = has_virtual_z(options) or bool(known and known.chip.has_virtual_z)
    chip = Chip.of(register_of(data), coupling, data.labels, is_virtual)
    if options.noise == "free":
        return chip
    # A run's own target remembers whether the run was given a coupling.
    had_zz = known is not None and known.chip.has_zz and not known.chip.has_drives
    return replace(chip, has_drives=False, has_zz=options.coupling is not None or had_zz)


def _in_physical_time(
    ideal: LocalGateSet, data: Dataset, known: LocalGateSet | None, options: FitOptions
) -> LocalGateSet:
    """With the durations of the options, and of the target for the gates that those leave out."""
    given = options.durations or {}
    inherited = (known and known.durations) or {}
    durations = {label: seconds for label, seconds in inherited.items() if label.partition(":")[0] not in given} | given
    if not durations:
        if options.model == "physical":
            raise InputError("--model physical needs the times of the gates, as in --durations Gxpi2=30ns Gcphase=70ns")
        return ideal
    if not any(map(is_idle, durations)) and any(map(_has_idle, data.labels)):
        raise InputError("--durations lacks Gi, which is also the empty layer; add it as in Gi=30ns")
    return ideal.with_durations(durations)


def _has_idle(layer: str) -> bool:
    texts = gate_texts(layer)
    return not texts or any(map(is_idle, texts))


def _physical_start(earlier: LocalGateSet | None, chip: Chip) -> Tensor | None:
    if earlier is None:
        return None
    own = earlier.chip
    is_same = (own.qubits, own.edges, own.gates) == (chip.qubits, chip.edges, chip.gates)
    if (
        earlier.physical is None
        or not is_same
        or not own.timing
        or not chip.timing
        or own.timing.unit != chip.timing.unit
    ):
        raise InputError("with --model physical, --init must be a physical fit of the same gates, couplers and idle")
    return earlier.physical


def _require_contractible(chip: Chip, data: Dataset, options: FitOptions) -> None:
    try:
        schedule = schedule_of(chip, data.circuits)
        schedule.partition()
    except TooEntangled as error:
        raise InputError(f"{data.place_of(error.circuit)}: {error}") from None
    if not schedule.lengths.any():
        raise InputError("the circuits hold only virtual gates")
    needed = _BYTES_PER_COUPLER * (len(chip.gates) - chip.n_single) + _BYTES_PER_QUBIT * len(chip.qubits)
    require_memory(needed, memory_budget(options.memory, resolve_device(options.device)))


def _require_rank(held: LocalGateSet, named: LocalGateSet, rank: int) -> None:
    """Refuse a rank at which a gate that `named` fixes would change."""
    for label in set(named.fixed) & {site.label for site in named.chip.gates if not site.is_instrument}:
        weights = torch.linalg.svdvals(held.channel(label).detach().flatten(1)).square()
        if float(weights[rank:].sum()) > 1e-12:
            raise InputError(f"a fixed gate has more than {rank} Kraus operator(s); raise the rank")


def _refuse_unsupported(options: FitOptions, init: Any) -> None:
    is_given = {
        f"--{name.replace('_', '-')}": getattr(options, name) != getattr(FitOptions, name) for name in _UNSUPPORTED
    }
    is_given |= {"--levels 3": options.levels == 3, "--init random": init == "random"}
    is_given["--rank"] = options.model == "physical" and options.rank != FitOptions.rank
    if options.noise != "free" and options.rank != FitOptions.rank:
        raise InputError(f"--noise {options.noise} has no rank to choose; leave out --rank")
    for flag in filter(is_given.__getitem__, is_given):
        raise InputError(f"{flag} is not supported with --model {options.model}")
    if options.rank != "auto" and int(options.rank) > ChipModel.full_rank:
        raise InputError(f"rank {options.rank} is impossible for gates on two qubits; choose from 1 to 16")
