"""Choose the branch of the gauge, complex conjugation and large rotations, so that few parts are bad.

Least squares would spread one bad gate's error over all parts, or trade it for a relabelled measurement. Real
devices have mostly good parts and the odd very bad one, so the branch minimises the heavy-tailed

    score = Σ_parts votes · log(1 + e/s)

over the gates, the state and the measurement. Here e is the infidelity of a part's coherent error: 0 if it points
the way its target does, whatever its noise, and at most 1. Only d × d matrices are turned, so many starts are cheap.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.analysis.options import GaugeWeights
from torchgst.geometry import seeded
from torchgst.geometry.batched import eigh, identity_like, tensor_like
from torchgst.models.register.gauge import group
from torchgst.quantum import channels
from torchgst.quantum.factors import STIEFEL, Factors, Movable
from torchgst.vectorise import everywhere, vectorised

# s: a rotation by 0.14 rad. Calibrated gates lie well below it, so among them the score is least squares.
GOOD_ERROR = 0.005
# With this s the score has few local minima. A descent under it comes first, for half of the starts.
_BLUNT_ERROR = 0.3
# The state and the measurement define what 0 and 1 mean, so each outvotes any one gate, and together any three.
_SPAM_VOTES = 2.0
# Branches are about equally plausible if they differ by less than a tenfold error of one gate.
_PLAUSIBLE_SCORE = 2.3
# Scores this close are a tie, as under a symmetry of the target.
_TIED_SCORE = 0.05
# Two rotations are different branches if the infidelity between them is above this, about 0.06 rad.
_DISTINCT = 1e-3
_RANDOM_STARTS = 4
_STEP_LENGTHS = (0.0, 1.0, 0.3, 3.0)
_MAX_STEPS = 30


class Branch(NamedTuple):
    """Conjugate the gate set or not, and then turn it by `unitary` (d, d)."""

    is_conjugated: bool
    unitary: Tensor

    @vectorised
    def applied_to(self, models: Factors) -> Factors:
        if self.is_conjugated:
            models = models.map(lambda factor: factor.conj().resolve_conj())
        return models.rotated(self.unitary)


def directions(models: Factors) -> Tensor:
    """Matrices (..., n + 1 + m, d, d) that a gauge turns alike: the gates' unitaries, the state and the effects.

    Each gate, the state and the whole measurement have norm 1, and the last two have lost their trace.
    """
    unitaries = channels.nearest_unitary(models.kraus) / models.dim**0.5
    spam = []
    for operators in models.rho().unsqueeze(-3), models.effects():
        means = operators.diagonal(dim1=-2, dim2=-1).mean(-1)
        traceless = operators - means[..., None, None] * identity_like(operators)
        spam.append(traceless / torch.linalg.vector_norm(traceless, dim=(-3, -2, -1), keepdim=True).clamp_min(1e-12))
    return torch.cat([unitaries, *spam], -3)


class BranchScore:
    """Scores `directions` against those of one target. A part whose gauge weight is zero has no vote."""

    def __init__(self, target: Factors, weights: GaugeWeights) -> None:
        self.n_gates = n_gates = target.n_gates
        self.target = directions(target)
        real = self.target.real
        self.weights = tensor_like(real, [weights.gates] * n_gates + [weights.state, weights.measurement])
        self.votes = tensor_like(real, [1.0] * n_gates + [_SPAM_VOTES] * 2) * (self.weights > 0)
        # All effects belong to the last part.
        self.part_of_matrix = torch.arange(len(self.target), device=real.device).clamp_max(n_gates + 1)

    def overlaps(self, matrices: Tensor) -> Tensor:
        return (self.target.conj() * matrices).sum((-2, -1))

    def errors(self, matrices: Tensor) -> Tensor:
        """e of shape (..., n + 2)."""
        gates, state, effects = self.overlaps(matrices).tensor_split([self.n_gates, self.n_gates + 1], -1)
        spam_cosines = torch.cat([state, effects.sum(-1, keepdim=True)], -1).real
        return torch.cat([1 - gates.abs().square(), (1 - spam_cosines) / 2], -1).clamp_min(0)

    def __call__(self, matrices: Tensor, scale: float = GOOD_ERROR) -> Tensor:
        return (self.errors(matrices) / scale).log1p() @ self.votes


class _Optima(NamedTuple):
    """Where C descents have ended."""

    is_conjugated: Tensor  # (C,)
    unitaries: Tensor  # (C, d, d)
    scores: Tensor  # (C,)
    distances: Tensor  # (C,) under the user's weights
    are_same: Tensor  # (C, C): whether two are on one branch


@vectorised
def _local_optima(estimate: Factors, target: Factors, movable: Movable, weights: GaugeWeights) -> _Optima:
    score = BranchScore(target, weights)
    transfer = estimate.pauli()
    hamiltonians = group.allowed_hamiltonians(transfer, movable)
    as_given = directions(estimate)
    starts = [_starts(matrices, score, hamiltonians) for matrices in (as_given, as_given.conj())]
    is_conjugated = torch.arange(2, device=as_given.device).repeat_interleave(len(starts[0])).bool().repeat(2)
    matrices = torch.where(is_conjugated[:, None, None, None], as_given.conj(), as_given)

    descent = _Descent(score, hamiltonians)
    unitaries = torch.cat(starts)
    after_blunt_descent = descent.run(matrices[: len(unitaries)], unitaries, _BLUNT_ERROR)
    unitaries = descent.run(matrices, torch.cat([unitaries, after_blunt_descent]), GOOD_ERROR)

    turned = _turned(matrices, unitaries)
    fidelities = (unitaries.flatten(1) @ unitaries.flatten(1).mH).abs().square() / estimate.dim**2
    are_same = (fidelities >= 1 - _DISTINCT) & (is_conjugated[:, None] == is_conjugated)
    return _Optima(is_conjugated, unitaries, score(turned), score.errors(turned) @ score.weights, are_same)


def plausible_branches(estimate: Factors, target: Factors, movable: Movable, weights: GaugeWeights) -> list[Branch]:
    """The best branch for one gate set, followed by distinct ones that are about as good."""
    optima = _local_optima(estimate, target, movable, weights)
    scores, distances, are_same = optima.scores.tolist(), optima.distances.tolist(), optima.are_same.tolist()
    branches = [Branch(*pair) for pair in zip(optima.is_conjugated.tolist(), optima.unitaries, strict=True)]
    usable = list(range(len(branches)))
    if movable != Movable.everything(estimate.n_gates):
        usable = [index for index in usable if _keeps_fixed_parts(branches[index], estimate, movable)]
    lowest = min(scores[index] for index in usable)
    # The user's weights break a tie. If they tie too, the earliest start wins, which is the gate set as given.
    tied = [index for index in usable if scores[index] < lowest + _TIED_SCORE]
    nearest = min(distances[index] for index in tied)
    best = next(index for index in tied if distances[index] <= 1.5 * nearest + 1e-12)
    rivals = sorted((index for index in usable if scores[index] < lowest + _PLAUSIBLE_SCORE), key=scores.__getitem__)
    distinct = [best]
    for index in rivals:
        if not any(are_same[index][other] for other in distinct):
            distinct.append(index)
    return [branches[index] for index in distinct]


def _keeps_fixed_parts(branch: Branch, estimate: Factors, movable: Movable) -> bool:
    before, after = estimate.pauli(), branch.applied_to(estimate).pauli()
    change = (after.flat() - before.flat()).abs() @ group.fixed_part_metric(before, movable).flat(before)
    return bool(change < 1e-10)


def _turned(matrices: Tensor, unitaries: Tensor) -> Tensor:
    """U M U† for matrices (..., K, d, d) and unitaries (..., d, d)."""
    # As einsums, each unitary meets its K matrices in one product.
    return torch.einsum(
        "...kac,...ec->...kae", torch.einsum("...ab,...kbc->...kac", unitaries, matrices), unitaries.conj()
    )


def _starts(matrices: Tensor, score: BranchScore, hamiltonians: Tensor) -> Tensor:
    """Unitaries (C, d, d): the identity, random ones that keep the fixed parts, and the spectral ones."""
    generator = seeded(0, "gauge")
    draws = torch.randn(_RANDOM_STARTS, len(hamiltonians), generator=generator, dtype=torch.float64, device="cpu")
    random = group.exponential(2 * draws.to(matrices.device), hamiltonians)
    return torch.cat([identity_like(matrices)[None], _spectral_starts(matrices, score), random])


def _spectral_starts(matrices: Tensor, score: BranchScore) -> Tensor:
    """The unitaries that best map the effects, and the states after short random circuits, onto the target's.

    Σ tr(T U M U†) is a quadratic form in U, so its maximum is an eigenvector. One start uses all gates, and each
    of the others leaves one out, in case that is the bad one.
    """
    n_gates, dim = score.n_gates, matrices.shape[-1]
    device = matrices.device
    # With many gates a single bad one hardly matters, and leaving each out would be slow.
    left_out = torch.arange(-1, n_gates if n_gates <= 16 else 0, device=device)[:, None]
    words = torch.randint(n_gates, (4 + dim, 8 * dim), generator=seeded(0, "words"), device="cpu").to(device)
    both = torch.stack([score.target, matrices])
    gates = torch.cat([both[:, :n_gates] * dim**0.5, identity_like(matrices).expand(2, 1, -1, -1)], 1)
    states = eigh(both[:, n_gates])[1][:, None, None, :, -1:]
    visited = []
    for layer in words:
        states = gates[:, torch.where(layer == left_out, n_gates, layer)] @ states
        visited.append(states[..., 0])
    theirs, ours = torch.cat(visited, 2)
    pairs = (theirs[..., :, None] * ours.conj()[..., None, :]).flatten(-2)
    form = pairs.mT @ pairs.conj() / pairs.shape[1]
    their_effects, our_effects = both[:, n_gates + 1 :]
    form = form + torch.einsum("jac,jbe->abce", their_effects, our_effects.conj()).reshape(dim**2, dim**2)
    return STIEFEL.projx(eigh(form)[1][..., -1].unflatten(-1, (dim, dim)))


class _Descent:
    """Iteratively reweighted Gauss-Newton on the score: a part counts by the score's slope, votes/(s + e)."""

    def __init__(self, score: BranchScore, hamiltonians: Tensor) -> None:
        self.score = score
        self.hamiltonians = hamiltonians
        target = score.target[:, None]
        commutators = (hamiltonians @ target - target @ hamiltonians).flatten(-2)
        self.grams = (commutators.conj() @ commutators.mT).real  # (K, k, k)
        # For a small change δ of its matrix, a gate's e is ‖δ‖², and that of the state or measurement ‖δ‖²/4.
        self.curvatures = torch.where(score.part_of_matrix < score.n_gates, 1.0, 0.25).to(self.grams)

    def run(self, matrices: Tensor, unitaries: Tensor, scale: float) -> Tensor:
        """From C starts (C, d, d) for their matrices (C, K, d, d)."""
        if not len(self.hamiltonians):
            return unitaries
        lengths = self.grams.new_tensor(_STEP_LENGTHS).view(-1, 1, 1)
        for _ in range(_MAX_STEPS):
            step = self._step(_turned(matrices, unitaries), scale)
            trials = group.exponential(lengths * step, self.hamiltonians) @ unitaries
            scores = self.score(_turned(matrices, trials), scale)
            lowest, best = scores.min(0)
            unitaries = group.picked(trials, best)
            if everywhere(scores[0] - lowest < _TIED_SCORE / 20):
                break
        return unitaries

    def _step(self, turned: Tensor, scale: float) -> Tensor:
        score = self.score
        slopes = score.votes / (scale + score.errors(turned))
        weights = slopes[:, score.part_of_matrix] * self.curvatures
        # A gate's global phase is free, so its target is given the phase that suits it.
        phases = torch.where(score.part_of_matrix < score.n_gates, score.overlaps(turned), 1)
        adjoints = (phases[..., None, None] * score.target).mH
        torque = (weights[..., None, None] * (turned @ adjoints - adjoints @ turned)).sum(1)
        downhill = (torque.mT.flatten(1) @ self.hamiltonians.flatten(1).mT).imag
        hessian = torch.tensordot(weights, self.grams, 1)
        # Rotations under which no part moves have no curvature, and no gradient either.
        hessian = hessian + 1e-6 * identity_like(hessian)
        step = torch.linalg.solve_ex(hessian, downhill).result
        return step / torch.linalg.vector_norm(step, dim=-1, keepdim=True).clamp_min(1)
