"""Target gate sets, from a built-in name or from any kind of file that describes one."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import torch

from torchgst.errors import InputError, excerpt, located
from torchgst.io.stored import storage
from torchgst.io.stored.estimates import load_estimate
from torchgst.io.stored.target_files import parse_unitary, place_of, target_from_mapping
from torchgst.io.text import read_text
from torchgst.model.dataset import Dataset
from torchgst.model.gateset import GateSet
from torchgst.model.grammar import layer_gates
from torchgst.model.outcomes import modelled_outcomes
from torchgst.model.standard import BUILTIN_NAMES, builtin, qubit_names, standard_target


def read_target(source: str | os.PathLike[str], data: Dataset | None = None) -> GateSet:
    """A built-in gate set, a JSON or TOML file of unitaries, a processor_spec.json, or a saved estimate.

    With `data`, the result has exactly the data's gates, and the outcomes that a fit of them models.
    """
    path = Path(source)
    # A stray outcome must not be taken for one more dimension.
    usual = data and modelled_outcomes(data, None, None)[0]
    if str(source) in BUILTIN_NAMES:
        target = _builtin_for(str(source), usual)
    elif not path.exists():
        raise InputError(f"{source}: no such file, and not one of the gate sets {', '.join(BUILTIN_NAMES)}")
    elif path.is_dir() or path.suffix == ".npz":
        target = load_estimate(path)
    elif "gate_names" in (content := storage.read_mapping(path, storage.TARGET)):
        target = _from_processor_spec(path, content, usual)
    else:
        target = target_from_mapping(path, content, usual)
    if data is None:
        return target
    with located(source):
        return target.select(data.labels, modelled_outcomes(data, target.outcomes, None)[0].outcomes)


def target_beside(data_path: Path) -> Path | None:
    """The target that an experiment directory or a design directory brings with it."""
    directory = data_path if data_path.is_dir() else data_path.parent
    options = [directory / "edesign/processor_spec.json", directory / "processor_spec.json"]
    if directory.name == "data":
        options.append(directory.parent / "edesign/processor_spec.json")
    if data_path.is_dir() or data_path.name.partition(".")[0] == "counts":
        options.append(directory / "target.json")
    return next(filter(Path.is_file, options), None)


def _builtin_for(name: str, data: Dataset | None) -> GateSet:
    """A built-in gate set also answers to other standard spellings of its gates, such as Gx for Gxpi2:0."""
    target = builtin(name)
    if data is None or len(data.outcomes) != target.dim:
        return target
    with located(name):
        spelled = standard_target(data)
    best_overlaps = (spelled.kraus().flatten(1).conj() @ target.kraus().flatten(1).mT).abs().amax(1)
    return spelled if torch.allclose(best_overlaps, best_overlaps.new_tensor(target.dim)) else target


def _from_processor_spec(path: Path, spec: dict[str, Any], data: Dataset | None) -> GateSet:
    """pyGSTi's description of a device. What it defines is honoured or refused, never replaced by a default."""
    text = read_text(path)
    unitaries = spec.get("nonstd_gate_unitaries", {})
    if data is None or not isinstance(unitaries, dict):
        raise InputError(f"{path}: a processor spec needs data to go with it, and a table of nonstd_gate_unitaries")
    defaults = {"nonstd_preps": None, "nonstd_povms": None, "prep_names": ["rho0"], "povm_names": ["Mdefault"]}
    for key, default in defaults.items():
        if spec.get(key) and spec[key] != default:
            raise InputError(
                f"{place_of(path, text, key)}: {key} defines a preparation or measurement of its own, which cannot be "
                "read from a processor spec; build it with GateSet.from_unitaries(gates, rho=, effects=), "
                "write that with save_estimate, and pass the file as --target"
            )

    used = {gate.name for label in data.labels for gate in layer_gates(label) or ()}
    custom = {}
    for name, definition in unitaries.items():
        with located(place_of(path, text, name)):
            if isinstance(definition, list):
                custom[name] = parse_unitary(name, definition)
            elif isinstance(definition, int) and 0 < definition <= 6:  # pyGSTi stores an idle as its number of qubits
                custom[name] = torch.eye(2**definition, dtype=torch.complex128, device="cpu").numpy()
            elif name in used:
                raise InputError(f"gate {excerpt(name)} is defined by a function; give its matrices in a --target file")
    with located(path):
        target = standard_target(data, custom)
    listed = [str(qubit) for qubit in spec.get("qubit_labels") or ()]
    register = list(qubit_names(data, target.dim))
    if data.circuits.lines is None and sorted(listed) == sorted(register) and listed != register:
        raise InputError(
            f"{place_of(path, text, 'qubit_labels')}: the qubits are in the order {', '.join(listed)}; "
            f"confirm that the outcomes are too, by writing @({','.join(listed)}) after a circuit"
        )
    return target
