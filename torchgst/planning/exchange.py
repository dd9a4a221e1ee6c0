"""Improve a design by exchanging circuits, so that it lowers a weighted sum of variances on several devices:

    V = Σ_devices tr(F Σ Fᵀ),   Σ⁻¹ = prior + Σ_circuits RᵀR

F holds the figures' slopes, and R a circuit's information. By Woodbury's identity, adding (+) or dropping (−) it
changes V by

    ∓ tr[(1 ± RΣRᵀ)⁻¹ (RΣFᵀ)(RΣFᵀ)ᵀ]

The coordinates are those in which the first design has Σ = 1, so single precision is enough.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.contraction.plan import on_device
from torchgst.errors import InputError
from torchgst.geometry.batched import eigh, identity_like

# The share of the circuits that the first and the last round exchange. Large batches are fast, and leave local optima,
# but take circuits that say the same.
_FIRST_SHARE, _LAST_SHARE = 0.06, 0.008

# A round reads all rows twice. So many entries are read in some twenty seconds. The most rounds are for one qubit.
_ENTRIES_READ, _FEWEST_ROUNDS, _MOST_ROUNDS = 2e9, 60, 300

# A candidate that is worth little rarely comes back. So many times, this share of those outside is set aside.
_CUTS, _SET_ASIDE = 5, 0.3

# A group of figures counts more and more while its variance exceeds this share of the first design's. The margin is
# for devices that were not drawn. The limit is for a group that the budget cannot hold there.
_BOUND, _MOST_EMPHASIS, _ROUNDS_PER_CHECK = 0.75, 30.0, 3

# A circuit that alone determines a direction has the leverage 1. Rounding must not make it look free to drop.
_LEAST_REMAINDER = 1e-4


class Sensitivity(NamedTuple):
    """Of one device, in P coordinates."""

    rows: Tensor  # (C, r, P), the R of each candidate
    figures: Tensor  # (K, P), with their weights
    groups: Tensor  # (G, K), 1 for the figures of each group that must not get worse in all

    def weighted(self, weight: float) -> Sensitivity:
        return self._replace(figures=self.figures * weight**0.5)

    def among(self, places: np.ndarray, count: int) -> Sensitivity:
        """With its candidates at these places among `count`, of which the others add nothing."""
        rows = self.rows.new_zeros(count, *self.rows.shape[1:])
        return self._replace(rows=rows.index_copy_(0, on_device(places, rows.device), self.rows))


def variance_saved(with_leverage: Tensor, effect: Tensor) -> Tensor:
    """tr[A⁻¹B] (C,), for A = 1 ± RΣRᵀ and B = RΣFᵀFΣRᵀ, both (C, r, r)."""
    return torch.linalg.solve_ex(with_leverage, effect).result.diagonal(dim1=1, dim2=2).sum(1)


class _Uncertainty:
    """Σ of one device, and what each candidate would make of it."""

    def __init__(self, sensitivity: Sensitivity) -> None:
        self.rows, self.figures, self.groups = sensitivity
        self.covariance = identity_like(self.figures)
        self.leverage = self.rows @ self.rows.mT  # RΣRᵀ (C, r, r)
        self.response = self.rows @ self.figures.mT  # RΣFᵀ (C, r, K)

    def keep(self, circuits: Tensor) -> None:
        self.rows, self.leverage, self.response = (each[circuits] for each in (self.rows, self.leverage, self.response))

    def by_group(self) -> Tensor:
        """(G,): each group's share of V."""
        return self.groups @ (self.figures @ self.covariance * self.figures).sum(1)

    def stakes(self, is_taken: Tensor, emphasis: Tensor) -> Tensor:
        """(C,): by how much V is lower with each circuit than without, if the groups count `emphasis` (G,) times."""
        weights = 1 + (emphasis - 1) @ self.groups
        signs = 1 - 2 * is_taken.to(self.leverage)[:, None, None]
        with_leverage = (1 + _LEAST_REMAINDER) * identity_like(self.leverage) + signs * self.leverage
        stakes = variance_saved(with_leverage, self.response * weights @ self.response.mT)
        return torch.where(is_taken & ~(stakes >= 0), torch.inf, stakes)

    def change(self, circuits: Tensor, sign: float) -> None:
        """Add these circuits, or with the `sign` −1 drop them."""
        own = self.rows[circuits].flatten(0, 1)
        spread = own @ self.covariance
        middle = (spread @ own.mT).double()
        values, axes = eigh(identity_like(middle) + sign * middle)
        update = (axes * values.clamp_min(_LEAST_REMAINDER).rsqrt()).mT.to(spread) @ spread  # Σ ∓= UᵀU
        seen = self.rows @ update.mT
        self.covariance.addmm_(update.mT, update, alpha=-sign)
        self.leverage.baddbmm_(seen, seen.mT, alpha=-sign)
        self.response.flatten(0, 1).addmm_(seen.flatten(0, 1), update @ self.figures.mT, alpha=-sign)


