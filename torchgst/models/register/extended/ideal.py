"""Ideal instruments and families from their names, and a third level for a gate set of qubits.

Outside the computational subspace a target is only where a fit starts. No figure compares with it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import torch

from torchgst.data.grammar import RESETTING, STANDARD_INSTRUMENTS, Gate, canonical, instrument_gates, layer_gates
from torchgst.data.qubits import register
from torchgst.errors import InputError, excerpt
from torchgst.models.register.extended.module import ExtendedGateSet
from torchgst.models.register.extended.roster import Family, Instrument, Roster, generator_of, positions_of
from torchgst.models.register.extended.space import Space
from torchgst.models.register.gateset import GateSet, require_normalized
from torchgst.quantum import channels
from torchgst.quantum.channels import as_complex
from torchgst.quantum.factors import Factors
from torchgst.quantum.gates import EXACT, GENERATORS, embed, layer_unitary

Branches = dict[str, np.ndarray]  # the Kraus operators (k, d, d) of each result
# A qutrit pair has transfer matrices of 81 × 81; three would have 729 × 729.
MAX_LEAKY_QUBITS = 2
FULL_CIRCLE = (-np.pi, 0.0, np.pi)


def extended(
    gates: GateSet,
    *,
    instruments: Iterable[str] | Mapping[str, Any] = (),
    family: Iterable[str] = (),
    levels: int = 2,
) -> ExtendedGateSet:
    """`torchgst.extend` for a gate set on a whole register."""
    n_qubits = channels.qubit_count(gates.dim)
    if not n_qubits or isinstance(gates, ExtendedGateSet):
        raise InputError("only a plain gate set of qubits can be extended")
    instruments, family = ([names] if isinstance(names, str) else names for names in (instruments, family))
    definitions = dict(instruments) if isinstance(instruments, Mapping) else dict.fromkeys(instruments)
    family = list(family)
    space = Space(register([*gates.labels, *definitions, *family], n_qubits))
    custom = {canonical(label): checked_branches(label, own) for label, own in definitions.items() if own is not None}
    branches = {label: ideal_instrument(label, space, custom) for label in definitions}
    labels = dict.fromkeys(label for name in family for label in _members(name, space))
    families = [Family(label, FULL_CIRCLE) for label in labels]
    return with_levels(assembled(gates, space, families, branches), levels)


def extended_if_asked(
    gates: GateSet, instruments: Mapping[str, Any], family: Sequence[str], levels: int | None
) -> GateSet:
    """`extend` for any gate set, which stays as it is if nothing is asked."""
    if not isinstance(gates, ExtendedGateSet):
        is_asked = instruments or family or levels not in (None, 2)
        return extended(gates, instruments=instruments, family=family, levels=levels or 2) if is_asked else gates
    roster = gates.roster
    if set(family) - roster.family_names - set(roster.operations) and gates.levels == 2:
        own = {label: None if is_standard(gates, label) else gates.instrument(label) for label, _ in roster.instruments}
        members = [*(label for label, _ in roster.families), *family]
        gates = extended(gates.qubit_view().select(roster.gates), instruments=own, family=members)
    return with_levels(gates, levels or gates.levels)


def _members(name: str, space: Space) -> list[str]:
    if name not in GENERATORS:
        return [name]
    places = zip(space.qubits) if len(GENERATORS[name]) == 2 else itertools.pairwise(space.qubits)
    return [":".join([name, *qubits]) for qubits in places] or [name]


def checked_branches(label: str, given: Any) -> Branches:
    if not isinstance(given, Mapping) or len(given) < 2:
        raise InputError(f"instrument {excerpt(label)}: expected the Kraus operators of at least two results")
    branches = {str(result): as_complex(operators).cpu().numpy() for result, operators in given.items()}
    branches = {result: each[None] if each.ndim == 2 else each for result, each in branches.items()}
    shapes = {each.shape[1:] for each in branches.values()}
    if len(shapes) > 1 or len(shape := shapes.pop()) != 2 or shape[0] != shape[1]:
        raise InputError(f"instrument {excerpt(label)}: expected square Kraus operators of one size")
    require_normalized(torch.from_numpy(np.concatenate(list(branches.values()))), f"instrument {excerpt(label)}")
    return branches


def assembled(
    gates: GateSet, space: Space, families: Sequence[Family], branches: Mapping[str, Branches]
) -> ExtendedGateSet:
    """The families have no noise."""
    for label, _ in families:
        generator_of(label, space)
    for label, own in branches.items():
        n_measured = len(instrument_gates(label))
        if not n_measured:
            raise InputError(f"{excerpt(label)} is no instrument's label; those are written as Iz:0 or Iparity:0:1")
        if any(result.count(":") + 1 != n_measured or each.shape[-1] != space.dim for result, each in own.items()):
            raise InputError(f"instrument {excerpt(label)}: expected {n_measured} result(s) in dimension {space.dim}")
    instruments = tuple(Instrument(label, tuple(own)) for label, own in branches.items())
    factors = gates.double_factors().to(torch.device("cpu"))
    slots = [
        *factors.kraus.numpy(),
        *(np.eye(space.dim)[None] for family in families for _ in family.knots),
        *(each for own in branches.values() for each in own.values()),
    ]
    roster = Roster(space, gates.labels, tuple(families), instruments)
    return ExtendedGateSet(factors._replace(kraus=stacked(slots)), roster, gates.outcomes, gates.fixed)


def stacked(slots: Sequence[np.ndarray]) -> torch.Tensor:
    """Kraus operators (k, d, d) of unequal ranks as one tensor (n, rank, d, d)."""
    rank = max(map(len, slots))
    kraus = torch.from_numpy(np.stack([np.pad(each, ((0, rank - len(each)), (0, 0), (0, 0))) for each in slots]) + 0j)
    return kraus if rank <= kraus.shape[-1] ** 2 else channels.choi_to_kraus(channels.kraus_to_choi(kraus))


def ideal_instrument(
    label: str, space: Space, custom: Mapping[str, Branches], *, shows_level_2: bool = False
) -> Branches:
    """A layer's measurements, in the order in which they are written, and its other gates. `custom` is by name."""
    if canonical(label) in custom and next(iter(custom[canonical(label)].values())).shape[-1] == space.dim:
        return custom[canonical(label)]
    measuring = instrument_gates(label)
    others = "".join(str(gate) for gate in layer_gates(label) or () if gate not in measuring)
    unitary = space.lifted(layer_unitary(f"[{others}]", space.qubits, {}))
    parts = [_one_measurement(gate, space, custom, shows_level_2) for gate in measuring]
    branches = {}
    for results in itertools.product(*parts):
        choices = itertools.product(*(part[result] for part, result in zip(parts, results, strict=True)))
        branches[":".join(results)] = np.stack([reduce(np.matmul, operators, unitary) for operators in choices])
    return branches


