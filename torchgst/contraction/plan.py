"""The indices that one contraction needs, on the device. `layout` computes them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.caching import cached_property
from torchgst.contraction.blend import Blend
from torchgst.contraction.host import untraced

# What the device keeps for reuse is then at most 64 MB.
_REMEMBERED_BYTES = 1 << 20


@untraced
def on_device(indices: np.ndarray, device: torch.device) -> Tensor:
    """The result may be shared with other callers, and must not be changed."""
    indices = np.ascontiguousarray(indices)
    # Plans are cached, and autograd cannot use tensors that were made in inference mode.
    with torch.inference_mode(False):
        if device.type == "cpu" or indices.nbytes > _REMEMBERED_BYTES:
            return torch.from_numpy(indices).to(device)
        return _remembered(indices.tobytes(), indices.dtype, device).view(indices.shape)


@lru_cache(maxsize=64)
def _remembered(content: bytes, dtype: np.dtype, device: torch.device) -> Tensor:
    """Each step's Jacobian asks for the same few indices again, and an upload makes the host wait."""
    return torch.from_numpy(np.frombuffer(content, dtype).copy()).to(device)


def cut(indices: Tensor, sizes: list[int]) -> list[Tensor]:
    """Consecutive views, so that all levels reach the device in one transfer."""
    with torch.inference_mode(False):
        return list(indices.split_with_sizes(sizes)) if sizes else []


class Bags(NamedTuple):
    """Sums over groups of rows. Unlike `index_add_` this needs no atomics, so it is reproducible on a GPU."""

    members: Tensor
    offsets: Tensor
    groups: Tensor  # of the members

    def sum(self, rows: Tensor) -> Tensor:
        """From rows (R, width) to one row per group."""
        if _scatters(rows):
            return _scattered(rows.index_select(0, self.members), self.groups, len(self.offsets))
        return torch.embedding_bag(rows, self.members, self.offsets)[0]


def _scatters(rows: Tensor) -> bool:
    """On the CPU a scatter is reproducible too, and in double precision three times as fast for narrow rows."""
    return rows.is_cpu and rows.dtype == torch.float64 and rows.shape[1] <= 32


def _scattered(rows: Tensor, groups: Tensor, n_groups: int) -> Tensor:
    return rows.new_zeros(n_groups, rows.shape[1]).scatter_add_(0, groups[:, None].expand_as(rows), rows)


def summed_by(rows: Tensor, destinations: np.ndarray, n_groups: int) -> Tensor:
    """`Bags.sum` for groups that are used only once."""
    if _scatters(rows):
        return _scattered(rows, on_device(destinations, rows.device), n_groups)
    return bags_for(destinations, [n_groups], rows.device)[0].sum(rows)


def bags_for(
    destinations: np.ndarray, section_sizes: list[int], device: torch.device, rows: np.ndarray | None = None
) -> list[Bags]:
    """Row i, or `rows[i]`, is added to the group `destinations[i]`. Each section of groups gets its own `Bags`."""
    members = np.argsort(destinations, kind="stable")
    if rows is not None:
        members = rows[members]
    group_sizes = np.bincount(destinations, minlength=sum(section_sizes))
    offsets = np.concatenate([[0], group_sizes.cumsum()])
    first_groups = np.cumsum([0, *section_sizes])
    own_offsets = offsets[:-1] - np.repeat(offsets[first_groups[:-1]], section_sizes)
    own_groups = np.repeat(np.arange(len(group_sizes)) - np.repeat(first_groups[:-1], section_sizes), group_sizes)
    n_members = np.diff(offsets[first_groups]).tolist()
    arrays = (members, n_members), (own_offsets, section_sizes), (own_groups, n_members)
    return list(map(Bags, *(cut(on_device(array, device), sizes) for array, sizes in arrays)))


class Picks(NamedTuple):
    """`Bags` of one member each, which a plain gather sums several times faster."""

    members: Tensor

    def sum(self, rows: Tensor) -> Tensor:
        return rows.index_select(0, self.members)


class Endings(NamedTuple):
    """Where circuits end, for a pass that keeps only one level at a time."""

    rows: list[Tensor]  # per level, beginning with the initial state's
    order: Tensor  # brings their concatenation into the order of `Plan.finals`


class ProductRound(NamedTuple):
    """New tokens, each the product `later @ earlier` of two tokens from before this round."""

    later: Tensor
    earlier: Tensor
    tokens: slice  # where the products stand in the table
    uses: Bags  # for each older token, its places in `later`, followed by those in `earlier`


class HostIndices(NamedTuple):
    """Copies of a plan's indices, from which those of the backward pass are made when it is first needed."""

    inputs: np.ndarray
    is_used: np.ndarray  # for each of `inputs`; the others only pad a block
    finals: np.ndarray


