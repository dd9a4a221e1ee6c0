"""Plan, once and on the host, how a list of circuits is contracted.

Circuits with a common prefix share its states, so they form a tree with one level per layer. Within
a level, the states that meet the same gate fill blocks of equal size, which makes a whole level one
batched matrix product. In long circuits a run `(germ)^n` is a single token whose matrix comes from
repeated squaring.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.model.powers import PowerFinder

_POWERS_FROM_LENGTH = 64


class Bags(NamedTuple):
    """Sums over groups of rows: a scatter-add that needs no atomics, so it is fast and reproducible."""

    members: Tensor
    offsets: Tensor

    def sum(self, rows: Tensor) -> Tensor:
        return torch.embedding_bag(rows, self.members, self.offsets)[0]


@dataclass(frozen=True)
class Plan:
    """Indices on one device for S models. Rows are ordered (block, model, slot); block 0 is the state."""

    n_models: int
    block_size: int
    products: list[tuple[Tensor, Tensor]]  # per round of squaring, the (later, earlier) tokens to multiply
    level_blocks: list[int]
    block_tokens: Tensor  # each block's entry in the table of (token, model) matrices
    parents: list[Tensor]  # per level, each row's input among the rows of the level before
    inputs: Tensor  # the same, among all rows
    finals: Tensor  # (S · circuits) the row where each circuit ends
    n_entries: int  # of the table
    on_host: tuple[np.ndarray, np.ndarray, np.ndarray]  # inputs, finals and block_tokens

    @cached_property
    def children(self) -> list[Bags]:
        """Per level, what flows back into each row: entries of `inputs`, followed by those of `finals`."""
        level_rows = [self.block_size * blocks for blocks in (self.n_models, *self.level_blocks)]
        return _bags(np.concatenate(self.on_host[:2]), level_rows, self.inputs.device)

    @cached_property
    def blocks_of_entry(self) -> Bags:
        return _bags(self.on_host[2], [self.n_entries], self.inputs.device)[0]


def _on_device(indices: np.ndarray, device: torch.device) -> Tensor:
    # Plans are cached, and autograd cannot use tensors that were made in inference mode.
    with torch.inference_mode(False):
        return torch.from_numpy(np.ascontiguousarray(indices)).to(device)


def _bags(destinations: np.ndarray, group_sizes: list[int], device: torch.device) -> list[Bags]:
    members = np.argsort(destinations, kind="stable")
    offsets = np.concatenate([[0], np.bincount(destinations, minlength=sum(group_sizes)).cumsum()])
    return [
        Bags(_on_device(members[offsets[a] : offsets[b]], device), _on_device(offsets[a:b] - offsets[a], device))
        for a, b in pairwise(accumulate(group_sizes, initial=0))
    ]


class Layout:
    """The contraction tree of some circuits, for any number of models and any device."""

    def __init__(self, codes: list[str], n_gates: int, dim: int, *, powers: bool = True) -> None:
        self.n_gates, self.dim = n_gates, dim
        self.products: list[np.ndarray] = []
        self.amplifies = False  # whether some long circuit is mostly repetition
        self.codes = codes
        self.lengths = np.fromiter(map(len, codes), np.int64, len(codes))
        if powers and self.lengths.max(initial=0) >= _POWERS_FROM_LENGTH:
            self._use_powers()
        self._grow_tree()
        self._plans: dict[tuple[int, torch.device], Plan] = {}

    @property
    def sweep_bytes(self) -> int:
        """The float64 states and matrices of one model's pass."""
        blocks = 1 + len(self._block_tokens)
        matrices = self.n_gates + sum(map(len, self.products)) + blocks
        return 8 * ((blocks * self.block_size + 2 * len(self.codes)) * self.dim**2 + matrices * self.dim**4)

    @cached_property
    def mirrored(self) -> Layout:
        """The tree of the reversed circuits, along which effects travel backwards."""
        return Layout([code[::-1] for code in self.codes], self.n_gates, self.dim, powers=False)

    def _use_powers(self) -> None:
        finder = PowerFinder(self.n_gates)
        compressed = [finder.compress(code) for code in self.codes]
        lengths = np.fromiter(map(len, compressed), np.int64, len(compressed))
        self.amplifies = bool(((self.lengths > _POWERS_FROM_LENGTH) & (2 * lengths <= self.lengths)).any())
        if 2 * lengths.sum() > self.lengths.sum():
            return
        self.products, tokens = _product_rounds(finder.powers, self.n_gates)
        self.codes, self.lengths = [code.translate(tokens) for code in compressed], lengths

    def _grow_tree(self) -> None:
        flat = "".join(self.codes).encode("utf-32-le", "surrogatepass")
        self.tokens = np.frombuffer(flat, np.uint32).astype(np.int64)
        self.starts = np.cumsum(self.lengths) - self.lengths
        levels = []
        node, width = np.zeros(len(self.codes), np.int64), 1
        for depth in range(self.lengths.max(initial=0)):
            active = np.flatnonzero(self.lengths > depth)
            positions = self.starts[active] + depth
            keys, node[active] = np.unique(self.tokens[positions] * width + node[active], return_inverse=True)
            tokens, sizes = np.unique(keys // width, return_counts=True)
            levels.append((tokens, sizes, keys % width, positions, node[active]))
            width = len(keys)
        self.block_size = size = _best_block_size([level[1] for level in levels], max(12, self.dim**2))

        # The slot that each gate of each circuit writes to; the extra last entry is the initial state.
        self.slots = np.zeros(len(self.tokens) + 1, np.int64)
        block_tokens, inputs, self._level_blocks = [self.slots[:0]], [self.slots[:0]], []
        previous, first = np.zeros(1, np.int64), size
        for tokens, sizes, parents, positions, nodes in levels:
            blocks = -(-sizes // size)
            padding = blocks * size - sizes
            local = np.arange(len(parents)) + np.repeat(np.cumsum(padding) - padding, sizes)
            sources = np.full(blocks.sum() * size, previous[0])
            sources[local] = previous[parents]
            previous = first + local
            self.slots[positions] = previous[nodes]
            block_tokens.append(np.repeat(tokens, blocks))
            inputs.append(sources)
            self._level_blocks.append(int(blocks.sum()))
            first += len(sources)
        self._block_tokens, self._inputs = np.concatenate(block_tokens), np.concatenate(inputs)
        self._finals = self.slots[np.where(self.lengths > 0, self.starts + self.lengths - 1, -1)]

    def rows(self, slots: np.ndarray, n_models: int) -> np.ndarray:
        """The rows (S, ...) that hold `slots` for each model."""
        size = self.block_size
        return np.add.outer(np.arange(n_models) * size, slots // size * n_models * size + slots % size)

    def plan(self, n_models: int, device: torch.device) -> Plan:
        if (n_models, device) not in self._plans:
            if len(self._plans) >= 8:
                self._plans.pop(next(iter(self._plans)))
            self._plans[n_models, device] = self._tiled(n_models, device)
        return self._plans[n_models, device]

    def _tiled(self, n_models: int, device: torch.device) -> Plan:
        size = self.block_size
        inputs = self.rows(self._inputs.reshape(-1, size), n_models).swapaxes(0, 1).ravel()
        finals = self.rows(self._finals, n_models).ravel()
        entries = np.add.outer(self._block_tokens * n_models, np.arange(n_models)).ravel()
        starts = np.cumsum([0, 1, *self._level_blocks]) * n_models * size
        levels = np.split(inputs, starts[2:] - starts[1])[:-1]
        return Plan(
            n_models,
            size,
            [(_on_device(pairs[:, 0], device), _on_device(pairs[:, 1], device)) for pairs in self.products],
            [blocks * n_models for blocks in self._level_blocks],
            _on_device(entries, device),
            [_on_device(level - start, device) for level, start in zip(levels, starts, strict=False)],
            _on_device(inputs, device),
            _on_device(finals, device),
            (self.n_gates + sum(map(len, self.products))) * n_models,
            (inputs, finals, entries),
        )


def _best_block_size(group_sizes: list[np.ndarray], block_cost: int) -> int:
    """Balance the padding in blocks against their number. One block costs as much as `block_cost` rows."""
    if not group_sizes:
        return 1
    sizes = np.concatenate(group_sizes)
    options = np.array([1, 2, 4, 8, 12, 16, 24, 32, 48, 64, 96, 128, 256])
    return int(options[np.argmin((-(-sizes // options[:, None])).sum(1) * (options + block_cost))])


def _product_rounds(powers: dict[str, tuple[str, int]], n_gates: int) -> tuple[list[np.ndarray], dict[int, int]]:
    """Express each power through products of two earlier tokens, grouped into independent rounds."""
    nodes: dict[tuple[int, int], int] = {}
    depth = [0] * n_gates
    node_of = {chr(gate): gate for gate in range(n_gates)}

    def product(later: int, earlier: int) -> int:
        if (later, earlier) not in nodes:
            nodes[later, earlier] = len(depth)
            depth.append(1 + max(depth[later], depth[earlier]))
        return nodes[later, earlier]

    def word_node(word: str) -> int:
        half = len(word) // 2
        return product(word_node(word[half:]), word_node(word[:half])) if half else node_of[word]

    for symbol, (word, exponent) in powers.items():
        square, total = word_node(word), None
        while exponent:
            if exponent & 1:
                total = square if total is None else product(square, total)
            exponent >>= 1
            square = product(square, square) if exponent else square
        assert total is not None
        node_of[symbol] = total

    order = np.argsort(depth, kind="stable")
    token = np.argsort(order)
    pairs = token[np.array(list(nodes))[order[n_gates:] - n_gates]]
    rounds = np.split(pairs, np.cumsum(np.bincount(depth)[1:-1]))
    return rounds, {ord(symbol): int(token[node]) for symbol, node in node_of.items()}
