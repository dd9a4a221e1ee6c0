"""Score tests for terms that a chip's model lacks. They need no refit.

A term of the size θ changes each circuit's deviance by θ·s_c. With the variance V of Σ s_c under the model,

    θ = −2 Σ s_c / V,   standard error 2/√V

For an error on qubit q in the layers that hold some gate, s_c sums the sensitivity to that error over these layers.
What all layers with q's own gate share is a parameter already, so that mean is taken off first. V comes from random
residuals of the right size. This θ is low by what the model's own parameters have absorbed; `term_sizes` corrects it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.contraction.plan import on_device
from torchgst.data.marginals import Marginals
from torchgst.data.timeline import Timeline
from torchgst.models.chip.analysis.linear import ClusterLinearisation
from torchgst.models.chip.clusters.loss import RESIDUAL_PROBES, ClusterLoss
from torchgst.models.chip.clusters.moments import USUAL_ZZ
from torchgst.models.chip.clusters.network import Sweep
from torchgst.models.chip.clusters.records import counts_of
from torchgst.models.chip.diagnosis.longer_layers import angles_of_longer_layers
from torchgst.models.chip.diagnosis.stray_drives import StrayDrives
from torchgst.models.chip.diagnosis.term_sizes import with_refined_sizes
from torchgst.models.chip.diagnosis.terms import Term
from torchgst.models.chip.layout import Chip
from torchgst.models.chip.module import AXES
from torchgst.models.chip.parts import Channels

# A sound chip is accused of some term in this share of the experiments, as rarely as by the fit test.
_FALSE_ALARMS = 0.0025
# Edges between two qubits, up to which their terms are always tested. `--diagnose` tests all pairs.
_NEAR = 3
# Half periods over the experiment, up to which drift is looked for.
_DRIFT_ORDERS = 6
# Standard errors. A sound chip of any size has no such term, so it never pays for a search.
_LEAD = 8
# Radians of ZZ, up to which 1% of thermal population correlates two bits by less than 1e-3.
_SMALL_ANGLE = 0.2
_MOST_CANDIDATES, _MOST_TERMS = 200, 20


@dataclass
class _Candidate:
    term: Term
    score: float  # Σ s_c
    variance: float  # V
    probes: np.ndarray  # each circuit's s_c for random residuals; their squares sum to about V


class _Family(NamedTuple):
    """K candidates that were tested together."""

    terms: list[Term]
    by_circuit: np.ndarray  # (N, K) s_c
    probes: np.ndarray  # (N, K, probes)


def missing_terms(
    linearisation: ClusterLinearisation,
    marginals: Marginals,
    timeline: Timeline | None,
    is_thorough: bool,
    has_free_rotations: bool,
) -> list[Term]:
    """Those that stand out, best first. Each must do so beyond what the ones before it explain."""
    loss, channels, derivatives = linearisation.loss, linearisation.channels, linearisation.derivatives
    chip = loss.schedule.chip
    distances = _distances(chip)
    is_tested = (distances > 0) & ((distances <= _NEAR) | is_thorough)
    layers = _Layers(loss, channels, derivatives.by_error)
    families = [
        layers.crosstalk(distances, is_tested, has_free_rotations),
        _readout_pairs(loss, marginals, channels, derivatives.probabilities, is_tested, distances),
    ]
    if timeline is not None:
        families.append(layers.drift(marginals, timeline))

    if not has_free_rotations:
        families.append(layers.own_rotations())
    n_tested, candidates, leads = 0, [], []
    for family in (family for group in families for family in group):
        n_tested += len(family.terms)
        candidates += _promising(family)
        leads += _leads(family)
    threshold = NormalDist().inv_cdf(1 - _FALSE_ALARMS / (2 * max(1, n_tested)))
    terms = _one_by_one(candidates, threshold)
    if chip.timing is not None:
        drives = StrayDrives(loss, channels).found([term for _, term in sorted(leads, reverse=True)], threshold)
        # A qubit that is driven by mistake also disturbs its neighbours, through ZZ.
        disturbed = {qubit for term in drives for qubit in (*term.qubits, *chip.neighbours[term.qubits[0]])}
        terms = drives + [term for term in terms if term.kind == "readout" or disturbed.isdisjoint(term.qubits)]
    else:
        # It is one term for the whole chip, and would otherwise be named piece by piece.
        of_time = [each for family in layers.durations() for each in _promising(family)]
        terms = _one_by_one(of_time, threshold=0) + terms
    terms = with_refined_sizes(terms, linearisation)
    # The model's parameters absorb much of longer layers, so these are judged by their refined size.
    threshold_of_time = NormalDist().inv_cdf(1 - _FALSE_ALARMS / 20)
    return [term for term in terms if term.kind != "durations" or term.value > threshold_of_time * term.standard_error]


def _promising(family: _Family) -> list[_Candidate]:
    """Those beyond three standard errors, even if the circuits' own scatter is taken for their noise."""
    scores, variances = family.by_circuit.sum(0), np.square(family.probes).sum(0).mean(-1)
    scatter = family.by_circuit
    if family.probes.shape[-1] == 1:
        # Each circuit's variance is exact. So the term's own effect is taken off, as the other circuits see it.
        shares = np.square(family.probes[..., 0]) / (variances + 1e-300)
        scatter = (scatter - shares * scores) / (1 - shares).clip(1e-6)
    cautious = np.maximum(variances, np.square(scatter).sum(0))
    found = []
    for index in np.flatnonzero(np.abs(scores) > 3 * np.sqrt(cautious) + 1e-6).tolist():
        term = family.terms[index]
        if term.kind in ("stochastic", "readout", "durations") and scores[index] > 0:
            continue  # a probability cannot be negative, nor a longer layer shorter
        probes = family.probes[:, index].ravel().astype(float) / math.sqrt(family.probes.shape[-1])
        found.append(_Candidate(term, float(scores[index]), float(cautious[index]), probes))
    return found


