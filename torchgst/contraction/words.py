"""Shorten long circuits, by letting one token stand for a product of gates.

A run `(germ)^n` becomes one token. Then neighbouring tokens are joined in pairs, round after round, and equal
pairs share one product. Each round halves the levels of the contraction; if it went on to the end, every circuit
would be multiplied as a balanced tree. It stops when the new products would cost more than the levels they save.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchgst.contraction.tokens import ProductGraph
from torchgst.data.powers import PowerFinder

# In shorter circuits, the rounds of products would take as long as the levels that they save.
_FROM_LENGTH = 64
# The search for runs takes a microsecond per layer, so it is first tried on so many stretches of so many layers.
_SAMPLES, _SAMPLE_LENGTH = 24, 256


class Strings(NamedTuple):
    """Circuits as their tokens, all in a row."""

    tokens: np.ndarray
    lengths: np.ndarray  # (N,)

    @classmethod
    def of(cls, codes: list[str]) -> Strings:
        in_a_row = "".join(codes).encode("utf-32-le", "surrogatepass")
        lengths = np.fromiter(map(len, codes), np.int64, len(codes))
        return cls(np.frombuffer(in_a_row, np.uint32).astype(np.int64), lengths)

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.lengths) - self.lengths

    def depths(self) -> np.ndarray:
        """For each token, how many stand before it in its circuit."""
        return np.arange(len(self.tokens)) - np.repeat(self.starts, self.lengths)

    def positions(self, circuits: np.ndarray) -> np.ndarray:
        """Where the tokens of these circuits stand."""
        lengths = self.lengths[circuits]
        offsets = self.starts[circuits] - (np.cumsum(lengths) - lengths)
        return np.arange(lengths.sum()) + np.repeat(offsets, lengths)

    def reversed(self) -> Strings:
        last_positions = np.repeat(self.starts + self.lengths - 1, self.lengths)
        return Strings(self.tokens[last_positions - self.depths()], self.lengths)


class Words(NamedTuple):
    strings: Strings
    products: list[np.ndarray]  # for each round, the (later, earlier) tokens of its new ones


def shortened(codes: list[str], n_gates: int, dim: int) -> Words:
    """The circuits in the tokens that make their contraction cheapest."""
    if max(map(len, codes), default=0) < _FROM_LENGTH:
        return Words(Strings.of(codes), [])
    strings, products = _with_powers(codes, n_gates)
    n_tokens = n_gates + sum(map(len, products))
    costs = _Costs.in_dimension(dim)
    cost = costs.of_levels(strings, n_tokens)
    while strings.lengths.max() > 1:
        paired, factors = _in_pairs(strings, n_tokens)
        new_cost = costs.of_levels(paired, n_tokens + len(factors))
        if new_cost + costs.round + costs.product * len(factors) >= cost:
            break
        strings, cost = paired, new_cost
        products.append(factors)
        n_tokens += len(factors)
    return Words(strings, products)


def _with_powers(codes: list[str], n_gates: int) -> Words:
    """Runs are replaced only if that at least halves the layers."""
    in_a_row = "".join(codes)
    stride = max(_SAMPLE_LENGTH, len(in_a_row) // _SAMPLES)
    samples = [in_a_row[first : first + _SAMPLE_LENGTH] for first in range(0, len(in_a_row), stride)]
    # A sample cuts some runs in two, so it need not shrink as much.
    if 3 * sum(map(len, map(PowerFinder(n_gates).compress, samples))) > 2 * sum(map(len, samples)):
        return Words(Strings.of(codes), [])
    finder = PowerFinder(n_gates)
    compressed = [finder.compress(code) for code in codes]
    if 2 * sum(map(len, compressed)) > len(in_a_row):
        return Words(Strings.of(codes), [])
    graph = ProductGraph(n_gates)
    for symbol, (word, exponent) in finder.powers.items():
        graph.define(symbol, word, exponent)
    products, to_tokens = graph.in_rounds()
    return Words(Strings.of([code.translate(to_tokens) for code in compressed]), products)


def _in_pairs(strings: Strings, n_tokens: int) -> tuple[Strings, np.ndarray]:
    """Strings of half the length, and the (later, earlier) factors of their new tokens. An odd last token stays."""
    lengths = (strings.lengths + 1) // 2
    halved = Strings(np.empty(lengths.sum(), np.int64), lengths)
    depths = 2 * halved.depths()
    earlier = np.repeat(strings.starts, lengths) + depths
    has_partner = depths + 1 < np.repeat(strings.lengths, lengths)
    halved.tokens[:] = strings.tokens[earlier]
    pairs = strings.tokens[earlier[has_partner] + 1] * n_tokens + halved.tokens[has_partner]
    distinct, index = np.unique(pairs, return_inverse=True)
    halved.tokens[has_partner] = n_tokens + index
    return halved, np.stack(np.divmod(distinct, n_tokens), 1)


class _Costs(NamedTuple):
    """Microseconds in a pass of one model, fitted to `torch.bmm` and `index_select` on one CPU core."""

    level: float
    round: float
    row: float
    block: float
    product: float

    @classmethod
    def in_dimension(cls, dim: int) -> _Costs:
        size = dim**2
        block = 0.03 + 2e-3 * size**2
        product = 4 * block + 3e-4 * size**3
        return cls(level=12, round=40, row=0.01 + 2e-4 * size**2, block=block, product=product)

    def of_levels(self, strings: Strings, n_tokens: int) -> float:
        running = np.bincount(strings.lengths)[:0:-1].cumsum()
        blocks = np.minimum(running, n_tokens)
        return float(self.level * len(running) + self.row * running.sum() + self.block * blocks.sum())
