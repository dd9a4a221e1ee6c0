"""Plan, once and on the host, how a list of circuits is contracted.

Circuits with a common prefix share its states, so they form a tree with one level per layer. Within
a level, the states that meet the same gate fill blocks of equal size, which makes a whole level one
batched matrix product. A token is a gate or, in long circuits, a product of gates (`words`).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import torch

from torchgst.contraction.blend import Blend
from torchgst.contraction.plan import HostIndices, Plan, cut, on_device
from torchgst.contraction.tokens import product_rounds
from torchgst.contraction.words import Strings, Words, shortened

_BLOCK_SIZES = np.array([1, 2, 4, 8, 12, 16, 24, 32, 48, 64, 96, 128, 256])
# A block's matrix must be fetched, which costs as much as D rows do, and on one qubit as much as 12.
_LEAST_BLOCK_COST = 12
# A fit needs plans for its line search, its own models and its Jacobian; a search for a few batch sizes more.
_PLANS_KEPT = 8


class _Tree(NamedTuple):
    """The distinct prefixes of some circuits. Nodes are ordered by depth."""

    depths: np.ndarray
    tokens: np.ndarray
    parents: np.ndarray  # −1 for the initial state
    node_of_token: np.ndarray  # for each token of the circuits, the prefix that it ends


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
        n_blocks = 1 + len(self._block_tokens)
        n_states = n_blocks * self.block_size + 2 * len(self.lengths)
        n_matrices = self.n_tokens + n_blocks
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
        self.block_size = size = _best_block_size(group_sizes, max(_LEAST_BLOCK_COST, self.dim**2))
        n_blocks = -(-group_sizes // size)
        padding = n_blocks * size - group_sizes

        slot_of_node = np.zeros(len(keys) + 1, np.int64)  # the last one is the initial state's
        slot_of_node[by_group] = size + np.arange(len(keys)) + np.repeat(np.cumsum(padding) - padding, group_sizes)
        self._inputs = np.repeat(slot_of_node[tree.parents[first_nodes]], n_blocks * size)
        self._inputs[slot_of_node[:-1] - size] = slot_of_node[tree.parents]
        self._is_used = np.zeros(len(self._inputs), bool)
        self._is_used[slot_of_node[:-1] - size] = True
        self._block_tokens = np.repeat(tree.tokens[first_nodes], n_blocks)
        self._level_blocks = np.bincount(tree.depths[first_nodes], n_blocks).astype(np.int64).tolist()
        self.slots = np.append(slot_of_node[tree.node_of_token], 0)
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
        level_rows = np.diff(first_rows[1:])
        parents = on_device(inputs - np.repeat(first_rows[:-2], level_rows), device)
        return Plan(
            n_models=n_models,
            block_size=self.block_size,
            blend=self.blend(device) if self.blend else None,
            products=product_rounds(self.products, self.n_gates, device),
            level_blocks=[n_blocks * n_models for n_blocks in self._level_blocks],
            block_entries=on_device(block_entries, device),
            n_entries=self.n_tokens * n_models,
            parents=cut(parents, level_rows.tolist()),
            inputs=on_device(inputs, device),
            finals=on_device(finals, device),
            on_host=HostIndices(
                inputs, self._is_used.reshape(-1, self.block_size).repeat(n_models, 0).ravel(), finals, block_entries
            ),
        )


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


def _best_block_size(group_sizes: np.ndarray, block_cost: int) -> int:
    """Balance the padding in blocks against their number. One block costs as much as `block_cost` rows."""
    n_groups = np.bincount(group_sizes, minlength=1)
    n_blocks = -(-np.arange(len(n_groups)) // _BLOCK_SIZES[:, None]) @ n_groups
    return int(_BLOCK_SIZES[np.argmin(n_blocks * (_BLOCK_SIZES + block_cost))])
