"""Block-diagonal matrices, held as one tensor (S, n, a, b) of n equal blocks per part of a gate set."""

from __future__ import annotations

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
    heights = [block.shape[1] * block.shape[2] for block in blocks]
    widths = [block.shape[1] * block.shape[3] for block in blocks]
    matrix = blocks[0].new_zeros(len(blocks[0]), sum(heights), sum(widths))
    for index, (block, rows) in enumerate(zip(blocks, matrix.split(heights, 1), strict=True)):
        _, count, height, width = block.shape
        square = rows.split(widths, 2)[index]
        grid = square.unflatten(2, (count, width)).unflatten(1, (count, height))
        grid.diagonal(dim1=1, dim2=3).copy_(block.permute(0, 2, 3, 1))
    return matrix
