"""The figures of a register's state and measurement, under a `Posterior`.

A fidelity is quadratic in a tilt, so it is not determined if the state or an effect can tilt, whatever its own first
derivative says. The readout of a basis state is not determined if the state can tilt.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.analysis.figures.readout import assignment_matrix, readout_errors, states_by_bit
from torchgst.analysis.gates import GAUGE_RESPONSE
from torchgst.analysis.posterior import ANGLE, PROBABILITY, Posterior
from torchgst.analysis.sections.spam import Readout, Spam
from torchgst.quantum import channels
from torchgst.quantum.factors import Transfer


def spam_fidelities(transfer: Transfer, ideal: Transfer) -> tuple[Tensor, Tensor]:
    """Of the state and of the measurement, each (...). Both are linear in `transfer`."""
    of_state = transfer.state @ ideal.state / (ideal.state @ ideal.state)
    return of_state, (transfer.effects * ideal.effects).sum((-2, -1)) / ideal.effects.square().sum()


class RegisterSpam(NamedTuple):
    view: Callable[[Tensor], Transfer]
    """From channels (..., T) to the gate set on the qubits, in the Pauli basis."""
    ideal: Transfer
    outcomes: tuple[str, ...]
    qubits: tuple[str, ...]
    has_gauge: bool
    """Whether the state and the measurement are both free, so that noise can move between them."""

    def judged(self, posterior: Posterior, gauge_changes: Transfer, reason: str) -> Spam:
        """`gauge_changes` are those of the noiseless gate set."""
        state, measurement, assignment, state_tilt, effect_tilts = posterior.measure(self._values)
        can_state_tilt = state_tilt.is_open(ANGLE).any()
        is_state_open = can_state_tilt | state.is_open(PROBABILITY)
        is_likeliest = assignment.value == assignment.value.amax(0)
        can_be_misread = (assignment.is_open(PROBABILITY) & is_likeliest).any(0)
        is_column_open = effect_tilts.is_open(ANGLE).any((0, 1, 3)) | can_be_misread | can_state_tilt

        # A qubit's errors are averaged over those states of the others whose readout was seen.
        is_seen = (~is_column_open).to(state.value)
        (readout,) = posterior.measure(lambda rows: [readout_errors(self._values(rows)[2], self.outcomes, is_seen)])
        is_bit_open = None
        if n_qubits := len(readout.value):
            is_bit_open = states_by_bit(n_qubits, is_seen) @ is_seen == 0
        by_qubit = zip(self.qubits, readout.figures(PROBABILITY, reason, is_bit_open), strict=False)

        responses = zip(
            ("state_fidelity", "measurement_fidelity"), spam_fidelities(gauge_changes, self.ideal), strict=True
        )
        return Spam(
            state_fidelity=state.figures(PROBABILITY, reason, is_state_open),
            measurement_fidelity=measurement.figures(PROBABILITY, reason, is_column_open.any()),
            assignment=assignment.figures(PROBABILITY, reason, is_column_open),
            readout=tuple(Readout(qubit, *errors) for qubit, errors in by_qubit),
            gauge_dependent=tuple(name for name, response in responses if float(response.norm()) > GAUGE_RESPONSE),
        )

    def _values(self, rows: Tensor) -> list[Tensor]:
        transfer = self.view(rows)
        assignment = assignment_matrix(transfer, self.ideal.state if self.has_gauge else None)
        fidelities = spam_fidelities(transfer, self.ideal)
        # A tilt by θ gives a projector coherences of θ/2.
        projector, rho = (channels.vector_to_operator(each.state) for each in (self.ideal, transfer))
        state_tilt = 2 * (rho - projector @ rho) @ projector
        effects = channels.vector_to_operator(transfer.effects)
        effect_tilts = 2 * (effects - effects.diagonal(dim1=-2, dim2=-1).diag_embed())
        return [*fidelities, assignment, torch.view_as_real(state_tilt), torch.view_as_real(effect_tilts)]
