"""One stage of a fit of a user's module. The optimizer moves θ in its natural scales, and the state and the readout
on their Stiefel manifolds. For the map φ to transfer matrices, with the Jacobian J, the Hessian is

    H = J ∇²f Jᵀ + C,   C = ∇²⟨∇f, φ⟩

With few parameters, J and C are built whole. Cheap steps take the Gauss-Newton matrix for ∇²f, and J and the diagonal
of C from differences. If those converge slowly, or leave a parameter unseen as a saddle would, `torch.func` gives the
exact Hessian. With many parameters, every step takes only products with that.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple

import torch
from geoopt import ManifoldParameter
from torch import Tensor

from torchgst.analysis.sections.parameters import element_names
from torchgst.caching import cached_property
from torchgst.contraction.real_form import EFFECTS, STATE, from_pauli, to_pauli
from torchgst.fitting.losses import Deviance
from torchgst.fitting.objective import NewtonSettings, Stage, StageObjective
from torchgst.fitting.runtime.group import ALONE
from torchgst.fitting.runtime.records import Iterate
from torchgst.fitting.runtime.session import Session
from torchgst.fitting.tree.expansion import Expansion
from torchgst.fitting.tree.likelihood import TreeLikelihood
from torchgst.geometry.batched import eigh, eye
from torchgst.geometry.blocks import block_diagonal, times_blocks
from torchgst.models.parametric.function import UserFunction
from torchgst.models.register.kraus.parametrisation import Part
from torchgst.models.register.kraus.tangent import TangentSpace
from torchgst.optim import DenseSystem
from torchgst.quantum.factors import STIEFEL, Transfer

# Numbers of the module up to which J is built. Each costs a copy of the module, and a Lanczos vector costs about ten.
_DENSE_UP_TO = 400
# Lindblad models take about six cheap steps, and ten with a free readout.
_CHEAP_STEPS = 15
# The curvature of the deviance by a scaled number that is known to 0.03. No residual's curvature outweighs it.
_WELL_SEEN = 2e3
# Coordinates up to which a pass through the circuits for each is cheaper than all rows of the Jacobian.
_FEW_COORDINATES = 24
# So many curves can still be read in TensorBoard.
_MOST_CURVES = 64
# The shares of a step at which each number is tried alone, if the whole step makes the module's output NaN.
_SHARES = tuple(2.0**-power for power in range(20))


class ParametricPoint(NamedTuple):
    values: Tensor  # (S, P)
    povm: Tensor  # (S, m, d, d)
    state: Tensor  # (S, d, d)


class Parametrisation:
    """From the optimizer's parameters to the real form: θ/`scales`, and then the free readout and state."""

    def __init__(self, function: UserFunction, jacobian: Tensor, fits_readout: bool, fits_state: bool) -> None:
        self.function, self.scales = function, function.scales(jacobian)
        self.fits_readout, self.fits_state = fits_readout, fits_state
        n_outcomes, dim = len(function.outcomes), function.usual.dim
        readout = Part(1, EFFECTS, (n_outcomes, dim, dim), (n_outcomes, dim**2), (1, n_outcomes * dim, dim))
        state = Part(2, STATE, (1, dim, dim), (1, dim**2), (1, dim**2, 1))
        self.parts: list[Part] = []
        self.dimension = sum(entry.dimension() for entry in function.free)
        if fits_readout:
            self.parts.append(readout)
            self.dimension += (n_outcomes - 1) * dim**2
        if fits_state:
            self.parts.append(state)
            self.dimension += dim**2 - 1

    def parameters(self, points: ParametricPoint) -> list[Tensor]:
        isometries = (points[part.position].reshape(-1, *part.point_shape).clone() for part in self.parts)
        scaled = (points.values / self.scales).requires_grad_()
        return [scaled, *(ManifoldParameter(isometry, manifold=STIEFEL) for isometry in isometries)]

    def __call__(self, scaled: Tensor, *isometries: Tensor) -> Transfer:
        """For parameters with any leading dimensions."""
        return self.with_spam(self.function(scaled * self.scales), isometries)

    def with_spam(self, numbers: Tensor, isometries: Sequence[Tensor]) -> Transfer:
        """From the module's numbers (..., T)."""
        transfer = list(from_pauli(self.function.like(numbers)))
        for part, isometry in zip(self.parts, isometries, strict=True):
            rows = isometry.reshape(*numbers.shape[:-1], *part.rows_shape)
            transfer[part.position] = part.form.fold(rows.mH @ rows).reshape(transfer[part.position].shape)
        return Transfer(*transfer)

    def transfer(self, points: ParametricPoint) -> Transfer:
        return self(points.values / self.scales, *(points[part.position] for part in self.parts))


