"""A chip of two qubits as a gate set on its register, with one transfer matrix for each layer."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchgst.models.chip.layers import gates_by_qubit
from torchgst.models.chip.layout import Chip
from torchgst.models.chip.parts import Channels
from torchgst.quantum import channels
from torchgst.quantum.factors import Transfer


def layers_of_pair(chip: Chip, own: Channels, labels: Sequence[str]) -> Transfer:
    """`own` may have leading dimensions. Its gates on two qubits must name them in the chip's order."""
    names = channels.basis_names(4)[1:]
    # For two qubits, a generator is that of exp(−iθP/2) itself.
    generators = channels.unitary_generators(4, own.states)
    about_zz = own.zz.sum(-1)[..., None, None] * generators[names.index("ZZ")]
    about_axes = [generators[[names.index(place.format(axis)) for axis in "XYZ"]] for place in ("{}I", "I{}")]

    layers = []
    for first, second in gates_by_qubit(chip, labels).tolist():
        if first == second:
            gate = own.double[..., first - chip.n_single, :, :]
        else:
            gate = _both(own.single[..., first, :, :], own.single[..., second, :, :])
        driven = torch.zeros_like(gate)
        for index, drive in enumerate(chip.drives):
            if drive.gate in (first, second):
                driven = driven + torch.tensordot(own.drives[..., index, :], about_axes[drive.qubit], 1)
        layers.append(torch.linalg.matrix_exp(driven) @ gate)

    return Transfer(
        gates=torch.linalg.matrix_exp(about_zz).unsqueeze(-3) @ torch.stack(layers, -3),
        effects=_both(*own.effects.unbind(-3)),
        state=_both(*own.states.unsqueeze(-1).unbind(-3))[..., 0],
    )


def _both(first: Tensor, second: Tensor) -> Tensor:
    """The Kronecker product of two batches of matrices."""
    return torch.einsum("...ab,...cd->...acbd", first, second).flatten(-2).flatten(-3, -2)
