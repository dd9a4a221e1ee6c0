"""Notice data whose outcomes are labelled in another order than the target's."""

from __future__ import annotations

import torch

from torchgst.fitting.loss.objective import predict
from torchgst.fitting.stages import Problem, length_cutoffs
from torchgst.model.dataset import outcome_qubits
from torchgst.model.factors import Factors

_FAR_BETTER = 0.35  # of the squared error


def outcome_warnings(problem: Problem, outcomes: tuple[str, ...], target: Factors, memory: int) -> list[str]:
    n_qubits = outcome_qubits(outcomes)
    options = {"the two outcomes swapped; check the column labels": list(outcomes[::-1])} if len(outcomes) == 2 else {}
    if n_qubits and n_qubits > 1 and len(outcomes) == 2**n_qubits:
        flip = str.maketrans("01", "10")
        options["the bits reversed; check --bit-order (Qiskit puts qubit 0 on the right)"] = [o[::-1] for o in outcomes]
        options["0 and 1 swapped; check the column labels"] = [o.translate(flip) for o in outcomes]
        for q in range(n_qubits):
            swapped = [o[:q] + o[q].translate(flip) + o[q + 1 :] for o in outcomes]
            options[f"0 and 1 swapped in bit {q}; check the column labels"] = swapped
    short = problem.up_to_length(length_cutoffs(problem.circuits, target.dim)[0])
    frequencies = short.counts[0] / short.counts[0].sum(-1, keepdim=True)
    orders = [[outcomes.index(outcome) for outcome in order] for order in (outcomes, *options.values())]
    predicted = predict(short.circuits, target.take(None), memory)[0][
        :, torch.tensor(orders, device=frequencies.device)
    ]
    given, *errors = (predicted - frequencies[:, None]).square().sum((0, 2)).tolist()
    if not errors or min(errors) >= _FAR_BETTER * given:
        return []
    return [f"The data match the target far better with {list(options)[errors.index(min(errors))]}."]