def _leads(family: _Family) -> list[tuple[float, Term]]:
    """The terms with a gate that are far beyond shot noise, however few circuits show them, with that distance."""
    scores, variances = family.by_circuit.sum(0), np.square(family.probes).sum(0).mean(-1)
    sizes = np.abs(scores) / np.sqrt(variances + 1e-12)
    indices = np.flatnonzero(sizes > _LEAD).tolist()
    return [(float(sizes[index]), family.terms[index]) for index in indices if family.terms[index].gate]


def _one_by_one(candidates: list[_Candidate], threshold: float) -> list[Term]:
    """Forward selection: the best candidate is taken, and its share of every other's score is taken off."""

    def strength(each: _Candidate) -> float:
        return each.score**2 / (each.probes @ each.probes + 1e-300)

    candidates = sorted(candidates, key=strength, reverse=True)[:_MOST_CANDIDATES]
    terms: list[Term] = []
    while len(terms) < _MOST_TERMS:
        candidates = [each for each in candidates if each.score**2 > threshold**2 * each.variance]
        if not candidates:
            break
        best = max(candidates, key=strength)
        candidates = [each for each in candidates if each is not best]
        variance = float(best.probes @ best.probes)
        terms.append(best.term._replace(value=-2 * best.score / variance, standard_error=2 / math.sqrt(variance)))
        for other in candidates:
            if len(other.probes) == len(best.probes):
                share = float(other.probes @ best.probes) / variance
                other.score -= share * best.score
                other.probes = other.probes - share * best.probes
    return terms


def _distances(chip: Chip) -> np.ndarray:
    """(n, n) edges between two qubits, counted up to `_NEAR` + 1."""
    is_reached = np.eye(len(chip.qubits), dtype=np.float32)
    step = is_reached.copy()
    for a, b in chip.edges:
        step[a, b] = step[b, a] = 1
    distances = np.zeros(step.shape, int)
    for _ in range(_NEAR + 1):
        distances += is_reached == 0
        is_reached = (is_reached @ step).clip(max=1)
    return distances