def exchanged(
    devices: list[Sensitivity], n_first: int, is_kept: np.ndarray, costs: np.ndarray, budget: float
) -> np.ndarray:
    """The indices of the best candidates whose `costs` (C,) fit the budget.

    The first `n_first` are the design that the coordinates belong to, and those that `is_kept` (C,) marks stay.
    The list of `devices` is emptied, so that their rows are freed as candidates are set aside.
    """
    where = devices[0].rows.device
    n_entries = sum(device.rows.numel() for device in devices)
    n_rounds = int(np.clip(_ENTRIES_READ // n_entries, _FEWEST_ROUNDS, _MOST_ROUNDS))
    states = [_Uncertainty(devices.pop()) for _ in range(len(devices))]
    indices: np.ndarray = np.arange(len(costs))
    is_taken: np.ndarray = indices < n_first
    at_first = torch.stack([state.by_group() for state in states]).sum(0)
    emphasis = torch.ones_like(at_first)

    def by_worth(among: np.ndarray) -> np.ndarray:
        """The candidates that this mask marks, from the least stake for its cost to the greatest."""
        mask = on_device(is_taken, where)
        worth = torch.stack([state.stakes(mask, emphasis) for state in states]).sum(0).cpu().numpy() / costs
        if np.isnan(worth).any():
            raise InputError("the error bars of this model could not be predicted; leave --optimize out")
        return np.flatnonzero(among)[np.argsort(worth[among], kind="stable")]

    def change(circuits: np.ndarray, sign: float) -> None:
        is_taken[circuits] = sign > 0
        for state in states if len(circuits) else ():
            state.change(on_device(circuits, where), sign)

    for number, share in enumerate(np.geomspace(_FIRST_SHARE, _LAST_SHARE, n_rounds), 1):
        outside = by_worth(~is_taken)
        change(outside[::-1][: max(1, round(share * is_taken.sum()))].copy(), 1)

        inside, excess = by_worth(is_taken & ~is_kept), costs[is_taken].sum() - budget
        if excess > 0:
            change(inside[: np.searchsorted(np.cumsum(costs[inside]), excess) + 1], -1)

        if number % _ROUNDS_PER_CHECK == 0:
            growth = (torch.stack([state.by_group() for state in states]).sum(0) / at_first).nan_to_num(0)
            emphasis = (emphasis * growth / _BOUND).clamp(1, _MOST_EMPHASIS)

        if number % (n_rounds // (_CUTS + 1)) == 0:
            remains = is_taken | ~np.isin(np.arange(len(costs)), outside[: int(_SET_ASIDE * len(outside))])
            indices, costs, is_taken, is_kept = (each[remains] for each in (indices, costs, is_taken, is_kept))
            for state in states:
                state.keep(on_device(np.flatnonzero(remains), where))
    return indices[is_taken]
