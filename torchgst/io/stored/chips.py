"""Local models on disk, and the files that describe a chip. docs/chips.md lists the arrays."""

from __future__ import annotations

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchgst.data.dataset import Dataset
from torchgst.data.qubits import register_of
from torchgst.errors import InputError, located
from torchgst.geometry.batched import identity_like
from torchgst.io.stored import storage
from torchgst.io.stored.target_files import parse_unitary, place_of
from torchgst.io.text import read_text
from torchgst.models.chip.layout import LINE, Chip, checked_coupling, only_gate
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.chip.parts import BRANCH_RANK, Points
from torchgst.models.chip.physical.parameters import parameter_sizes
from torchgst.models.chip.timing import Timing
from torchgst.quantum.gates import UNITARIES

COUPLING_FILE = "coupling.json"
_PARAMETERS = ("single_kraus", "double_kraus", "povm_factors", "state_factors", "zz_angles", "drive_angles")
# What a stored model may be off its manifolds by. As for matrices that were typed.
_TOLERANCE = 1e-5


def chip_arrays(model: LocalGateSet) -> dict[str, np.ndarray]:
    points, chip = model.double_points(), model.chip
    parameters = (*points.kraus(), points.povms.unflatten(1, (2, 2)), points.states.view(-1, 2, 2), *points[4:6])
    tensors = dict(zip(_PARAMETERS, parameters, strict=True)) | {"rho": points.rho(), "effects": points.effects()}
    arrays = {name: tensor.cpu().resolve_conj().numpy() for name, tensor in tensors.items()}
    if model.fixed or chip.has_virtual_z:
        arrays |= {"fixed": np.array(model.fixed, str), "virtual_z": np.array(chip.has_virtual_z)}
    if chip.timing is not None:
        arrays |= {
            "durations": np.array(chip.timing.durations),
            "turns": np.array(chip.timing.turns),
            "is_diagonal": np.array(chip.timing.is_diagonal, bool),
        }
    if len(chip.instruments):
        arrays["instrument_kraus"] = points.branches().cpu().resolve_conj().numpy()
        arrays["spectator_dephasing"] = points.dephasing.square().cpu().numpy()
    if not chip.has_drives:
        arrays |= {"has_drives": np.array(False), "has_zz": np.array(chip.has_zz)}
    if model.physical is not None:
        arrays["physical"] = model.physical.cpu().numpy()
    return arrays | {
        "labels": np.array(chip.labels, str),
        "qubits": np.array(chip.qubits, str),
        "edges": np.array(chip.edges, np.int64).reshape(-1, 2),
        "drives": np.array(chip.drives, np.int64).reshape(-1, 2),
    }


