"""The estimate without the pull of positivity, and its covariance, from one linear step.

Near the boundary, shot noise can only add error to a physical gate, so the fit's infidelities are too high. A linear
estimate has no such bias and a Gaussian spread, but with no constraint at all that spread would be enormous. So
positivity enters as a prior of the widths w that it allows (`coordinates`), centred on depolarising noise x₀:

    x = x₀ + C (b − F x₀),   covariance C = (F + w⁻²)⁻¹

Here F = JᵀWJ is the Fisher information, b = JᵀW(y − p), and W = n/p.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgst.contraction.real_form import to_pauli
from torchgst.fitting.convergence import curvature_bound
from torchgst.fitting.loss.losses import Pearson
from torchgst.fitting.loss.objective import KrausExpansion
from torchgst.fitting.loss.transfer_loss import TransferExpansion, TransferLoss
from torchgst.fitting.problem import Problem
from torchgst.fitting.runtime.group import ALONE, Group
from torchgst.fitting.statistics.coordinates import ErrorCoordinates
from torchgst.geometry import random_signs, seeded
from torchgst.model.factors import Factors, Transfer
from torchgst.optim.directions import solve_factorised

# Coordinates, and multiplications, up to which F is built: nine gates on two qubits, and a few seconds.
_DENSE_LIMIT = 2600
_DENSE_WORK = 2e11
# Below this many coordinates, single precision saves no time worth having.
_SMALL = 150
# In single precision, a millionth of the information is lost to rounding. Up to here that is at most 10, which
# leaves an entry of a transfer matrix all but undetermined anyway.
_SINGLE_UP_TO = 1e7
# On random circuits, `curvature_bound` lies so far above the largest information about one entry.
_BOUND_OVER_DIAGONAL = 300
# So many random deviations give each standard error to 5%; with Hessian-vector products, to 14%.
_DENSE_SAMPLES = 200
_ITERATIVE_SAMPLES = 24
# Conjugate gradients stop once ten steps move the gates' ε, which settle last, by less than this share of their
# spread. What is left then changes a standard error by under a tenth.
_SETTLED = 0.25
_MAX_STEPS = 300


class LinearEstimate(NamedTuple):
    """Changes of the gate set in the Pauli basis. The outer products of deviations (C, ...) sum to a covariance."""

    shift: Transfer  # a batch of one
    deviations: Transfer
    robust_deviations: Transfer | None


class LinearModel:
    """The data's response to small errors of the gate set `estimate`."""

    def __init__(self, problem: Problem, estimate: Factors, memory: int, group: Group = ALONE) -> None:
        self.group = group
        self.coordinates = ErrorCoordinates(estimate, problem.movable)
        self.n_circuits = len(problem.circuits)
        size = self.coordinates.size
        loss = TransferLoss(
            problem.circuits, problem.counts, Pearson, dim=estimate.dim, n_models=1, memory=memory, group=group
        )
        work = problem.counts.numel() * size**2
        is_dense = size <= _DENSE_LIMIT and work <= _DENSE_WORK
        largest_curvature = float(curvature_bound(problem).max()) / _BOUND_OVER_DIAGONAL
        is_single = size > _SMALL and (largest_curvature < _SINGLE_UP_TO if is_dense else not loss.is_stiff)
        precision = torch.float32 if is_single else torch.float64
        self.expansion = TransferExpansion(loss, self.coordinates.point.map(lambda part: part[None]), precision)
        # The loss is twice the negative log-likelihood, and so are its derivatives.
        self.score = -self.coordinates.gradient(self.expansion.gradient) / 2
        self.fisher = self._dense_fisher() if is_dense else None
        self.is_dense, self.precision = is_dense, precision
        self.n_samples = _DENSE_SAMPLES if is_dense else _ITERATIVE_SAMPLES

    def estimate(self, *, robust: bool = False, width_limit: float = 1.0) -> LinearEstimate:
        """With `robust`, also the deviations that the circuits' own residuals imply, whatever their cause."""
        coordinates = self.coordinates
        strength = coordinates.shape.strength(coordinates.point.gates).clamp_min(0)
        if coordinates.has_noise and self.fisher is not None:
            # The fit's own ε is too high, so a first pass finds a better one.
            first = self._with_widths(coordinates.widths(strength, width_limit), robust=False)
            corrected = coordinates.shape.strength(coordinates.point.gates + first.shift.gates[0])
            variance = (1 - coordinates.shape.strength(first.deviations.gates)).square().sum(0)
            strength = (corrected.clamp_min(0).square() + variance).sqrt()
        return self._with_widths(coordinates.widths(strength, width_limit), robust=robust)

    def information_in(self, expansion: KrausExpansion) -> Tensor:
        """F (p, p) in the expansion's coordinates."""
        assert self.fisher is not None
        blocks = self._directions_by_point(expansion)
        half = torch.cat([block @ self.fisher.index_select(0, own) for block, own in blocks]).mT.contiguous()
        return torch.cat([block @ half.index_select(0, own) for block, own in blocks])

    def _directions_by_point(self, expansion: KrausExpansion) -> list[tuple[Tensor, Tensor]]:
        """For each Stiefel point, its directions (p, k) in the k coordinates that it moves, and their indices.

        No two points move the same coordinates, so all can take their i-th direction in one gate set.
        """
        free, jacobians = expansion.parametrisation, [space.jacobian for space in expansion.spaces]
        most = max(jacobian.shape[2] for jacobian in jacobians)
        changes = [
            pad(jacobian, (0, 0, 0, most - jacobian.shape[2])).transpose(1, 2).reshape(1, most, *part.real_shape)
            for jacobian, part in zip(jacobians, free.parts, strict=True)
        ]
        together = self.coordinates.gradient(to_pauli(free.extend(changes)))[0]
        sizes = [jacobian.shape[2] for jacobian in jacobians for _ in range(jacobian.shape[1])]
        owned = self.coordinates.by_free_part()
        return [(together[:size].index_select(1, own), own) for size, own in zip(sizes, owned, strict=True)]

    def rounding(self) -> float:
        """The information that the dense F cannot tell from none."""
        assert self.fisher is not None
        return relative_rounding(self.fisher.dtype) * float(self.fisher.diagonal().mean())

    def least_errors(self) -> tuple[Tensor, Tensor]:
        """Cheap lower limits on the standard errors (n,) of each gate's ε and of its typical angle.

        They hold if the shape of the noise and all other angles are known.
        """
        coordinates = self.coordinates
        n_gates, size, _ = coordinates.point.gates.shape
        # The state's contrast is left out, because no data can tell it from the measurement's.
        directions = coordinates.contrast_directions()[:-1]
        covariance = torch.linalg.pinv(self._times_fisher(directions) @ directions.mT, hermitian=True)
        strength_errors = covariance.diagonal()[:n_gates].sqrt() * (size - 1) ** 0.5 / size
        gradients = coordinates.gradient(self._as_double(self.expansion.random_gradients(2)))[0]
        by_rotation = gradients[:, : n_gates * size].unflatten(1, (n_gates, size))[..., :-1]
        # A rotation by θ has the coordinate θ√(D/2), and the gradients have twice the information as their variance.
        return strength_errors, (by_rotation.square().mean((0, 2)) * size / 4).rsqrt()

    def _with_widths(self, widths: Tensor, *, robust: bool) -> LinearEstimate:
        """In units of the widths, C⁻¹ is wFw + 1."""
        centre = self.coordinates.to_depolarising()[None]
        white_noise = random_signs(self.n_samples, len(widths), generator=seeded(0, "prior")).to(widths)
        right_sides = widths * (self.score - self._times_fisher(centre))
        if robust:
            right_sides = torch.cat([right_sides, widths * self._signed_scores() + white_noise])
        solve = self._by_conjugate_gradients if self.fisher is None else self._by_cholesky
        solutions, samples = solve(widths, right_sides, white_noise)

        def as_deviations(rows: Tensor) -> Transfer:
            return self.coordinates.change(widths * rows / self.n_samples**0.5)

        shift = self.coordinates.change(centre + widths * solutions[:1])
        return LinearEstimate(shift, as_deviations(samples), as_deviations(solutions[1:]) if robust else None)

    def _signed_scores(self) -> Tensor:
        """b with a random sign on each circuit's term, whose covariance is the meat of the sandwich estimator."""
        return self.coordinates.gradient(self._as_double(self.expansion.signed_gradients(self.n_samples)))[0] / 2

    @staticmethod
    def _as_double(transfer: Transfer) -> Transfer:
        return transfer.map(Tensor.double)

    def _dense_fisher(self) -> Tensor:
        coordinates = self.coordinates

        def in_coordinates(gradients: Transfer) -> Tensor:
            return coordinates.gradient(gradients).flatten(1, -2)

        return self.expansion.gauss_newton(in_coordinates, coordinates.size)[0] / 2

    def _times_fisher(self, vectors: Tensor) -> Tensor:
        """For vectors (V, P)."""
        if self.fisher is not None:
            return (vectors.to(self.fisher.dtype) @ self.fisher).double()
        images = []
        for batch in vectors.split(self.expansion.loss.directions_at_once):
            change = self.coordinates.change(batch[None]).map(lambda part: part.to(self.expansion.curvature_dtype))
            response = self.expansion.gradient_change(change, gauss_newton=True)
            images.append(self.coordinates.gradient(self._as_double(response))[0] / 2)
        return torch.cat(images)

    def _by_cholesky(self, widths: Tensor, right_sides: Tensor, white_noise: Tensor) -> tuple[Tensor, Tensor]:
        """(wFw + 1)⁻¹ applied to each right side (V, P), and samples with that covariance."""
        assert self.fisher is not None
        precision = self.fisher.dtype
        matrix = (self.fisher * widths.to(precision)).mul_(widths[:, None].to(precision))
        # Along the gauge, the rounding of F can exceed the prior.
        matrix.diagonal().mul_(1 + relative_rounding(precision)).add_(1)
        # The transpose is the same matrix, in the column order that LAPACK wants.
        factor, failure = torch.linalg.cholesky_ex(matrix.mT)
        samples = torch.linalg.solve_triangular(factor, white_noise.to(precision), upper=False, left=False)
        solutions = solve_factorised(factor, right_sides.mT.to(precision)).mT
        return solutions.double(), torch.where(failure == 0, samples.double(), torch.nan)

    def _by_conjugate_gradients(
        self, widths: Tensor, right_sides: Tensor, white_noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The same from Hessian-vector products. A sample is the solution for noise of the covariance wFw + 1."""
        random_gradients = self._as_double(self.expansion.random_gradients(self.n_samples))
        shot_noise = widths * self.coordinates.gradient(random_gradients)[0] / 2**0.5
        diagonal = 1 + shot_noise.square().mean(0)
        # The directions that would converge last are solved exactly, in the preconditioner.
        slow = self.coordinates.contrast_directions()
        among_slow = torch.linalg.pinv((widths * self._times_fisher(widths * slow) + slow) @ slow.mT, hermitian=True)

        def precondition(residuals: Tensor) -> Tensor:
            return residuals / diagonal + residuals @ slow.mT @ among_slow @ slow

        solutions = self._solved(widths, torch.cat([right_sides, shot_noise + white_noise]), precondition)
        return solutions[: len(right_sides)], solutions[len(right_sides) :]

    def _solved(self, widths: Tensor, right_sides: Tensor, precondition: Callable[[Tensor], Tensor]) -> Tensor:
        """By conjugate gradients. NaN if they do not converge."""
        solutions = torch.zeros_like(right_sides)
        residuals = right_sides
        directions = precondition(residuals)
        sizes = (residuals * directions).sum(1, keepdim=True)
        watched_before: Tensor | float = 0.0
        for step in range(1, _MAX_STEPS + 1):
            images = widths * self._times_fisher(widths * directions) + directions
            lengths = (sizes / (directions * images).sum(1, keepdim=True)).nan_to_num(0)
            solutions = solutions + lengths * directions
            residuals = residuals - lengths * images
            preconditioned = precondition(residuals)
            new_sizes = (residuals * preconditioned).sum(1, keepdim=True)
            directions = preconditioned + (new_sizes / sizes).nan_to_num(0) * directions
            sizes = new_sizes
            if step % 10 == 0:
                gates = self.coordinates.change(widths * solutions).gates
                watched = 1 - self.coordinates.shape.strength(gates) if self.coordinates.has_noise else gates
                if self.group.agree((watched - watched_before).norm() <= _SETTLED * watched[1:].norm()):
                    return solutions
                watched_before = watched
        return torch.full_like(solutions, torch.nan)


def relative_rounding(precision: torch.dtype) -> float:
    """What must be added to the diagonal of a Gram matrix, relative to it, for a factorisation to succeed."""
    return 1e-12 if precision == torch.float64 else 3e-6
