"""The loss as a function of transfer matrices t, whatever parameters they come from:

    f(t) = Σ_circuits loss(p(t), counts) + w ‖t − t₀‖²

The second term is an optional prior. This is the seam between contraction and parametrisation: it deals with
chunks and processes, and knows nothing about manifolds.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.caching import cached_property
from torchgst.contraction import Adjoint, Sweep
from torchgst.contraction.jacobian import Pairing, jacobian_slabs, outer_products
from torchgst.data.circuits import Circuits
from torchgst.fitting.losses import Loss, circuit_deviances
from torchgst.fitting.runtime.group import ALONE, Group
from torchgst.fitting.tree.chunks import Chunk, split_circuits, sweep_bytes
from torchgst.geometry import random_signs, seeded
from torchgst.geometry.batched import add_gram, mirrored
from torchgst.quantum.factors import Transfer

# Copies of a sweep's states and matrices that are alive in a Hessian product, with their changes and adjoints.
_LIVE_COPIES = 12
# Circuits of length l spread the curvatures over a factor of l². From here on, a diagonal model no longer copes.
STIFF_LENGTH = 56
# A sweep that is kept for later Hessian products holds its states, their inputs, and the adjoints of both.
_KEPT_COPIES = 4
# Larger blocks come fresh from the system on every call, at a page fault each.
_CPU_SLAB_BYTES = 24 << 20
# So many directions need no more memory than the line search does.
_FEW_DIRECTIONS = 4


class Prior(NamedTuple):
    """A Gaussian prior on every entry of the transfer matrices, of width 1/√weight in units of the deviance."""

    centre: Transfer  # one gate set
    weight: float
    # A positive operator that scales the weight by direction. By default all count alike.
    metric: Callable[[Transfer], Transfer] | None = None

    def pull(self, change: Transfer) -> Tensor:
        """The prior's Hessian times `change`, as flat numbers."""
        return 2 * self.weight * (self.metric(change) if self.metric else change).flat()

    def offset(self, transfer: Transfer) -> Transfer:
        return transfer.like(transfer.flat() - self.centre.flat())


