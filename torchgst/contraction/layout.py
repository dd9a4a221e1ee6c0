"""Plan, once and on the host, how a list of circuits is contracted.

Circuits with a common prefix share its states, so they form a tree with one level per layer. Within
a level, the states that meet the same gate fill blocks of equal size, which makes a whole level one
batched matrix product. In long circuits a run `(germ)^n` is a single token, whose matrix comes from `tokens`.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from torchgst.contraction.plan import HostIndices, Plan, on_device
from torchgst.contraction.tokens import ProductGraph, product_rounds
from torchgst.model.powers import PowerFinder

# In shorter circuits, the rounds of squaring would take as long as the levels that they save.
_POWERS_FROM_LENGTH = 64
# On one qubit, a level with fewer circuits than this takes no longer than an empty one. Words then save levels
# for free; on two qubits their products would cost more than they save.
_NEARLY_EMPTY = 100
_WORD_LENGTH = 8
_BLOCK_SIZES = np.array([1, 2, 4, 8, 12, 16, 24, 32, 48, 64, 96, 128, 256])
# A block's matrix must be fetched, which costs as much as D rows do, and on one qubit as much as 12.
_LEAST_BLOCK_COST = 12
# A fit needs plans for its line search, its own models and its Jacobian; a search for a few batch sizes more.
_PLANS_KEPT = 8


class _Level(NamedTuple):
    """The nodes at one depth of the tree, sorted by their token."""

    tokens: np.ndarray  # those that occur
    group_sizes: np.ndarray  # how many nodes each has
    parents: np.ndarray  # each node's parent among the nodes of the level before
    positions: np.ndarray  # for each circuit that is this long, the layer's index in `Layout.tokens`
    nodes: np.ndarray  # and its node


class Layout:
    """The contraction tree of some circuits, for any number of models and any device.

    Attributes:
        tokens: those of all circuits in a row. Circuit i has `lengths[i]` of them, from `starts[i]` on.
        slots: for each of these, the place of the state after it. An extra last entry is the initial state's.
        amplifies: whether some long circuit is mostly repetition.
    """

    def __init__(self, codes: list[str], n_gates: int, dim: int, *, powers: bool = True) -> None:
        self.n_gates = n_gates
        self.dim = dim
        self.codes = codes
        self.lengths = _lengths(codes)
        self.products: list[np.ndarray] = []
        self.amplifies = False
        if powers and self.lengths.max(initial=0) >= _POWERS_FROM_LENGTH:
            self._use_products()

        in_a_row = "".join(self.codes).encode("utf-32-le", "surrogatepass")
        self.tokens = np.frombuffer(in_a_row, np.uint32).astype(np.int64)
        self.starts = np.cumsum(self.lengths) - self.lengths
        levels = self._tree()
        self.block_size = _best_block_size(levels, max(_LEAST_BLOCK_COST, dim**2))
        self._fill_blocks(levels)
        self._plans: dict[tuple[int, torch.device], Plan] = {}

    @property
    def n_tokens(self) -> int:
        return self.n_gates + sum(map(len, self.products))

    @property
    def sweep_bytes(self) -> int:
        """The float64 states and matrices of one model's pass."""
        n_blocks = 1 + len(self._block_tokens)
        n_states = n_blocks * self.block_size + 2 * len(self.codes)
        n_matrices = self.n_tokens + n_blocks
        return 8 * (n_states * self.dim**2 + n_matrices * self.dim**4)

    @cached_property
    def mirrored(self) -> Layout:
        """The tree of the reversed circuits, along which effects travel backwards."""
        return Layout([code[::-1] for code in self.codes], self.n_gates, self.dim, powers=False)

    def _use_products(self) -> None:
        """Replace runs by tokens if that at least halves the work, and short words if the levels are nearly empty."""
        finder = PowerFinder(self.n_gates)
        compressed = [finder.compress(code) for code in self.codes]
        lengths = _lengths(compressed)
        is_repetition = (self.lengths > _POWERS_FROM_LENGTH) & (2 * lengths <= self.lengths)
        self.amplifies = bool(is_repetition.any())
        if 2 * lengths.sum() > self.lengths.sum():
            compressed, finder = self.codes, PowerFinder(self.n_gates)
        longest, total = max(map(len, compressed)), sum(map(len, compressed))
        if self.dim == 2 and longest >= _POWERS_FROM_LENGTH and total < _NEARLY_EMPTY * longest:
            compressed = [finder.in_words(code, _WORD_LENGTH) for code in compressed]
        if not finder.powers:
            return
        graph = ProductGraph(self.n_gates)
        for symbol, (word, exponent) in finder.powers.items():
            graph.define(symbol, word, exponent)
        self.products, to_tokens = graph.in_rounds()
        self.codes = [code.translate(to_tokens) for code in compressed]
        self.lengths = _lengths(self.codes)

    def _tree(self) -> list[_Level]:
        levels = []
        node_of_circuit = np.zeros(len(self.codes), np.int64)
        n_parents = 1
        for depth in range(self.lengths.max(initial=0)):
            running = np.flatnonzero(self.lengths > depth)
            positions = self.starts[running] + depth
            # A node is a pair of a token and a parent, packed into one number that sorts by the token.
            pairs = self.tokens[positions] * n_parents + node_of_circuit[running]
            distinct_pairs, nodes = np.unique(pairs, return_inverse=True)
            tokens, group_sizes = np.unique(distinct_pairs // n_parents, return_counts=True)
            levels.append(_Level(tokens, group_sizes, distinct_pairs % n_parents, positions, nodes))
            node_of_circuit[running] = nodes
            n_parents = len(distinct_pairs)
        return levels

    def _fill_blocks(self, levels: list[_Level]) -> None:
        """Give every node a slot. Slots that only pad a block repeat some parent, and nothing reads them."""
        size = self.block_size
        self.slots = np.zeros(len(self.tokens) + 1, np.int64)
        self._level_blocks = []
        block_tokens = [np.zeros(0, np.int64)]
        inputs = [np.zeros(0, np.int64)]
        parent_slots = np.zeros(1, np.int64)
        first_slot = size
        for level in levels:
            n_blocks = -(-level.group_sizes // size)
            padding = n_blocks * size - level.group_sizes
            padding_before = np.repeat(np.cumsum(padding) - padding, level.group_sizes)
            places = np.arange(len(level.parents)) + padding_before
            sources = np.full(n_blocks.sum() * size, parent_slots[0])
            sources[places] = parent_slots[level.parents]

            parent_slots = first_slot + places
            self.slots[level.positions] = parent_slots[level.nodes]
            self._level_blocks.append(int(n_blocks.sum()))
            block_tokens.append(np.repeat(level.tokens, n_blocks))
            inputs.append(sources)
            first_slot += len(sources)
        self._block_tokens = np.concatenate(block_tokens)
        self._inputs = np.concatenate(inputs)
        last_positions = np.where(self.lengths > 0, self.starts + self.lengths - 1, -1)
        self._finals = self.slots[last_positions]

    def rows(self, slots: np.ndarray, n_models: int) -> np.ndarray:
        """The rows (S, ...) that hold `slots` for each model."""
        block, place = np.divmod(slots, self.block_size)
        first_model = block * n_models * self.block_size + place
        return np.add.outer(np.arange(n_models) * self.block_size, first_model)

    def plan(self, n_models: int, device: torch.device) -> Plan:
        if (n_models, device) not in self._plans:
            if len(self._plans) >= _PLANS_KEPT:
                self._plans.pop(next(iter(self._plans)))
            self._plans[n_models, device] = self._tiled(n_models, device)
        return self._plans[n_models, device]

    def _tiled(self, n_models: int, device: torch.device) -> Plan:
        """Every block is repeated for each model."""
        inputs = self.rows(self._inputs.reshape(-1, self.block_size), n_models).swapaxes(0, 1).ravel()
        finals = self.rows(self._finals, n_models).ravel()
        block_entries = np.add.outer(self._block_tokens * n_models, np.arange(n_models)).ravel()
        first_rows = np.cumsum([0, 1, *self._level_blocks]) * n_models * self.block_size
        inputs_by_level = np.split(inputs, first_rows[2:] - first_rows[1])[:-1]
        parents = [rows - first for rows, first in zip(inputs_by_level, first_rows, strict=False)]
        return Plan(
            n_models=n_models,
            block_size=self.block_size,
            products=product_rounds(self.products, self.n_gates, device),
            level_blocks=[n_blocks * n_models for n_blocks in self._level_blocks],
            block_entries=on_device(block_entries, device),
            n_entries=self.n_tokens * n_models,
            parents=[on_device(rows, device) for rows in parents],
            inputs=on_device(inputs, device),
            finals=on_device(finals, device),
            on_host=HostIndices(inputs, finals, block_entries),
        )


def _lengths(codes: list[str]) -> np.ndarray:
    return np.fromiter(map(len, codes), np.int64, len(codes))


def _best_block_size(levels: list[_Level], block_cost: int) -> int:
    """Balance the padding in blocks against their number. One block costs as much as `block_cost` rows."""
    if not levels:
        return 1
    group_sizes = np.concatenate([level.group_sizes for level in levels])
    n_blocks = (-(-group_sizes // _BLOCK_SIZES[:, None])).sum(1)
    return int(_BLOCK_SIZES[np.argmin(n_blocks * (_BLOCK_SIZES + block_cost))])
