"""A third level that the readout does not show. It may be read as 0 or as 1, and no small step leads from one to the
other, because in between leakage looks like depolarising."""

from __future__ import annotations

import numpy as np
import torch

from torchgst.data.dataset import Dataset
from torchgst.models.register.extended.module import ExtendedGateSet
from torchgst.quantum import channels
from torchgst.quantum.factors import Factors

# Standard errors by which the longer circuits must lean towards 0, for that reading to be worth a fit.
_LEANS = 2.0


def hides_level_2(model: ExtendedGateSet) -> bool:
    return model.levels == 3 and not any("2" in outcome for outcome in model.outcomes)


def _outcomes_of_states(factors: Factors) -> list[int]:
    return factors.effects().diagonal(dim1=-2, dim2=-1).real.argmax(0).tolist()


def _with_reading(factors: Factors, model: ExtendedGateSet, outcome_of_state: list[int]) -> Factors:
    """One gate set, in which each leaked basis state gives that outcome for certain."""
    projector = torch.from_numpy(model.roster.space.projector).to(factors.povm)
    effects = projector @ factors.effects() @ projector
    for state in set(range(model.dim)) - set(model.roster.space.inside):
        effects[outcome_of_state[state], state, state] = 1
    return factors._replace(povm=channels.positive_factor(effects.mT))


def read_as_in(target: Factors, model: ExtendedGateSet) -> Factors:
    """The target, with its leaked states read as the model reads them."""
    theirs, own = _outcomes_of_states(model.double_factors()), _outcomes_of_states(target)
    leaked = set(range(model.dim)) - set(model.roster.space.inside)
    return target if all(theirs[state] == own[state] for state in leaked) else _with_reading(target, model, theirs)


def read_as_zero(start: Factors, model: ExtendedGateSet, qubits: list[int]) -> Factors:
    """One gate set, in which level 2 of these qubits is read as 0, and that of the others as 1."""
    outcomes = []
    for state in model.roster.space.states:
        bits = (digit.replace("2", "0" if place in qubits else "1") for place, digit in enumerate(state))
        outcomes.append(model.outcomes.index("".join(bits)))
    return _with_reading(start, model, outcomes)


@torch.no_grad()
def qubits_leaning_to_zero(data: Dataset, ideal: ExtendedGateSet) -> list[int]:
    """Those that read 0 ever more often as circuits get longer, beyond a loss of contrast."""
    is_zero = np.array([[digit == "0" for digit in outcome] for outcome in data.outcomes], float)
    observed = (data.counts / data.counts.sum(1, keepdim=True)).numpy() @ is_zero
    contrast = ideal(data.circuits).cpu().numpy() @ is_zero - 0.5
    lengths = data.circuits.lengths / max(1, data.circuits.lengths.max())
    leaning = []
    for qubit, (seen, own) in enumerate(zip(observed.T, contrast.T, strict=True)):
        design = np.stack([lengths, np.ones_like(own), own, own * lengths, own * lengths**2], 1)
        solver = np.linalg.pinv(design)
        scatter = np.std(seen - design @ (solver @ seen))
        if solver[0] @ seen > _LEANS * scatter * np.linalg.norm(solver[0]):
            leaning.append(qubit)
    return leaning
