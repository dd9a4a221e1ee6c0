"""The figures of a chip's mid-circuit measurements. With the branches M_k, and averaged over the bit j,

readout fidelity = tr M_j(|j⟩⟨j|),   QND fidelity = ⟨j|M_j(|j⟩⟨j|)|j⟩,   reset error = Σ_k ⟨1|M_k(|j⟩⟨j|)|1⟩
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchgst.analysis.posterior import ANGLE, PROBABILITY, Posterior
from torchgst.analysis.sections.figure import Figure
from torchgst.analysis.sections.instruments import InstrumentResult, Instruments
from torchgst.contraction.plan import on_device
from torchgst.models.chip.analysis.sections import REASON
from torchgst.models.chip.layout import Chip
from torchgst.models.chip.parts import Channels


def judged_instruments(posterior: Posterior, chip: Chip, channels: Channels) -> Instruments:
    if not len(chip.instruments):
        return Instruments()
    basis = channels.states.new_tensor([[1, 0, 0, 1], [1, 0, 0, -1]]) / 2**0.5
    spectators = on_device(chip.spectators, basis.device)

    def values(rows: Tensor) -> list[Tensor]:
        own = channels.like(rows)
        chances = basis @ own.instruments @ basis.mT  # by result, final bit and initial bit
        read = torch.einsum("...jfj->...", chances) / 2
        kept = torch.einsum("...jjj->...", chances) / 2
        left_in_one = chances[..., 1, :].sum((-2, -1)) / 2
        return [read, kept, left_in_one, -torch.expm1(-2 * own.dephasing) / 2, own.drives[..., spectators, 2]]

    *probabilities, kicks = posterior.measure(values)
    read, kept, left_in_one, dephasing = (each.figures(PROBABILITY, REASON) for each in probabilities)
    by_qubit: list[dict[str, dict[str, Figure]]] = [{} for _ in chip.instruments]
    for drive, kick, dephased in zip(chip.spectators, kicks.figures(ANGLE, REASON), dephasing, strict=True):
        gate, qubit = chip.drives[drive]
        figures = {"spectator_z_rotation": kick, "spectator_dephasing": dephased}
        by_qubit[chip.instrument_of[gate]][chip.qubits[qubit]] = figures
    found = []
    for index, (gate, resets) in enumerate(zip(chip.instruments, chip.resets, strict=True)):
        figures = {
            "readout_fidelity": read[index],
            "qnd_fidelity": Figure() if resets else kept[index],
            "reset_error": left_in_one[index] if resets else Figure(),
        }
        found.append(InstrumentResult(chip.labels[gate], ("p0", "p1"), figures, by_qubit[index]))
    return Instruments(instruments=tuple(found))
