"""The error per Clifford that randomized benchmarking would find, on each qubit and on each pair.

Each Clifford is compiled to the fewest entangling gates, and then to the fewest pulses. If its word has the gate g on
average n_g times, and errors add up incoherently, then with each gate's process infidelity e_g and D = d²,

    r = (d − 1)/d · [1 − Π_g (1 − e_g D/(D − 1))^n_g]
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.analysis.gates import JudgedGates
from torchgst.analysis.posterior import PROBABILITY, Posterior
from torchgst.analysis.sections.figure import Figure
from torchgst.contraction.plan import on_device
from torchgst.data.grammar import in_natural_order
from torchgst.quantum.cliffords import PlacedGate, compiler_for


class _Usage(NamedTuple):
    place: str
    size: int  # D
    gates: list[int]  # among all
    counts: np.ndarray


def _usages(judged: Sequence[JudgedGates], has_virtual_z: bool) -> Iterator[_Usage]:
    gates = [
        PlacedGate(tuple(qubits), transfer)
        for each in judged
        for qubits, transfer in zip(each.group.qubits, each.merit.ideal.cpu().numpy(), strict=True)
    ]
    by_place = defaultdict(list)
    for index, gate in enumerate(gates):
        by_place[in_natural_order(gate.qubits)].append(index)
    for place, own in by_place.items():
        if 0 < len(place) <= 2 and len(gates[own[0]].transfer) == 4 ** len(place):
            members = list(dict.fromkeys([*own, *(index for qubit in place for index in by_place.get((qubit,), ()))]))
            compiler = compiler_for([gates[index] for index in members], place, has_virtual_z)
            if compiler and compiler.words.is_whole_group:
                yield _Usage(":".join(place), 4 ** len(place), members, compiler.mean_counts(len(members)))


def clifford_error_rates(posterior: Posterior, judged: Sequence[JudgedGates], has_virtual_z: bool) -> dict[str, Figure]:
    """By the names of the qubits, joined with a colon. A place whose gates do not reach all Cliffords has none."""
    usages = list(_usages(judged, has_virtual_z))
    if not usages:
        return {}
    like = posterior.channels
    gates, counts = (np.zeros((len(usages), max(len(usage.gates) for usage in usages)), kind) for kind in (int, float))
    for row, usage in enumerate(usages):
        gates[row, : len(usage.gates)], counts[row, : len(usage.gates)] = usage.gates, usage.counts
    members, weights = on_device(gates, like.device), on_device(counts, like.device)
    size = like.new_tensor([usage.size for usage in usages])
    groups = [(each.group.gates_in, each.merit.ideal) for each in judged]

    def rates(rows: Tensor) -> list[Tensor]:
        fidelities = [(gates_in(rows) * ideal).mean(-1).sum(-1) for gates_in, ideal in groups]
        kept = (size[:, None] * torch.cat(fidelities, -1)[..., members] - 1) / (size[:, None] - 1)
        return [(1 - size.rsqrt()) * (1 - (weights * kept.clamp_min(1e-9).log()).sum(-1).exp())]

    # An infidelity is quadratic in the angles, so its slope does not show that they are open.
    has_open_angle = (torch.cat([each.has_open_angle for each in judged])[members] & (weights > 0)).any(1)
    figures = posterior.measure(rates)[0].figures(PROBABILITY, judged[0].reason, has_open_angle)
    return {usage.place: figure for usage, figure in zip(usages, figures, strict=True)}
