"""Circuits for gate sets with measurements, families of gates or a third level."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch

from torchgst.contraction.real_form import to_transfer
from torchgst.data.circuits import Circuits, distinct_circuits, random_circuits
from torchgst.data.grammar import instrument_gates
from torchgst.errors import InputError
from torchgst.fitting.losses import LeastSquares
from torchgst.fitting.runtime.resources import memory_budget
from torchgst.geometry import seeded
from torchgst.models import noise
from torchgst.models.register.extended.model import ExtendedModel
from torchgst.models.register.extended.module import ExtendedGateSet
from torchgst.models.register.extended.roster import only_gate
from torchgst.models.register.gateset import movable_parts
from torchgst.models.register.kraus.objective import KrausObjective
from torchgst.models.register.kraus.parametrisation import KrausParametrisation
from torchgst.planning.identifiability import REMEMBERED_LAYERS, numerical_rank
from torchgst.planning.long_circuits import long_circuits
from torchgst.quantum.factors import Ranks

# Two measurements show what the first leaves behind, and a third checks that. More only multiply the records.
_MOST_MEASUREMENTS = 3
# Circuits then reach 125 gates: enough for a leakage of 1e-4 to show, and for seepage to level it off.
USUAL_LEAKAGE = 4e-3
# Entries of the transfer matrices up to which the check of completeness takes a few seconds.
_CHECK_LIMIT = 2500


def draw_circuits(
    target: ExtendedGateSet, count: int, lengths: Sequence[int], seed: int, infidelity: float | None = None
) -> Circuits:
    """Random circuits of all operations. With `infidelity`, half are long ones of the plain gates."""
    roster = target.roster
    operations = target.operations
    codes = []
    if infidelity and count > 1:
        if not roster.gates:
            raise InputError("long circuits need at least one gate without an angle")
        codes = long_circuits(target.qubit_view().select(roster.gates), count // 2, infidelity, seed)
    n_short = min(count - len(codes), sum(distinct_circuits(len(operations), length) for length in set(lengths)))
    random = np.random.default_rng([seed, 3])
    n_channels = len(roster.gates) + len(roster.families)
    families = {family.label: family.knots for family in roster.families}
    n_results = [len(instrument_gates(label)) if index >= n_channels else 0 for index, label in enumerate(operations)]

    def spelled(code: str) -> list[str]:
        layers, n_measured = [], 0
        for index in map(ord, code):
            if n_measured and n_measured + n_results[index] > _MOST_MEASUREMENTS:
                index = int(random.integers(n_channels))
            n_measured += n_results[index]
            label = operations[index]
            if knots := families.get(label):
                label = str(only_gate(label)._replace(arguments=(f"{random.uniform(knots[0], knots[-1]):.6f}",)))
            layers.append(label)
        return layers

    short = random_circuits(operations, n_short, lengths, seed=seed).codes
    drawn = Circuits(dict.fromkeys(tuple(spelled(code)) for code in short + codes))
    return Circuits.from_codes(drawn.codes, drawn.labels, roster.space.qubits)


def check(target: ExtendedGateSet, circuits: Circuits, rank: int) -> tuple[int, int]:
    """How many parameters these circuits determine, and how many any could; zeros if the model is too large."""
    if to_transfer(target.double_factors()).flat().numel() > _CHECK_LIMIT:
        return 0, 0
    turned = noise.rotate_randomly(target, 0.5).double_factors()
    ranks = Ranks(rank, target.dim, target.dim)
    generic = target.with_factors(
        turned.resized(ranks, padding=0.2, generator=seeded(0, "design"), instruments=target.instrument_slots)
    )
    ends = Circuits.from_codes([code[-REMEMBERED_LAYERS:] for code in circuits.codes], circuits.labels)
    total = _gram(generic, ends)
    determined = numerical_rank(total)
    ample = 2 * math.ceil(len(total) / (len(target.outcomes) - 1)) + 100
    total += _gram(generic, draw_circuits(target, ample, range(15), seed=1 << 40))
    return determined, max(determined, numerical_rank(total))


def _gram(model: ExtendedGateSet, circuits: Circuits) -> torch.Tensor:
    factors = model.double_factors().take(None)
    device = factors.state.device
    likelihood = ExtendedModel.around(model).likelihood([noise.simulate(model, circuits, 1, exact=True)], device)
    loss = likelihood.loss(LeastSquares, model.dim, memory_budget(None, device))
    free = KrausParametrisation(factors, movable_parts(model))
    expansion = KrausObjective(loss, free).expand(free.parameters())
    return expansion.gauss_newton()[0]
