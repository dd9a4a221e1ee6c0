"""The tensor-train contraction p = E G_l ... G_1 ρ, its adjoint, and the derivatives of both.

S is the number of models, N of circuits, m of outcomes and V of tangent directions; D = d².
States are rows, so a level is `rows @ Gᵀ`. The loops run over levels, never over circuits.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.contraction.einsum import contract
from torchgst.contraction.plan import Layout, Plan
from torchgst.contraction.real_form import to_transfer
from torchgst.model.circuits import Circuits
from torchgst.model.factors import Factors, Transfer


def probabilities(circuits: Circuits, kraus: Tensor, povm: Tensor, state: Tensor) -> Tensor:
    """Differentiable probabilities (..., N, m) for factors with any leading batch dimensions."""
    batch = state.shape[:-2]
    factors = Factors(kraus, povm, state).map(lambda factor: factor.reshape(-1, *factor.shape[len(batch) :]))
    # Planning is cached NumPy work, which torch.compile must run and not trace.
    planner = torch.compiler.disable(_plan) if torch.compiler.is_compiling() else _plan
    plan = planner(circuits, state.shape[-1], len(factors.state), state.device)
    result = Sweep(plan, to_transfer(factors)).probabilities
    return result.reshape(*batch, *result.shape[1:])


def _plan(circuits: Circuits, dim: int, n_models: int, device: torch.device) -> Plan:
    return layout_of(circuits, dim).plan(n_models, device)


def layout_of(circuits: Circuits, dim: int) -> Layout:
    if dim not in circuits._plans:
        circuits._plans[dim] = Layout(circuits.codes, len(circuits.labels), dim)
    return circuits._plans[dim]


class Adjoint(NamedTuple):
    """The gradient of Σ weights · p, with the intermediate results that its derivative needs."""

    gradient: Transfer
    weights: Tensor  # (S, N, m)
    rows: Tensor  # (blocks, block size, D)
    table: Tensor  # (tokens, S, D, D)


class Tangent(NamedTuple):
    """The derivative of a sweep along V directions."""

    probabilities: Tensor  # (S, N, V, m)
    effects: Tensor  # (S, V, m, D)
    finals: Tensor  # (S, N, V, D)
    rows: Tensor  # (rows, V·D)
    table: Tensor  # (tokens, S, V, D, D)


class Sweep:
    """One pass of S models through all circuits. The constructor is differentiable by autograd."""

    def __init__(self, plan: Plan, transfer: Transfer) -> None:
        self.plan, self.transfer = plan, transfer
        size, dim = plan.block_size, transfer.state.shape[-1]
        table = transfer.gates.transpose(0, 1)
        for later, earlier in plan.products:
            table = torch.cat([table, table.index_select(0, later) @ table.index_select(0, earlier)])
        self.table = table
        self.matrices = table.flatten(0, 1).index_select(0, plan.block_tokens)
        self._transposed = self._by_level(self.matrices.mT)

        levels = [transfer.state.repeat_interleave(size, 0)]
        for parents, matrices in zip(plan.parents, self._transposed, strict=True):
            inputs = levels[-1].index_select(0, parents).view(-1, size, dim)
            levels.append(contract("kbj,kji->kbi", inputs, matrices).reshape(-1, dim))
        self.rows = torch.cat(levels)
        self.finals = self.rows.index_select(0, plan.finals).view(plan.n_models, -1, dim)
        self.probabilities = contract("sci,sio->sco", self.finals, transfer.effects.mT)

    def _by_level(self, blocks: Tensor) -> tuple[Tensor, ...]:
        return blocks.split_with_sizes(self.plan.level_blocks) if self.plan.level_blocks else ()

    @cached_property
    def _inputs(self) -> Tensor:
        return self.rows.index_select(0, self.plan.inputs).unflatten(0, (-1, self.plan.block_size))

    @cached_property
    def _untransposed(self) -> tuple[Tensor, ...]:
        return self._by_level(self.matrices)

    def _flow(self, width: int) -> tuple[Tensor, Tensor, Tensor]:
        """A buffer for what flows backwards, and its two parts: from each block and from each circuit's end."""
        plan = self.plan
        flow = self.rows.new_empty(len(plan.inputs) + len(plan.finals), width)
        blocks, finals = flow.split_with_sizes([len(plan.inputs), len(plan.finals)])
        return flow, blocks.view(-1, plan.block_size, width), finals.view(plan.n_models, -1, width)

    def _backwards(self, flow: Tensor, blocks: Tensor, *, keep_blocks: bool) -> tuple[Tensor, Tensor]:
        """The adjoints of the state and of the blocks. With `keep_blocks`, `blocks` holds source terms."""
        plan, width, dim = self.plan, flow.shape[-1], self.rows.shape[-1]
        pulled = self._by_level(blocks.view(-1, plan.block_size * width // dim, dim))
        levels = []
        for level in reversed(range(len(pulled))):
            levels.append(plan.children[level + 1].sum(flow))
            pulled[level].baddbmm_(
                levels[-1].view(pulled[level].shape), self._untransposed[level], beta=int(keep_blocks)
            )
        levels.append(plan.children[0].sum(flow))
        by_block = torch.cat(levels[::-1]).view(-1, plan.block_size, width)
        return by_block[: plan.n_models, 0], by_block[plan.n_models :]

    def _sum_by_token(self, blocks: Tensor) -> Tensor:
        return self.plan.blocks_of_entry.sum(blocks.flatten(1)).view(len(self.table), -1, *blocks.shape[1:])

    def pull_back(self, weights: Tensor) -> Adjoint:
        """The gradient of Σ weights · p for weights (S, N, m)."""
        flow, blocks, finals = self._flow(self.rows.shape[-1])
        torch.bmm(weights, self.transfer.effects, out=finals)
        state, rows = self._backwards(flow, blocks, keep_blocks=False)
        table = self._sum_by_token(torch.bmm(rows.mT, self._inputs))
        end = len(table)
        for later, earlier in reversed(self.plan.products):
            product = table[end - len(later) : end]
            end -= len(later)
            to_later = product @ self.table.index_select(0, earlier).mT
            to_earlier = self.table.index_select(0, later).mT @ product
            table.index_add_(0, later, to_later).index_add_(0, earlier, to_earlier)
        gradient = Transfer(table[:end].transpose(0, 1), torch.bmm(weights.mT, self.finals), state)
        return Adjoint(gradient, weights, rows, table)

    def push_forward(self, direction: Transfer) -> Tangent:
        """The derivative of the probabilities along directions with leading dimensions (S, V)."""
        plan = self.plan
        n_models, n_directions, dim = direction.state.shape
        width = n_directions * dim
        table = direction.gates.permute(2, 0, 1, 3, 4)
        if plan.products:
            end, table = (
                len(table),
                torch.cat([table, table.new_empty(len(self.table) - len(table), *table.shape[1:])]),
            )
        for later, earlier in plan.products:
            first = _times(table.index_select(0, later), self.table.index_select(0, earlier))
            second = _times(table.index_select(0, earlier).mT, self.table.index_select(0, later).mT)
            torch.add(first, second.mT, out=table[end : end + len(later)])
            end += len(later)

        rows = self.rows.new_empty(len(self.rows), width)
        by_block = rows.view(-1, plan.block_size, width)
        by_block[:n_models] = direction.state.reshape(n_models, 1, width)
        moved = table.reshape(-1, width, dim).index_select(0, plan.block_tokens)
        torch.bmm(self._inputs, moved.mT, out=by_block[n_models:])
        sizes = [n_models, *plan.level_blocks]
        as_rows = rows.split([size * plan.block_size for size in sizes])
        as_blocks = rows.view(-1, plan.block_size * n_directions, dim).split(sizes)
        for level, (parents, matrices) in enumerate(zip(plan.parents, self._transposed, strict=True)):
            output = as_blocks[level + 1]
            output.baddbmm_(as_rows[level].index_select(0, parents).view(output.shape), matrices)

        finals = rows.index_select(0, plan.finals).view(n_models, -1, dim)
        change = torch.bmm(finals, self.transfer.effects.mT).view(n_models, self.finals.shape[1], -1)
        change.baddbmm_(self.finals, direction.effects.flatten(1, 2).mT)
        shape = n_models, self.finals.shape[1], n_directions, -1
        return Tangent(change.view(shape), direction.effects, finals.view(shape), rows, table)

    def pull_back_tangent(self, weights: Tensor, second_order: tuple[Adjoint, Tangent] | None) -> Transfer:
        """Gradients (S, V, ...) for weights (S, N, V, m): the Gauss-Newton part of a Hessian product.

        `second_order` adds the change of an adjoint's gradient along a tangent, which completes it.
        """
        plan, dim = self.plan, self.rows.shape[-1]
        n_models, _, n_directions, _ = weights.shape
        width = n_directions * dim
        flow, blocks, finals = self._flow(width)
        torch.bmm(weights.flatten(1, 2), self.transfer.effects, out=finals.view(n_models, -1, dim))
        effects = torch.bmm(weights.flatten(2).mT, self.finals).unflatten(1, (n_directions, -1))
        if second_order:
            adjoint, tangent = second_order
            finals.baddbmm_(adjoint.weights, tangent.effects.transpose(1, 2).flatten(2))
            moved = tangent.table.transpose(2, 3).reshape(-1, dim, width).index_select(0, plan.block_tokens)
            torch.bmm(adjoint.rows, moved, out=blocks)
            effects += torch.bmm(adjoint.weights.mT, tangent.finals.flatten(2)).unflatten(2, (-1, dim)).transpose(1, 2)
        state, rows = self._backwards(flow, blocks, keep_blocks=second_order is not None)

        table = self._sum_by_token(torch.bmm(rows.mT, self._inputs)).unflatten(2, (-1, dim))
        if second_order:
            inputs = tangent.rows.index_select(0, plan.inputs).view(-1, plan.block_size, width)
            table += self._sum_by_token(torch.bmm(adjoint.rows.mT, inputs)).unflatten(3, (-1, dim)).transpose(2, 3)
        end = len(table)
        for later, earlier in reversed(plan.products):
            span = slice(end - len(later), end)
            end = span.start
            to_later = _times(table[span], self.table.index_select(0, earlier).mT)
            to_earlier = _times(table[span].mT, self.table.index_select(0, later)).mT
            if second_order:
                to_later += _times(tangent.table.index_select(0, earlier), adjoint.table[span].mT).mT
                to_earlier += _times(tangent.table.index_select(0, later).mT, adjoint.table[span])
            table.index_add_(0, later, to_later).index_add_(0, earlier, to_earlier)
        return Transfer(table[:end].permute(1, 2, 0, 3, 4), effects, state.unflatten(1, (-1, dim)))


def _times(stack: Tensor, matrix: Tensor) -> Tensor:
    """(..., V, D, D) @ (..., D, D) as one tall product per matrix."""
    return (stack.flatten(-3, -2) @ matrix).view(stack.shape)