class ParametricStage(StageObjective[ParametricPoint]):
    def __init__(
        self, session: Session, likelihood: TreeLikelihood, start: ParametricPoint, free: Parametrisation, stage: Stage
    ) -> None:
        self.start, self.free, self.stage = start, free, stage
        self.parameters = free.parameters(start)
        self.n_parameters = free.dimension
        self.is_dense, self.is_exact = len(free.scales) <= _DENSE_UP_TO, True
        # Each scaled number moves the gates as far as an isometry's coordinate does, and all may move the same way.
        self.curvature_bound = likelihood.curvature_bound() * max(1, len(free.scales))
        group = session.group if stage.shared else ALONE
        dim, n_models = free.function.usual.dim, len(start.values)
        self.loss = likelihood.loss(stage.loss, dim, session.memory, group, None, n_models)

    def expand(self, points: Sequence[Tensor]) -> Expansion:
        if self.is_dense:
            self.latest = ParametricExpansion(self, points)
            return self.latest
        return Expansion(self.loss, self.free, points)

    def values(self, candidates: Sequence[Tensor]) -> Tensor:
        return self.loss.values(self.free(*candidates))

    def point(self) -> ParametricPoint:
        scaled, *isometries = (parameter.detach().clone() for parameter in self.parameters)
        point = [scaled * self.free.scales, *self.start[1:]]
        for part, isometry in zip(self.free.parts, isometries, strict=True):
            point[part.position] = isometry.view(point[part.position].shape)
        return ParametricPoint(*point)

    def deviance(self, loss: Tensor) -> Tensor:
        return loss if self.stage.loss is Deviance else self.loss.deviance(self.free(*self.parameters))

    def prepare_step(self, state: Iterate[ParametricPoint]) -> NewtonSettings:
        self.is_exact = self.stage.confirm and bool(((state.small_steps == 1) | (state.steps > _CHEAP_STEPS)).any())
        return NewtonSettings("dense" if self.is_dense else "krylov")

    def is_conclusive(self, anchor: Iterate[ParametricPoint] | None, state: Iterate[ParametricPoint]) -> bool:
        return self.is_dense and bool(((self.latest.own_curvatures > _WELL_SEEN) | ~self.latest.is_free).all())

    def watched(self, point: ParametricPoint) -> tuple[dict[str, Tensor], None]:
        curves = {}
        for name, value in self.free.function.parameters_at(point.values[0]).items():
            if value.numel() > _MOST_CURVES // 4 or value.is_complex():
                curves[f"parameters/{name} (norm)"] = value.norm()
            else:
                curves |= {
                    f"parameters/{own}": number
                    for own, number in zip(element_names(name, value.shape), value.flatten(), strict=True)
                }
        return dict(islice(curves.items(), _MOST_CURVES)), None


