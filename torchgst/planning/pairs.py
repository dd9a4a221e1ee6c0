"""Optimised circuits for a chip: those of one pair, run on many pairs at once.

Over hundreds of layers, ZZ would entangle neighbouring pairs. So the pairs of one circuit are no neighbours, and the
qubits between them rest in 0.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchgst.data.circuits import Circuits
from torchgst.data.grammar import canonical
from torchgst.errors import InputError
from torchgst.models.chip.layout import Chip
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.register.gateset import GateSet
from torchgst.planning.timed import as_circuits, separated_groups, spelled_layer

# A gate of a pair: its name, and its qubits among 0 and 1.
_Gate = tuple[str, tuple[int, ...]]


class Pair(NamedTuple):
    """Two qubits on their own."""

    chip: LocalGateSet
    gates: GateSet  # every layer that they can have
    layers: dict[str, list[_Gate]]  # by canonical label

    @classmethod
    def of(cls, unitaries: dict[_Gate, np.ndarray]) -> Pair:
        idle = np.eye(2)
        singles = [
            [([], idle), *(([gate], unitary) for gate, unitary in unitaries.items() if gate[1] == (qubit,))]
            for qubit in (0, 1)
        ]
        layers = [([*first, *second], np.kron(a, b)) for (first, a), (second, b) in itertools.product(*singles)]
        layers += [([gate], unitary) for gate, unitary in unitaries.items() if len(gate[1]) == 2]
        labels = [spelled_layer([_label(gate, "01") for gate in gates]) for gates, _ in layers]
        return cls(
            LocalGateSet.ideal({_label(gate, "01"): each for gate, each in unitaries.items()}, [(0, 1)], [0, 1]),
            GateSet.from_unitaries({label: unitary for label, (_, unitary) in zip(labels, layers, strict=True)}),
            {canonical(label): gates for label, (gates, _) in zip(labels, layers, strict=True)},
        )


def _label(gate: _Gate, names: str | list[str]) -> str:
    return ":".join([gate[0], *(names[qubit] for qubit in gate[1])])


def on_all_pairs(target: LocalGateSet, count: int, circuits_of: Callable[[Pair, int], Circuits]) -> Circuits:
    """About `count` circuits. Pairs with the same gates share one call of `circuits_of`."""
    chip = target.chip
    if not chip.edges:
        raise InputError("--optimize plans for the pairs of a chip, and this one has no coupler")
    sets = [[group for group in groups if len(group) == 2] for groups in separated_groups(chip)]
    sets = list(filter(None, sets))
    unitaries = [unitary.cpu().resolve_conj().numpy() for unitary in target.unitaries()]
    known: dict[tuple[_Gate, ...], list[list[list[_Gate]]]] = {}

    def circuits_on(edge: tuple[int, ...]) -> list[list[list[str]]]:
        order = _in_order_of_gate(chip, edge)
        own = {
            (site.name, tuple(map(order.index, site.qubits))): unitary
            for site, unitary in zip(chip.gates, unitaries, strict=True)
            if site.qubits in (order, order[:1], order[1:]) and not site.is_idle and not site.is_instrument
        }
        if (key := tuple(sorted(own))) not in known:
            pair = Pair.of(own)
            chosen = circuits_of(pair, max(2, count // len(sets)))
            known[key] = [[pair.layers[canonical(label)] for label in circuit] for circuit in chosen]
        names = [chip.qubits[qubit] for qubit in order]
        return [[[_label(gate, names) for gate in layer] for layer in circuit] for circuit in known[key]]

    found = []
    for edges in sets:
        for together in itertools.zip_longest(*map(circuits_on, edges), fillvalue=[]):
            # A shorter circuit starts later, since a qubit in 0 loses nothing by waiting.
            backwards = itertools.zip_longest(*map(reversed, together), fillvalue=[])
            found.append([spelled_layer(list(itertools.chain(*layer))) for layer in backwards][::-1])
    return as_circuits(chip, found)


def _in_order_of_gate(chip: Chip, edge: tuple[int, ...]) -> tuple[int, ...]:
    return next((site.qubits for site in chip.gates[chip.n_single :] if set(site.qubits) == set(edge)), edge)
