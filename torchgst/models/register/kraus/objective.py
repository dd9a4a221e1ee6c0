"""The loss of Kraus gate sets, as an `Objective` for the optimizer (paper, Eq. 21).

The exact Hessian comes from `expansion`, as for any parametrisation. This module adds what is special to Kraus
operators: coordinates without redundant directions, preconditioners, and the cheap approximation

    H ≈ Jᵀ (∂²loss/∂p²) J + C

where J is the Jacobian of the probabilities and C the curvature of the parametrisation. C is what holds
unneeded Kraus operators at zero, so unlike the curvature of the circuits it cannot be left out.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchgst.caching import cached_property
from torchgst.contraction.real_form import factor_gradient
from torchgst.fitting.tree.expansion import Expansion
from torchgst.fitting.tree.frozen import FEW_ENTRIES, Frozen
from torchgst.fitting.tree.transfer_loss import TransferExpansion, TransferLoss
from torchgst.geometry.blocks import block_diagonal, times_blocks
from torchgst.models.register.kraus import tabulated
from torchgst.models.register.kraus.blocks import KrausBlocks, block_layouts
from torchgst.models.register.kraus.parametrisation import KrausParametrisation
from torchgst.models.register.kraus.tangent import KrausCoordinates
from torchgst.optim import DenseSystem
from torchgst.optim.directions import solve_factorised
from torchgst.quantum.factors import STIEFEL, Transfer

# Random gradients behind the diagonal preconditioner. Each costs half a Hessian product.
_PROBES = 4
# Coordinates up to which a stiff problem gets a dense preconditioner. It admits two qubits at full rank.
CHOLESKY_LIMIT = 2000
# Under a dense preconditioner a few Lanczos vectors suffice, and each costs far more than testing the subspace.
_TEST_EVERY = 2
# Rounds that bend a step. The second saves about a tenth of all steps, and further ones cost more than they save.
_BENDS = 2


class KrausObjective:
    """With `exact_hessian` switched off, the optimizer sees the cheap approximation."""

    def __init__(
        self, loss: TransferLoss, parametrisation: KrausParametrisation, curvature_dtype: torch.dtype = torch.float64
    ) -> None:
        self.loss = loss
        self.parametrisation = parametrisation
        self.curvature_dtype = curvature_dtype
        self.exact_hessian = True
        self.frozen: Frozen | None = None
        self.layouts = block_layouts(parametrisation)
        self._expansion: TransferExpansion | None = None

    def expand(self, points: Sequence[Tensor]) -> KrausExpansion:
        expansion = KrausExpansion(self, points)
        self._expansion = expansion.in_transfer_space if expansion.trusts_matrix else None
        return expansion

    def values(self, candidates: Sequence[Tensor]) -> Tensor:
        transfers = self.parametrisation(*candidates)
        if self.frozen is None or self._expansion is None:
            return self.loss.values(transfers)
        return self.frozen.value_of_best(self._expansion, transfers)


class KrausExpansion(Expansion):
    """Dense matrices are in the p coordinates of `TangentSpace.basis`."""

    parametrisation: KrausParametrisation

    def __init__(self, objective: KrausObjective, points: Sequence[Tensor]) -> None:
        super().__init__(objective.loss, objective.parametrisation, points, objective.curvature_dtype)
        self.loss = objective.loss
        self.layouts = objective.layouts
        self.is_exact = objective.exact_hessian
        self.dimension = objective.parametrisation.dimension
        self.frozen = objective.frozen
        self._factor: Tensor | None = None  # of the dense preconditioner, once a step has built it

        # With few entries, the whole matrix costs less than a few passes through long circuits.
        has_few_entries = self.in_transfer_space.transfer.n_entries <= FEW_ENTRIES
        self._builds_curvature = self.loss.is_stiff and has_few_entries and self.frozen is None
        prior = self.loss.prior
        is_stiff = self.loss.is_stiff or (prior is not None and prior.metric is not None)
        # A stiff problem needs the circuits' own curvature, and a frozen matrix only preconditions it.
        self.trusts_matrix = self.frozen is not None and not is_stiff
        has_cheap_matrix = has_few_entries or self.frozen is not None
        self._factorises = self.dimension <= CHOLESKY_LIMIT and (is_stiff or (self.is_exact and has_cheap_matrix))
        if self._factorises and (self._builds_curvature or self.frozen):
            self.test_every = _TEST_EVERY

    @cached_property
    def entry_curvature(self) -> Tensor | None:
        """A Gauss-Newton matrix (S, T, T) in the entries of the transfer matrices, if the step has one."""
        if self._builds_curvature:
            return self.in_transfer_space.curvature_by_entry()
        return None if self.frozen is None else self.frozen.matrix

    @cached_property
    def blocks(self) -> KrausBlocks:
        point = self.joined([point[:, None] for point in self.points]).to(self.curvature_dtype)
        gradient = self.in_transfer_space.gradient.map(lambda part: part[:, None].to(self.curvature_dtype))
        return KrausBlocks(self.layouts, point, gradient)

    def euclidean_gradients(self) -> Sequence[Tensor]:
        free = self.parametrisation
        parts = zip(free.parts, self.points, free.restrict(self.in_transfer_space.gradient), strict=True)
        return [
            factor_gradient(part.form, point.reshape(-1, *part.rows_shape), gradient).reshape(point[:, None].shape)
            for part, point, gradient in parts
        ]

    @cached_property
    def coordinates(self) -> KrausCoordinates:
        points = [point.to(self.curvature_dtype.to_complex()) for point in self.points]
        gradient = self.in_transfer_space.gradient.map(lambda part: part.to(self.curvature_dtype))
        return KrausCoordinates(self.parametrisation, points, gradient, self.loss.group)

    def _euclidean_products(self, tangents: Sequence[Tensor]) -> list[Tensor]:
        # Under a dense preconditioner a step takes too few products to pay for a table.
        if self._factor is not None or tangents[0].shape[1] > 1 or not tabulated.is_worthwhile(self.points):
            return super()._euclidean_products(tangents)
        vectors, table = self.joined(tangents), self._table
        change = self.parametrisation.changes(table.jacobians, vectors)
        response = self.in_transfer_space.gradient_change(change, gauss_newton=False)
        from_loss = self.parametrisation.in_coordinates(table.jacobians, response)
        return self.split(from_loss + times_blocks(vectors, table.curvatures))

    @cached_property
    def _table(self) -> tabulated.Table:
        return tabulated.table_of(self, self.parametrisation)

    def hessian_product(self, vector: Tensor) -> Tensor:
        if self.is_exact:
            return super().hessian_product(vector)
        return self.blocks.hessian_product(vector[:, None].to(self.curvature_dtype), self._response)[:, 0]

    def _response(self, change: Transfer) -> Transfer:
        """The Gauss-Newton matrix, with the prior's, times changes (S, V, ...)."""
        if self._builds_curvature or self.trusts_matrix:
            return self._by_entry_curvature(change)
        return self.in_transfer_space.gradient_change(change, gauss_newton=True)

    def _by_entry_curvature(self, change: Transfer) -> Transfer:
        assert self.entry_curvature is not None
        response = change.flat() @ self.entry_curvature
        return change.like(response if self.loss.prior is None else response + self.loss.prior.pull(change))

    def bent(self, vectors: Tensor) -> Tensor:
        """Trial steps (S, K, P), bent so that the transfer matrices move as the quadratic model assumes.

        A step Δ also adds Δ†Δ to a gate's noise, which long circuits punish. Taking that back along the stiff
        directions lets a step follow the curved valley, where a straight one would have to stay short.
        Without a whole matrix, that is done for the stiffest of them, the strength of the noise.
        """
        if self._factor is None or self.entry_curvature is None:
            if len(vectors) > 1:
                return vectors  # a batch of resamples or of starts takes no fewer steps for it
            return self.blocks.without_added_noise(vectors.to(self.curvature_dtype)).to(vectors.dtype)
        wanted = self.in_transfer_space.transfer.flat()[:, None] + self._pushed(vectors).flat()
        for _ in range(_BENDS):
            # Up to second order this is the geodesic, and it needs no matrix exponential.
            pairs = zip(self.points, self.tangents(vectors), strict=True)
            ends = [STIEFEL.retr(point, STIEFEL.expmap_taylor(point, tangent) - point) for point, tangent in pairs]
            reached = self.parametrisation(*ends)
            excess = reached.like((reached.flat().transpose(0, 1) - wanted).to(self.curvature_dtype))
            vectors = vectors - self._solved(self.blocks.pull(self._by_entry_curvature(excess)))
        return vectors

    def _solved(self, vectors: Tensor) -> Tensor:
        """The dense preconditioner, applied to vectors (S, K, P)."""
        assert self._factor is not None
        columns = self._in_coordinates(vectors).mT.to(self._factor.dtype)
        return self.lift(solve_factorised(self._factor, columns).mT)

    def _pushed(self, vectors: Tensor) -> Transfer:
        """The changes (S, V, ...) of the transfer matrices along vectors (S, V, P)."""
        return self.blocks.push(vectors.to(self.curvature_dtype))

    def information_along(self, vector: Tensor) -> Tensor:
        """vᵀJᵀ (∂²loss/∂p²) J v of shape (S,), for vectors (S, P)."""
        change = self._pushed(vector[:, None])
        response = self.in_transfer_space.gradient_change(change, gauss_newton=True).flat()
        if self.loss.prior is not None:
            response = response - self.loss.prior.pull(change)
        return (response * change.flat()).sum((1, 2))

    def _in_coordinates(self, vectors: Tensor) -> Tensor:
        """From vectors (S, K, P) to coordinates (S, K, p)."""
        return times_blocks(vectors, [basis.mT for basis in self.coordinates.bases])

    def lift(self, coordinates: Tensor) -> Tensor:
        """From coordinates (S, K, p) to vectors (S, K, P)."""
        return times_blocks(coordinates, self.coordinates.bases)

    def dense(self) -> DenseSystem:
        gradient = self._in_coordinates(self.gradient[:, None])[:, 0]
        if self.is_exact:
            basis = block_diagonal(self.coordinates.bases)
            return DenseSystem(self.exact_hessian(basis), gradient, self.lift)
        return DenseSystem(self._convex_hessian(), gradient, self.lift, convex=True)

    def _convex_hessian(self) -> Tensor:
        """The approximation, with |C| in place of C."""
        if self.entry_curvature is None:
            hessian = self.gauss_newton()
        else:
            jacobians, like = self.coordinates.jacobians, self.in_transfer_space.transfer
            hessian = self.parametrisation.form_in_coordinates(jacobians, self.entry_curvature, like)
        hessian += self.coordinates.curvature(torch.abs)
        if self.loss.prior is not None:
            hessian += self.coordinates.prior_hessian(self.loss.prior)
        return hessian

    def gauss_newton(self) -> Tensor:
        """Jᵀ (∂²loss/∂p²) J of shape (S, p, p)."""
        return self.in_transfer_space.gauss_newton(self.coordinates.pulled, self.dimension)

    def random_gradients(self, count: int) -> Tensor:
        """Vectors (S, count, P) whose covariance is the Gauss-Newton matrix."""
        return self.blocks.pull(self.in_transfer_space.random_gradients(count))

    def preconditioner(self, damping: Tensor) -> Callable[[Tensor], Tensor]:
        if self._factorises:
            return self._dense_preconditioner(damping)
        if (prior := self.loss.prior) is not None and prior.metric is None:
            damping = damping + 2 * prior.weight
        samples = self.frozen.samples if self.frozen else self.in_transfer_space.random_gradients(_PROBES)
        inverse = self.blocks.preconditioner(samples, damping)
        return lambda vector: inverse(vector[:, None].to(self.curvature_dtype))[:, 0]

    def _dense_preconditioner(self, damping: Tensor) -> Callable[[Tensor], Tensor]:
        matrix = self._convex_hessian()
        diagonal = matrix.diagonal(dim1=1, dim2=2)
        rounding = 10 * torch.finfo(matrix.dtype).eps * diagonal.amax(1, keepdim=True)
        diagonal += damping[:, None] + rounding
        self._factor = torch.linalg.cholesky_ex(matrix).L
        return lambda vector: self._solved(vector[:, None])[:, 0]
