"""The tensor-train contraction (paper, Eq. 2), its adjoint, and the derivatives of both.

    forward     ρ_t = G_t ρ_{t−1}                     p = E ρ_l
    backward    λ_{t−1} = G_tᵀ λ_t,  λ_l = Eᵀ w       ∂(w · p)/∂G = Σ_t λ_t ρ_{t−1}ᵀ
    tangent     dρ_t = G_t dρ_{t−1} + dG_t ρ_{t−1}    dp = E dρ_l + dE ρ_l

S is the number of models, N of circuits, m of outcomes and V of tangent directions; D = d².
States are rows, so a level is `rows @ Gᵀ`. The loops run over levels, never over circuits.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.caching import cached_property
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
    rows, endings = transfer.state, iter(plan.endings.rows)
    finals = [rows.index_select(0, next(endings))]
    for section in plan.sections:
        for level, parents in enumerate(section.parents):
            inputs = rows.index_select(0, parents).view(-1, section.block_size, size)
            rows = torch.bmm(inputs, section.of_level(table, level).mT).view(-1, size)
            if len(ending := next(endings)):
                finals.append(rows.index_select(0, ending))
    in_order = torch.cat(finals).index_select(0, plan.endings.order).view(plan.n_models, -1, size)
    return contract("sci,sio->sco", in_order, transfer.effects.mT)


class Adjoint(NamedTuple):
    """The gradient of w · p, with the intermediate results that its derivative needs."""

    gradient: Transfer
    weights: Tensor  # w (S, N, m)
    rows: list[Tensor]  # λ (blocks, block size, D) of each section
    table: Tensor  # the gradient by each token (tokens, S, D, D)


class Tangent(NamedTuple):
    """The derivative of a sweep along V directions."""

    probabilities: Tensor  # dp (S, N, V, m)
    effects: Tensor  # dE (S, V, m, D)
    finals: Tensor  # dρ_l (S, N, V, D)
    rows: Tensor  # dρ (rows, V·D)
    table: Tensor  # the change of each token (tokens, S, V, D, D)


class _Flow(NamedTuple):
    """What each row hands back to its parent in a backward pass, as one buffer and views of it."""

    whole: Tensor  # (rows, width)
    from_blocks: list[Tensor]  # (blocks, block size, width) of each section
    from_finals: Tensor  # (S, N, width)


class Sweep:
    """One pass of S models through all circuits. The constructor is differentiable by autograd."""

    def __init__(self, plan: Plan, transfer: Transfer) -> None:
        self.plan = plan
        self.transfer = transfer
        self.size = transfer.state.shape[-1]
        self.table = tokens.token_table(plan.first_tokens(transfer.gates.transpose(0, 1)), plan.products)
        self.matrices = [section.of_blocks(self.table.flatten(0, 1)) for section in plan.sections]

        levels = [transfer.state]
        for section, of_section in zip(plan.sections, self.matrices, strict=True):
            for parents, matrices in zip(section.parents, section.by_level(of_section.mT), strict=True):
                inputs = levels[-1].index_select(0, parents).view(-1, section.block_size, self.size)
                levels.append(contract("kbj,kji->kbi", inputs, matrices).reshape(-1, self.size))
        self.rows = torch.cat(levels)
        self.finals = self.rows.index_select(0, plan.finals).view(plan.n_models, -1, self.size)
        self.probabilities = contract("sci,sio->sco", self.finals, transfer.effects.mT)

    def pull_back(self, weights: Tensor) -> Adjoint:
        """The gradient of w · p for weights (S, N, m)."""
        flow = self._new_flow(self.size)
        torch.bmm(weights, self.transfer.effects, out=flow.from_finals)
        by_state, rows = self._backwards(flow, has_sources=False)
        by_token = self._by_token(rows, self._inputs, self.size, self.size)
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

        rows = self.rows.new_empty(len(self.rows), width)
        before = rows[:n_models].copy_(direction.state.reshape(n_models, width))
        changes = table.reshape(-1, width, size)
        by_section = zip(plan.sections, self._inputs, self.matrices, plan.in_blocks(rows[n_models:]), strict=True)
        for section, inputs, of_section, blocks in by_section:
            # The terms dG ρ of all its levels are one product, and the terms G dρ are added level by level.
            torch.bmm(inputs, section.of_blocks(changes).mT, out=blocks)
            outputs = section.by_level(blocks.view(len(blocks), -1, size))
            for parents, matrices, after in zip(section.parents, section.by_level(of_section.mT), outputs, strict=True):
                after.baddbmm_(before.index_select(0, parents).view(after.shape), matrices)
                before = after.view(-1, width)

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
            changes = tangent.table.transpose(2, 3).reshape(-1, size, width)
            for section, adjoint_rows, sources in zip(plan.sections, adjoint.rows, flow.from_blocks, strict=True):
                torch.bmm(adjoint_rows, section.of_blocks(changes), out=sources)
        by_state, rows = self._backwards(flow, has_sources=second_order is not None)
        by_token = self._by_token(rows, self._inputs, width, size).unflatten(2, (-1, size))

        if second_order:
            # The states change too, which gives the terms w dρ_lᵀ and λ dρᵀ.
            from_finals = torch.bmm(adjoint.weights.mT, tangent.finals.flatten(2))
            by_effects += from_finals.unflatten(2, (-1, size)).transpose(1, 2)
            input_changes = plan.in_blocks(tangent.rows.index_select(0, plan.inputs))
            from_inputs = self._by_token(adjoint.rows, input_changes, size, width)
            by_token += from_inputs.unflatten(3, (-1, size)).transpose(2, 3)
        tokens.pull_back(self.table, by_token, plan.products, (adjoint.table, tangent.table) if second_order else None)
        by_gate = self.plan.by_gate(by_token, self._n_gates).permute(1, 2, 0, 3, 4)
        return Transfer(by_gate, by_effects, by_state.unflatten(1, (-1, size)))

    @property
    def _n_gates(self) -> int:
        return self.transfer.gates.shape[1]

    @cached_property
    def _inputs(self) -> list[Tensor]:
        """ρ_{t−1} (blocks, block size, D) of each section."""
        return self.plan.in_blocks(self.rows.index_select(0, self.plan.inputs))

    def _new_flow(self, width: int) -> _Flow:
        plan = self.plan
        whole = self.rows.new_empty(len(plan.inputs) + len(plan.finals) + 1, width)
        blocks, finals, nothing = whole.split_with_sizes([len(plan.inputs), len(plan.finals), 1])
        nothing.zero_()
        return _Flow(whole, plan.in_blocks(blocks), finals.view(plan.n_models, -1, width))

    def _backwards(self, flow: _Flow, *, has_sources: bool) -> tuple[Tensor, list[Tensor]]:
        """λ of the initial state (S, width) and of each section. With `has_sources`, `flow.from_blocks` holds them."""
        children, by_section = reversed(self.plan.children), []
        sections = zip(self.plan.sections, self.matrices, flow.from_blocks, strict=True)
        for section, of_section, blocks in reversed(list(sections)):
            handed_back = section.by_level(blocks.view(len(blocks), -1, self.size))
            levels = []
            for rows, matrices in zip(handed_back[::-1], section.by_level(of_section)[::-1], strict=True):
                levels.append(next(children).sum(flow.whole))
                rows.baddbmm_(levels[-1].view(rows.shape), matrices, beta=int(has_sources))
            by_section.append((torch.cat(levels[::-1]) if levels[1:] else levels[0]).view(blocks.shape))
        return next(children).sum(flow.whole), by_section[::-1]

    def _by_token(self, left: list[Tensor], right: list[Tensor], height: int, width: int) -> Tensor:
        """(tokens, S, height, width): the outer products of the rows of each section, summed by their token."""
        table = self.rows.new_zeros(*self.table.shape[:2], height, width)
        for section, own_left, own_right in zip(self.plan.sections, left, right, strict=True):
            section.add_products(table.flatten(0, 1), own_left.mT, own_right)
        return table
