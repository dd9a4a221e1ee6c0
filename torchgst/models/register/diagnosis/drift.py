"""Do the gates change in time?

Each gate may have rotations, and noise, that vary as a sum of sinusoids around their mean. The gradient
g(t) and the curvature h(t) of the deviance by one such term give a measurement of it at each time,

    y(t) = θ(t) − g(t)/h(t),   with the variance 2/h(t)

in which `sinusoids` finds the frequencies. Their amplitudes are then refitted with the gates, and the search is
repeated. Long circuits join in stages, because a drift can put them out of phase.
"""

from __future__ import annotations

import math
import zlib
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.fitting.tree.likelihood import TreeLikelihood
from torchgst.geometry.batched import eye
from torchgst.models.register.diagnosis import sinusoids
from torchgst.models.register.diagnosis.bench import FALSE_ALARMS, Bench, Start, Trial, points_of
from torchgst.models.register.diagnosis.moments import Moments, alike, without_outliers
from torchgst.models.register.diagnosis.objective import CUSHION, EnlargedExpansion, EnlargedObjective
from torchgst.models.register.diagnosis.terms import NOISE, ExtraErrors, Generators, Term, noise_rates, plain_slots
from torchgst.quantum.factors import Factors

# Refits with all circuits. Earlier stages get one, since they only have to find the basin.
_LAST_ROUNDS = 3
_MOST_TRAJECTORIES = 8
# Counts up to which a refit takes a few seconds. Of more, it takes a sample of circuits, if that still gains this
# many times what it must.
_MOST_CELLS, _AMPLE = 600_000, 5.0
# A refit ends once a step adds this share to its gain: on the way to the long circuits, and with them.
_ROUGH, _FINE = 0.1, 0.01
# Radians. A term that seems to need more is one that the data barely see, and a linear model of it means nothing.
_LARGEST_CHANGE = 1.0
# Each sinusoid's frequency is fitted too, which adds half to the variance that its two amplitudes have.
_WITH_FREQUENCY = 1.5
# With fewer circuits, their scatter says too little about a variance.
_CIRCUITS_FOR_SCATTER = 30


class Wave(NamedTuple):
    frequencies: np.ndarray  # (J,) in cycles per experiment
    amplitudes: np.ndarray  # (2J,)


Waves = dict[int, Wave]  # by the index of the term


class Trajectory(NamedTuple):
    gate: str
    term: str
    frequencies: np.ndarray  # per unit of time, strongest first
    values: np.ndarray  # (T,) with a mean of zero
    errors: np.ndarray  # (T,)


class Drift(NamedTuple):
    times: np.ndarray
    trajectories: list[Trajectory]  # the most significant first
    residuals: np.ndarray  # (T, R, m): the counts less those that are predicted
    is_kept: np.ndarray  # (R,) False for circuits that no fixed gates come near, and that were left out


def try_drift(bench: Bench, start: Start, moments: Moments) -> Trial:
    static, is_kept = without_outliers(bench, start)
    search = _Search(bench, moments, static, f"{start.name} drift")
    everything = moments.likelihood.select(np.flatnonzero(is_kept))
    first_look = search.look(everything)
    gain = float(search.peaks(first_look.value_gradient, first_look.value_curvature()).max())
    if not search.chosen(first_look):
        p_value = min(1.0, search.n_tried * math.exp(-gain / 2))
        return Trial(gain=gain, n_parameters=3, p_value=p_value, deviance=start.deviance)

    share = max(_MOST_CELLS / everything.counts.numel(), _AMPLE * search.threshold / gain)
    sample = everything.select(np.flatnonzero(np.random.default_rng(0).random(len(everything.circuits)) < share))
    for cutoff in sample.length_cutoffs(static.dim)[:-1]:
        shorter = sample.up_to_length(cutoff)
        if waves := search.chosen(search.look(shorter)):
            search.refit(shorter, waves, _ROUGH)
    for n_refits in range(_LAST_ROUNDS + 1):
        waves = search.chosen(search.look(sample), may_grow=n_refits < _LAST_ROUNDS)
        if not waves:
            return Trial(gain=0.0, n_parameters=3, p_value=1.0, deviance=start.deviance)
        if n_refits and _sizes(waves) == _sizes(search.waves) and search.has_settled:
            break
        search.refit(sample, waves, _FINE)

    probabilities = search.probabilities(moments.likelihood)
    expected = probabilities * moments.likelihood.shots
    before, after = (
        everything.deviances(each[:, is_kept].clamp_min(CUSHION / 50)).sum()
        for each in (bench.probabilities(static), probabilities)
    )
    gain = float(before - after)
    n_waves = sum(_sizes(search.waves).values())
    return Trial(
        gain=gain,
        n_parameters=3 * n_waves,
        p_value=start.null.chance(gain, 2 * n_waves, 0.0, search.n_tried**n_waves / math.factorial(n_waves)),
        deviance=float(
            bench.likelihood.deviances((expected.sum(0) / bench.likelihood.shots).clamp_min(CUSHION / 50)).sum()
        ),
        factors=search.factors,
        found=Drift(
            moments.times, search.trajectories(), (moments.likelihood.counts - expected).cpu().numpy(), is_kept
        ),
    )


