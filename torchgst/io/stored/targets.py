"""Target gate sets, from a built-in name or from any kind of file that describes one."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from torchgst.data.dataset import Dataset, digits_per_outcome
from torchgst.data.grammar import canonical, layer_gates
from torchgst.data.outcomes import modelled_outcomes
from torchgst.errors import InputError, excerpt, located
from torchgst.io.stored import storage
from torchgst.io.stored.estimates import load_estimate
from torchgst.io.stored.target_files import instruments_in, parse_unitary, place_of, target_from_mapping
from torchgst.io.text import read_text
from torchgst.models.register.builtins import BUILTIN_CHOICES, BUILTIN_NAMES, builtin
from torchgst.models.register.extended.ideal import extended_if_asked
from torchgst.models.register.extended.needs import Needs
from torchgst.models.register.gateset import GateSet
from torchgst.models.register.standard import plain_target, qubit_names


def read_target(
    source: str | os.PathLike[str],
    data: Dataset | None = None,
    *,
    levels: int | None = None,
    family: Sequence[str] = (),
) -> GateSet:
    """A built-in gate set, a JSON or TOML file of unitaries, a processor_spec.json, or a saved estimate.

    With `data`, the result has exactly the data's gates, and the outcomes that a fit of them models.
    `levels` and `family` are those of `fit`, and add to what the file says.
    """
    path = Path(source)
    family = [family] if isinstance(family, str) else list(family)
    content: dict[str, Any] = {}
    saved = None
    if str(source) not in BUILTIN_NAMES:
        if not path.exists():
            raise InputError(f"{source}: no such file, and not one of the gate sets {BUILTIN_CHOICES}")
        if path.is_dir() or path.suffix == ".npz":
            saved = load_estimate(path)
            if not isinstance(saved, GateSet):
                raise InputError(f"{source} is a local model, so it needs --model local")
        else:
            content = storage.read_mapping(path, storage.TARGET)
    instruments = instruments_in(path, content) if "gates" in content else {}
    levels, family = _with_those_of_file(path, content, levels, family)

    def gates_for(circuits: Dataset | None) -> GateSet:
        if saved is not None:
            return saved
        if str(source) in BUILTIN_NAMES:
            return _builtin_for(str(source), circuits)
        read = _from_processor_spec if "gate_names" in content else target_from_mapping
        return read(path, content, circuits)

    if data is None:
        gates = gates_for(None)
        with located(source):
            return extended_if_asked(gates, instruments, family, levels)
    if (needs := Needs.of(data, levels, family, saved)) and not _has_levels_of_its_own(content, data, levels):
        gates = gates_for(needs.plain_part(data))
        custom = {canonical(label): own for label, own in instruments.items() if own}
        with located(source):
            return needs.met_by(data, gates, custom)
    # A stray outcome must not be taken for one more dimension.
    target = gates_for(modelled_outcomes(data, None, None)[0])
    with located(source):
        return target.select(data.labels, modelled_outcomes(data, target.outcomes, None)[0].outcomes)


def _with_those_of_file(
    path: Path, content: dict[str, Any], levels: int | None, family: list[str]
) -> tuple[int | None, list[str]]:
    own_levels, own_family = content.get("levels"), content.get("family", [])
    if own_levels not in (None, 2, 3) or not isinstance(own_family, list):
        raise InputError(f"{path}: expected 2 or 3 as 'levels', and a list such as [\"Gxr:0\"] as 'family'")
    return levels or (3 if own_levels == 3 else None), [*family, *map(str, own_family)]


def _has_levels_of_its_own(content: dict[str, Any], data: Dataset, levels: int | None) -> bool:
    """Whether a file gives matrices for a qudit, in which no level is leakage."""
    gates = content.get("gates")
    sizes = [len(matrix) for matrix in gates.values() if isinstance(matrix, list)] if isinstance(gates, dict) else []
    n_levels = max([*sizes, len(outcomes) if isinstance(outcomes := content.get("outcomes"), list) else 2])
    return levels is None and not data.has_records and n_levels > 2 ** (digits_per_outcome(data.outcomes) or 0)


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
    target = builtin(name.removesuffix("-measure").removesuffix("-reset") if data else name)
    if data is None or len(data.outcomes) != target.dim:
        return target
    with located(name):
        spelled = plain_target(data)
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
        target = plain_target(data, custom)
    listed = [str(qubit) for qubit in spec.get("qubit_labels") or ()]
    register = list(qubit_names(data, target.dim))
    if data.circuits.lines is None and sorted(listed) == sorted(register) and listed != register:
        raise InputError(
            f"{place_of(path, text, 'qubit_labels')}: the qubits are in the order {', '.join(listed)}; "
            f"confirm that the outcomes are too, by writing @({','.join(listed)}) after a circuit"
        )
    return target
