"""Notice data whose outcomes, wires or units are other than the target's, from the shortest circuits."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import torch

from torchgst.data.circuits import Circuits
from torchgst.data.dataset import Dataset, digits_per_outcome, outcome_qubits
from torchgst.errors import InputError
from torchgst.models.register.extended.module import ExtendedGateSet
from torchgst.models.register.gateset import GateSet
from torchgst.models.register.standard import plain_target, qubit_names
from torchgst.models.wiring import DEGREES, FAR_BETTER, Wiring, read_as_degrees

# A gate that is off by 60 mrad is still in phase after so many layers. A hundred circuits show any mix-up.
_SHORT, _ENOUGH = 16, 100
_FLIP = str.maketrans("01", "10")


class _ShortCircuits:
    def __init__(self, data: Dataset) -> None:
        order = np.argsort(data.circuits.lengths, kind="stable")
        n_short = max(int((data.circuits.lengths <= _SHORT).sum()), min(len(data) // 4, _ENOUGH), 1)
        chosen = order[np.unique(np.linspace(0, n_short - 1, _ENOUGH).astype(int))]
        if (key := "short circuits") not in data.circuits._plans:  # a list of data sets then shares their plan
            data.circuits._plans[key] = data.circuits.select(chosen)
        self.circuits = data.circuits._plans[key]
        counts = data.counts.numpy()[chosen]
        self.shots = counts.sum(1)
        self.frequencies = counts / self.shots[:, None]

    @torch.no_grad()
    def predicted_by(self, model: GateSet, circuits: Circuits | None = None) -> np.ndarray:
        return model(circuits or self.circuits).double().cpu().numpy()

    def error(self, probabilities: np.ndarray) -> float:
        return float(np.square(probabilities - self.frequencies).sum())


def mix_up_warnings(data: Dataset, target: GateSet) -> list[str]:
    """A sentence for what lets the target predict the data far better; else none."""
    short, outcomes = _ShortCircuits(data), data.outcomes
    predicted = short.predicted_by(target)
    errors = {
        f"The data match the target far better with {description}.": short.error(
            predicted[:, list(map(outcomes.index, order))]
        )
        for description, order in _mix_ups(outcomes).items()
    }
    if in_radians := read_as_degrees(short.circuits.relabel()):
        with suppress(InputError):  # gates that are not the standard ones
            stand_in = Dataset(in_radians, short.frequencies, outcomes)
            model = target if isinstance(target, ExtendedGateSet) else plain_target(stand_in)
            errors[DEGREES] = short.error(short.predicted_by(model, in_radians))
    if errors and min(errors.values()) < FAR_BETTER * short.error(predicted):
        return [min(errors, key=errors.__getitem__)]

    n_qubits = digits_per_outcome(outcomes)
    if not n_qubits:
        return []
    is_excited = np.array([[digit != "0" for digit in outcome] for outcome in outcomes], float)
    wiring = Wiring.of(short.frequencies @ is_excited, predicted @ is_excited, short.shots)
    return wiring.warnings(qubit_names(data, 2**n_qubits))


def with_best_senses(model: ExtendedGateSet, data: Dataset) -> ExtendedGateSet:
    """With each free family reversed if the data then match far better. No small step would lead there."""
    short = _ShortCircuits(data)
    error = short.error(short.predicted_by(model))
    for index, (label, _) in enumerate(model.roster.families):
        scales = model.angle_scales.detach().clone()
        scales[index] *= -1
        reversed_model = model.with_factors(model.double_factors(), scales)
        new_error = short.error(short.predicted_by(reversed_model))
        if label not in model.fixed and new_error < (1 - FAR_BETTER) * error:
            model, error = reversed_model, new_error
    return model


def _mix_ups(outcomes: tuple[str, ...]) -> dict[str, list[str]]:
    """The outcomes as each mix-up would relabel them, by its description."""
    if len(outcomes) == 2:
        return {
            "the two outcomes swapped; check the column labels, and whether the qubit starts in 1": list(outcomes[::-1])
        }
    n_qubits = outcome_qubits(outcomes)
    if not n_qubits or len(outcomes) != 2**n_qubits:
        return {}
    mix_ups = {
        "the bits reversed; check --bit-order (Qiskit puts qubit 0 on the right)": [bits[::-1] for bits in outcomes],
        "0 and 1 swapped; check the column labels": [bits.translate(_FLIP) for bits in outcomes],
    }
    for qubit in range(n_qubits):
        flipped = [bits[:qubit] + bits[qubit].translate(_FLIP) + bits[qubit + 1 :] for bits in outcomes]
        mix_ups[f"0 and 1 swapped in bit {qubit}; check the column labels, and whether that qubit starts in 1"] = (
            flipped
        )
    return mix_ups