class _Layers:
    """Each qubit's sensitivities after each layer, as tables (N, L, ...) that are zero beyond a circuit's end."""

    def __init__(self, loss: ClusterLoss, channels: Channels, by_error: Tensor) -> None:
        self.loss = loss
        self.tables = loss.tables(channels)
        self.schedule = schedule = loss.schedule
        self.chip = schedule.chip
        steps = np.arange(max(1, schedule.lengths.max()))
        self.is_layer = steps < schedule.lengths[:, None]
        self.moment = np.where(self.is_layer, schedule.first_moment[:, None] + steps, 0)
        self.gate_at = schedule.gate_at[schedule.layer]  # (moments, n)
        self._on_device = on_device(self.moment, by_error.device), on_device(self.is_layer, by_error.device)

        self.sensitivity = by_error.unflatten(0, (len(schedule.layer), -1))  # (moments, n, r, 6)
        self.zz_time = 1.0 if schedule.moments is None else schedule.moments.zz_time[:, None]
        self.z = loss.polarisations(channels).cpu().numpy()

    def _sensitivities(self, weights_of: Callable[[int, Tensor, Tensor], Tensor], n_rows: int) -> Tensor:
        """For the weights (B, r, 2^k) that `weights_of` makes from a batch's index, slope and stiffness."""
        loss = self.loss
        table = self.tables.zz.new_zeros(len(self.schedule.layer) * (len(self.chip.qubits) + 1), n_rows, 6)
        for index, (batch, own) in enumerate(zip(loss.batches, loss.losses, strict=True)):
            sweep = Sweep(batch, self.tables, loss.fields, keep=True)
            weights = weights_of(index, *own.derivatives(sweep.probabilities.double()))
            sweep.pull_back(weights.to(loss.dtype))
            table.index_add_(0, batch.own_fields.flatten(), sweep.by_error.flatten(2).permute(2, 1, 0))
        return loss.group.sum(table).view(len(self.schedule.layer), -1, n_rows, 6)

    def _summed(self, features: np.ndarray | Tensor, sensitivity: Tensor) -> np.ndarray:
        """(N, f, r, 6): for each circuit, Σ over its layers of features (moments, f) × sensitivity (moments, r, 6).

        The sensitivities stay on the device, and only these sums come to the host.
        """
        moment, is_layer = self._on_device
        by_moment = torch.as_tensor(features, dtype=sensitivity.dtype, device=sensitivity.device)
        by_layer = by_moment[moment] * is_layer[..., None]
        summed = by_layer.mT @ sensitivity.flatten(1).contiguous()[moment]
        return summed.unflatten(2, sensitivity.shape[1:]).cpu().numpy()

    def _own_gates(self, qubit: int) -> tuple[np.ndarray, np.ndarray]:
        """The qubit's gates (k,), and which of them it has at each moment (moments, k)."""
        gates = np.unique(self.gate_at[:, qubit])
        return gates, (self.gate_at[:, qubit, None] == gates).astype(np.float32)

    def _beyond_own_gates(self, features: np.ndarray, qubit: int) -> Tensor:
        """Features (moments, f) without their mean at each of the qubit's gates.

        NumPy must not take these products: its threads would go on spinning, and stall those of torch in `_summed`.
        """
        _, has_gate = self._own_gates(qubit)
        values, is_at = (torch.from_numpy(each).to(self.sensitivity) for each in (features, has_gate))
        return values - is_at @ (is_at.mT @ values / is_at.sum(0)[:, None])

    def crosstalk(self, distances: np.ndarray, is_tested: np.ndarray, has_drives: bool) -> Iterator[_Family]:
        """Noise and rotations from other qubits' gates, and ZZ with qubits that share no edge."""
        chip = self.chip
        ends = np.array([(site.qubits[0], site.qubits[-1]) for site in chip.gates])
        is_idle = np.array([site.is_idle for site in chip.gates])
        reach_of_model = 1 if has_drives else 0  # within it, a rotation is a parameter already
        halves_of_zz: dict[tuple[int, ...], np.ndarray] = {}
        for qubit in range(len(chip.qubits)):
            gates = np.flatnonzero(is_tested[qubit, ends].any(1) & (ends != qubit).all(1) & ~is_idle)
            partners = np.flatnonzero(is_tested[qubit] & (distances[qubit] > 1))
            features = np.concatenate([self.gate_at[:, ends[gates, 0]] == gates, self.zz_time * self.z[:, partners]], 1)
            centred = self._beyond_own_gates(features, qubit)
            by_gate, by_partner = np.split(self._summed(centred, self.sensitivity[:, qubit]), [len(gates)], 1)

            is_far = distances[qubit, ends[gates]].min(1, initial=_NEAR) > reach_of_model
            for kind, own, scores in (
                ("hamiltonian", gates[is_far], by_gate[:, is_far, :, :3]),
                ("stochastic", gates, by_gate[..., 3:]),
            ):
                terms = [Term(kind, chip.labels[gate], (qubit,), axis) for gate in own.tolist() for axis in AXES]
                yield _family(terms, scores.swapaxes(2, 3).reshape(len(scores), len(terms), 1 + RESIDUAL_PROBES))
            for partner, half in zip(partners.tolist(), by_partner[..., 2].swapaxes(0, 1), strict=True):
                # To each qubit, ZZ is a rotation about Z by the other's ⟨Z⟩.
                pair = min(qubit, partner), max(qubit, partner)
                if pair in halves_of_zz:
                    yield _family([Term("hamiltonian", None, pair, "ZZ")], (halves_of_zz.pop(pair) + half)[:, None])
                else:
                    halves_of_zz[pair] = half

    def _named_gates(self, qubit: int) -> tuple[list[str], np.ndarray]:
        """As `_own_gates`, with their labels, and without the moments in which the qubit only waits."""
        gates, has_gate = self._own_gates(qubit)
        is_gate = gates < len(self.chip.gates)
        return [self.chip.labels[gate] for gate in gates[is_gate].tolist()], has_gate[:, is_gate]

    def own_rotations(self) -> Iterator[_Family]:
        """Of each gate, on each of its qubits."""
        for qubit in range(len(self.chip.qubits)):
            labels, has_gate = self._named_gates(qubit)
            scores = self._summed(has_gate, self.sensitivity[:, qubit])[..., :3].swapaxes(2, 3)
            terms = [Term("hamiltonian", label, (qubit,), axis) for label in labels for axis in AXES]
            yield _family(terms, scores.reshape(len(scores), len(terms), -1))

    def durations(self) -> Iterator[_Family]:
        """Layers with gates on two qubits last longer than the others by the share θ."""
        total = np.zeros((len(self.moment), 1, 1 + RESIDUAL_PROBES), np.float32)
        for qubit, angles in enumerate(angles_of_longer_layers(self.loss, self.tables, self.z).T):
            total += self._summed(angles[:, None], self.sensitivity[:, qubit])[..., 2]
        yield _family([Term("durations", None, (), "")], total)

    def drift(self, marginals: Marginals, timeline: Timeline) -> Iterator[_Family]:
        """Each gate's rotations on each of its qubits, as cosines of the time. The value is their amplitude."""
        loss, times = self.loss, timeline.times
        phases = math.pi * (times - times[0]) / (times[-1] - times[0])
        waves = np.cos(np.arange(1, min(_DRIFT_ORDERS + 1, len(times)))[:, None] * phases)[:, timeline.bin]
        waves -= np.average(waves, 1, marginals.weights)[:, None]
        weighted = [marginals.weighted(wave) for wave in waves]
        power = np.stack([np.bincount(marginals.cells, marginals.weights * wave**2) for wave in waves], 1)
        amplitudes = np.sqrt(power / marginals.shots[:, None]).astype(np.float32)  # (N, orders)

        def in_time(index: int, slope: Tensor, stiffness: Tensor) -> Tensor:
            batch = loss.batches[index]
            counts = np.stack([counts_of(self.schedule, batch, each) for each in weighted], 1)
            # The slope is −2k/p, and the stiffness 2n/p.
            return -torch.from_numpy(counts).to(slope) * (stiffness / loss.losses[index].shots)[:, None]

        sensitivity = self._sensitivities(in_time, len(waves))
        for qubit in range(len(self.chip.qubits)):
            labels, has_gate = self._named_gates(qubit)
            scores = self._summed(has_gate, sensitivity[:, qubit])[..., :3]  # (N, gates, orders, 3)
            probes = self._summed(has_gate, self.sensitivity[:, qubit, 1:])[..., :3].swapaxes(2, 3)
            probes = probes[:, :, None] * amplitudes[:, None, :, None, None]
            terms = [Term("drift", label, (qubit,), axis) for label in labels for _ in waves for axis in AXES]
            yield _Family(terms, scores.reshape(len(scores), -1), probes.reshape(len(scores), -1, RESIDUAL_PROBES))


