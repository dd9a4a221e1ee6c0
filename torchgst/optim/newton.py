"""The Riemannian saddle-free Newton optimizer (paper, Algorithm 1):

    x ← exp_x(tΔ),   Δ = −(|H| + λ)⁻¹ g

A step has a direction rule (`directions`) and a step rule: a few pairs (λ, t) are tried as one batch, and the
best is kept if it lowers the loss. Under the exact Hessian, a few more trials go down its most negative curvature.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgst.geometry.batched import constant
from torchgst.optim.autodiff import ClosureObjective
from torchgst.optim.directions import Directions, dense_directions, krylov_directions
from torchgst.optim.local_model import LocalModel, Objective
from torchgst.optim.manifolds import follow_geodesics

# Up to this many coordinates, diagonalising H takes less time than building a Krylov subspace.
DENSE_LIMIT = 120
# A rejection moves the damping well past the largest one that was just tried, which is 5 times the central one.
_GROWTH_ON_REJECTION = 50.0
# Wide enough never to bind in a healthy fit; they only keep the damping from reaching 0 or infinity.
_DAMPING_RANGE = (1e-6, 1e12)


class _Trials(NamedTuple):
    """The candidates of one step: trial i has the damping `damping_factors[damping_index[i]]` and `lengths[i]`."""

    damping_factors: tuple[float, ...]
    damping_index: tuple[int, ...]
    lengths: tuple[float, ...]


# Each trial costs a pass through the loss. These six cover a factor of 25 in damping and 8 in length.
_ADAPTIVE_TRIALS = _Trials((0.2, 1.0, 5.0), (0, 1, 2, 1, 1, 2), (1.0, 1.0, 1.0, 2.0, 0.5, 0.25))
# For a loss that is dear and nearly quadratic: a bold step, and a cautious one.
_THRIFTY_TRIALS = _Trials((5.0, 0.1), (1, 0), (1.0, 0.5))
# With a fixed damping only the length can adapt, so it runs from 8 down to 4e-5 in factors of √2.
_FIXED_TRIALS = _Trials((1.0,), (0,) * 36, tuple(2.0 ** (power / 2) for power in range(6, -30, -1)))
# On an isometry, the squares of these lengths are weights of noise: they cover those of real gates, 1e-6 to 1e-2.
_ESCAPE_LENGTHS = (0.1, 0.02, 0.004, 0.0008)


class StepInfo(NamedTuple):
    """One step's diagnostics, each of shape (S,) and left on the device."""

    loss: Tensor  # after the step
    decrease: Tensor  # zero if every trial was rejected
    predicted: Tensor  # the decrease that the quadratic model expected; NaN if that model is not finite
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
        thrifty: try one or two steps and not six, which suits a loss that is dear and nearly quadratic.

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
        thrifty: bool = False,
    ) -> None:
        if solver not in ("auto", "dense", "krylov"):
            raise ValueError(f"solver: expected 'auto', 'dense' or 'krylov', got {solver!r}")
        if (damping is not None and not damping > 0) or krylov_size < 1:
            raise ValueError("damping and krylov_size must be positive")
        defaults = {
            "damping": damping,
            "solver": solver,
            "krylov_size": krylov_size,
            "krylov_tolerance": krylov_tolerance,
            "thrifty": thrifty,
        }
        super().__init__(params, defaults)
        self.info: StepInfo | None = None

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups:
            raise ValueError("SaddleFreeNewton updates all parameters jointly, so it takes one group")
        # The decorator on this method imports torch._dynamo, which takes longer than a one-qubit fit.
        inspect.unwrap(torch.optim.Optimizer.add_param_group)(self, param_group)

    @torch.no_grad()
    def step(self, closure: Callable[..., Tensor] | Objective) -> Tensor:  # type: ignore[override]
        """Take one step and return the loss before it."""
        settings = self.param_groups[0]
        parameters = [parameter for parameter in settings["params"] if parameter.requires_grad]
        objective = closure if isinstance(closure, Objective) else ClosureObjective(closure, parameters)
        model = objective.expand(parameters)
        value = model.value
        gradient_norm = torch.linalg.vector_norm(model.gradient, dim=-1)

        # Tying λ to the gradient bounds the step far from the optimum, and gives Newton's rate near it.
        state = self.state[settings["params"][0]]
        relative_damping = state.get("relative_damping", torch.ones_like(value)).real
        is_adaptive = settings["damping"] is None
        if is_adaptive:
            trials = _THRIFTY_TRIALS if settings.get("thrifty") else _ADAPTIVE_TRIALS
            central_damping = (relative_damping * gradient_norm).clamp_min(torch.finfo(value.dtype).tiny ** 0.5)
        else:
            trials = _FIXED_TRIALS
            central_damping = torch.full_like(value, settings["damping"])
        dampings = central_damping[:, None] * constant(trials.damping_factors, value.dtype, value.device)
        directions = self._directions(model, dampings)
        vectors = directions.vectors.to(model.gradient.dtype)
        predicted = -torch.linalg.vecdot(vectors[:, vectors.shape[1] // 2], model.gradient) / 2

        damping_index = constant(trials.damping_index, torch.int64, value.device)
        # One constant for both, so that the first exact step has nothing to upload.
        both = constant(trials.lengths + _ESCAPE_LENGTHS, value.dtype, value.device)
        lengths, escape_lengths = both.split([len(trials.lengths), len(_ESCAPE_LENGTHS)])
        trial_vectors = vectors.index_select(1, damping_index) * lengths[:, None].to(vectors.dtype)
        if is_adaptive and not settings.get("thrifty") and getattr(model, "is_exact", True):
            escapes = _escapes(directions, model.gradient, escape_lengths)
            trial_vectors = torch.cat([trial_vectors, escapes], 1)
            # An escape that wins leaves the damping as it is.
            damping_index = pad(damping_index, (0, escapes.shape[1]), value=vectors.shape[1] // 2)
            lengths = pad(lengths, (0, escapes.shape[1]), value=1.0)
        if is_adaptive and hasattr(model, "bent"):  # a fixed damping is the paper's algorithm, as written
            trial_vectors = model.bent(trial_vectors)
        is_enough = None
        if is_adaptive and settings.get("thrifty"):
            is_enough = partial(_gains_as_predicted, model, predicted)
        decrease, best = move_to_best(parameters, model.tangents(trial_vectors), objective, value, is_enough)

        accepted = decrease > 0
        best_damping = dampings.gather(1, damping_index[best][:, None])[:, 0]
        if is_adaptive:
            # A long step that won asks for less damping next time, just as a small damping does.
            growth = torch.where(accepted, best_damping / central_damping / lengths[best], _GROWTH_ON_REJECTION)
            state["relative_damping"] = (relative_damping * growth).clamp(*_DAMPING_RANGE)
        self.info = StepInfo(
            loss=value - decrease,
            decrease=decrease,
            predicted=predicted,
            gradient_norm=gradient_norm,
            damping=best_damping,
            step_size=lengths[best] * accepted,
            min_curvature=directions.min_curvature,
            max_curvature=directions.max_curvature,
        )
        return value if objective is closure else value[0]

    def _directions(self, model: LocalModel, dampings: Tensor) -> Directions:
        settings = self.param_groups[0]
        is_small = model.dimension <= DENSE_LIMIT
        if settings["solver"] == "dense" or (settings["solver"] == "auto" and is_small):
            return dense_directions(model, dampings)
        return krylov_directions(model, dampings, settings["krylov_size"], settings["krylov_tolerance"])


def _gains_as_predicted(model: LocalModel, predicted: Tensor, decrease: Tensor) -> bool:
    """On a parabola, a step that gains two thirds of what was predicted is better than half of it."""
    return getattr(model, "agree", bool)((decrease > 2 / 3 * predicted).all())


def _escapes(directions: Directions, gradient: Tensor, lengths: Tensor) -> Tensor:
    """Steps (S, K, P) of K `lengths` down the most negative curvature, or zeros.

    Newton's step only doubles the distance from a saddle. Close to one, it gains so little that it looks converged.
    """
    axis = directions.lowest_axis.to(gradient.dtype)
    downhill = torch.where(torch.linalg.vecdot(axis, gradient)[:, None] > 0, -axis, axis)
    lengths = lengths.to(gradient.dtype) * (directions.min_curvature[:, None] < 0)
    return lengths[..., None] * downhill[:, None]


def move_to_best(
    parameters: Sequence[Tensor],
    tangents: Sequence[Tensor],
    objective: Objective,
    value: Tensor,
    is_enough: Callable[[Tensor], bool] | None = None,
) -> tuple[Tensor, Tensor]:
    """Follow K geodesics at once and keep the lowest end, if it beats `value` (S,).

    Each tangent has the shape (K, *parameter.shape). Returns the gain and the winner's index, both (S,).
    If the gain of the first `is_enough`, the others are not evaluated.
    """
    n_trials, n_models = len(tangents[0]), len(value)
    flat = torch.cat([tangent.reshape(n_trials, n_models, -1) for tangent in tangents], -1)
    is_finite = flat.abs().sum(-1) < torch.inf

    # The matrix exponential must not see a NaN: it takes its number of squarings from the norm.
    candidates = follow_geodesics(parameters, [tangent.nan_to_num(0.0, 0.0, 0.0) for tangent in tangents])
    if is_enough is None:
        values = objective.values(candidates)
    else:
        values = objective.values([ends[:1] for ends in candidates])
        if not is_enough(value - values[0]):
            values = torch.cat([values, objective.values([ends[1:] for ends in candidates])])
    lowest, best = torch.where(
        is_finite[: len(values)], values.nan_to_num(torch.inf, torch.inf, torch.inf), torch.inf
    ).min(0)
    accepted = lowest < value
    for parameter, ends in zip(parameters, candidates, strict=True):
        per_model = (-1, *(1,) * (parameter.ndim - 1)) if n_models > 1 else ()
        winner = ends.take_along_dim(best.view(per_model).expand(ends.shape[1:])[None], 0)[0]
        parameter.copy_(torch.where(accepted.view(per_model), winner, parameter))
    return torch.where(accepted, value - lowest, 0), best
