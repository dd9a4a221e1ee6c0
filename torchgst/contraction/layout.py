"""Plan, once and on the host, how a list of circuits is contracted.

Circuits with a common prefix share its states, so they form a tree with one level per layer. Within a level, the
states that meet the same token fill blocks of equal size, which makes a whole level one batched matrix product. A
token is a gate or, in long circuits, a product of gates (`words`).

Levels with the same size of block form a *section*, and what does not depend on their order is one product for all of
them. That suits small matrices. Large ones are too dear to copy for each block, so if they are few, each level is a
section of its own, with exactly one block for each token.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.caching import cached_property
from torchgst.contraction.blend import Blend
from torchgst.contraction.plan import HostIndices, Plan, Section, cut, on_device
from torchgst.contraction.tokens import product_rounds
from torchgst.contraction.words import Strings, Words, shortened

_BLOCK_SIZES = np.array([1, 2, 4, 8, 12, 16, 24, 32, 48, 64, 96, 128, 256])
# A block's matrix must be fetched, which costs as much as D rows do, and on one qubit as much as 12.
_LEAST_BLOCK_COST = 12
# The further calls of a section take as long as so many multiplications. A row takes D² and this overhead.
_SECTION_COST, _ROW_OVERHEAD = 1e5, 100
# A fit needs plans for its line search, its own models and its Jacobian; a search for a few batch sizes more.
_PLANS_KEPT = 8


class _Tree(NamedTuple):
    """The distinct prefixes of some circuits. Nodes are ordered by depth."""

    depths: np.ndarray
    tokens: np.ndarray
    parents: np.ndarray  # −1 for the initial state
    node_of_token: np.ndarray  # for each token of the circuits, the prefix that it ends


class _Blocks(NamedTuple):
    """In the order of levels, and of tokens within each."""

    depths: np.ndarray
    tokens: np.ndarray
    sizes: np.ndarray
    first_of_group: np.ndarray  # the block in which each group of nodes begins
    is_complete: bool  # whether every level has one block for each token


class Layout:
    """The contraction tree of some circuits, for any number of models and any device.

    Attributes:
        tokens: those of all circuits in a row. Circuit i has `lengths[i]` of them, from `starts[i]` on.
        slots: for each of these, the place of the state after it. An extra last entry is the initial state's.
        codes: the circuits gate by gate.
    """

    def __init__(
        self,
        codes: list[str],
        n_gates: int,
        dim: int,
        words: Words | None = None,
        blend: Callable[[torch.device], Blend] | None = None,
    ) -> None:
        self.blend = blend and cache(blend)
        self.n_gates = n_gates
        self.dim = dim
        self.codes = codes
        self.strings, self.products = words or shortened(codes, n_gates, dim)
        self.tokens, self.lengths = self.strings
        self.starts = self.strings.starts
        self._fill_blocks(_prefix_tree(self.strings))
        self._plans: dict[tuple[int, torch.device], Plan] = {}

    @property
    def n_tokens(self) -> int:
        return self.n_gates + sum(map(len, self.products))

    @property
    def sweep_bytes(self) -> int:
        """The float64 states and matrices of one model's pass."""
        n_states = len(self._block_of_slot) + 2 * len(self.lengths)
        n_matrices = self.n_tokens + (0 if self._blocks.is_complete else len(self._blocks.sizes))
        return 8 * (n_states * self.dim**2 + n_matrices * self.dim**4)

    @cached_property
    def mirrored(self) -> Layout:
        """The tree of the reversed circuits, along which effects travel backwards. Its gates are these tokens."""
        return Layout([], self.n_tokens, self.dim, Words(self.strings.reversed(), []))

    def _fill_blocks(self, tree: _Tree) -> None:
        """Give every node a slot. Slots that only pad a block repeat some parent, and nothing reads them."""
        # A group holds the nodes of one depth and one token.
        keys = tree.depths * self.n_tokens + tree.tokens
        by_group = np.argsort(keys, kind="stable")
        group_starts = np.flatnonzero(np.diff(keys[by_group], prepend=-1))
        group_sizes = np.diff(group_starts, append=len(keys))
        first_nodes = by_group[group_starts]
        self._blocks = blocks = _cheapest_blocks(
            tree.depths[first_nodes], tree.tokens[first_nodes], group_sizes, self.n_tokens, self.dim
        )

        # The initial state comes first, as a block of one.
        self._sizes = np.append(1, blocks.sizes)
        self._first_slots = np.cumsum(self._sizes) - self._sizes
        self._block_of_slot = np.repeat(np.arange(len(self._sizes)), self._sizes)
        offsets = self._first_slots[1 + blocks.first_of_group] - group_starts
        slot_of_node = np.zeros(len(keys) + 1, np.int64)  # the last one is the initial state's
        slot_of_node[by_group] = np.arange(len(keys)) + np.repeat(offsets, group_sizes)

        self._level_slots = np.bincount(blocks.depths, blocks.sizes).astype(np.int64)
        level_starts = np.cumsum([0, 1, *self._level_slots])
        self._inputs = np.append(0, np.repeat(level_starts[:-2], self._level_slots))
        self._inputs[slot_of_node[:-1]] = slot_of_node[tree.parents]
        self._is_used = np.zeros(len(self._inputs), bool)
        self._is_used[slot_of_node[:-1]] = True

        self.slots = np.append(slot_of_node[tree.node_of_token], 0)
        last_positions = np.where(self.lengths > 0, self.starts + self.lengths - 1, -1)
        self._finals = self.slots[last_positions]

    def rows(self, slots: np.ndarray, n_models: int) -> np.ndarray:
        """The rows (S, ...) that hold `slots` for each model."""
        block = self._block_of_slot[slots]
        of_first_model = slots + (n_models - 1) * self._first_slots[block]
        return of_first_model + np.multiply.outer(np.arange(n_models), self._sizes[block])

    def plan(self, n_models: int, device: torch.device) -> Plan:
        if (n_models, device) not in self._plans:
            if len(self._plans) >= _PLANS_KEPT:
                self._plans.pop(next(iter(self._plans)))
            self._plans[n_models, device] = self._tiled(n_models, device)
        return self._plans[n_models, device]

    def _tiled(self, n_models: int, device: torch.device) -> Plan:
        """Every block is repeated for each model."""
        rows = self.rows(np.arange(len(self._inputs)), n_models)
        inputs, is_used = np.empty(rows.size, np.int64), np.empty(rows.size, bool)
        inputs[rows], is_used[rows] = rows[:, self._inputs], self._is_used
        inputs, is_used, finals = inputs[n_models:], is_used[n_models:], rows[:, self._finals].ravel()

        level_rows = (n_models * self._level_slots).tolist()
        first_rows = np.cumsum([0, n_models, *level_rows])
        parents = cut(on_device(inputs - np.repeat(first_rows[:-2], level_rows), device), level_rows)
        return Plan(
            n_models=n_models,
            blend=self.blend(device) if self.blend else None,
            products=product_rounds(self.products, self.n_gates, device),
            sections=self._sections(n_models, parents),
            inputs=on_device(inputs, device),
            finals=on_device(finals, device),
            on_host=HostIndices(inputs, is_used, finals),
        )

    def _sections(self, n_models: int, parents: list[Tensor]) -> list[Section]:
        blocks, n_entries = self._blocks, self.n_tokens * n_models
        if blocks.is_complete or not parents:
            return [Section(len(own) // n_entries, [own], n_entries, None) for own in parents]
        entries = np.add.outer(blocks.tokens * n_models, np.arange(n_models)).ravel()
        return [Section(int(blocks.sizes[0]), parents, n_entries, entries)]


def _prefix_tree(strings: Strings) -> _Tree:
    """In sorted order, a circuit shares its states with the one before it, up to their first difference."""
    # Big-endian bytes sort as the tokens do.
    packed = strings.tokens.astype(">u4").tobytes()
    ends = (4 * np.cumsum(strings.lengths)).tolist()
    words = [packed[first:last] for first, last in zip([0, *ends], ends, strict=False)]
    order = np.array(sorted(range(len(words)), key=words.__getitem__), np.int64)
    positions = strings.positions(order)
    ordered = Strings(strings.tokens[positions], strings.lengths[order])
    depths = ordered.depths()

    previous_lengths = np.repeat(np.append(0, ordered.lengths)[:-1], ordered.lengths)
    previous_tokens = ordered.tokens[np.arange(len(depths)) - previous_lengths]
    n_differences = np.append(0, np.cumsum((depths >= previous_lengths) | (ordered.tokens != previous_tokens)))
    is_new = n_differences[1:] > np.repeat(n_differences[ordered.starts], ordered.lengths)

    by_depth = np.argsort(depths.astype(np.min_scalar_type(depths.max(initial=0))), kind="stable")
    nodes = np.empty_like(depths)
    nodes[by_depth] = np.cumsum(is_new[by_depth]) - 1
    new = by_depth[is_new[by_depth]]
    node_of_token = np.empty_like(nodes)
    node_of_token[positions] = nodes
    return _Tree(depths[new], ordered.tokens[new], np.where(depths[new] > 0, nodes[new - 1], -1), node_of_token)


def _cheapest_blocks(depths: np.ndarray, tokens: np.ndarray, sizes: np.ndarray, n_tokens: int, dim: int) -> _Blocks:
    """For groups of nodes with these depths, tokens and sizes. Costs are counted in rows."""
    block_cost = max(_LEAST_BLOCK_COST, dim**2)
    n_groups = np.bincount(sizes, minlength=1)
    n_blocks_by_size = -(-np.arange(len(n_groups)) // _BLOCK_SIZES[:, None]) @ n_groups
    costs = n_blocks_by_size * (_BLOCK_SIZES + block_cost)

    largest = np.zeros(depths.max(initial=-1) + 1, np.int64)
    np.maximum.at(largest, depths, sizes)
    # Matrices that all levels share stay in the cache, where they cost a quarter as much.
    cost_if_complete = (n_tokens * (largest + block_cost / 4) + _SECTION_COST / (dim**4 + _ROW_OVERHEAD)).sum()
    if cost_if_complete < costs.min():
        all_depths, all_tokens = np.divmod(np.arange(len(largest) * n_tokens), n_tokens)
        return _Blocks(all_depths, all_tokens, largest[all_depths], depths * n_tokens + tokens, is_complete=True)

    size = _BLOCK_SIZES[np.argmin(costs)]
    counts = -(-sizes // size)
    first_blocks = np.cumsum(counts) - counts
    return _Blocks(depths.repeat(counts), tokens.repeat(counts), np.full(counts.sum(), size), first_blocks, False)
