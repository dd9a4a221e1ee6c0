"""What an extended gate set has beyond its arrays, as JSON text inside an archive."""

from __future__ import annotations

import json

import numpy as np
import torch

from torchgst.errors import InputError, excerpt
from torchgst.models.register.extended.module import ExtendedGateSet
from torchgst.models.register.extended.roster import Family, Instrument, Roster
from torchgst.models.register.extended.space import Space
from torchgst.models.register.gateset import GateSet, require_normalized
from torchgst.quantum.factors import Factors


def format_structure(model: ExtendedGateSet) -> str:
    roster = model.roster
    families = zip(roster.families, model.angle_scales.tolist(), strict=True)
    content = {
        "qubits": roster.space.qubits,
        "levels": roster.space.levels,
        "gates": roster.gates,
        "families": {label: {"knots": knots, "scale": scale} for (label, knots), scale in families},
        "instruments": dict(roster.instruments),
    }
    return json.dumps(content)


def with_structure(text: str, kraus: np.ndarray, labels: list[str], spam: GateSet) -> ExtendedGateSet:
    """From the Kraus operators of all slots, and a gate set that has the state and the measurement."""
    try:
        content = json.loads(text)
        families = content["families"].items()
        roster = Roster(
            Space(tuple(map(str, content["qubits"])), int(content["levels"])),
            tuple(map(str, content["gates"])),
            tuple(Family(label, tuple(map(float, entry["knots"]))) for label, entry in families),
            tuple(Instrument(label, tuple(map(str, results))) for label, results in content["instruments"].items()),
        )
        scales = np.array([entry["scale"] for _, entry in families], float)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"its structure is damaged: {error!r}") from None
    if list(roster.slots) != labels or roster.space.levels not in (2, 3) or not np.isfinite(scales).all():
        raise InputError("its structure does not match its labels")
    operators = torch.from_numpy(kraus.astype(complex))
    n_channels = len(labels) - sum(map(len, roster.instrument_slots))
    for slots in [*zip(range(n_channels)), *roster.instrument_slots]:
        require_normalized(operators[list(slots)].flatten(0, 1), f"gate {excerpt(labels[slots[0]])}")
    factors: Factors = spam.double_factors()._replace(kraus=operators)
    return ExtendedGateSet(factors, roster, spam.outcomes, scales=torch.from_numpy(scales))