def _one_measurement(gate: Gate, space: Space, custom: Mapping[str, Branches], shows_level_2: bool) -> Branches:
    positions = positions_of(gate, space)
    if own := custom.get(str(gate), custom.get(gate.name)):
        if next(iter(own.values())).shape[-1] != 2 ** len(positions):
            raise InputError(f"instrument {gate.name} does not have the dimension of {len(positions)} qubit(s)")
        n_qubits = len(space.qubits)
        return {result: np.stack([embed(k, positions, n_qubits) for k in kraus]) for result, kraus in own.items()}
    if gate.name not in STANDARD_INSTRUMENTS or len(positions) != 1 or gate.arguments:
        raise InputError(
            f"the instrument {excerpt(str(gate))} has no standard meaning; those are Iz:q and Izr:q on one qubit. "
            "Define it under 'instruments' in a --target file"
        )
    operators: dict[str, list[np.ndarray]] = {}
    for level in range(space.levels):
        # A reset is a flip from 1 to 0, which leaves level 2 where it is.
        after = 0 if gate.name == RESETTING and level < 2 else level
        result = f"p{level if shows_level_2 else min(level, 1)}"
        operators.setdefault(result, []).append(space.transition(positions[0], after, level))
    return {result: np.stack(each) for result, each in operators.items()}


def has_standard_name(label: str) -> bool:
    return all(gate.name in STANDARD_INSTRUMENTS for gate in instrument_gates(label))


