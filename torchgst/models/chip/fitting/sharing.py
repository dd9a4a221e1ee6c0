"""Shared free channels: gates of one name, all readouts and all states are copies of the first of their kind."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchgst.contraction.plan import on_device
from torchgst.models.chip.layout import Chip
from torchgst.models.chip.parts import Channels, Points

Parts = TypeVar("Parts", Channels, Points)


class Sharing(NamedTuple):
    """For each part of `Channels`, the entry (entries,) of which each is a copy. Crosstalk is never shared."""

    originals: list[np.ndarray]
    indices: list[Tensor]  # the same, on the device

    @classmethod
    def of(cls, chip: Chip, target: Channels, is_free: Sequence[Tensor]) -> Sharing:
        ideals = (gate for gates in target[:2] for gate in gates.cpu().numpy().round(6) + 0.0)
        gates = [(site.name, ideal.tobytes()) for site, ideal in zip(chip.gates, ideals, strict=True)]
        spam, instruments = [None] * len(chip.qubits), [gates[gate] for gate in chip.instruments]
        zz, drives, dephasing = (range(len(part)) for part in (target.zz, target.drives, target.dephasing))
        single, double = gates[: chip.n_single], gates[chip.n_single :]
        kinds: list[Sequence[Hashable]] = [single, double, spam, spam, zz, drives, instruments, dephasing]
        originals = []
        for own, free in zip(kinds, is_free, strict=True):
            first: dict[Hashable, int] = {}
            entries = enumerate(zip(own, free.tolist(), strict=True))
            originals.append(
                np.array([first.setdefault(kind, at) if moves else at for at, (kind, moves) in entries], int)
            )
        return cls(originals, [on_device(own, target.zz.device) for own in originals])

    def copied(self, parts: Parts) -> Parts:
        """With each entry replaced by its original."""
        return type(parts)(*(part[index] for part, index in zip(parts, self.indices, strict=True)))

    def averaged(self, gradient: Channels) -> Channels:
        """Over all copies of each entry."""

        def mean(own: Tensor, index: Tensor) -> Tensor:
            totals = torch.zeros_like(own).index_add_(0, index, own)
            n_copies = own.new_zeros(len(own)).index_add_(0, index, own.new_ones(len(own)))
            return totals[index] / n_copies[index].view(-1, *[1] * (own.ndim - 1))

        return Channels(*map(mean, gradient, self.indices))

    def of_coordinates(self, widths: Sequence[int]) -> Tensor:
        """The original of each coordinate, if the entries of each part have so many."""
        originals, start = [], 0
        for index, width in zip(self.indices, widths, strict=True):
            within_entry = torch.arange(width, device=index.device)
            originals.append((start + width * index[:, None] + within_entry).flatten())
            start += width * len(index)
        return torch.cat(originals)


def n_free_entries(is_free: Sequence[Tensor], sharing: Sharing | None) -> list[int]:
    """In each part, without the copies."""
    if sharing is None:
        return [int(mask.sum()) for mask in is_free]
    return [len(set(own[mask.cpu().numpy()])) for own, mask in zip(sharing.originals, is_free, strict=True)]
