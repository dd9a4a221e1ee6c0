"""Gate sets on disk: `estimate.npz`. docs/formats.md lists its arrays."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchgst.errors import InputError, located
from torchgst.io.stored import storage
from torchgst.io.stored.chips import chip_arrays, chip_from_arrays
from torchgst.io.stored.structure import format_structure, with_structure
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.register.extended.module import ExtendedGateSet
from torchgst.models.register.gateset import GateSet
from torchgst.quantum.factors import Factors

ESTIMATE_FILE = "estimate.npz"
_OPERATORS = ("kraus", "rho", "effects")


def estimate_arrays(model: GateSet | LocalGateSet) -> dict[str, np.ndarray]:
    if isinstance(model, LocalGateSet):
        return chip_arrays(model)
    factors = model.double_factors().to(torch.device("cpu"))
    tensors = {
        "kraus": factors.kraus,
        "rho": factors.rho(),
        "effects": factors.effects(),
        "povm_factor": factors.povm,
        "state_factor": factors.state,
    }
    names = {"labels": model.labels, "outcomes": model.outcomes, "fixed": model.fixed}
    arrays = {name: tensor.resolve_conj().numpy() for name, tensor in tensors.items()}
    if isinstance(model, ExtendedGateSet):
        arrays["structure"] = np.array(format_structure(model))
    return arrays | {name: np.array(strings, dtype=str) for name, strings in names.items()}


def estimate_from_arrays(arrays: dict[str, np.ndarray]) -> Any:
    if "zz_angles" in arrays:
        return chip_from_arrays(arrays)
    labels, outcomes, fixed = (list(map(str, np.ravel(arrays.get(key, [])))) for key in ("labels", "outcomes", "fixed"))
    kraus = arrays["kraus"]
    if kraus.ndim != 4 or len(kraus) != len(labels):
        raise InputError(f"kraus: expected shape ({len(labels)}, rank, d, d), got {kraus.shape}")
    for name in _OPERATORS:
        if arrays[name].dtype.kind not in "ifc" or not np.isfinite(arrays[name]).all():
            raise InputError(f"{name} does not hold finite numbers")
    gates = dict(zip(labels, kraus, strict=True))
    spam: dict[str, Any] = {"rho": arrays["rho"], "effects": arrays["effects"], "outcomes": outcomes}
    model: GateSet
    if "structure" in arrays:
        idle = GateSet.from_unitaries({"[]": np.eye(kraus.shape[-1])}, **spam)
        model = with_structure(str(arrays["structure"]), kraus, labels, idle)
    else:
        model = GateSet.from_kraus(gates, **spam)
    return (_from_stored_factors(model, arrays) or model).fix(*fixed)


def _from_stored_factors(model: GateSet, arrays: dict[str, np.ndarray]) -> GateSet | None:
    """The parameters bit for bit. The operators are what counts, so None if the factors are missing or disagree."""
    try:
        stored = (torch.from_numpy(arrays[name].astype(complex)) for name in ("kraus", "povm_factor", "state_factor"))
        exact = model.with_factors(Factors(*stored))
        pairs = (exact.rho(), model.rho()), (exact.effects(), model.effects())
        return exact if all(torch.allclose(*pair, atol=1e-12) for pair in pairs) else None
    except (KeyError, ValueError, RuntimeError, IndexError):
        return None


def save_estimate(model: GateSet | LocalGateSet, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a gate set as an .npz archive of plain arrays."""
    arrays = estimate_arrays(model)
    if isinstance(model, LocalGateSet):
        version = 4 if arrays.keys() & {"virtual_z", "durations", "instrument_kraus", "has_drives"} else 3
    else:
        version = 1 if model.labels == model.operations else 2
    storage.write_file(Path(path), storage.pack_arrays(storage.ESTIMATE.at(version), arrays), overwrite=overwrite)


def load_estimate(path: str | os.PathLike[str]) -> Any:
    """Read a gate set or a local model from an .npz file, or from the run directory that holds `estimate.npz`."""
    path = Path(path)
    if path.is_dir():
        path /= ESTIMATE_FILE
    arrays = storage.read_arrays(path, storage.ESTIMATE, ("labels",))
    with located(path):
        if arrays["format_version"] >= 3:
            return chip_from_arrays(arrays)
        if missing := [name for name in ("outcomes", *_OPERATORS) if name not in arrays]:
            raise InputError(f"the array {missing[0]!r} is missing")
        return estimate_from_arrays(arrays)
