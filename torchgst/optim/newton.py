"""The Riemannian saddle-free Newton optimizer."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torchgst.geometry import ComplexStiefel
from torchgst.optim.autodiff import ClosureObjective, is_stiefel
from torchgst.optim.directions import dense_directions, krylov_directions
from torchgst.optim.local_model import Objective

DENSE_LIMIT = 120
_STIEFEL = ComplexStiefel()
# With adaptive damping, each trial pairs one of three dampings with a step length.
_DAMPING_FACTORS = (0.2, 1.0, 5.0)
_TRIALS = ((0, 1.0), (1, 1.0), (2, 1.0), (1, 2.0), (1, 0.5), (2, 0.25))


class StepInfo(NamedTuple):
    """One step's diagnostics, each of shape (S,) and left on the device."""

    loss: Tensor  # after the step
    decrease: Tensor  # zero if every trial was rejected
    predicted: Tensor  # the decrease that the quadratic model expected
    gradient_norm: Tensor
    damping: Tensor
    step_size: Tensor  # the multiple of the Newton direction that was taken
    min_curvature: Tensor
    max_curvature: Tensor


class SaddleFreeNewton(torch.optim.Optimizer):
    """Minimise any smooth loss over Stiefel and Euclidean parameters, real or complex.

    Each step follows the geodesic along Δ = −(|H| + λ)⁻¹g, where |H| is the Riemannian Hessian with its
    eigenvalues made positive, so saddles repel. A line search picks the length, and a step that
    does not lower the loss, or is not finite, is rejected.

    Args:
        params: tensors or `geoopt.ManifoldParameter`s, in one group.
        damping: a fixed λ. By default λ is an adaptive multiple of the gradient norm.
        solver: `"dense"` diagonalises H, `"krylov"` needs only Hessian-vector products,
            and `"auto"` chooses by the number of coordinates.
        krylov_size: the largest subspace.
        krylov_tolerance: the subspace stops growing once it adds less than this share of the gain.

    `step` takes the usual closure (a `backward` call in it is ignored), a function of the parameters,
    or an `Objective` with its own derivatives. `info` describes the last step.
    """

    def __init__(
        self,
        params: Iterable[Any],
        *,
        damping: float | None = None,
        solver: Literal["auto", "dense", "krylov"] = "auto",
        krylov_size: int = 40,
        krylov_tolerance: float = 0.05,
    ) -> None:
        if solver not in ("auto", "dense", "krylov"):
            raise ValueError(f"solver: expected 'auto', 'dense' or 'krylov', got {solver!r}")
        if (damping is not None and not damping > 0) or krylov_size < 1:
            raise ValueError("damping and krylov_size must be positive")
        options = {"damping": damping, "solver": solver, "krylov_size": krylov_size}
        super().__init__(params, options | {"krylov_tolerance": krylov_tolerance})
        self.info: StepInfo | None = None

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups:
            raise ValueError("SaddleFreeNewton updates all parameters jointly, so it takes one group")
        # The decorator on this method imports torch._dynamo, which takes longer than a one-qubit fit.
        inspect.unwrap(torch.optim.Optimizer.add_param_group)(self, param_group)

    @torch.no_grad()
    def step(self, closure: Callable[..., Tensor] | Objective) -> Tensor:  # type: ignore[override]
        """Take one step and return the loss before it."""
        group = self.param_groups[0]
        parameters = [parameter for parameter in group["params"] if parameter.requires_grad]
        objective = closure if isinstance(closure, Objective) else ClosureObjective(closure, parameters)
        model = objective.expand(parameters)
        value, gradient = model.value, model.gradient
        gradient_norm = torch.linalg.vector_norm(gradient, dim=-1)

        state = self.state[group["params"][0]]
        boldness = state.get("relative_damping", torch.ones_like(value)).real
        if group["damping"] is None:
            central = (boldness * gradient_norm).clamp_min(torch.finfo(value.dtype).tiny ** 0.5)
            dampings = central[:, None] * value.new_tensor(_DAMPING_FACTORS)
            trials: Sequence[tuple[int, float]] = _TRIALS
        else:
            dampings = torch.full_like(value[:, None], group["damping"])
            trials = [(0, 2.0 ** (power / 2)) for power in range(6, -30, -1)]
        if group["solver"] == "dense" or (group["solver"] == "auto" and model.dimension <= DENSE_LIMIT):
            directions = dense_directions(model, dampings)
        else:
            directions = krylov_directions(model, dampings, group["krylov_size"], group["krylov_tolerance"])

        which = torch.tensor([index for index, _ in trials], device=value.device)
        lengths = value.new_tensor([length for _, length in trials])
        vectors = directions.vectors.to(gradient.dtype).nan_to_num(0.0, 0.0, 0.0)
        tangents = model.tangents(vectors.index_select(1, which) * lengths[:, None].to(vectors.dtype))
        decrease, best = move_to_best(parameters, tangents, objective, value)

        accepted = decrease > 0
        used = dampings.index_select(1, which).gather(1, best[:, None])[:, 0]
        step_size = lengths[best] * accepted
        if group["damping"] is None:
            change = torch.where(accepted, used / central / lengths[best], 50.0)
            state["relative_damping"] = (boldness * change).clamp(1e-6, 1e12)
        predicted = -torch.linalg.vecdot(vectors[:, vectors.shape[1] // 2], gradient) / 2
        self.info = StepInfo(
            value - decrease, decrease, predicted, gradient_norm, used, step_size, *directions.curvature.unbind(-1)
        )
        return value if objective is closure else value[0]


def move_to_best(
    parameters: Sequence[Tensor], tangents: Sequence[Tensor], objective: Objective, value: Tensor
) -> tuple[Tensor, Tensor]:
    """Follow K geodesics at once and keep the lowest end, if it beats `value`. Returns gain and index."""
    candidates = [
        _STIEFEL.retr(_STIEFEL.expmap(point, tangent), 0 * tangent) if is_stiefel(point) else point + tangent
        for point, tangent in zip(parameters, tangents, strict=True)
    ]
    lowest, best = objective.values(candidates).nan_to_num(torch.inf, torch.inf, torch.inf).min(0)
    accepted = lowest < value
    for parameter, options in zip(parameters, candidates, strict=True):
        shape = (-1, *(1,) * (parameter.ndim - 1)) if len(value) > 1 else ()
        chosen = options.take_along_dim(best.view(shape).expand(options.shape[1:])[None], 0)[0]
        parameter.copy_(torch.where(accepted.view(shape), chosen, parameter))
    return torch.where(accepted, value - lowest, 0), best
