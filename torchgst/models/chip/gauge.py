"""`fix_gauge` for a chip. ZZ defines each qubit's Z axis, so the gauge that is left is a turn about it.

The overlap of a qubit's one-qubit gates with their targets is a trigonometric polynomial of degree 2 in that angle.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchgst.models.chip.fitting.system import turnable_qubits
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.chip.parts import Points
from torchgst.quantum import channels

# Five angles determine the polynomial. A grid this fine lies within the reach of Newton's method, which then gains
# all digits in so many steps.
_SAMPLES, _GRID, _NEWTON_STEPS = 5, 64, 4


def in_gauge_of(model: LocalGateSet, target: LocalGateSet) -> LocalGateSet:
    chip, points = model.chip, model.double_points()
    device = points.zz.device
    wanted = target.on_chip(chip).double_points().channels().single.to(device)
    owner = torch.tensor([site.qubits[0] for site in chip.gates[: chip.n_single]], device=device)
    belongs = torch.nn.functional.one_hot(owner, len(chip.qubits)).to(wanted)

    samples = torch.arange(_SAMPLES, dtype=wanted.dtype, device=device) * 2 * math.pi / _SAMPLES
    turns = channels.unitary_to_ptm(_about_z(samples))[:, None]
    overlaps = (turns @ points.channels().single @ turns.mT * wanted).sum((-2, -1)) @ belongs  # (samples, n)
    angles = _highest(torch.fft.rfft(overlaps, dim=0).mT)
    is_turnable = torch.from_numpy(turnable_qubits(chip, points.channels(), model.free_entries(device))).to(device)
    turned = _turned(model, points, torch.where(is_turnable, angles, 0))
    return model.with_points(turned.where(model.free_entries(device), points))


def _about_z(angles: Tensor) -> Tensor:
    return torch.exp(0.5j * torch.stack([-angles, angles], -1)).diag_embed()


def _highest(coefficients: Tensor) -> Tensor:
    """The angle φ (n,) at which Re Σ_k c_k exp(ikφ) is largest, for coefficients (n, 3). If it is flat, zero."""
    orders = torch.arange(3, dtype=coefficients.real.dtype, device=coefficients.device)
    is_flat = coefficients[:, 1:].abs().sum(1) < 1e-9

    def derivative(angles: Tensor, order: int) -> Tensor:
        terms = coefficients * torch.exp(1j * orders * angles[..., None]) * orders**order * 1j**order
        return terms.sum(-1).real

    grid = torch.linspace(-math.pi, math.pi, _GRID + 1, dtype=orders.dtype, device=orders.device)
    angles = grid[derivative(grid[:, None], 0).argmax(0)]
    for _ in range(_NEWTON_STEPS):
        angles = angles - derivative(angles, 1) / derivative(angles, 2).clamp_max(-1e-9)
    return torch.where(is_flat, 0, angles)


def _turned(model: LocalGateSet, points: Points, angles: Tensor) -> Points:
    """With each qubit turned about Z by its angle (n,). No probability changes."""
    chip, turns = model.chip, _about_z(angles)
    on_singles = turns[[site.qubits[0] for site in chip.gates[: chip.n_single]]]
    first, second = (turns[[site.qubits[place] for site in chip.gates[chip.n_single :]]] for place in (0, 1))
    on_doubles = torch.einsum("gab,gcd->gacbd", first, second).reshape(-1, 4, 4)
    single, double = (
        (turn[:, None] @ kraus @ turn[:, None].mH).flatten(1, 2)
        for turn, kraus in zip((on_singles, on_doubles), points.kraus(), strict=True)
    )
    states = (points.states.view(-1, 2, 2) @ turns.mT).view_as(points.states)
    on_drives = channels.unitary_to_ptm(turns)[[drive.qubit for drive in chip.drives], 1:, 1:]
    drives = (on_drives @ points.drives[..., None])[..., 0]
    on_measured = turns[chip.measured_qubits.tolist()][:, None, None]
    instruments = (on_measured @ points.branches() @ on_measured.mH).flatten(1, 3)
    return Points(single, double, points.povms @ turns.mH, states, points.zz, drives, instruments, points.dephasing)
