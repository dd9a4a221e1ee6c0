"""Does the model describe the data?"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from torch import Tensor

from torchgst.fitting.loss.losses import circuit_deviances
from torchgst.model.dataset import Dataset

POOR_FIT = 3.0  # N-sigma
_WORST = 10


def fit_test(data: Dataset, probabilities: Tensor, effective: float, nominal: int) -> dict[str, Any]:
    """Compare the deviance with χ². `nominal` is the number of parameters without the gauge."""
    from scipy.special import chdtrc

    deviances = np.array(circuit_deviances(probabilities, data.counts.to(probabilities.device)).tolist())
    deviance, dof = max(0.0, float(deviances.sum())), max(0, round(data.n_independent - effective))
    underdetermined = data.n_independent <= nominal or dof < 1
    n_sigma = None if underdetermined else (deviance - dof) / math.sqrt(2 * dof)
    per_circuit = len(data.outcomes) - 1
    worst = np.argsort(-deviances, kind="stable")[:_WORST].tolist()
    return {
        "verdict": "underdetermined" if n_sigma is None else "poor" if n_sigma > POOR_FIT else "good",
        "deviance": deviance,
        "dof": dof,
        "n_sigma": n_sigma,
        "p_value": None if underdetermined else float(chdtrc(dof, deviance)),
        "parameters": nominal,
        "effective_parameters": effective,
        "worst_circuits": [
            {
                "circuit": data.circuits.text(i),
                "deviance": float(deviances[i]),
                # The chance that any of the circuits would be this far off.
                "p_value": None
                if underdetermined
                else min(1.0, len(data) * float(chdtrc(per_circuit, max(deviances[i], 0)))),
                "observed": (data.counts[i] / data.counts[i].sum()).tolist(),
                "predicted": probabilities[i].tolist(),
            }
            for i in worst
        ],
        "misfit_by_length": _by_length(data.circuits.lengths, deviances / per_circuit),
    }


def _by_length(lengths: np.ndarray, misfit: np.ndarray) -> list[dict[str, float]]:
    bins = lengths if lengths.max() <= 20 else np.rint(np.log2(lengths + 0.5))
    members = [bins == value for value in np.unique(bins)]
    return [
        {
            "min_length": int(lengths[inside].min()),
            "max_length": int(lengths[inside].max()),
            "n_circuits": int(inside.sum()),
            "deviance_per_frequency": float(misfit[inside].mean()),
        }
        for inside in members
    ]


def describe_verdict(summary: dict[str, Any]) -> str:
    rank = summary["rank"]
    if summary["verdict"] == "underdetermined":
        return (
            f"Underdetermined: {summary['n_independent']} independent frequencies cannot test {summary['parameters']} "
            "parameters. Measure more circuits, or lower the rank."
        )
    figures = (
        f"deviance {summary['deviance']:.1f} on {summary['dof']} degrees of freedom, N-sigma {summary['n_sigma']:z.1f}"
    )
    if summary["verdict"] == "good":
        return f"Good fit: {figures}."
    if summary["status"] != "converged":
        cause = "The fit did not reach a solution, so this says nothing about the device."
    elif summary["fixed"]:
        cause = "A fixed part is wrong, the rank is too low, or the data are not Markovian."
    elif rank < summary["dim"] ** 2:
        cause = f"Either rank {rank} is too low (try --rank auto), or the data are not Markovian."
    else:
        cause = "The data are not Markovian: no fixed gates explain them, as with drift, leakage or crosstalk."
    return f"Poor fit: {figures}. {cause}"
