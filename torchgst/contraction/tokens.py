"""The table of tokens: the gates, followed by products of them that long circuits use as single steps.

    C = A B,    dC = dA B + A dB,    Ā += C̄ Bᵀ,    B̄ += Aᵀ C̄

where a bar marks the gradient of a scalar. A power takes a logarithmic number of products, by repeated squaring.
Tables have the shape (tokens, S, D, D), and their derivatives along V directions (tokens, S, V, D, D).
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchgst.contraction.plan import ProductRound, bags_for, on_device


class ProductGraph:
    """Collects the products that some powers need. Each distinct product is one node; the gates are the first."""

    def __init__(self, n_gates: int) -> None:
        self.n_gates = n_gates
        self.node_of_symbol = {chr(gate): gate for gate in range(n_gates)}
        self._node_of_factors: dict[tuple[int, int], int] = {}
        self._depths = [0] * n_gates

    def define(self, symbol: str, word: str, exponent: int) -> None:
        """Let `symbol` stand for `word`, repeated `exponent` times."""
        squares = [self._word(word)]
        while 1 << len(squares) <= exponent:
            squares.append(self._product(squares[-1], squares[-1]))
        total, *others = (square for bit, square in enumerate(squares) if exponent >> bit & 1)
        for square in others:
            total = self._product(square, total)
        self.node_of_symbol[symbol] = total

    def _word(self, word: str) -> int:
        if len(word) == 1:
            return self.node_of_symbol[word]
        half = len(word) // 2
        return self._product(self._word(word[half:]), self._word(word[:half]))

    def _product(self, later: int, earlier: int) -> int:
        if (later, earlier) not in self._node_of_factors:
            self._node_of_factors[later, earlier] = len(self._depths)
            self._depths.append(1 + max(self._depths[later], self._depths[earlier]))
        return self._node_of_factors[later, earlier]

    def in_rounds(self) -> tuple[list[np.ndarray], dict[int, int]]:
        """The (later, earlier) tokens of each round of independent products, and a `str.translate` table to tokens."""
        node_of_token = np.argsort(self._depths, kind="stable")
        token_of_node = np.argsort(node_of_token)
        factor_nodes = np.array(list(self._node_of_factors))
        factor_tokens = token_of_node[factor_nodes[node_of_token[self.n_gates :] - self.n_gates]]
        round_sizes = np.bincount(self._depths)[1:]
        rounds = np.split(factor_tokens, np.cumsum(round_sizes[:-1]))
        return rounds, {ord(symbol): int(token_of_node[node]) for symbol, node in self.node_of_symbol.items()}


def product_rounds(rounds: list[np.ndarray], n_gates: int, device: torch.device) -> list[ProductRound]:
    planned = []
    n_tokens = n_gates
    for later, earlier in (factors.T for factors in rounds):
        (uses,) = bags_for(np.concatenate([later, earlier]), [n_tokens], device)
        tokens = slice(n_tokens, n_tokens + len(later))
        planned.append(ProductRound(on_device(later, device), on_device(earlier, device), tokens, uses))
        n_tokens = tokens.stop
    return planned


def token_table(gates: Tensor, rounds: list[ProductRound]) -> Tensor:
    """From gates (n, S, D, D). Autograd can differentiate this."""
    table = gates
    for later, earlier, _, _ in rounds:
        table = torch.cat([table, table.index_select(0, later) @ table.index_select(0, earlier)])
    return table


def push_forward(table: Tensor, gate_changes: Tensor, rounds: list[ProductRound]) -> Tensor:
    """The change of every token, from that of the gates (n, S, V, D, D)."""
    if not rounds:
        return gate_changes
    changes = gate_changes.new_empty(len(table), *gate_changes.shape[1:])
    changes[: len(gate_changes)] = gate_changes
    for later, earlier, tokens, _ in rounds:
        from_later = _times(changes.index_select(0, later), table.index_select(0, earlier))
        from_earlier = _times(changes.index_select(0, earlier).mT, table.index_select(0, later).mT).mT
        torch.add(from_later, from_earlier, out=changes[tokens])
    return changes


def pull_back(
    table: Tensor, gradients: Tensor, rounds: list[ProductRound], second_order: tuple[Tensor, Tensor] | None = None
) -> None:
    """Add each product's `gradients` (tokens, S, V, D, D) to those of its factors, in place.

    `second_order` holds a table of gradients and one of changes. It adds the terms in which A and B change.
    """
    for later, earlier, tokens, uses in reversed(rounds):
        to_later = _times(gradients[tokens], table.index_select(0, earlier).mT)
        to_earlier = _times(gradients[tokens].mT, table.index_select(0, later)).mT
        if second_order:
            first_gradients, changes = second_order
            to_later += _times(changes.index_select(0, earlier), first_gradients[tokens].mT).mT
            to_earlier += _times(changes.index_select(0, later).mT, first_gradients[tokens])
        older = gradients[: tokens.start]
        older += uses.sum(torch.cat([to_later, to_earlier]).flatten(1)).view(older.shape)


def _times(stack: Tensor, matrix: Tensor) -> Tensor:
    """(..., V, D, D) @ (..., D, D) as one tall product per matrix."""
    return (stack.flatten(-3, -2) @ matrix).view(stack.shape)
