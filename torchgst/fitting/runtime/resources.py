"""The device and the memory budget."""

from __future__ import annotations

import re

import torch

from torchgst.errors import InputError
from torchgst.fitting.options import format_bytes, parse_bytes
from torchgst.model.factors import Ranks

_CPU_BUDGET = 2 << 30


def resolve_device(name: str) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if not re.fullmatch(r"cpu|cuda(:\d{1,2})?", name):
        raise InputError(f"device: expected auto, cpu, cuda or cuda:k, got {name!r}")
    device = torch.device(name)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(f"device {name} is not available: torch sees {torch.cuda.device_count()} GPU(s)")
    return device


def memory_budget(requested: int | str | None, device: torch.device) -> int:
    """By default half of a GPU's free memory, or 2 GB on a CPU."""
    if requested is not None:
        return parse_bytes(requested)
    return torch.cuda.mem_get_info(device)[0] // 2 if device.type == "cuda" else _CPU_BUDGET


def irreducible_bytes(n_gates: int, n_outcomes: int, dim: int, ranks: Ranks, n_circuits: int) -> int:
    """What one model needs however finely its circuits are chunked."""
    line_search = 6 * 4 * 16 * n_gates * dim**4
    krylov_basis = 3 * 40 * 16 * dim * (n_gates * ranks.kraus * dim + n_outcomes * ranks.povm + ranks.state)
    return line_search + krylov_basis + 6 * 8 * n_circuits * n_outcomes


def require_memory(needed: int, budget: int) -> None:
    if needed > budget:
        raise InputError(
            f"this fit needs about {format_bytes(needed)} but the budget is {format_bytes(budget)}; "
            "raise --memory, or use fewer qubits, fewer gates or a lower rank"
        )
