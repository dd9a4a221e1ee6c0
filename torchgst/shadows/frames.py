"""The noisy frame operator of one block, and the dual frame that it gives (paper, Protocol 1):

    M = Σ_x |Π_x)(Π♮_x|,   single-shot estimate of P = (P|M⁻¹|Π_x)

where x is a setting with an outcome, Π_x its ideal effect and Π♮_x the one that tomography found.
"""

from __future__ import annotations

import math
from functools import cache

import torch
from torch import Tensor

from torchgst.errors import InputError
from torchgst.models.register.gateset import GateSet
from torchgst.quantum.factors import Transfer
from torchgst.shadows.calibration import calibration_target, y_gate_of

# Relative to the noiseless frame's. Inverting a smaller one would multiply the variance by more than 2,500.
_SMALLEST_SINGULAR_VALUE = 0.02


@cache
def _ideal_of(n_qubits: int, y_gate: str) -> Transfer:
    return calibration_target(n_qubits, y_gate).double_factors().pauli()


def _ideal(block: GateSet) -> Transfer:
    return _ideal_of(block.dim.bit_length() - 1, y_gate_of(block.labels))


def measured_effects(block: GateSet, *, readout: bool) -> Tensor:
    """Π♮ for each (setting, outcome), as Pauli vectors (3ⁿ·2ⁿ, 4ⁿ). They sum to the identity."""
    gates, effects, state = block.double_factors().pauli()
    _, ideal_effects, ideal_state = _ideal(block).map(lambda x: x.to(state))
    if not readout:
        return (ideal_effects @ gates).flatten(0, 1) / len(gates)
    # Tomography sees only the product of the state's and the readout's contrast: the readout gets it all.
    contrast = state[1:] @ ideal_state[1:] / ideal_state[1:].square().sum()
    gauge = torch.cat([state.new_ones(1), contrast.expand(len(state) - 1)])
    return ((effects * gauge) @ (gates * gauge / gauge[:, None])).flatten(0, 1) / len(gates)


def _ideal_effects(block: GateSet) -> Tensor:
    gates, effects, _ = _ideal(block)
    return (effects @ gates).flatten(0, 1).to(block.gate_isometries.device) / len(gates)


def frame_operator(block: GateSet, *, readout: bool = False) -> Tensor:
    """M (4ⁿ, 4ⁿ) in the Pauli basis, for gates in the order of `calibration_target`.

    It is scaled so that, without noise, a Pauli string of weight w has the eigenvalue 3⁻ʷ.
    """
    return len(block.labels) * _ideal_effects(block).mT @ measured_effects(block, readout=readout)


def dual_table(block: GateSet, *, readout: bool = False) -> Tensor:
    """The single-shot estimate (P|M⁻¹|Π_x) of each Pauli string P, of shape (4ⁿ, 3ⁿ·2ⁿ)."""
    frame = frame_operator(block, readout=readout)
    ideal = len(block.labels) * _ideal_effects(block)
    noiseless_frame = ideal.mT @ ideal / len(block.labels)
    relative = torch.linalg.solve(noiseless_frame, frame)
    smallest = float(torch.linalg.svdvals(relative.nan_to_num(0, 0, 0))[-1])
    if smallest < _SMALLEST_SINGULAR_VALUE:
        raise InputError(
            f"the frame operator is nearly singular (it keeps {smallest:.2g} of some observable): these gates "
            "do not measure all three bases, so their noise cannot be removed"
        )
    return math.sqrt(block.dim) * torch.linalg.solve(frame, ideal.mT)


@cache
def noiseless_table(n_qubits: int, y_gate: str) -> Tensor:
    return dual_table(calibration_target(n_qubits, y_gate))