def _sizes(waves: Waves) -> dict[int, int]:
    return {index: len(wave.frequencies) for index, wave in waves.items()}


class _Search:
    """The best drifting model so far. There are K terms and T times."""

    def __init__(self, bench: Bench, moments: Moments, factors: Factors, name: str) -> None:
        self.bench = bench
        self.moments = moments
        self.factors = factors
        self.name = name
        self.span = float(moments.times[-1] - moments.times[0])
        self.times = (moments.times - moments.times[0]) / self.span
        self.generators = Generators.of(bench.model, bench.likelihood.counts, factors)
        self.terms = [Term(gate, k) for gate in plain_slots(bench.model) for k in range(len(self.generators.names))]
        # A fine grid holds about twice as many independent peaks as there are whole cycles.
        self.n_tried = float(len(self.terms) * len(self.times))
        self.threshold = 2 * math.log(self.n_tried / FALSE_ALARMS)
        self.waves: Waves = {}
        self.covariances: dict[int, np.ndarray] = {}
        # By how much a term's variance exceeds shot noise, once it has been fitted.
        self.scatter: dict[int, float] = {}
        self.has_settled = False

    def _columns(self, frequencies: np.ndarray) -> np.ndarray:
        columns = sinusoids.columns(self.times, frequencies)
        return columns - columns.mean(0)

    def _values(self, waves: Waves) -> np.ndarray:
        """(T, K)."""
        values = np.zeros((len(self.times), len(self.terms)))
        for index, wave in waves.items():
            values[:, index] = self._columns(wave.frequencies) @ wave.amplitudes
        return values

    def _objective(
        self, likelihood: TreeLikelihood, terms: list[int], design: np.ndarray, waves: Waves
    ) -> EnlargedObjective:
        slots = range(len(self.bench.model.labels))
        own = [self.terms[index] for index in terms]
        # A gate cannot lose more noise than it has.
        noise = noise_rates(self.factors)
        is_noise = noise.new_tensor([self.generators.names[term.generator] == NOISE for term in own]) > 0
        floors = torch.where(is_noise, -noise[[term.gate for term in own]], -torch.inf)
        enlargement = ExtraErrors(likelihood.circuits, slots, self.generators, own, floors)
        groups = alike(self._values(waves)[:, list(waves)], likelihood, self.factors.dim)
        on_device = (
            torch.from_numpy(design).to(likelihood.counts),
            torch.from_numpy(groups).to(likelihood.counts.device),
        )
        factors = self.bench.padded(self.factors)
        return EnlargedObjective(
            likelihood, enlargement, factors, self.bench.movable, self.bench.session.memory, *on_device
        )

    def _held(self, likelihood: TreeLikelihood) -> tuple[EnlargedObjective, list[Tensor]]:
        """With all terms, at their present values."""
        every_term = list(range(len(self.terms)))
        objective = self._objective(likelihood, every_term, self._values(self.waves)[..., None], self.waves)
        return objective, points_of(objective, likelihood.counts.new_ones(1))

    def look(self, likelihood: TreeLikelihood) -> EnlargedExpansion:
        objective, points = self._held(likelihood)
        return objective.expand(points)

    def probabilities(self, likelihood: TreeLikelihood) -> Tensor:
        objective, points = self._held(likelihood)
        return objective.probabilities(points)

    def peaks(self, gradient: Tensor, curvature: Tensor) -> np.ndarray:
        """(K,): roughly what each term's best sinusoid would gain."""
        slopes, stiffness = gradient.cpu().numpy(), curvature.diagonal(dim1=1, dim2=2).cpu().numpy()
        total = stiffness.sum(0) + 1.0
        centred = slopes - stiffness * slopes.sum(0) / total
        overlaps = sinusoids.columns(self.times, sinusoids.grid(len(self.times))).T @ centred
        return np.square(overlaps).reshape(-1, 2, len(total)).sum(1).max(0) / total

    def chosen(self, look: EnlargedExpansion, *, may_grow: bool = True) -> Waves:
        """The sinusoids that stand out in the quadratic model: anew for the present terms, and then for others."""
        gradient, curvature = look.value_gradient.clone(), look.value_curvature()
        values, waves = self._values(self.waves), {}
        usual_scatter = max(self.scatter.values(), default=1.0)
        # A term θ moves a shot's amplitude by θ√I for its information I, and in second order by about θ².
        n_shots = look.objective.likelihood.counts.sum()
        linear_up_to = (curvature.diagonal(dim1=1, dim2=2).sum(0) / (2 * n_shots)).clamp_min(0).sqrt().tolist()
        barely_seen = set()

        def choose(index: int) -> float:
            """Returns the gain."""
            slope, stiffness = gradient[:, index].cpu().numpy(), curvature[:, index, index].cpu().numpy() + 1e-9
            series = sinusoids.Series(self.times, values[:, index] - slope / stiffness, stiffness / 2)
            frequencies = series.frequencies(self.threshold * self.scatter.get(index, usual_scatter))
            if not may_grow:
                frequencies = frequencies[: len(self.waves[index].frequencies)]
            wave = Wave(frequencies, series.fitted(frequencies))
            change = self._columns(frequencies) @ wave.amplitudes - values[:, index]
            if not abs(change).max() < _LARGEST_CHANGE:
                return 0.0
            if abs(values[:, index] + change).max() > linear_up_to[index]:
                barely_seen.add(index)
                return 0.0
            gradient.add_(curvature[:, :, index] * torch.from_numpy(change).to(gradient)[:, None])
            if len(frequencies):
                waves[index] = wave
            return float(-change @ (slope + stiffness * change / 2))

        self.has_settled = sum(map(choose, self.waves)) < self.threshold * usual_scatter / 4
        tried = set(self.waves)
        while may_grow and len(waves) < _MOST_TRAJECTORIES and len(tried) < len(self.terms):
            scatter = np.array([self.scatter.get(index, usual_scatter) for index in range(len(self.terms))])
            peaks = self.peaks(gradient, curvature) / scatter
            best = max(set(range(len(self.terms))) - tried, key=peaks.__getitem__)
            tried.add(best)
            choose(best)
            if best not in waves and best not in barely_seen:
                break
        return waves

    def refit(self, likelihood: TreeLikelihood, waves: Waves, tolerance: float) -> None:
        ends = np.cumsum([len(wave.amplitudes) for wave in waves.values()])
        parts = [slice(end - len(wave.amplitudes), end) for end, wave in zip(ends, waves.values(), strict=True)]
        design = np.zeros((len(self.times), len(waves), ends[-1]))
        for row, (part, wave) in enumerate(zip(parts, waves.values(), strict=True)):
            design[:, row, part] = self._columns(wave.frequencies)
        # Names build on each other, so that a stored refit is used only after the same steps.
        shape = len(likelihood.circuits), [(index, wave.frequencies.round(2).tolist()) for index, wave in waves.items()]
        self.name = f"{self.name.partition('#')[0]}#{zlib.crc32(repr((self.name, shape)).encode()):x}"
        amplitudes = torch.from_numpy(np.concatenate([wave.amplitudes for wave in waves.values()])).to(
            likelihood.counts
        )
        refit = self.bench.refit(
            self.name, self._objective(likelihood, list(waves), design, waves), amplitudes, tolerance
        )

        self.factors, amplitudes = refit.point.factors.take(0), refit.point.coefficients[0]
        self.generators = Generators.of(self.bench.model, likelihood.counts, self.factors)
        fitted = zip(waves.items(), parts, strict=True)
        self.waves = {index: Wave(wave.frequencies, amplitudes[part].cpu().numpy()) for (index, wave), part in fitted}
        shot_noise, observed = _covariances(self._objective(likelihood, list(waves), design, self.waves), amplitudes)
        for row, (index, part) in enumerate(zip(waves, parts, strict=True)):
            gram = design[:, row, part].T @ design[:, row, part]
            ratio = np.sum(gram * observed[part, part]) / max(np.sum(gram * shot_noise[part, part]), 1e-300)
            self.scatter[index] = max(1.0, ratio) if len(likelihood.circuits) >= _CIRCUITS_FOR_SCATTER else 1.0
            self.covariances[index] = self.scatter[index] * shot_noise[part, part]

    def trajectories(self) -> list[Trajectory]:
        found = []
        for index, wave in self.waves.items():
            columns, (gate, generator) = self._columns(wave.frequencies), self.terms[index]
            variances = _WITH_FREQUENCY * ((columns @ self.covariances[index]) * columns).sum(1)
            names = self.bench.model.labels[gate], self.generators.names[generator]
            values = columns @ wave.amplitudes
            found.append(Trajectory(*names, wave.frequencies / self.span, values, np.sqrt(variances.clip(1e-300))))
        return sorted(found, key=lambda each: -np.square(each.values).sum() / np.square(each.errors).sum())


def _covariances(objective: EnlargedObjective, amplitudes: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Of the amplitudes: from shot noise, and from how much the circuits disagree about them."""
    points = points_of(objective, amplitudes)
    covariance = objective.expand(points).efficient().covariance()
    assert objective.design is not None
    static, values = objective.parametrisation(*points[:-1]), objective.values_at(points[-1])
    here = objective.enlargement(static, values)
    step = 1e-7 * eye(values.shape[1], values)[:, None]
    slopes = here.like((objective.enlargement(static, values + step).flat() - here.flat()).transpose(0, 1) / 1e-7)
    scores = []
    for chunk, loss in zip(objective.loss.chunks, objective.loss.losses, strict=True):
        sweep = chunk.sweep(here)
        by_value = sweep.push_forward(slopes).probabilities @ loss.derivatives(sweep.probabilities)[0].unsqueeze(-1)
        scores.append(torch.einsum("snk,ska->na", by_value[..., 0], objective.design))
    shifts = torch.cat(scores) @ covariance / 2
    return covariance.cpu().numpy(), (shifts.mT @ shifts).cpu().numpy()
