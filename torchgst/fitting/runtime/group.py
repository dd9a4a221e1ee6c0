"""The processes that share one piece of work, over `torch.distributed`. Only tensors travel, never pickles.

Processes on unequal hardware round differently. If each branched on its own numbers they would fall out of
step, so whatever steers the work is taken from process 0.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgst.errors import InputError


@dataclass(frozen=True)
class Group:
    """By default, this process alone. Every process must call the same methods in the same order."""

    rank: int = 0
    size: int = 1
    devices: tuple[str, ...] = ("cpu",)  # the types of device whose tensors the backend can send

    @classmethod
    def world(cls) -> Group:
        distributed = torch.distributed
        if not (distributed.is_available() and distributed.is_initialized()):
            return cls()
        backend = str(distributed.get_backend())
        if backend == "undefined":  # after a plain init_process_group()
            backend = distributed.get_backend_config()
        return cls(distributed.get_rank(), distributed.get_world_size(), devices_of(backend))

    @property
    def device(self) -> str:
        """Where small messages are made."""
        return "cpu" if "cpu" in self.devices else self.devices[0]

    def _sendable(self, tensor: Tensor) -> Tensor:
        return tensor if tensor.device.type in self.devices else tensor.to(self.device)

    def sum(self, tensor: Tensor) -> Tensor:
        """The sum over all processes. `tensor` may be overwritten."""
        if self.size == 1:
            return tensor
        total = self._sendable(tensor).contiguous()
        torch.distributed.all_reduce(total)
        return total.to(tensor.device)

    def broadcast(self, tensor: Tensor) -> Tensor:
        """Process 0's `tensor`, whose shape must be the same everywhere."""
        if self.size == 1:
            return tensor
        received = self._sendable(tensor).detach().resolve_conj().clone(memory_format=torch.contiguous_format)
        torch.distributed.broadcast(torch.view_as_real(received) if received.is_complex() else received, 0)
        return received.to(tensor.device)

    def broadcast_each(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """The same for several, in one message. For small tensors it is the number of messages that counts."""
        if self.size == 1:
            return list(tensors)
        copies = (tensor.new_empty(tensor.shape).copy_(tensor.detach()) for tensor in tensors)
        as_bytes = [copy.flatten().view(torch.uint8) for copy in copies]
        received = self.broadcast(torch.cat(as_bytes)).split(list(map(len, as_bytes)))
        return [own.clone().view(like.dtype).view(like.shape) for own, like in zip(received, tensors, strict=True)]

    def gather(self, tensor: Tensor) -> Tensor:
        """Every process's `tensor`, concatenated in the order of ranks. Their lengths may differ."""
        if self.size == 1:
            return tensor
        lengths = self.numbers(len(tensor))
        total = tensor.new_zeros(sum(lengths), *tensor.shape[1:])
        total.split(lengths)[self.rank].copy_(tensor)
        return self.sum(total)

    def numbers(self, mine: int) -> list[int]:
        """One whole number from each process, in the order of ranks."""
        if self.size == 1:
            return [mine]
        slots = [0] * self.size
        slots[self.rank] = mine
        return self.sum(torch.tensor(slots, dtype=torch.int64, device=self.device)).tolist()

    def agree(self, decision: Tensor | bool) -> bool:
        """Process 0's decision."""
        return bool(self.numbers(int(decision))[0])

    def require_same(self, what: str, description: str) -> None:
        """Refuse to go on, on every process, unless all of them give the same `description`."""
        digest = int.from_bytes(hashlib.sha256(description.encode()).digest()[:7], "little")
        digests = self.numbers(digest)
        for rank, other in enumerate(digests):
            if other != digests[0]:
                raise InputError(f"processes 0 and {rank} differ in their {what}; all of them must get the same")


def devices_of(backend: str) -> tuple[str, ...]:
    """For a backend such as "nccl", "cuda:nccl" or "cpu:gloo,cuda:nccl"."""
    if ":" in backend:
        return tuple(part.partition(":")[0].strip() for part in backend.split(","))
    return {"nccl": ("cuda",), "gloo": ("cpu", "cuda")}.get(backend, ("cpu",))


ALONE = Group()
