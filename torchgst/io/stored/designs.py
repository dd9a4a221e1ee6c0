"""A design as a directory: the circuits, the target, a template for counts, and OpenQASM programs."""

from __future__ import annotations

import itertools
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

from torchgst.data.circuits import Circuits
from torchgst.data.durations import DELAY
from torchgst.data.grammar import canonical
from torchgst.errors import InputError, InputWarning, listed, located
from torchgst.io.counts.writing import format_counts, format_records
from torchgst.io.stored import storage
from torchgst.io.stored.chips import COUPLING_FILE, format_coupling
from torchgst.io.stored.estimates import load_estimate, save_estimate
from torchgst.io.stored.target_files import format_target
from torchgst.io.stored.targets import read_target
from torchgst.io.toolkits.qasm import renumbered, to_qasm
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.register.extended.module import ExtendedGateSet
from torchgst.planning.clock import Clock
from torchgst.planning.records import Design, LocalDesign

_CHIP = "target.npz"
_NUMBERS = ("rank", "seed", "recommended", "determined", "determinable", "checked_rank")


def write_template(directory: Path, circuits: Circuits, outcomes: tuple[str, ...], stem: str = "counts") -> Path:
    """pyGSTi text if the labels allow it, and otherwise CSV."""
    zeros = [[0.0] * len(outcomes)] * len(circuits)
    return _write_either(directory, stem, lambda path: format_counts(path, circuits, outcomes, zeros))


def _write_template_with_results(directory: Path, circuits: Circuits, target: ExtendedGateSet) -> Path:
    """Each row lists the outcomes that its circuit can have."""
    results = {canonical(label): own for label, own in target.roster.instruments}
    by_label = {label: results.get(canonical(label)) for label in circuits.labels}
    rows = []
    for circuit in circuits:
        parts = [*filter(None, map(by_label.get, circuit)), target.outcomes]
        rows.append(dict.fromkeys(map(":".join, itertools.product(*parts)), 0.0))
    return _write_either(directory, "counts", lambda path: format_records(path, circuits, target.outcomes, rows))


def _write_either(directory: Path, stem: str, formatted: Callable[[Path], str]) -> Path:
    path = directory / f"{stem}.txt"
    try:
        text = formatted(path)
    except InputError:
        path = path.with_suffix(".csv")
        text = formatted(path)
    storage.write_file(path, text, overwrite=False)
    return path


def _write_chip(directory: Path, design: LocalDesign) -> Path:
    """The template lists no outcomes, since there are too many."""
    save_estimate(design.target, directory / _CHIP)
    storage.write_file(directory / COUPLING_FILE, format_coupling(cast(LocalGateSet, design.target)))
    advice = (
        "# After each circuit, write outcome:count for each bit string that it gave, with the first qubit on the left."
    )
    rows = map(design.circuits.text, range(len(design.circuits)))
    storage.write_file(directory / "counts.txt", "\n".join([advice, *rows, ""]))
    return directory / "counts.txt"


def save_design(design: Design, directory: str | os.PathLike[str]) -> Path:
    """Write a new directory, and return the path of the template. Row k of it is the program numbered k."""
    directory = Path(directory)
    storage.require_empty(directory)
    version = 2 if isinstance(design.target, ExtendedGateSet) else 1
    content: dict[str, Any] = {}
    if isinstance(design, LocalDesign):
        version, template, content["n_colours"] = 3, _write_chip(directory, design), design.n_colours
        if durations := cast(LocalGateSet, design.target).durations:
            version, content["model"], content["durations"] = 4, design.model, durations
    else:
        if isinstance(design.target, ExtendedGateSet) and design.target.instrument_slots:
            template = _write_template_with_results(directory, design.circuits, design.target)
        else:
            template = write_template(directory, design.circuits, design.target.outcomes)
        storage.write_file(directory / "target.json", format_target(design.target))
    content |= {name: getattr(design, name) for name in _NUMBERS}
    content |= {"shots": design.shots, "infidelity": design.infidelity, **design.clock._asdict()}
    content["labels"] = design.circuits.labels
    content["circuits"] = [" ".join(str(ord(symbol)) for symbol in code) for code in design.circuits.codes]
    storage.write_json(directory / "design.json", storage.DESIGN.at(version), content)
    try:
        # OpenQASM 2 has no delays.
        versions = (3,) if any(DELAY in label for label in design.circuits.labels) else (2, 3)
        programs = {version: to_qasm(design.circuits, design.target, version) for version in versions}
    except (InputError, ImportError) as error:
        warnings.warn(f"no OpenQASM was written: {error}", InputWarning, stacklevel=2)
        return template
    if places := renumbered(design.target):
        mapping = listed([f"{name} is q[{index}]" for index, name in places.items()], 8)
        message = f"the OpenQASM programs number their qubits from 0, so the qubit {mapping}; map them back to run them"
        warnings.warn(message, InputWarning, stacklevel=2)
    n_digits = max(4, len(str(len(design.circuits))))
    for version, texts in programs.items():
        (directory / f"qasm{version}").mkdir()
        for index, text in enumerate(texts):
            (directory / f"qasm{version}" / f"{index:0{n_digits}}.qasm").write_text(text)
    return template


def load_design(directory: str | os.PathLike[str]) -> Design:
    """Read the directory that `save_design` or `torchgst design` wrote."""
    path = Path(directory) / "design.json"
    content = storage.read_mapping(path, storage.DESIGN)
    is_local = content.get("format_version", 1) >= 3
    target: Any = load_estimate(path.with_name(_CHIP)) if is_local else read_target(path.with_name("target.json"))
    with located(path):
        try:
            indices = [list(map(int, row.split())) for row in content["circuits"]]
            circuits = Circuits.from_indices(indices, content["labels"])
            numbers: dict[str, Any] = {name: int(content[name]) for name in _NUMBERS}
            numbers["shots"] = int(content.get("shots", Design.shots))
            numbers["clock"] = Clock.checked(content.get("shot_time"), content.get("gate_time"))
            infidelity = content.get("infidelity") and float(content["infidelity"])
            if is_local:
                circuits.lines = target.qubits
                return LocalDesign(
                    target=target,
                    circuits=circuits,
                    infidelity=infidelity,
                    n_colours=int(content["n_colours"]),
                    model=str(content.get("model", "local")),
                    **numbers,
                )
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"the design is damaged: {error!r}") from None
        if isinstance(target, ExtendedGateSet):
            circuits.lines = target.roster.space.qubits
        return Design(target=target.select(circuits.labels), circuits=circuits, infidelity=infidelity, **numbers)