class TransferLoss:
    """The loss of S gate sets on the same circuits, for counts (S or 1, N, m).

    If rows are records of circuits, and so do not sum to 1, `shots` (1, N, 1) gives those of their circuits.
    Half of `memory` goes to the chunk in hand, and half to the sweeps that are kept.
    """

    def __init__(
        self,
        circuits: Circuits,
        counts: Tensor,
        loss: type[Loss],
        *,
        dim: int,
        n_models: int,
        memory: int,
        group: Group = ALONE,
        prior: Prior | None = None,
        shots: Tensor | None = None,
    ) -> None:
        self.prior, self.n_circuits = prior, len(circuits)
        self.steers = False  # whether expansions take the stiffness from `Loss.steering`
        self._signs: dict[int, list[Tensor]] = {}
        self.group = group if len(circuits) >= group.size else ALONE
        self.chunks = split_circuits(circuits, dim, memory // (2 * _LIVE_COPIES * n_models), counts.device, self.group)
        self.has_whole_rows = shots is None
        self.losses = [
            loss(chunk.rows_of(counts), None if shots is None else chunk.rows_of(shots)) for chunk in self.chunks
        ]

        self.is_stiff = int(circuits.lengths.max()) >= STIFF_LENGTH
        my_bytes = max(1, n_models * sweep_bytes(circuits, dim) // self.group.size)
        self.keeps_sweeps = _KEPT_COPIES * my_bytes < memory // 2
        self.slab_bytes = memory // 16
        if not counts.is_cuda:
            self.slab_bytes = min(self.slab_bytes, _CPU_SLAB_BYTES)
        # Chunks per process, rounded up so that all processes cut their directions alike.
        n_chunks = max(self.group.numbers(len(self.chunks)))
        self.directions_at_once = max(1, self.slab_bytes * n_chunks // my_bytes)

    def signs(self, count: int) -> list[Tensor]:
        """Random ones (N, count, m) for each chunk. They belong to the circuits, so the chunks do not change a step."""
        if count not in self._signs:  # kept, so that no step has to upload them
            counts = self.losses[0].counts
            signs = random_signs(count, self.n_circuits, counts.shape[2], generator=seeded(0, "probes")).to(
                counts.device
            )
            self._signs[count] = [chunk.rows_of(signs).transpose(0, 1).contiguous() for chunk in self.chunks]
        return self._signs[count]

    def shared(self, transfer: Transfer) -> Transfer:
        """Process 0's `transfer`, so that the terms which the processes add up belong to one gate set."""
        if self.group.size == 1:
            return transfer
        return transfer.like(self.group.broadcast(transfer.flat()))

    def penalty(self, transfer: Transfer) -> Tensor | float:
        """The prior's term, of shape (...)."""
        if self.prior is None:
            return 0.0
        offset = self.prior.offset(transfer)
        return (offset.flat() * self.prior.pull(offset)).sum(-1) / 2

    def values(self, candidates: Transfer) -> Tensor:
        """The loss (K, S) of gate sets with the leading dimensions (K, S)."""
        batch = candidates.state.shape[:2]
        candidates = self.shared(candidates)
        in_one_row = candidates.map(lambda part: part.flatten(0, 1))
        terms = [
            loss.value(chunk.probabilities(in_one_row).unflatten(0, batch))
            for chunk, loss in zip(self.chunks, self.losses, strict=True)
        ]
        return self.group.sum(reduce(torch.add, terms)) + self.penalty(candidates)

    def expanded(self, transfer: Transfer, curvature_dtype: torch.dtype) -> TransferExpansion:
        return TransferExpansion(self, transfer, curvature_dtype)

    def deviance(self, transfer: Transfer) -> Tensor:
        """Of shape (S,), whichever loss is being minimised."""
        transfer = self.shared(transfer)
        terms = [
            circuit_deviances(chunk.probabilities(transfer), loss.counts, loss.shots)
            for chunk, loss in zip(self.chunks, self.losses, strict=True)
        ]
        return self.group.sum(torch.cat(terms, 1).sum(1))


@dataclass
class _Pass:
    """One chunk at the point of expansion."""

    sweep: Sweep
    slope: Tensor  # (S, N, m)
    stiffness: Tensor

    @cached_property
    def adjoint(self) -> Adjoint:
        """Only the gradient and the exact Hessian need it."""
        return self.sweep.pull_back(self.slope)


class TransferExpansion:
    """The loss to second order around S gate sets.

    The value and the gradient have the precision of `transfer`. The curvature has `curvature_dtype`, which may
    be lower: it only steers the steps.
    """

    def __init__(self, loss: TransferLoss, transfer: Transfer, curvature_dtype: torch.dtype) -> None:
        self.loss = loss
        self.transfer = transfer = loss.shared(transfer)
        self.curvature_dtype = curvature_dtype
        self._derivatives: list[tuple[Tensor, Tensor]] = []
        self._kept: list[_Pass] = []

        values, gradients = [], []
        for chunk, chunk_loss in zip(loss.chunks, loss.losses, strict=True):
            sweep = chunk.sweep(transfer)
            slope, stiffness = chunk_loss.derivatives(sweep.probabilities)
            if loss.steers:
                stiffness = chunk_loss.steering(sweep.probabilities, stiffness)
            current = _Pass(sweep, slope, stiffness)
            values.append(chunk_loss.value(sweep.probabilities))
            gradients.append(current.adjoint.gradient)
            self._derivatives.append((slope, stiffness))
            if loss.keeps_sweeps and curvature_dtype == slope.dtype:
                self._kept.append(current)

        self.value, self.gradient = values[0], gradients[0]
        if len(values) > 1 or loss.group.size > 1:
            terms = (torch.cat([value[:, None], own.flat()], 1) for value, own in zip(values, gradients, strict=True))
            total = loss.group.sum(reduce(torch.add, terms))
            self.value, self.gradient = total[:, 0], transfer.like(total[:, 1:])
        if loss.prior is not None:
            self.value = self.value + loss.penalty(transfer)
            self.gradient = transfer.like(self.gradient.flat() + loss.prior.pull(loss.prior.offset(transfer)))

    @cached_property
    def _rough_derivatives(self) -> list[tuple[Tensor, Tensor]]:
        """Each chunk's slope and stiffness, in the precision of the curvature."""
        dtype = self.curvature_dtype
        return [(slope.to(dtype), stiffness.to(dtype)) for slope, stiffness in self._derivatives]

    def _passes(self) -> Iterator[_Pass]:
        """Stored if they fit in memory, and otherwise computed again on every use."""
        if self._kept:
            yield from self._kept
            return
        transfer = self.transfer.map(lambda part: part.to(self.curvature_dtype))
        passes = []
        for chunk, (slope, stiffness) in zip(self.loss.chunks, self._rough_derivatives, strict=True):
            current = _Pass(chunk.sweep(transfer), slope, stiffness)
            if self.loss.keeps_sweeps:
                passes.append(current)
            yield current
        self._kept = passes

    def _total(self, terms: list[Transfer]) -> Transfer:
        """The sum over chunks and processes."""
        if len(terms) == 1 and self.loss.group.size == 1:
            return terms[0]
        mine = reduce(torch.add, (term.flat() for term in terms))
        return self.transfer.like(self.loss.group.sum(mine))

    def gradient_change(self, direction: Transfer, *, gauss_newton: bool) -> Transfer:
        """The Hessian times directions with the leading dimensions (S, V).

        Gauss-Newton leaves out the second derivative of the probabilities. That is the dearest part, and it is
        weighted by the residuals, which average out near a good fit.
        """
        direction = self.loss.shared(direction)
        terms = []
        for current in self._passes():
            tangent = current.sweep.push_forward(direction)
            weights = current.stiffness.unsqueeze(2) * tangent.probabilities
            terms.append(current.sweep.pull_back_tangent(weights, None if gauss_newton else (current.adjoint, tangent)))
        change = self._total(terms)
        if self.loss.prior is not None:
            change = change.like(change.flat() + self.loss.prior.pull(direction))
        return change

    def gauss_newton(
        self,
        in_coordinates: Callable[[Transfer], Tensor],
        size: int,
        dtype: torch.dtype | None = None,
        pairing: Pairing = outer_products,
    ) -> Tensor:
        """Jᵀ (∂²loss/∂p²) J of shape (S, p, p), without the prior. For the deviance it is twice the information.

        `in_coordinates` turns the `pairing`'s gradients (S, C, r, ...) into derivatives (S, C·r, p) along p directions
        that keep every trace. Their products are summed in `dtype`, if that is finer than the curvature's.
        """
        total = self.value.new_zeros(len(self.value), size, size, dtype=dtype or self.curvature_dtype)
        pending: list[Tensor] = []
        for _, _, slab in self.weighted_gradients(pairing):
            pending.append(in_coordinates(slab).to(total.dtype))
            # Adding a few rows to a large matrix would take as long as adding many.
            if 4 * sum(rows.shape[1] for rows in pending) >= size:
                add_gram(total, torch.cat(pending, 1) if pending[1:] else pending[0])
                pending = []
        if pending:
            add_gram(total, torch.cat(pending, 1))
        return mirrored(self.loss.group.sum(total))

    def rows(self, in_coordinates: Callable[[Transfer], Tensor], pairing: Pairing = outer_products) -> Tensor:
        """R (S, k, p), from all processes, for which `gauss_newton` is RᵀR."""
        mine = torch.cat([in_coordinates(slab) for _, _, slab in self.weighted_gradients(pairing)], 1)
        return self.loss.group.gather(mine.transpose(0, 1)).transpose(0, 1)

    def weighted_gradients(self, pairing: Pairing = outer_products) -> Iterator[tuple[Chunk, Tensor, Transfer]]:
        """C circuits of a chunk at a time, and gradients (S, C, r, ...) whose outer products sum to `gauss_newton`."""
        transfer = self.transfer.map(lambda part: part.to(self.curvature_dtype))
        for chunk, (_, stiffness) in zip(self.loss.chunks, self._rough_derivatives, strict=True):
            mixing = without_last_outcome(stiffness) if self.loss.has_whole_rows else stiffness.sqrt().diag_embed()
            for circuits, slab in jacobian_slabs(chunk.layout, transfer, mixing, self.loss.slab_bytes, pairing):
                yield chunk, circuits, slab

    def curvature_by_entry(self) -> Tensor:
        """`gauss_newton` of shape (S, T, T), in the entries of `Transfer.flat`."""
        return self.gauss_newton(lambda gradients: gradients.flat().flatten(1, 2), self.transfer.n_entries)

    def random_gradients(self, count: int) -> Transfer:
        """Gradients with the leading dimensions (S, count), whose covariance is the Gauss-Newton matrix."""
        terms = []
        for current, signs in zip(self._passes(), self.loss.signs(count), strict=True):
            weights = current.stiffness.sqrt().unsqueeze(2)
            batches = signs.split(max(_FEW_DIRECTIONS, self.loss.directions_at_once), 1)
            gradients = [current.sweep.pull_back_tangent(batch * weights, None).flat() for batch in batches]
            terms.append(self.transfer.like(torch.cat(gradients, 1)))
        return self._total(terms)

    def signed_gradients(self, count: int) -> Transfer:
        """The gradient `count` times, with a random sign on each circuit's term, along directions that keep traces."""
        generator = seeded(0, "probes", self.loss.group.rank)
        transfer = self.transfer.map(lambda part: part.to(self.curvature_dtype))
        total = torch.zeros_like(transfer.flat()).unsqueeze(1).repeat(1, count, 1)
        for chunk, loss, (slope, _) in zip(self.loss.chunks, self.loss.losses, self._rough_derivatives, strict=True):
            signs = random_signs(slope.shape[1], count, generator=generator).to(slope)
            # Rows of records have lost the term that makes a likelihood's slope zero on average.
            centred = (
                slope[..., :-1] - slope[..., -1:] if self.loss.has_whole_rows else slope + 2 * loss.shots.to(slope)
            )
            for circuits, slab in jacobian_slabs(chunk.layout, transfer, centred.unsqueeze(2), self.loss.slab_bytes):
                total += signs.index_select(0, circuits).mT @ slab.flat()[:, :, 0]
        return transfer.like(self.loss.group.sum(total))


def without_last_outcome(stiffness: Tensor) -> Tensor:
    """M (S, N, m − 1, m − 1) with ‖M δp‖² = Σ_j w_j δp_j², since the last δp is minus the sum of the others."""
    kept, last = stiffness.double().tensor_split([stiffness.shape[-1] - 1], -1)
    # Outcomes that never occurred have no stiffness, which the factorisation must survive.
    form = torch.diag_embed(kept + 1e-14 * stiffness.amax(-1, keepdim=True)) + last.unsqueeze(-1)
    return torch.linalg.cholesky_ex(form).L.mT.to(stiffness.dtype)
