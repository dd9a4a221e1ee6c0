"""What randomized benchmarking would measure. For gates drawn uniformly, its signal decays as λˡ, where

    mean over the gates of G M Uᵀ = λ M

for the ideal gates U and the leading matrix M that acts on traceless operators.
λ is the same in every gauge, and the error rate is (1 − λ)(d − 1)/d.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchgst.geometry import seeded
from torchgst.vectorise import vectorised

# Quarter turns and CNOTs on a line of three qubits forget their start a thousandfold within this many layers.
_LAYERS = 400
# With more left of a random matrix than this, the ideal gates do not scramble errors, and no one λ describes them.
_SCRAMBLED = 1e-2
_LARGEST_DIM = 8
# Layers between normalisations. Even a decay of 1e-6 per layer does not underflow in these.
_STRIDE = 20


@vectorised
def error_rate(gates: Tensor, ideal: Tensor) -> Tensor:
    """Per gate, from transfer matrices (n, D, D) in the Pauli basis. NaN if the signal is not one exponential."""
    size = gates.shape[-1]
    dim = math.isqrt(size)
    if dim > _LARGEST_DIM:
        return gates.new_full((), torch.nan)
    traceless = torch.diag((torch.arange(size, device=gates.device) > 0).to(gates))
    probe = torch.randn(size, size, generator=seeded(0, "scrambling"), dtype=gates.dtype, device="cpu").to(gates)
    probe = traceless @ probe @ traceless
    probe = probe - probe.trace() * traceless / (size - 1)

    # Power iteration, for the real gates from M = 1 and for the ideal ones from the probe.
    matrices = torch.stack([traceless, probe])
    n_layers = _LAYERS if dim > 2 else _LAYERS // 4
    advance = _one_layer(torch.stack([gates, ideal]), ideal)
    log_norms = gates.new_zeros(2)
    for _ in range(n_layers // _STRIDE):
        for _ in range(_STRIDE):
            before, matrices = matrices, advance(matrices)
        decays = matrices.norm(dim=(1, 2)) / before.norm(dim=(1, 2))
        growth = matrices.norm(dim=(1, 2)).clamp_min(1e-150)
        matrices = matrices / growth[:, None, None]
        log_norms += growth.log()
    is_scrambled = ~(log_norms[1] - probe.norm().log() > math.log(_SCRAMBLED))
    return torch.where(is_scrambled, (1 - decays[0]) * (dim - 1) / dim, torch.nan)


def _one_layer(both: Tensor, ideal: Tensor) -> Callable[[Tensor], Tensor]:
    """M ↦ mean G M Uᵀ for two sets of gates (2, n, D, D), as two products."""
    size = ideal.shape[-1]
    interleaved = both.transpose(1, 2).reshape(2, -1, size) / len(ideal)
    stacked = ideal.mT.reshape(-1, size)
    return lambda matrices: torch.bmm(interleaved, matrices).view(2, size, -1) @ stacked