def _family(terms: list[Term], rows: np.ndarray) -> _Family:
    """From (N, K, 1 + probes)."""
    return _Family(terms, rows[..., 0], rows[..., 1:])


def _readout_pairs(
    loss: ClusterLoss,
    marginals: Marginals,
    channels: Channels,
    by_batch: list[Tensor],
    is_tested: np.ndarray,
    distances: np.ndarray,
) -> Iterator[_Family]:
    """Two bits that flip together with the chance θ gain a covariance of θ⟨ZZ⟩, beyond what single flips explain."""
    n_circuits, n_qubits = marginals.covariances.shape[:2]
    means = channels.zz.new_zeros(n_circuits, n_qubits)
    within = channels.zz.new_zeros(n_circuits, n_qubits, n_qubits)
    if loss.batches is not loss.network.batches:  # those are split by their mid-circuit results
        by_batch = [own.double() for own in loss.network.probabilities(loss.tables(channels), loss.fields)]
    for batch, probabilities in zip(loss.network.batches, by_batch, strict=True):
        z = torch.from_numpy(1.0 - 2 * np.indices((2,) * batch.size).reshape(batch.size, -1)).to(probabilities)
        circuit, own = torch.from_numpy(batch.circuit).to(batch.device)[:, None], probabilities @ z.mT
        means[circuit, batch.sites] = own
        covariance = (probabilities[:, None] * z) @ z.mT - own[:, :, None] * own[:, None]
        within[circuit[..., None], batch.sites[:, :, None], batch.sites[:, None]] = covariance
    first, second = np.nonzero(np.triu(is_tested))
    z_means = loss.group.sum(means).cpu().numpy()
    a, b = z_means[:, first], z_means[:, second]
    predicted = loss.group.sum(within).cpu().numpy()[:, first, second]

    shots = marginals.shots[:, None]
    # The variance of (Z − a)(Z′ − b), and at least that of a single count.
    spread = (1 - a**2) * (1 - b**2) + 4 * a * b * predicted - predicted**2
    variance = np.maximum(spread, 16 / shots) / shots
    # Where the model misses a single bit by more than three standard errors, its covariances are as doubtful.
    misses = (np.square(1 - 2 * marginals.chances_of_one - z_means) - 9 / shots).clip(0)
    variance += misses[:, first] + misses[:, second]
    slope = 4 * (predicted + a * b)
    if (timing := loss.schedule.chip.timing) is not None:
        # Over a long circuit, a thermal excitation correlates its qubit's neighbours across clusters, by real ZZ.
        is_long = loss.schedule.durations * USUAL_ZZ > _SMALL_ANGLE * timing.shortest
        are_apart = loss.network.partition[:, first] != loss.network.partition[:, second]
        slope[is_long[:, None] & are_apart & (distances[first, second] <= 2)] = 0
    residual = 4 * marginals.covariances[:, first, second] * shots / (shots - 1).clip(1) - predicted
    terms = [Term("readout", None, pair, "XX") for pair in zip(first.tolist(), second.tolist(), strict=True)]
    signs = np.random.default_rng(0).choice([-1, 1], (*slope.shape, 1))
    yield _Family(terms, -2 * slope * residual / variance, (2 * slope / np.sqrt(variance))[..., None] * signs)
