"""Matrix decompositions for batches, in forms that suit a GPU.

On CUDA, `torch.linalg.qr` and `eigvals` loop over the batch, and `eigh` has a reported fault in complex64
(PyTorch issue 192483). Code that runs on batches calls these functions instead.
"""

from __future__ import annotations

from contextlib import nullcontext
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import linear

from torchgst import threads

# Columns of a Gram matrix from which a second thread pays, and from which each product outweighs oneDNN's set-up.
_WIDE, _VERY_WIDE = 256, 700
# Rows from which it pays to apply the reflections of a QR decomposition, and never form their product.
_REFLECTED_FROM = 300


def eye(size: int, like: Tensor) -> Tensor:
    """Made on the device of `like`, so that nothing is copied there."""
    return torch.eye(size, dtype=like.dtype, device=like.device)


def tensor_like(like: Tensor, values: Any) -> Tensor:
    """`like.new_tensor(values)`, which fails under `torch.func.vmap`."""
    return torch.tensor(values, dtype=like.dtype, device=like.device)


@lru_cache(maxsize=64)
def constant(numbers: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Copied to the device only once. It must not be changed."""
    with torch.inference_mode(False):
        return torch.tensor(numbers, dtype=dtype, device=device)


def identity_like(matrix: Tensor) -> Tensor:
    """The identity (c, c) that multiplies `matrix` (..., r, c) from the right."""
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def _panels(size: int) -> list[slice]:
    """The columns that each product of a Gram matrix covers. Narrower panels skip more of the upper triangle, but run
    slower; these were the fastest for 300 to 4,400 columns."""
    width = size if size <= _WIDE else 96 if size < _VERY_WIDE else 192
    return [slice(first, first + width) for first in range(0, size, width or 1)]


def add_gram(total: Tensor, rows: Tensor) -> None:
    """Add RᵀR to the lower triangle of `total` (S, p, p), for rows (S, r, p). `mirrored` completes the matrix."""
    size, columns = rows.shape[-1], rows.mT
    uses_onednn = size >= _VERY_WIDE and _suits_onednn(rows)
    if uses_onednn:
        columns = columns.contiguous()
    with threads.widened() if size > _WIDE else nullcontext():
        for panel in _panels(size):
            own, earlier = columns[:, panel], columns[:, : panel.stop]
            product = linear(own[0].to_mkldnn(), earlier[0]).to_dense() if uses_onednn else own @ earlier.mT
            total[:, panel, : panel.stop].add_(product)


def _suits_onednn(rows: Tensor) -> bool:
    """On an AMD EPYC that library multiplies twice as fast as MKL, but only one matrix in single precision."""
    is_usable = torch.backends.mkldnn.is_available() and bool(torch.backends.mkldnn.enabled)
    return is_usable and rows.is_cpu and rows.dtype == torch.float32 and len(rows) == 1


def mirrored(lower: Tensor) -> Tensor:
    """Complete the matrices of `add_gram`, in place."""
    for panel in _panels(lower.shape[-1])[1:]:
        lower[:, : panel.start, panel] = lower[:, panel, : panel.start].mT
    return lower


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues (..., n) and eigenvectors (..., n, n) of Hermitian matrices.

    A matrix that is not finite gets NaN eigenvalues, where LAPACK would fail the whole batch.
    """
    sanitised, nan_or_zero = _sanitised(matrix)
    values, vectors = torch.linalg.eigh(sanitised)
    return (values + nan_or_zero).to(matrix.dtype.to_real()), vectors.to(matrix.dtype)


def eigvalsh(matrix: Tensor) -> Tensor:
    """The eigenvalues of `eigh` alone."""
    sanitised, nan_or_zero = _sanitised(matrix)
    return (torch.linalg.eigvalsh(sanitised) + nan_or_zero).to(matrix.dtype.to_real())


def _sanitised(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """In the precision to work in, with zeros for each matrix that is not finite; and NaN (..., 1) for those."""
    nan_or_zero = 0 * matrix.sum((-2, -1), keepdim=True)
    working_dtype = torch.complex128 if matrix.is_complex() else matrix.dtype
    return matrix.masked_fill(nan_or_zero.isnan(), 0).to(working_dtype), nan_or_zero.real[..., 0]


def qr(matrix: Tensor, *, complete: bool = False) -> tuple[Tensor, Tensor]:
    """Q and R of tall matrices (..., r, c). Q has r columns if `complete`, and otherwise c."""
    if matrix.device.type == "cpu":
        return torch.linalg.qr(matrix, mode="complete" if complete else "reduced")
    return householder_qr(matrix, complete=complete)


def in_complement(columns: Tensor, matrix: Tensor) -> Tensor:
    """Cᵀ times `matrix` (..., r, k), for an orthonormal basis C (r, r − c) of all that is orthogonal to the real
    `columns` (..., r, c)."""
    if columns.shape[-2] < _REFLECTED_FROM:
        return qr(columns, complete=True)[0][..., columns.shape[-1] :].mT @ matrix
    return torch.ormqr(*torch.geqrf(columns), matrix, transpose=True)[..., columns.shape[-1] :, :]


def householder_qr(matrix: Tensor, *, complete: bool = False) -> tuple[Tensor, Tensor]:
    """`qr` by one reflection 1 − 2vv† per column, each applied to the whole batch."""
    n_rows, n_columns = matrix.shape[-2:]
    identity = torch.eye(n_rows, dtype=matrix.dtype, device=matrix.device)
    tiny = torch.finfo(matrix.dtype).tiny
    triangle = matrix
    normals = []
    for column in range(n_columns):
        from_diagonal_down = triangle.narrow(-1, column, 1).tril(-column)
        pivot = from_diagonal_down.narrow(-2, column, 1)
        # Reflecting away from the pivot's own phase avoids cancellation.
        phase = torch.sgn(pivot) + (pivot == 0)
        length = torch.linalg.vector_norm(from_diagonal_down, dim=-2, keepdim=True)
        normal = from_diagonal_down + phase * length * identity.narrow(-1, column, 1)
        normal = normal / torch.linalg.vector_norm(normal, dim=-2, keepdim=True).clamp_min(tiny)
        triangle = triangle - 2 * normal @ (normal.mH @ triangle)
        normals.append(normal)

    width = n_rows if complete else n_columns
    frame = identity.narrow(-1, 0, width)
    for normal in reversed(normals):
        frame = frame - 2 * normal @ (normal.mH @ frame)
    return frame, triangle.narrow(-2, 0, width).triu()


def eigenphases(unitary: Tensor, centre: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending phases (..., d) within π of `centre` (...), and eigenvectors (..., d, d), of unitaries.

    The Cayley transform i(1 − U)/(1 + U) is Hermitian, with eigenvalues tan(φ/2). It is singular if a phase
    lies exactly opposite the centre, which gives NaN.
    """
    centred = unitary * torch.exp(-1j * centre)[..., None, None]
    identity = identity_like(unitary)
    cayley = 1j * torch.linalg.solve_ex(identity + centred, identity - centred).result
    tangents, vectors = eigh((cayley + cayley.mH) / 2)
    return centre[..., None] + 2 * tangents.atan(), vectors
