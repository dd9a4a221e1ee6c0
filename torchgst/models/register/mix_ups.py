"""Notice data whose outcomes are labelled in another order than the target's."""

from __future__ import annotations

import torch

from torchgst.data.dataset import outcome_qubits
from torchgst.fitting.tree.chunks import predict
from torchgst.fitting.tree.likelihood import TreeLikelihood
from torchgst.quantum.factors import Factors

# A relabelling must leave at most this share of the squared error. A bad gate alone leaves about all of it.
_FAR_BETTER = 0.35
_FLIP = str.maketrans("01", "10")


def outcome_warnings(likelihood: TreeLikelihood, outcomes: tuple[str, ...], target: Factors, memory: int) -> list[str]:
    """A sentence if the target predicts the short circuits far better after a common mix-up; else none."""
    mix_ups = _mix_ups(outcomes)
    if not mix_ups:
        return []
    short = likelihood.shortest(target.dim)
    predicted = predict(short.circuits, target.take(None), memory)[0]
    orders = [[outcomes.index(outcome) for outcome in order] for order in (outcomes, *mix_ups.values())]
    relabelled = predicted[:, torch.tensor(orders, device=predicted.device)]
    error_as_given, *errors = (relabelled - short.frequencies[0, :, None]).square().sum((0, 2)).tolist()
    lowest, description = min(zip(errors, mix_ups, strict=True), key=lambda pair: pair[0])
    if lowest >= _FAR_BETTER * error_as_given:
        return []
    return [f"The data match the target far better with {description}."]


def _mix_ups(outcomes: tuple[str, ...]) -> dict[str, list[str]]:
    """The outcomes as each mix-up would relabel them, by its description."""
    if len(outcomes) == 2:
        return {"the two outcomes swapped; check the column labels": list(outcomes[::-1])}
    n_qubits = outcome_qubits(outcomes)
    if not n_qubits or len(outcomes) != 2**n_qubits:
        return {}
    mix_ups = {
        "the bits reversed; check --bit-order (Qiskit puts qubit 0 on the right)": [bits[::-1] for bits in outcomes],
        "0 and 1 swapped; check the column labels": [bits.translate(_FLIP) for bits in outcomes],
    }
    for qubit in range(n_qubits):
        flipped = [bits[:qubit] + bits[qubit].translate(_FLIP) + bits[qubit + 1 :] for bits in outcomes]
        mix_ups[f"0 and 1 swapped in bit {qubit}; check the column labels"] = flipped
    return mix_ups
