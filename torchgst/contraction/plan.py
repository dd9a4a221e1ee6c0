"""The indices that one contraction needs, on the device. `layout` computes them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


def on_device(indices: np.ndarray, device: torch.device) -> Tensor:
    # Plans are cached, and autograd cannot use tensors that were made in inference mode.
    with torch.inference_mode(False):
        return torch.from_numpy(np.ascontiguousarray(indices)).to(device)


class Bags(NamedTuple):
    """Sums over groups of rows. Unlike `index_add_` this needs no atomics, so it is reproducible on a GPU."""

    members: Tensor
    offsets: Tensor

    def sum(self, rows: Tensor) -> Tensor:
        """From rows (R, width) to one row per group."""
        return torch.embedding_bag(rows, self.members, self.offsets)[0]


def bags_for(destinations: np.ndarray, section_sizes: list[int], device: torch.device) -> list[Bags]:
    """Row i is added to the group `destinations[i]`. Each section of consecutive groups gets its own `Bags`."""
    members = np.argsort(destinations, kind="stable")
    group_sizes = np.bincount(destinations, minlength=sum(section_sizes))
    offsets = np.concatenate([[0], group_sizes.cumsum()])
    sections = []
    for first, last in pairwise(accumulate(section_sizes, initial=0)):
        own_members = members[offsets[first] : offsets[last]]
        own_offsets = offsets[first:last] - offsets[first]
        sections.append(Bags(on_device(own_members, device), on_device(own_offsets, device)))
    return sections


class ProductRound(NamedTuple):
    """New tokens, each the product `later @ earlier` of two tokens from before this round."""

    later: Tensor
    earlier: Tensor
    tokens: slice  # where the products stand in the table
    uses: Bags  # for each older token, its places in `later`, followed by those in `earlier`


class HostIndices(NamedTuple):
    """Copies of a plan's indices, from which those of the backward pass are made when it is first needed."""

    inputs: np.ndarray
    finals: np.ndarray
    block_entries: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Plan:
    """For S models. Rows are ordered (block, model, slot), and block 0 holds the initial state."""

    n_models: int
    block_size: int
    products: list[ProductRound]
    level_blocks: list[int]  # the number of blocks in each level
    block_entries: Tensor  # each block's matrix, as an index into the table of (token, model)
    n_entries: int  # of that table
    parents: list[Tensor]  # per level, each row's input among the rows of the level before
    inputs: Tensor  # the same, among all rows
    finals: Tensor  # (S · circuits,) the row in which each circuit ends
    on_host: HostIndices

    @cached_property
    def children(self) -> list[Bags]:
        """Per level, what flows back into each row: entries of `inputs`, followed by those of `finals`."""
        level_rows = [self.block_size * n_blocks for n_blocks in (self.n_models, *self.level_blocks)]
        destinations = np.concatenate([self.on_host.inputs, self.on_host.finals])
        return bags_for(destinations, level_rows, self.inputs.device)

    @cached_property
    def blocks_of_entry(self) -> Bags:
        return bags_for(self.on_host.block_entries, [self.n_entries], self.inputs.device)[0]
