"""Block-diagonal matrices, held as one tensor (S, n, a, b) of n equal blocks per part of a gate set."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor


def times_blocks(vectors: Tensor, blocks: list[Tensor]) -> Tensor:
    """Rows (S, K, Σ n·a) times the block-diagonal matrix, of shape (S, K, Σ n·b)."""
    heights = [block.shape[1] * block.shape[2] for block in blocks]
    products = []
    for part, block in zip(vectors.to(blocks[0].dtype).split(heights, -1), blocks, strict=True):
        by_block = part.unflatten(-1, block.shape[1:3]).transpose(1, 2)
        products.append((by_block @ block).transpose(1, 2).flatten(2))
    return torch.cat(products, -1)


def block_diagonal(blocks: list[Tensor]) -> Tensor:
    """The whole matrix (S, Σ n·a, Σ n·b)."""
    height, width = (sum(block.shape[1] * block.shape[axis] for block in blocks) for axis in (2, 3))
    return add_blocks(blocks[0].new_zeros(len(blocks[0]), height, width), blocks)


def add_blocks(matrix: Tensor, blocks: list[Tensor]) -> Tensor:
    """Add the block-diagonal matrix to `matrix`, in place."""
    heights = [block.shape[1] * block.shape[2] for block in blocks]
    widths = [block.shape[1] * block.shape[3] for block in blocks]
    for index, (block, rows) in enumerate(zip(blocks, matrix.split(heights, 1), strict=True)):
        _, count, height, width = block.shape
        square = rows.split(widths, 2)[index]
        grid = square.unflatten(2, (count, width)).unflatten(1, (count, height))
        grid.diagonal(dim1=1, dim2=3).add_(block.permute(0, 2, 3, 1))
    return matrix


def pulled_back(blocks: list[Tensor], gradients: Iterable[Tensor]) -> Tensor:
    """Rows (S, R, Σ n·a): the block-diagonal matrix times R gradients, each given as one tensor per part.

    A part has the leading dimension S, then any for R, and then any for its n·b numbers.
    """
    columns = []
    for block, gradient in zip(blocks, gradients, strict=True):
        n_models, count, _, width = block.shape
        by_block = gradient.reshape(n_models, -1, count, width).transpose(1, 2)
        columns.append((by_block @ block.mT).transpose(1, 2))
    if len(columns) == 1:
        return columns[0].flatten(2)
    rows = columns[0].new_empty(*columns[0].shape[:2], sum(own.shape[2:].numel() for own in columns))
    for place, own in zip(rows.split([own.shape[2:].numel() for own in columns], -1), columns, strict=True):
        place.view(own.shape).copy_(own)
    return rows


def form_in_blocks(blocks: list[Tensor], matrix: Tensor) -> Tensor:
    """B M Bᵀ (S, Σ n·a, Σ n·a), for the block-diagonal B and a symmetric M. It has the precision of M."""
    blocks = [block.to(matrix.dtype) for block in blocks]
    widths = [block.shape[1] * block.shape[3] for block in blocks]

    def from_left(columns: Tensor) -> Tensor:
        """Rows lie together in memory, so from this side nothing has to be copied."""
        parts = zip(blocks, columns.split(widths, 1), strict=True)
        return torch.cat([(block @ part.unflatten(1, (block.shape[1], -1))).flatten(1, 2) for block, part in parts], 1)

    return from_left(from_left(matrix).mT.contiguous())