class Section:
    """Consecutive levels whose blocks have one size. A *table* has an entry for each token and model.

    Args:
        parents: per level, each row's input among the rows of the level before.
        entries: each block's place in the table. None stands for one level with a block for each entry.
    """

    def __init__(self, block_size: int, parents: list[Tensor], n_entries: int, entries: np.ndarray | None) -> None:
        self.block_size = block_size
        self.parents = parents
        self.level_blocks = [len(own) // block_size for own in parents]
        self.n_rows = block_size * sum(self.level_blocks)
        self._n_entries = n_entries
        self._on_host = entries
        self._entries = None if entries is None else on_device(entries, parents[0].device)
        self._entries_by_level = [] if self._entries is None else cut(self._entries, self.level_blocks)

    def of_blocks(self, table: Tensor) -> Tensor:
        """Each block's entry."""
        return table if self._entries is None else table.index_select(0, self._entries)

    def of_level(self, table: Tensor, level: int) -> Tensor:
        """The same for the blocks of one level."""
        return table if self._entries is None else table.index_select(0, self._entries_by_level[level])

    def by_level(self, blocks: Tensor) -> Sequence[Tensor]:
        return [blocks] if len(self.parents) == 1 else blocks.split_with_sizes(self.level_blocks)

    def add_products(self, table: Tensor, left: Tensor, right: Tensor) -> None:
        """Add each block's `left @ right` to its entry."""
        if self._entries is None:
            table.baddbmm_(left, right)
        else:
            table += self._blocks_of_entry.sum(torch.bmm(left, right).flatten(1)).view(table.shape)

    @cached_property
    def _blocks_of_entry(self) -> Bags:
        assert self._on_host is not None
        return bags_for(self._on_host, [self._n_entries], self.parents[0].device)[0]


@dataclass(frozen=True, kw_only=True)
class Plan:
    """For S models. The first S rows hold the initial states, and the others are ordered (block, model, slot)."""

    n_models: int
    blend: Blend | None  # if the first tokens are not the gates themselves
    products: list[ProductRound]
    sections: list[Section]
    inputs: Tensor  # for each row after the initial states, the one that it comes from
    finals: Tensor  # (S · circuits,) the row in which each circuit ends
    on_host: HostIndices

    def first_tokens(self, gates: Tensor) -> Tensor:
        """From gates, or changes of them, (n, ..., D, D)."""
        return gates if self.blend is None else self.blend.apply(gates)

    def by_gate(self, by_token: Tensor, n_gates: int) -> Tensor:
        """The adjoint of `first_tokens`, for gradients by all tokens."""
        return by_token[:n_gates] if self.blend is None else self.blend.pull_back(by_token)

    @property
    def level_rows(self) -> list[int]:
        return [self.n_models, *(len(parents) for section in self.sections for parents in section.parents)]

    def in_blocks(self, rows: Tensor) -> list[Tensor]:
        """Views (blocks, block size, width) for each section, of the rows after the initial states."""
        parts = rows.split_with_sizes([section.n_rows for section in self.sections])
        pairs = zip(parts, self.sections, strict=True)
        return [part.view(-1, section.block_size, rows.shape[1]) for part, section in pairs]

    @cached_property
    def children(self) -> list[Bags | Picks]:
        """Per level, what flows back into each row: entries of `inputs`, then of `finals`, then one row of zeros."""
        device = self.inputs.device
        destinations = np.concatenate([self.on_host.inputs, self.on_host.finals])
        sources = np.flatnonzero(np.append(self.on_host.is_used, np.ones(len(self.on_host.finals), bool)))
        n_rows = sum(self.level_rows)
        only_child = np.full(n_rows, len(destinations))
        only_child[destinations[sources]] = sources
        picks = map(Picks, cut(on_device(only_child, device), self.level_rows))

        # Long circuits soon part ways, and after that no level branches.
        branching = np.flatnonzero(np.bincount(destinations[sources], minlength=n_rows) > 1)
        n_levels = int(np.searchsorted(np.cumsum(self.level_rows), branching.max(initial=0), side="right")) + 1
        sources = sources[destinations[sources] < sum(self.level_rows[:n_levels])]
        bags = bags_for(destinations[sources], self.level_rows[:n_levels], device, sources)
        return [*bags, *islice(picks, n_levels, None)]

    @cached_property
    def endings(self) -> Endings:
        first_rows = np.cumsum([0, *self.level_rows])
        by_row = np.argsort(self.on_host.finals)
        finals = self.on_host.finals[by_row]
        counts = np.diff(np.searchsorted(finals, first_rows))
        rows = on_device(finals - np.repeat(first_rows[:-1], counts), self.inputs.device)
        return Endings(cut(rows, counts.tolist()), on_device(np.argsort(by_row), self.inputs.device))
