"""Gate sets on disk: `estimate.npz`."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np
import torch

from torchgst.errors import InputError, located
from torchgst.io.stored.storage import pack_arrays, read_arrays, write_file
from torchgst.model.factors import Factors
from torchgst.model.gateset import GateSet

ESTIMATE = "estimate.npz"


def estimate_arrays(model: GateSet) -> dict[str, np.ndarray]:
    factors = model.double_factors().map(lambda factor: factor.cpu())
    _, effects, rho = factors._replace(kraus=factors.kraus[:0]).operators()
    tensors = {
        "kraus": factors.kraus,
        "rho": rho,
        "effects": effects,
        "povm_factor": factors.povm,
        "state_factor": factors.state,
    }
    names = {"labels": model.labels, "outcomes": model.outcomes, "fixed": model.fixed}
    arrays = {name: tensor.resolve_conj().numpy() for name, tensor in tensors.items()}
    return arrays | {name: np.array(strings, dtype=str) for name, strings in names.items()}


def estimate_from_arrays(arrays: dict[str, np.ndarray]) -> GateSet:
    labels, outcomes = ([str(name) for name in arrays[key].ravel()] for key in ("labels", "outcomes"))
    if arrays["kraus"].ndim != 4 or len(arrays["kraus"]) != len(labels):
        raise InputError(f"kraus: expected shape ({len(labels)}, rank, d, d), got {arrays['kraus'].shape}")
    if bad := [
        name
        for name in ("kraus", "rho", "effects")
        if arrays[name].dtype.kind not in "ifc" or not np.isfinite(arrays[name]).all()
    ]:
        raise InputError(f"{bad[0]} does not hold finite numbers")
    gates = dict(zip(labels, arrays["kraus"], strict=True))
    model = GateSet.from_kraus(gates, rho=arrays["rho"], effects=arrays["effects"], outcomes=outcomes)
    # The stored factors restore the parameters bit for bit, unless someone has edited the operators.
    try:
        stored = (torch.from_numpy(arrays[name].astype(complex)) for name in ("kraus", "povm_factor", "state_factor"))
        exact = model.with_factors(Factors(*stored))
        if torch.allclose(exact.rho(), model.rho(), atol=1e-12) and torch.allclose(
            exact.effects(), model.effects(), atol=1e-12
        ):
            model = exact
    except (KeyError, ValueError, RuntimeError, IndexError):
        pass
    return model.fix(*map(str, np.ravel(arrays.get("fixed", []))))


def save_estimate(model: GateSet, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a gate set as an .npz archive of plain arrays."""
    write_file(Path(path), pack_arrays(estimate_arrays(model)), overwrite=overwrite)


def load_estimate(path: str | os.PathLike[str]) -> GateSet:
    """Read a gate set from an .npz file, or from the run directory that holds `estimate.npz`."""
    path = Path(path) / ESTIMATE if Path(path).is_dir() else Path(path)
    arrays = read_arrays(path, ("labels", "outcomes", "kraus", "rho", "effects"))
    with located(path):
        return estimate_from_arrays(arrays)
