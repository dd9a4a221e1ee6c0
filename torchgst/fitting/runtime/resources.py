"""The device and the memory budget."""

from __future__ import annotations

import re

import torch

from torchgst.errors import InputError
from torchgst.fitting.options import parse_bytes
from torchgst.memory import format_bytes
from torchgst.quantum.factors import Ranks

# Enough for every fit on three qubits to keep its sweeps, and little enough for a laptop.
_CPU_BUDGET = 2 << 30
_REAL_BYTES, _COMPLEX_BYTES = 8, 16


def resolve_device(name: str) -> torch.device:
    """The device that `--device` names. This does not initialise CUDA."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if not re.fullmatch(r"cpu|cuda(:\d{1,2})?", name):
        raise InputError(f"device: expected auto, cpu, cuda or cuda:k, got {name!r}")
    device = torch.device(name)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(f"device {name} is not available: torch sees {torch.cuda.device_count()} GPU(s)")
    return device


def memory_budget(requested: int | str | None, device: torch.device) -> int:
    """Bytes for work arrays: as requested, or else half of a GPU's free memory, or 2 GB on a CPU."""
    if requested is not None:
        return parse_bytes(requested)
    if device.type == "cuda":
        free_bytes, _ = torch.cuda.mem_get_info(device)
        return free_bytes // 2
    return _CPU_BUDGET


def irreducible_bytes(n_gates: int, n_outcomes: int, dim: int, ranks: Ranks, n_circuits: int) -> int:
    """What one model needs however finely its circuits are chunked."""
    n_trials, copies_per_trial = 6, 4
    line_search = n_trials * copies_per_trial * _COMPLEX_BYTES * n_gates * dim**4
    n_entries = dim * (n_gates * ranks.kraus * dim + n_outcomes * ranks.povm + ranks.state)
    n_lanczos_vectors = 3 * 40  # the basis, its duals and its images
    krylov_basis = n_lanczos_vectors * _COMPLEX_BYTES * n_entries
    probabilities = n_trials * _REAL_BYTES * n_circuits * n_outcomes
    return line_search + krylov_basis + probabilities


def require_memory(needed: int, budget: int) -> None:
    if needed > budget:
        raise InputError(
            f"this fit needs about {format_bytes(needed)} but the budget is {format_bytes(budget)}; "
            "raise --memory, or use fewer qubits, fewer gates or a lower rank"
        )
