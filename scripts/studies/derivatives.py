"""What each hand-written derivative saves, against the automatic one that could replace it."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch

import torchgst
from torchgst.contraction import Sweep, layout_of
from torchgst.contraction.real_form import to_transfer
from torchgst.fitting.losses import Deviance
from torchgst.fitting.tree.expansion import Expansion
from torchgst.fitting.tree.transfer_loss import TransferLoss
from torchgst.models.register.kraus.objective import KrausObjective
from torchgst.models.register.kraus.parametrisation import KrausParametrisation
from torchgst.quantum.factors import Movable, Transfer

from .tables import Row

_CASES = (("1q-xyi", 100), ("2q-xyi-cnot", 1000))
_REPEATS = 30


def _milliseconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(_REPEATS):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return 1e3 * float(np.median(times))


def _pairs(name: str, n_circuits: int) -> Iterator[tuple[str, Callable[[], object], Callable[[], object]]]:
    """Each derivative's name, the hand-written way to it, and the automatic one."""
    device = torchgst.noise.noisy_device(name).with_rank(4, padding=0.01)
    data = torchgst.simulate(device, torchgst.random_circuits(device.labels, n_circuits, range(15)), 1000)
    factors = device.double_factors().take(None)
    parametrisation = KrausParametrisation(factors, Movable.everything(len(device.labels)))
    loss = TransferLoss(data.circuits, data.counts[None], Deviance, dim=device.dim, n_models=1, memory=1 << 30)
    objective = KrausObjective(loss, parametrisation)
    objective.exact_hessian = False
    expansion = objective.expand(parametrisation.parameters())
    vector = expansion.gradient

    yield "Kraus map: gradient", expansion.euclidean_gradients, partial(Expansion.euclidean_gradients, expansion)
    cheap_product = partial(expansion.hessian_product, vector)
    yield "Kraus map: Hessian product", cheap_product, partial(Expansion.hessian_product, expansion, vector)

    plan = layout_of(data.circuits, device.dim).plan(1, vector.device)
    transfer = to_transfer(factors)
    weights = data.counts[None]
    direction = transfer.map(lambda part: part[:, None])
    sweep = Sweep(plan, transfer)
    adjoint = sweep.pull_back(weights)

    def by_hand() -> Transfer:
        tangent = sweep.push_forward(direction)
        return sweep.pull_back_tangent(tangent.probabilities, (adjoint, tangent))

    def scalar(*parts: torch.Tensor) -> torch.Tensor:
        return Sweep(plan, Transfer(*parts)).probabilities.square().sum()

    gradient = torch.func.grad(scalar, (0, 1, 2))
    yield "contraction: gradient", lambda: Sweep(plan, transfer).pull_back(weights), partial(gradient, *transfer)
    yield "contraction: Hessian product", by_hand, partial(torch.func.jvp, gradient, tuple(transfer), tuple(transfer))


@torch.no_grad()
def derivatives() -> Iterator[Row]:
    for name, n_circuits in _CASES:
        for what, by_hand, automatic in _pairs(name, n_circuits):
            ours, theirs = _milliseconds(by_hand), _milliseconds(automatic)
            yield {
                "gates": name,
                "derivative": what,
                "by hand, ms": ours,
                "automatic, ms": theirs,
                "ratio": theirs / ours,
            }
