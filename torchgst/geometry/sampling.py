"""Random matrices. They are drawn on the CPU, so that a seed means the same on every device."""

from __future__ import annotations

import hashlib

import torch
from torch import Generator, Tensor


def seeded(seed: int, *purpose: object) -> Generator:
    """A generator that depends only on `seed` and `purpose`, so a resumed run draws the same numbers."""
    digest = hashlib.sha256(repr((int(seed), *purpose)).encode()).digest()
    return Generator(device="cpu").manual_seed(int.from_bytes(digest[:7], "little"))


def gaussian(*shape: int, generator: Generator | None = None) -> Tensor:
    """Complex entries whose real and imaginary parts are standard normal."""
    parts = torch.randn(*shape, 2, generator=generator, dtype=torch.float64, device="cpu")
    return torch.view_as_complex(parts)


def gue(*shape: int, generator: Generator | None = None) -> Tensor:
    """H = (M + M†)/2 for a complex Gaussian M of shape (..., d, d)."""
    matrix = gaussian(*shape, generator=generator)
    return (matrix + matrix.mH) / 2


def haar_isometry(*shape: int, generator: Generator | None = None) -> Tensor:
    """Uniformly distributed isometries of shape (..., rows, columns)."""
    return orthonormalize(gaussian(*shape, generator=generator))


def gue_isometry(*shape: int, generator: Generator | None = None) -> Tensor:
    """The first columns of exp(iH) with H from the GUE, of shape (..., rows, columns)."""
    hamiltonian = gue(*shape[:-1], shape[-2], generator=generator)
    return torch.linalg.matrix_exp(1j * hamiltonian)[..., : shape[-1]].contiguous()


def orthonormalize(matrix: Tensor) -> Tensor:
    """The Q of the unique QR decomposition whose R has a positive diagonal."""
    frame, triangle = torch.linalg.qr(matrix)
    phases = torch.sgn(triangle.diagonal(dim1=-2, dim2=-1))
    phases = torch.where(phases == 0, 1, phases)
    return (frame * phases.unsqueeze(-2)).contiguous()


def random_signs(*shape: int, generator: Generator) -> Tensor:
    """Independent ±1, as int8 on the host."""
    return 2 * torch.randint(2, shape, generator=generator, dtype=torch.int8, device="cpu") - 1