class ParametricExpansion(Expansion):
    """Dense matrices are in the scaled θ, followed by the coordinates of each `TangentSpace.basis`."""

    parametrisation: Parametrisation

    def __init__(self, stage: ParametricStage, points: Sequence[Tensor]) -> None:
        self.is_exact = stage.is_exact
        function, scales = stage.free.function, stage.free.scales
        self.differences = function.differences(points[0].detach() * scales, scales)
        super().__init__(stage.loss, stage.free, points)

    def transfer(self) -> Transfer:
        return self.parametrisation.with_spam(self.differences.numbers, self.points[1:])

    @cached_property
    def _of_module(self) -> tuple[Tensor, Tensor]:
        """J (S, P, T) and C (S, P, P)."""
        function, scales = self.parametrisation.function, self.parametrisation.scales
        slope = to_pauli(self.in_transfer_space.gradient).flat()
        if self.is_exact and len(scales):
            changes, products = function.derivatives(self.points[0] * scales, scales.diag(), slope)
            curvature = products * scales
        else:
            # Where C is negative, `bent` shortens the step instead.
            changes, curvature = (
                self.differences.slopes,
                (self.differences.bends @ slope[..., None])[..., 0].relu().diag_embed(),
            )
        # A number at a bound that the loss pushes it against is held there.
        is_falling = (changes @ slope[..., None])[..., 0] > 0
        self.is_free = torch.where(is_falling, self.differences.can_fall, self.differences.can_rise)
        changes = torch.where(self.is_free[..., None], changes, 0)
        curvature = torch.where(self.is_free[..., None] & self.is_free[:, None], curvature + curvature.mT, 0) / 2
        return from_pauli(function.like(changes)).flat(), curvature

    def bent(self, vectors: Tensor) -> Tensor:
        """Trial steps (S, K, P), shortened where a number moves the gates ever faster, as a falling lifetime does.

        With the κ of `growth_rates`, the step g/(1 + κg/2) moves them as far as g would in a straight line.
        """
        growth = self.differences.growth_rates()
        own, others = vectors.tensor_split([growth.shape[1]], -1)
        return torch.cat([own / (1 + (growth[:, None] * own).relu() / 2), others], -1)

    @cached_property
    def spaces(self) -> list[TangentSpace]:
        gradient = self.in_transfer_space.gradient
        return [
            TangentSpace(part, point, gradient[part.position].reshape(-1, *part.real_shape))
            for part, point in zip(self.parametrisation.parts, self.points[1:], strict=True)
        ]

    def euclidean_gradients(self) -> Sequence[Tensor]:
        by_values = self.in_transfer_space.gradient.flat()[:, None] @ self._of_module[0].mT
        return [by_values, *((space.rows @ space.gram_gradient).view_as(space.point) for space in self.spaces)]

    def dense(self) -> DenseSystem:
        expansion = self.in_transfer_space
        of_module, module_curvature = self._of_module
        jacobian = torch.cat([of_module, *map(self._padded_jacobian, self.spaces)], 1)
        spectrum = (lambda values: values) if self.is_exact else torch.abs
        if self.is_exact or jacobian.shape[1] <= _FEW_COORDINATES:
            batches = expansion.transfer.like(jacobian).split(expansion.loss.directions_at_once, 1)
            responses = [expansion.gradient_change(batch, gauss_newton=not self.is_exact).flat() for batch in batches]
            hessian = torch.cat(responses, 1) @ jacobian.mT
        else:
            hessian = expansion.gauss_newton(
                partial(_along, expansion.transfer.like(jacobian), of_module.shape[1]), jacobian.shape[1]
            )
        self.own_curvatures = hessian.diagonal(dim1=1, dim2=2)[:, : of_module.shape[1]].clone()
        hessian += block_diagonal([module_curvature[:, None], *(space.curvature(spectrum) for space in self.spaces)])

        gradient = (jacobian @ expansion.gradient.flat()[..., None])[..., 0]
        hessian += self._barrier(hessian, gradient).diag_embed()
        unit = eye(of_module.shape[1], gradient).expand(len(gradient), 1, -1, -1)
        bases = [unit, *(space.real_basis for space in self.spaces)]
        return DenseSystem(hessian, gradient, lambda rows: times_blocks(rows, bases), convex=not self.is_exact)

    def _padded_jacobian(self, space: TangentSpace) -> Tensor:
        """(S, p, T)."""
        own, like = space.jacobian[:, 0], self.in_transfer_space.transfer
        jacobian = own.new_zeros(*own.shape[:2], like.n_entries)
        destination = like.like(jacobian)[space.part.position]
        destination.copy_(own.view(destination.shape))
        return jacobian

    def _barrier(self, hessian: Tensor, gradient: Tensor) -> Tensor:
        """(S, p): curvature that keeps each number's step short of where the module gives NaN, as at a negative rate.

        Otherwise one number at its bound would raise the damping, and so stop all others (Coleman and Li).
        """
        function, scales = self.parametrisation.function, self.parametrisation.scales
        barrier, size = torch.zeros_like(gradient), len(scales)
        if not size:
            return barrier
        eigenvalues, axes = eigh(hessian)
        inverse = axes / (eigenvalues.abs() + 1)[:, None] @ axes.mT
        steps = -(inverse @ gradient[..., None])[:, :size, 0] * scales
        values = self.points[0] * scales
        if self.agree(function(values + steps).isfinite().all()):
            return barrier
        shares = values.new_tensor(_SHARES)
        is_finite = function(values[:, None] + shares.view(-1, 1, 1, 1) * steps.diag_embed()).isfinite().all(-1)
        allowed = torch.where(is_finite, shares.view(-1, 1, 1), shares[-1] / 10).amax(0)
        barrier[:, :size] = (1 / allowed - 1) / inverse.diagonal(dim1=1, dim2=2)[:, :size]
        return barrier


def _along(directions: Transfer, n_of_module: int, gradients: Transfer) -> Tensor:
    """Gradients (S, C, r, ...) times directions (S, p, ...), of which only the first move the gates: (S, C·r, p)."""
    gates, effects, state = (part.flatten(1, 2).flatten(2) for part in gradients)
    rows = effects @ directions.effects.flatten(2).mT + state @ directions.state.mT
    rows[..., :n_of_module] += gates @ directions.gates[:, :n_of_module].flatten(2).mT
    return rows
