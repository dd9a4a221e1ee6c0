"""The processes that share one piece of work, over `torch.distributed`. Only tensors travel."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Group:
    """By default, this process alone."""

    rank: int = 0
    size: int = 1

    @classmethod
    def world(cls) -> Group:
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            return cls(torch.distributed.get_rank(), torch.distributed.get_world_size())
        return cls()

    def sum(self, tensor: Tensor) -> Tensor:
        if self.size > 1:
            tensor = tensor.contiguous()
            torch.distributed.all_reduce(tensor)
        return tensor

    def gather(self, tensor: Tensor) -> Tensor:
        """Every process's `tensor`, concatenated in the order of ranks. Their lengths may differ."""
        if self.size == 1:
            return tensor
        lengths = torch.zeros(self.size, dtype=torch.int64, device=tensor.device)
        lengths[self.rank] = len(tensor)
        sizes = self.sum(lengths).tolist()
        total = tensor.new_zeros(sum(sizes), *tensor.shape[1:])
        total.split(sizes)[self.rank].copy_(tensor)
        return self.sum(total)


ALONE = Group()
