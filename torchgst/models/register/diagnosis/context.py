"""Does a gate's error depend on the layer before it?

Each pair of a gate and its predecessor may add a rotation. A term with the efficient gradient g and curvature h
would gain g²/2h. The best is taken, the others are adjusted for it, and so on while one stands out; then they
are refitted with the gates, and the search is repeated from there.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.data.circuits import Circuits
from torchgst.models.register.diagnosis.bench import FALSE_ALARMS, Bench, Start, Trial, points_of
from torchgst.models.register.diagnosis.objective import Efficient, EnlargedObjective
from torchgst.models.register.diagnosis.terms import ExtraErrors, Generators, Term, plain_slots
from torchgst.quantum.factors import Factors

# All pairs of nine gates on two qubits. Of more, the most frequent are tried.
_MOST_CANDIDATES = 1250
# Enough for one general rotation on two qubits, and a few more. A cause that needs more is not this one.
_MOST_TERMS = 20
_ROUNDS = 3
# An angle with a larger standard error, in radians, is a matter of gauge or of a circuit that was not run.
_OPEN = 0.3
# A term that gains within this of the best is as good an explanation.
_AS_GOOD = 4.0


class Pair(NamedTuple):
    gate: int  # a slot
    after: int  # an operation


class Candidate(NamedTuple):
    pair: Pair
    generator: int


class ContextTerm(NamedTuple):
    gate: str
    after: str
    term: str
    angle: float
    standard_error: float


class Context(NamedTuple):
    terms: list[ContextTerm]  # largest first
    rival: ContextTerm | None  # another term that would explain as much as the most significant one


class _Pairs:
    """The circuits' layers, each with the operation before it."""

    def __init__(self, bench: Bench) -> None:
        model, self.circuits = bench.model, bench.likelihood.circuits
        self.n_slots, self.n_operations = len(model.labels), len(model.operations)
        self.slot = np.frombuffer("".join(self.circuits.codes).encode("utf-32-le"), "<u4").astype(np.int64)
        operation = np.array([model.operations.index(label) for label in model.operation_of_slot])
        before = np.roll(operation[self.slot], 1)
        self.ends = self.circuits.lengths.cumsum()
        before[(self.ends - self.circuits.lengths)[self.circuits.lengths > 0]] = self.n_operations
        self.key = self.slot * (self.n_operations + 1) + before
        self.plain_slots = plain_slots(model)

    def by_frequency(self) -> list[Pair]:
        keys, uses = np.unique(self.key, return_counts=True)
        pairs = (Pair(*divmod(key, self.n_operations + 1)) for key in keys[np.argsort(-uses, kind="stable")].tolist())
        return [pair for pair in pairs if pair.after < self.n_operations and pair.gate in self.plain_slots]

    def enlargement(self, candidates: list[Candidate], generators: Generators) -> ExtraErrors:
        """The circuits get a gate of its own for each pair."""
        own = {pair: self.n_slots + index for index, pair in enumerate(dict.fromkeys(c.pair for c in candidates))}
        gate_of_key = np.arange(self.n_slots).repeat(self.n_operations + 1)
        gate_of_key[[pair.gate * (self.n_operations + 1) + pair.after for pair in own]] = list(own.values())
        text = gate_of_key[self.key].astype("<u4").tobytes().decode("utf-32-le")
        codes = [text[end - length : end] for end, length in zip(self.ends, self.circuits.lengths, strict=True)]
        sources = [*range(self.n_slots), *(pair.gate for pair in own)]
        circuits = Circuits.from_codes(codes, list(map(str, range(len(sources)))))
        return ExtraErrors(circuits, sources, generators, [Term(own[c.pair], c.generator) for c in candidates])