def is_standard(model: ExtendedGateSet, label: str, tolerance: float = EXACT) -> bool:
    """Whether an instrument is what its standard name stands for, in its results and in each entry of their Choi
    matrices. A user may have defined it otherwise."""
    own = model.instrument(label)
    shows_level_2 = any("p2" in result for result in own)
    try:
        ideal = ideal_instrument(label, model.roster.space, {}, shows_level_2=shows_level_2)
    except InputError:
        return False
    if set(own) != set(ideal):
        return False
    chois = ((channels.kraus_to_choi(own[name].detach().cpu()), _choi(ideal[name])) for name in ideal)
    return all(float((choi - ideal_choi).abs().max()) <= tolerance for choi, ideal_choi in chois)


def _choi(kraus: np.ndarray) -> torch.Tensor:
    return channels.kraus_to_choi(torch.from_numpy(kraus))


def with_levels(
    model: ExtendedGateSet, levels: int, *, final_shows_2: bool = True, results_show_2: bool = False
) -> ExtendedGateSet:
    """Where a readout does not show level 2, it begins by reading it as 1."""
    if levels not in (2, 3):
        raise InputError(f"levels: expected 2 or 3, got {levels!r}")
    if levels == model.levels:
        return model
    old = model.roster
    if levels < model.levels:
        raise InputError("the target or start has three levels, so --levels 2 cannot be used")
    if len(old.space.qubits) > MAX_LEAKY_QUBITS:
        raise InputError(f"a third level is supported on up to {MAX_LEAKY_QUBITS} qubits; use --drop 2 or --merge 2=1")
    space = old.space._replace(levels=levels)
    outside = np.eye(space.dim) - space.projector
    factors = model.double_factors().to(torch.device("cpu"))
    n_channels = len(old.slots) - sum(map(len, old.instrument_slots))
    slots = [_lifted_channel(kraus, space) for kraus in factors.kraus[:n_channels]]
    instruments = []
    for label, results in old.instruments:
        branches = {name: space.padded(each.detach().cpu().numpy()) for name, each in model.instrument(label).items()}
        # A leaked qubit gives the result that it would give in the standard measurement, or else the last one.
        if is_standard(model, label, tolerance=math.inf):
            leaked = ideal_instrument(label, space, {}, shows_level_2=results_show_2)
        else:
            leaked = {results[-1]: outside[None]}
        for name, kraus in leaked.items():
            branches[name] = _without_zeros(np.concatenate([branches.get(name, kraus[:0]), kraus @ outside]))
        instruments.append(Instrument(label, tuple(branches)))
        slots += branches.values()

    outcomes = space.states if final_shows_2 else model.outcomes
    effects = dict.fromkeys(outcomes, np.zeros((space.dim, space.dim), complex))
    effects |= zip(model.outcomes, space.padded(factors.effects().resolve_conj().numpy()), strict=True)
    for state, is_leaked in zip(space.states, outside, strict=True):
        outcome = state if final_shows_2 else state.replace("2", "1")
        effects[outcome] = effects[outcome] + np.diag(is_leaked)
    rho = space.padded(factors.rho().resolve_conj().numpy())
    spam = GateSet.from_unitaries({"[]": np.eye(space.dim)}, rho=rho, effects=np.stack(list(effects.values())))
    roster = replace(old, space=space, instruments=tuple(instruments))
    lifted: Factors = spam.double_factors()._replace(kraus=stacked(slots))
    return ExtendedGateSet(lifted, roster, tuple(effects), model.fixed, model.angle_scales)


def _without_zeros(kraus: np.ndarray) -> np.ndarray:
    return kraus[kraus.any((1, 2))] if kraus.any() else kraus[:1]


def _lifted_channel(kraus: torch.Tensor, space: Space) -> np.ndarray:
    """Its noise stays within the subspace."""
    heaviest_first = channels.choi_to_kraus(channels.kraus_to_choi(kraus), len(kraus)).resolve_conj().numpy()
    left, _, right = np.linalg.svd(heaviest_first[0])
    unitary = left @ right
    noise = space.padded(heaviest_first @ unitary.conj().T)
    noise[0] += np.eye(space.dim) - space.projector
    return noise @ space.lifted(unitary)
