"""Rows of the Jacobian of the probabilities, from forward states and backward effects:

    ∂p_j/∂W = Σ_t λ_{j,t} ρ_{t−1}ᵀ   over the steps t that apply the token W,   λ_{j,t} = (E_j W_l ... W_{t+1})ᵀ
    ∂p_j/∂E_j = ρ_l,   ∂p_j/∂ρ = λ_{j,0}

If tokens are products, either the chain rule leads from them to the gates, or the circuits are followed gate by
gate. The first is cheaper for small matrices or high powers, and the second otherwise.

A caller who wants only a few combinations of a large ∂p_j/∂W can give a `Pairing`, which takes them from λ and ρ.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.contraction import tokens
from torchgst.contraction.chain import Sweep
from torchgst.contraction.einsum import contract
from torchgst.contraction.layout import Layout
from torchgst.contraction.plan import on_device, summed_by
from torchgst.contraction.words import Strings, Words
from torchgst.geometry.batched import identity_like
from torchgst.quantum.factors import Transfer

# What planning and gathering cost per layer, and what one level costs, in multiplications that take as long.
_LAYER_OVERHEAD, _LEVEL_OVERHEAD = 5e3, 5e5
# The calls that undo one round of products take as long as so many entries of the table of derivatives.
_ROUND_OVERHEAD = 5000

# Both sweeps of a piece of the circuits may take this many slabs' worth of memory.
_SLABS_PER_PIECE = 4

Slab = tuple[Tensor, Transfer]
# From each step's shares of the gates (C, l, n), its ρ (S, C, l, D) and its λ (S, C, r, l, D) to derivatives by each
# gate (S, C, r, n, ...). They are linear in all three.
Pairing = Callable[[Tensor, Tensor, Tensor], Tensor]


def outer_products(shares: Tensor, states: Tensor, effects: Tensor) -> Tensor:
    """The `Pairing` that gives the gradients (S, C, r, n, D, D) by the transfer matrices."""
    (_, n_steps, n_gates), size = shares.shape, states.shape[-1]
    states_by_gate = states.unsqueeze(3) * shares.unsqueeze(-1)
    sums = contract(
        "cat,ctb->cab",
        effects.mT.reshape(-1, effects.shape[2] * size, n_steps),
        states_by_gate.reshape(-1, n_steps, n_gates * size),
    )
    return sums.view(*effects.shape[:3], size, n_gates, size).transpose(3, 4)


def jacobian_slabs(
    layout: Layout, transfer: Transfer, mixing: Tensor, slab_bytes: int, pairing: Pairing = outer_products
) -> Iterator[Slab]:
    """Yield circuit indices (C,) and the gradients (S, C, r, ...) of r combinations of each one's probabilities.

    Those are `mixing` (S, N, r, k) times the first k probabilities.
    """
    if not layout.products or (
        pairing is outer_products and _is_chain_rule_cheaper(layout, mixing.shape[-1], len(mixing))
    ):
        yield from _Rows(layout, transfer, mixing, slab_bytes, pairing).slabs()
        return
    bytes_per_layer = 3 * (1 + mixing.shape[-1]) * transfer.state.numel() * transfer.state.element_size()
    for circuits, piece in _gate_by_gate(layout, max(1, _SLABS_PER_PIECE * slab_bytes // bytes_per_layer)):
        index = on_device(circuits, mixing.device)
        for within, slab in _Rows(piece, transfer, mixing.index_select(1, index), slab_bytes, pairing).slabs():
            yield index.index_select(0, within), slab


def _is_chain_rule_cheaper(layout: Layout, n_outcomes: int, n_models: int) -> bool:
    size = layout.dim**2
    n_entries = layout.n_gates * size**2
    chain_rule = n_entries * (2 * layout.n_tokens * size**3 + len(layout.tokens) * n_outcomes * size**2)
    lengths = list(map(len, layout.codes))
    overhead = sum(lengths) * _LAYER_OVERHEAD + max(lengths) * _LEVEL_OVERHEAD  # which all models share
    return chain_rule < sum(lengths) * n_outcomes * n_entries + overhead / n_models


def _rounds_to_keep(layout: Layout, n_steps: int, n_models: int) -> int:
    """The rounds of products that stay in the table of derivatives. Undoing each later one doubles the `n_steps`.

    Costs are counted in entries of that table, of which two take as long as a step.
    """
    n_products = np.cumsum([0, *map(len, layout.products)])
    n_undone = np.arange(len(n_products))[::-1]
    of_table = n_products * layout.n_gates * layout.dim**4
    return int(np.argmin(of_table + 2 * n_steps * 2.0**n_undone + _ROUND_OVERHEAD / n_models * n_undone))


def _gate_by_gate(layout: Layout, most_layers: int) -> Iterator[tuple[np.ndarray, Layout]]:
    """Layouts without products, each for some of the circuits."""
    lengths = np.array(list(map(len, layout.codes)))
    by_length = np.argsort(lengths, kind="stable")
    piece_of_circuit = np.cumsum(lengths[by_length]) // most_layers
    for circuits in np.split(by_length, np.flatnonzero(np.diff(piece_of_circuit)) + 1):
        yield circuits, _without_products(tuple(layout.codes[i] for i in circuits), layout.n_gates, layout.dim)


@lru_cache(maxsize=1)
def _without_products(codes: tuple[str, ...], n_gates: int, dim: int) -> Layout:
    """A fit asks for the same one again and again, unless it is so large that it comes in pieces."""
    return Layout(list(codes), n_gates, dim, Words(Strings.of(list(codes)), []))


class _Steps(NamedTuple):
    """Each of shape (C, longest)."""

    token: np.ndarray  # `n_tokens` past a circuit's end
    slot_before: np.ndarray  # of ρ_{t−1}
    mirrored_slot_after: np.ndarray  # of λ_t


class _Rows:
    """Both sweeps of S models through one layout."""

    def __init__(self, layout: Layout, transfer: Transfer, mixing: Tensor, slab_bytes: int, pairing: Pairing) -> None:
        self.layout = layout
        self.pairing = pairing
        self.transfer = transfer
        self.mixing = mixing
        self.slab_bytes = slab_bytes
        self.device = transfer.state.device
        self.n_models, self.n_gates, self.size, _ = transfer.gates.shape
        self.n_outcomes = mixing.shape[-1]
        self.forward = Sweep(layout.plan(self.n_models, self.device), transfer)
        # Each effect is the initial state of a model with transposed gates, which runs the reversed circuits.
        mirrored = Transfer(
            gates=self.forward.table.transpose(0, 1).mT.repeat_interleave(self.n_outcomes, 0),
            effects=transfer.state.repeat_interleave(self.n_outcomes, 0)[:, None],
            state=transfer.effects[:, : self.n_outcomes].flatten(0, 1),
        )
        self.backward = Sweep(layout.mirrored.plan(len(mirrored.state), self.device), mirrored)
        self._padded_tokens = np.append(layout.tokens, layout.n_tokens)

    def slabs(self) -> Iterator[Slab]:
        """Circuits come sorted by length, so that little is padded."""
        by_length = np.argsort(self.layout.lengths, kind="stable")
        per_step = self.size * (
            3 * self.n_outcomes * self.size if self.layout.products else self.n_gates + self.n_outcomes
        )
        if self.layout.blend:
            per_step += self.size**2
        numbers = self.n_outcomes * self.n_gates * self.size**2 + per_step * self.layout.lengths[by_length]
        budget = max(1, self.slab_bytes // (self.n_models * self.transfer.state.element_size()))
        while len(by_length):
            # The last circuit of a slab is its longest, and sets what each of them needs.
            count = max(1, int(np.searchsorted(numbers * np.arange(1, len(numbers) + 1), budget)))
            yield self._slab(by_length[:count])
            by_length, numbers = by_length[count:], numbers[count:]

    def _slab(self, circuits: np.ndarray) -> Slab:
        layout, n_models = self.layout, self.n_models
        index = on_device(circuits, self.device)
        mixing = self.mixing.index_select(1, index)
        steps = self._steps(circuits)
        shape = n_models, len(circuits), -1, steps.token.shape[1], self.size
        states = self._gathered(self.forward, layout.rows(steps.slot_before, n_models)).view(shape)[:, :, 0]
        effect_rows = layout.mirrored.rows(steps.mirrored_slot_after, n_models * self.n_outcomes)
        effect_rows = effect_rows.reshape(n_models, self.n_outcomes, len(circuits), -1).swapaxes(1, 2)
        effects = (mixing @ self._gathered(self.backward, effect_rows).view(shape).flatten(3)).view(shape)
        by_gate = self._through_products if layout.products else self._of_gates

        n_unused = self.transfer.effects.shape[1] - self.n_outcomes
        finals = self.forward.finals.index_select(1, index)
        pulled_to_start = self.backward.finals.unflatten(0, (n_models, -1)).index_select(2, index)
        return index, Transfer(
            gates=by_gate(steps.token, states, effects),
            effects=torch.nn.functional.pad(mixing, (0, n_unused)).unsqueeze(-1) * finals[:, :, None, None, :],
            state=mixing @ pulled_to_start.transpose(1, 2),
        )

    def _gathered(self, sweep: Sweep, rows: np.ndarray) -> Tensor:
        return sweep.rows.index_select(0, on_device(rows, self.device).flatten())

    def _of_gates(self, gate: np.ndarray, states: Tensor, effects: Tensor) -> Tensor:
        """The `Pairing` of the gates (C, l), states (S, C, l, D) and effects (S, C, r, l, D)."""
        token = on_device(gate, self.device)
        shares = torch.eye(self.n_gates, dtype=states.dtype, device=self.device)
        if (blend := self.forward.plan.blend) is not None:
            shares = blend.weights.to(states.dtype)
            rotations = blend.rotations.to(states.dtype)[token.clamp_max(len(shares) - 1)]
            states = torch.einsum("ctij,sctj->scti", rotations, states)
        # The extra last row is zero, for the steps that pad a short circuit.
        return self.pairing(torch.nn.functional.pad(shares, (0, 0, 0, 1))[token], states, effects)

    def _through_products(self, token: np.ndarray, states: Tensor, effects: Tensor) -> Tensor:
        """The same for tokens. Each entry of λρᵀ weighs one row of the table of ∂W/∂G."""
        rounds = self.forward.plan.products
        # The table of derivatives is dear for many tokens, so the last rounds may be better undone.
        for _ in range(len(rounds) - _rounds_to_keep(self.layout, token.size, self.n_models)):
            token, states, effects = self._in_factors(len(rounds) - 1, token, states, effects)
            rounds = rounds[:-1]
        n_tokens = rounds[-1].tokens.stop if rounds else self.n_gates
        token, values = token.clip(max=n_tokens), self.forward.table[:n_tokens]
        outer_products = (effects.unsqueeze(-1) * states[:, :, None, :, None, :]).flatten(-2)
        has_few_tokens = n_tokens <= 2 * token.shape[1]
        weigh = self._weigher_by_token if has_few_tokens else self._weigher_by_step
        weighted_sum = weigh(token, n_tokens, outer_products)

        units = torch.eye(self.n_gates * self.size**2, dtype=states.dtype, device=self.device)
        at_once = max(1, self.slab_bytes // (values.numel() * states.element_size()))
        columns = []
        for batch in units.split(at_once):
            changes = batch.view(1, -1, self.n_gates, self.size, self.size).expand(self.n_models, -1, -1, -1, -1)
            table = tokens.push_forward(values, changes.permute(2, 0, 1, 3, 4), rounds)
            columns.append(weighted_sum(table.flatten(3).permute(1, 0, 3, 2).flatten(1, 2)))
        return torch.cat(columns, -1).view(*effects.shape[:3], self.n_gates, self.size, self.size)

    def _in_factors(
        self, round_index: int, token: np.ndarray, states: Tensor, effects: Tensor
    ) -> tuple[np.ndarray, Tensor, Tensor]:
        """Twice the steps: each product AB of this round as B and then A. Any other token is followed by padding."""
        padding = self.layout.n_tokens
        later, earlier = np.full(padding + 1, padding), np.arange(padding + 1)
        own = self.forward.plan.products[round_index].tokens
        later[own], earlier[own] = self.layout.products[round_index].T
        table = self.forward.table.transpose(0, 1)
        table = torch.cat([table, identity_like(table).expand(self.n_models, 1, -1, -1)], 1)

        def matrices(factor: np.ndarray) -> Tensor:
            chosen = table.index_select(1, on_device(factor[token].ravel(), self.device))
            return chosen.view(self.n_models, *token.shape, self.size, self.size)

        halfway_states = torch.einsum("sctij,sctj->scti", matrices(earlier), states)
        halfway_effects = torch.einsum("scrti,sctij->scrtj", effects, matrices(later))
        both = np.concatenate([earlier[token], later[token]], 1)
        return both, torch.cat([states, halfway_states], 2), torch.cat([halfway_effects, effects], 3)

    def _weigher_by_token(self, token: np.ndarray, n_tokens: int, outer_products: Tensor) -> Callable[[Tensor], Tensor]:
        """Sums each circuit's λρᵀ (S, C, r, l, D²) by token, so that tables (S, tokens·D², V) need one product."""
        n_groups = n_tokens + 1  # the last collects the padding
        groups = token + n_groups * np.arange(len(token))[:, None]
        rows = outer_products.permute(1, 3, 0, 2, 4).reshape(token.size, -1)
        sums = summed_by(rows, groups.ravel(), n_groups * len(token))
        by_token = sums.view(len(token), n_groups, self.n_models, -1, self.size**2)[:, :-1].permute(2, 0, 3, 1, 4)
        return by_token.flatten(3).flatten(1, 2).bmm

    def _weigher_by_step(self, token: np.ndarray, n_tokens: int, outer_products: Tensor) -> Callable[[Tensor], Tensor]:
        """Looks up each step's rows of the table, which suits circuits that use few of many tokens."""
        n_entries = self.size**2
        on_steps = on_device(token, self.device)[:, None, :, None]
        weights = (outer_products * (on_steps < n_tokens)).flatten()
        models = torch.arange(self.n_models, device=self.device).view(-1, 1, 1, 1, 1)
        first_rows = (models * n_tokens + on_steps.clamp_max(n_tokens - 1)) * n_entries
        rows = (first_rows + torch.arange(n_entries, device=self.device)).expand(outer_products.shape).flatten()
        offsets = torch.arange(0, len(rows), token.shape[1] * n_entries, device=self.device)
        return lambda table: torch.embedding_bag(
            table.flatten(0, 1).contiguous(), rows, offsets, False, 0, False, weights
        )[0]

    def _steps(self, circuits: np.ndarray) -> _Steps:
        layout = self.layout
        lengths = layout.lengths[circuits, None]
        starts = layout.starts[circuits, None]
        time = np.arange(max(1, lengths.max()))
        is_inside = time < lengths
        n_later = lengths - time - 1
        # The position −1 stands for the initial state, and for no token.
        return _Steps(
            token=self._padded_tokens[np.where(is_inside, starts + time, -1)],
            slot_before=layout.slots[np.where(is_inside & (time > 0), starts + time - 1, -1)],
            mirrored_slot_after=layout.mirrored.slots[np.where(n_later > 0, starts + n_later - 1, -1)],
        )