def chip_from_arrays(arrays: dict[str, np.ndarray]) -> LocalGateSet:
    try:
        qubits, labels = (arrays[name].tolist() for name in ("qubits", "labels"))
        coupling = [(qubits[a], qubits[b]) for a, b in arrays["edges"].tolist()]
        chip = Chip.of(qubits, coupling, labels, bool(arrays.get("virtual_z", False)))
        chip = replace(chip, **{name: bool(arrays.get(name, True)) for name in ("has_drives", "has_zz")})  # type: ignore[arg-type]
        if "durations" in arrays:
            chip = replace(chip, timing=_timing_from_arrays(arrays, chip))
        physical = None
        if "physical" in arrays:
            physical = torch.from_numpy(arrays["physical"].astype(float).reshape(sum(parameter_sizes(chip))))
        fixed = list(map(str, np.ravel(arrays.get("fixed", []))))
        single, double, povms, states, zz, drives = (
            torch.from_numpy(arrays[name].astype(float if "angles" in name else complex)) for name in _PARAMETERS
        )
        instruments = arrays.get("instrument_kraus", np.zeros(0)).astype(complex).reshape(-1, 4 * BRANCH_RANK, 2)
        dephasing = arrays.get("spectator_dephasing", np.zeros(0)).astype(float).ravel()
        measurements = torch.from_numpy(instruments), torch.from_numpy(dephasing).sqrt()
        spam = povms.reshape(-1, 4, 2), states.reshape(-1, 4, 1)
        points = Points(single.flatten(1, 2), double.flatten(1, 2), *spam, zz, drives, *measurements)
        sizes = chip.n_single, len(labels) - chip.n_single, len(qubits), len(qubits), len(chip.edges), len(chip.drives)
        is_whole = (
            tuple(map(len, points)) == (*sizes, len(chip.instruments), len(chip.spectators))
            and list(chip.labels) == labels
        )
        is_whole &= arrays["drives"].tolist() == list(map(list, chip.drives)) and bool(
            points.channels().flat().isfinite().all()
        )
        is_whole &= (single.shape[2:], double.shape[2:], zz.ndim, drives.shape[1:]) == ((2, 2), (4, 4), 1, (3,))
    except (KeyError, TypeError, ValueError, IndexError, RuntimeError, AttributeError) as error:
        raise InputError(f"the local model is damaged: {error}") from None
    if not is_whole or any(
        bool(((each.mH @ each - identity_like(each)).abs() > _TOLERANCE).any()) for each in points if each.is_complex()
    ):
        raise InputError("the local model is damaged: its arrays do not fit each other, or are not physical")
    model = LocalGateSet(chip, points, fixed)
    model.physical = physical
    return model


def _timing_from_arrays(arrays: dict[str, np.ndarray], chip: Chip) -> Timing:
    durations = arrays["durations"].astype(float).reshape(len(chip.gates))
    turns = arrays["turns"].astype(float).reshape(chip.n_single, 3)
    is_diagonal = arrays["is_diagonal"].astype(bool).reshape(len(chip.gates) - chip.n_single)
    unit = float(durations[chip.idles[0]])
    if not (np.isfinite(durations.sum() + turns.sum()) and durations.min() >= 0 and unit > 0):
        raise ValueError("its durations are impossible")
    return Timing(tuple(durations.tolist()), tuple(map(tuple, turns.tolist())), tuple(is_diagonal.tolist()), unit)


def read_coupling(source: Any) -> Any:
    """Pairs of names from a JSON file. `"line"`, None and pairs stay what they are."""
    if not isinstance(source, str | Path) or source == LINE:
        return source
    path = Path(source)
    if not path.is_file():
        raise InputError(
            f"--coupling: {path} is no file; give 'line', or a JSON list of pairs such as [[0, 1], [1, 2]]"
        )
    try:
        content = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: invalid JSON: {error.msg}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: cannot be read: {error}") from None
    with located(f"{path}, line 1"):
        return checked_coupling(content if isinstance(content, list) else {})


def format_coupling(model: LocalGateSet) -> str:
    def as_number(name: str) -> int | str:
        return int(name) if name.isdecimal() and str(int(name)) == name else name

    return json.dumps([list(map(as_number, pair)) for pair in model.coupling]) + "\n"


def target_from_names(path: Path, data: Dataset, coupling: Any, has_virtual_z: bool = False) -> LocalGateSet:
    """From a target file whose `gates` define names, such as Gsx, or whole labels."""
    gates, text = storage.read_mapping(path, storage.TARGET).get("gates"), read_text(path)
    if not isinstance(gates, dict):
        raise InputError(f"{path}, line 1: expected a table 'gates' of names and unitaries")
    custom = {}
    for name, value in gates.items():
        with located(place_of(path, text, name)):
            custom[name] = (
                UNITARIES.get(only_gate(value).name) if isinstance(value, str) else parse_unitary(name, value)
            )
            if custom[name] is None:
                raise InputError(f"{value!r} is no standard gate")
    with located(path):
        return LocalGateSet.of_chip(Chip.of(register_of(data), coupling, data.labels, has_virtual_z), custom)  # type: ignore[arg-type]
