"""The tensor-train contraction (paper, Eq. 2), its adjoint, and the derivatives of both.

    forward     ρ_t = G_t ρ_{t−1}                     p = E ρ_l
    backward    λ_{t−1} = G_tᵀ λ_t,  λ_l = Eᵀ w       ∂(w · p)/∂G = Σ_t λ_t ρ_{t−1}ᵀ
    tangent     dρ_t = G_t dρ_{t−1} + dG_t ρ_{t−1}    dp = E dρ_l + dE ρ_l

S is the number of models, N of circuits, m of outcomes and V of tangent directions; D = d².
States are rows, so a level is `rows @ Gᵀ`. The loops run over levels, never over circuits.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.contraction import tokens
from torchgst.contraction.blend import BlendedCircuits
from torchgst.contraction.einsum import contract
from torchgst.contraction.host import untraced
from torchgst.contraction.layout import Layout
from torchgst.contraction.plan import Plan
from torchgst.contraction.real_form import to_transfer
from torchgst.contraction.words import Strings, Words
from torchgst.data.circuits import Circuits
from torchgst.quantum.factors import Factors, Transfer


def probabilities(circuits: Circuits, kraus: Tensor, povm: Tensor, state: Tensor) -> Tensor:
    """Differentiable probabilities (..., N, m) for factors with any leading batch dimensions."""
    batch = state.shape[:-2]
    factors = Factors(kraus, povm, state).map(lambda factor: factor.reshape(-1, *factor.shape[len(batch) :]))
    result = probabilities_of(circuits, to_transfer(factors))
    return result.reshape(*batch, *result.shape[1:])


def probabilities_of(circuits: Circuits, transfer: Transfer) -> Tensor:
    """The same, (S, N, m), for S gate sets as transfer matrices."""
    return Sweep(_plan(circuits, transfer.dim, len(transfer.state), transfer.state.device), transfer).probabilities


@untraced
def _plan(circuits: Circuits, dim: int, n_models: int, device: torch.device) -> Plan:
    return layout_of(circuits, dim).plan(n_models, device)


def layout_of(circuits: Circuits, dim: int) -> Layout:
    if dim not in circuits._plans:
        words, blend = None, None
        if isinstance(circuits, BlendedCircuits):
            # Angles rarely repeat, so products of these tokens would not be shared.
            words, blend = Words(Strings.of(circuits.codes), []), circuits.blend
        circuits._plans[dim] = Layout(circuits.codes, len(circuits.labels), dim, words, blend)
    return circuits._plans[dim]


def final_probabilities(plan: Plan, transfer: Transfer) -> Tensor:
    """(S, N, m). Unlike a `Sweep` this keeps only one level at a time, which stays in the cache."""
    size = transfer.state.shape[-1]
    table = tokens.token_table(plan.first_tokens(transfer.gates.transpose(0, 1)), plan.products).flatten(0, 1)
    rows = transfer.state.repeat_interleave(plan.block_size, 0)
    finals = [rows.index_select(0, plan.endings.rows[0])]
    for parents, entries, ending in zip(plan.parents, plan.entries_by_level, plan.endings.rows[1:], strict=True):
        inputs = rows.index_select(0, parents).view(-1, plan.block_size, size)
        rows = torch.bmm(inputs, table.index_select(0, entries).mT).view(-1, size)
        if len(ending):
            finals.append(rows.index_select(0, ending))
    in_order = torch.cat(finals).index_select(0, plan.endings.order).view(plan.n_models, -1, size)
    return contract("sci,sio->sco", in_order, transfer.effects.mT)


class Adjoint(NamedTuple):
    """The gradient of w · p, with the intermediate results that its derivative needs."""

    gradient: Transfer
    weights: Tensor  # w (S, N, m)
    rows: Tensor  # λ (blocks, block size, D)
    table: Tensor  # the gradient by each token (tokens, S, D, D)


class Tangent(NamedTuple):
    """The derivative of a sweep along V directions."""

    probabilities: Tensor  # dp (S, N, V, m)
    effects: Tensor  # dE (S, V, m, D)
    finals: Tensor  # dρ_l (S, N, V, D)
    rows: Tensor  # dρ (rows, V·D)
    table: Tensor  # the change of each token (tokens, S, V, D, D)


class _Flow(NamedTuple):
    """What each row hands back to its parent in a backward pass, as one buffer and two views of it."""

    whole: Tensor  # (rows, width)
    from_blocks: Tensor  # (blocks, block size, width)
    from_finals: Tensor  # (S, N, width)


class Sweep:
    """One pass of S models through all circuits. The constructor is differentiable by autograd."""

    def __init__(self, plan: Plan, transfer: Transfer) -> None:
        self.plan = plan
        self.transfer = transfer
        self.size = transfer.state.shape[-1]
        self.table = tokens.token_table(plan.first_tokens(transfer.gates.transpose(0, 1)), plan.products)
        self.matrices = self.table.flatten(0, 1).index_select(0, plan.block_entries)
        self._transposed = self._by_level(self.matrices.mT)

        levels = [transfer.state.repeat_interleave(plan.block_size, 0)]
        for parents, matrices in zip(plan.parents, self._transposed, strict=True):
            inputs = levels[-1].index_select(0, parents).view(-1, plan.block_size, self.size)
            levels.append(contract("kbj,kji->kbi", inputs, matrices).reshape(-1, self.size))
        self.rows = torch.cat(levels)
        self.finals = self.rows.index_select(0, plan.finals).view(plan.n_models, -1, self.size)
        self.probabilities = contract("sci,sio->sco", self.finals, transfer.effects.mT)

    def pull_back(self, weights: Tensor) -> Adjoint:
        """The gradient of w · p for weights (S, N, m)."""
        flow = self._new_flow(self.size)
        torch.bmm(weights, self.transfer.effects, out=flow.from_finals)
        by_state, rows = self._backwards(flow, has_sources=False)
        by_token = self._sum_by_token(torch.bmm(rows.mT, self._inputs))
        tokens.pull_back(self.table, by_token[:, :, None], self.plan.products)
        by_gate = self.plan.by_gate(by_token, self._n_gates).transpose(0, 1)
        by_effects = torch.bmm(weights.mT, self.finals)
        return Adjoint(Transfer(by_gate, by_effects, by_state), weights, rows, by_token)

    def push_forward(self, direction: Transfer) -> Tangent:
        """The derivative of the probabilities along directions with the leading dimensions (S, V)."""
        plan = self.plan
        n_models, n_directions, size = direction.state.shape
        n_circuits = self.finals.shape[1]
        width = n_directions * size
        table = tokens.push_forward(
            self.table, plan.first_tokens(direction.gates.permute(2, 0, 1, 3, 4)), plan.products
        )

        # The terms dG ρ of all levels are one product.
        rows = self.rows.new_empty(len(self.rows), width)
        by_block = rows.view(-1, plan.block_size, width)
        by_block[:n_models] = direction.state.reshape(n_models, 1, width)
        block_changes = table.reshape(-1, width, size).index_select(0, plan.block_entries)
        torch.bmm(self._inputs, block_changes.mT, out=by_block[n_models:])

        # The terms G dρ are added level by level.
        blocks_per_level = [n_models, *plan.level_blocks]
        as_inputs = rows.split([n_blocks * plan.block_size for n_blocks in blocks_per_level])[:-1]
        as_outputs = rows.view(-1, plan.block_size * n_directions, size).split(blocks_per_level)[1:]
        for before, after, parents, matrices in zip(as_inputs, as_outputs, plan.parents, self._transposed, strict=True):
            after.baddbmm_(before.index_select(0, parents).view(after.shape), matrices)

        finals = rows.index_select(0, plan.finals).view(n_models, -1, size)
        change = torch.bmm(finals, self.transfer.effects.mT).view(n_models, n_circuits, -1)
        change.baddbmm_(self.finals, direction.effects.flatten(1, 2).mT)
        shape = n_models, n_circuits, n_directions, -1
        return Tangent(change.view(shape), direction.effects, finals.view(shape), rows, table)

    def pull_back_tangent(self, weights: Tensor, second_order: tuple[Adjoint, Tangent] | None) -> Transfer:
        """Gradients (S, V, ...) for weights (S, N, V, m): the Gauss-Newton part of a Hessian product.

        `second_order` adds the change of an adjoint's gradient along a tangent, which completes it.
        """
        plan, size = self.plan, self.size
        n_models, _, n_directions, _ = weights.shape
        width = n_directions * size
        flow = self._new_flow(width)
        torch.bmm(weights.flatten(1, 2), self.transfer.effects, out=flow.from_finals.view(n_models, -1, size))
        by_effects = torch.bmm(weights.flatten(2).mT, self.finals).unflatten(1, (n_directions, -1))
        if second_order:
            # The backward pass gets the sources dEᵀ w and dGᵀ λ.
            adjoint, tangent = second_order
            flow.from_finals.baddbmm_(adjoint.weights, tangent.effects.transpose(1, 2).flatten(2))
            block_changes = tangent.table.transpose(2, 3).reshape(-1, size, width).index_select(0, plan.block_entries)
            torch.bmm(adjoint.rows, block_changes, out=flow.from_blocks)
        by_state, rows = self._backwards(flow, has_sources=second_order is not None)
        by_token = self._sum_by_token(torch.bmm(rows.mT, self._inputs)).unflatten(2, (-1, size))

        if second_order:
            # The states change too, which gives the terms w dρ_lᵀ and λ dρᵀ.
            from_finals = torch.bmm(adjoint.weights.mT, tangent.finals.flatten(2))
            by_effects += from_finals.unflatten(2, (-1, size)).transpose(1, 2)
            input_changes = tangent.rows.index_select(0, plan.inputs).view(-1, plan.block_size, width)
            from_inputs = self._sum_by_token(torch.bmm(adjoint.rows.mT, input_changes))
            by_token += from_inputs.unflatten(3, (-1, size)).transpose(2, 3)
        tokens.pull_back(self.table, by_token, plan.products, (adjoint.table, tangent.table) if second_order else None)
        by_gate = self.plan.by_gate(by_token, self._n_gates).permute(1, 2, 0, 3, 4)
        return Transfer(by_gate, by_effects, by_state.unflatten(1, (-1, size)))

    @property
    def _n_gates(self) -> int:
        return self.transfer.gates.shape[1]

    def _by_level(self, blocks: Tensor) -> tuple[Tensor, ...]:
        return blocks.split_with_sizes(self.plan.level_blocks) if self.plan.level_blocks else ()

    @cached_property
    def _inputs(self) -> Tensor:
        """ρ_{t−1} for every row, of shape (blocks, block size, D)."""
        return self.rows.index_select(0, self.plan.inputs).unflatten(0, (-1, self.plan.block_size))

    @cached_property
    def _untransposed(self) -> tuple[Tensor, ...]:
        return self._by_level(self.matrices)

    def _new_flow(self, width: int) -> _Flow:
        plan = self.plan
        whole = self.rows.new_empty(len(plan.inputs) + len(plan.finals) + 1, width)
        blocks, finals, nothing = whole.split_with_sizes([len(plan.inputs), len(plan.finals), 1])
        nothing.zero_()
        return _Flow(whole, blocks.view(-1, plan.block_size, width), finals.view(plan.n_models, -1, width))

    def _backwards(self, flow: _Flow, *, has_sources: bool) -> tuple[Tensor, Tensor]:
        """λ of the initial state (S, width) and of the blocks. With `has_sources`, `flow.from_blocks` holds them."""
        plan = self.plan
        width = flow.whole.shape[-1]
        handed_back = self._by_level(flow.from_blocks.view(-1, plan.block_size * width // self.size, self.size))
        levels = []
        for level in reversed(range(len(handed_back))):
            levels.append(plan.children[level + 1].sum(flow.whole))
            arriving = levels[-1].view(handed_back[level].shape)
            handed_back[level].baddbmm_(arriving, self._untransposed[level], beta=int(has_sources))
        levels.append(plan.children[0].sum(flow.whole))
        by_block = torch.cat(levels[::-1]).view(-1, plan.block_size, width)
        return by_block[: plan.n_models, 0], by_block[plan.n_models :]

    def _sum_by_token(self, blocks: Tensor) -> Tensor:
        """From one matrix per block to (tokens, S, ...)."""
        return self.plan.blocks_of_entry.sum(blocks.flatten(1)).view(len(self.table), -1, *blocks.shape[1:])
