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

    def _n_copies(self, part: int, like: Tensor) -> Tensor:
        """(entries,): how many share each entry, itself included."""
        originals = self.originals[part]
        return torch.from_numpy(np.bincount(originals)[originals]).to(like)

    def averaged(self, gradient: Channels) -> Channels:
        totals = (
            torch.zeros_like(own).index_add_(0, index, own) for own, index in zip(gradient, self.indices, strict=True)
        )
        sums = enumerate(self.copied(Channels(*totals)))
        return Channels(*(own / self._n_copies(part, own).view(-1, *[1] * (own.ndim - 1)) for part, own in sums))

    def of_coordinates(self, widths: Sequence[int]) -> np.ndarray:
        """The original of each coordinate, if the entries of each part have so many."""
        starts = np.cumsum([0, *(len(own) * width for own, width in zip(self.originals, widths, strict=True))])
        parts = zip(starts, self.originals, widths, strict=False)
        return np.concatenate(
            [(start + own[:, None] * width + np.arange(width)).ravel() for start, own, width in parts]
        )


def n_free_entries(is_free: Sequence[Tensor], sharing: Sharing | None) -> list[int]:
    """In each part, without the copies."""
    if sharing is None:
        return [int(mask.sum()) for mask in is_free]
    return [len(set(own[mask.cpu().numpy()])) for own, mask in zip(sharing.originals, is_free, strict=True)]