def try_context(bench: Bench, start: Start) -> Trial | None:
    """None if no gate follows another."""
    pairs = _Pairs(bench)
    generators = Generators.of(bench.model, bench.likelihood.counts)
    candidates = [Candidate(pair, k) for pair in pairs.by_frequency() for k in range(len(generators.names))]
    candidates = candidates[:_MOST_CANDIDATES]
    if not candidates:
        return None

    def objective(enlargement: ExtraErrors, factors: Factors) -> EnlargedObjective:
        return EnlargedObjective(
            bench.likelihood, enlargement, bench.padded(factors), bench.movable, bench.session.memory
        )

    def described(index: int, angle: float, error: float) -> ContextTerm:
        (gate, after), generator = candidates[index]
        labels = bench.model.labels[gate], bench.model.operations[after]
        return ContextTerm(*labels, generators.names[generator], angle, error)

    every_term = pairs.enlargement(candidates, generators)
    factors, deviance, angles = start.factors, start.deviance, bench.likelihood.counts.new_zeros(len(candidates))
    chosen: list[int] = []
    screens: list[Efficient] = []
    for n_refits in range(_ROUNDS + 1):
        screen = objective(every_term, factors)
        screens.append(screen.expand(points_of(screen, angles)).efficient())
        longer = _grown(chosen, screens[-1], start, deviance)
        if longer == chosen or n_refits == _ROUNDS:
            break
        chosen = longer
        fit = objective(pairs.enlargement([candidates[index] for index in chosen], generators), factors)
        refit = bench.refit(f"{start.name} context {chosen}", fit, angles[chosen])
        factors, deviance = refit.point.factors.take(0), float(refit.deviance)
        angles[chosen] = refit.point.coefficients[0]

    first_gains = _gains(screens[0])
    if not chosen:
        gain = float(first_gains.max())
        p_value = start.null.chance(gain, 1, deviance - gain, len(candidates))
        return Trial(gain=gain, n_parameters=1, p_value=p_value, deviance=deviance - gain)

    null = start.null.after(len(chosen))
    scatter = math.sqrt(1 + null.excess(deviance) / null.mean)
    own = Efficient(screens[-1].gradient[chosen], screens[-1].hessian[chosen][:, chosen])
    errors = scatter * own.covariance().diagonal().sqrt()
    terms = list(map(described, chosen, angles[chosen].tolist(), errors.tolist()))
    if not (terms := [term for term in terms if term.standard_error < _OPEN]):
        # The refit has run off to angles that the data do not determine.
        return Trial(gain=0.0, n_parameters=1, p_value=1.0, deviance=start.deviance)
    # The rival must do the same job, so it gains nothing once the chosen terms are there.
    is_rival = (first_gains > first_gains[chosen[0]] - _AS_GOOD * scatter**2) & (
        first_gains > first_gains[chosen[0]] / 2
    )
    is_rival[chosen] = False
    rival = None
    for index in is_rival.nonzero()[:1, 0].tolist():
        slope, curvature = float(screens[0].gradient[index]), float(screens[0].hessian[index, index])
        rival = described(index, -slope / curvature, scatter * math.sqrt(2 / curvature))
    gain = start.deviance - deviance
    return Trial(
        gain=gain,
        n_parameters=len(chosen),
        p_value=start.null.chance(gain, len(chosen), deviance, math.comb(len(candidates), len(chosen))),
        deviance=deviance,
        factors=factors,
        found=Context(sorted(terms, key=lambda term: -abs(term.angle)), rival),
    )


def _gains(model: Efficient) -> Tensor:
    curvature = model.hessian.diagonal()
    return torch.where(curvature > 2 / _OPEN**2, model.gradient.square() / curvature / 2, 0).nan_to_num(0)


def _given(model: Efficient, index: int) -> Efficient:
    """With one term following at its optimum."""
    column = model.hessian[index] / model.hessian[index, index]
    return Efficient(
        model.gradient - column * model.gradient[index], model.hessian - column.outer(model.hessian[index])
    )


def _grown(chosen: list[int], model: Efficient, start: Start, deviance: float) -> list[int]:
    chosen = list(chosen)
    for index in chosen:
        model = _given(model, index)
    while len(chosen) < _MOST_TERMS:
        gains = _gains(model)
        gain, index = float(gains.max()), int(gains.argmax())
        deviance -= gain
        if not start.null.after(len(chosen)).chance(gain, 1, deviance, len(gains)) < FALSE_ALARMS:
            break
        chosen.append(index)
        model = _given(model, index)
    return chosen
