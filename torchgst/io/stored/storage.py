"""Atomic writes, and versioned, pickle-free reads, of the files that torchgst stores."""

from __future__ import annotations

import io
import json
import math
import os
import tomllib
import zipfile
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchgst.errors import InputError, located
from torchgst.io.text import read_text
from torchgst.memory import require_room

# An archive that unpacks to more is a mistake or an attack: five qubits at full rank take 17 MB per gate.
_MAX_ARRAY_BYTES = 8 << 30


class Format(NamedTuple):
    """A stored format, with the version that this release writes. It reads that one and all before it."""

    name: str
    version: int

    def at(self, version: int) -> Format:
        return self._replace(version=version)

    def check(self, path: Path, stored: object) -> None:
        if isinstance(stored, bool) or stored not in range(1, self.version + 1):
            raise UnknownVersion(
                f"{path}: {self.name} format version {stored} is unknown to this release; upgrade torchgst"
            )


# Where version 1 can hold the content it is still written, so that earlier releases and other tools read it.
ESTIMATE = Format("estimate", 4)  # 2: instruments and families; 3: a chip; 4: one with fixed, virtual or timed gates
SUMMARY = Format("summary", 1)
RUN = Format("run", 2)  # 2: `data` may be a list of files, and unseen outcomes no longer add to the dimension
CHECKPOINT = Format("checkpoint", 3)  # 2: each record has a kind; 3: all are iterates, on some kind of point
DESIGN = Format("design", 4)  # 2: its target is extended; 3: its target is a local model; 4: one with durations
CORRECTIONS = Format("corrections", 1)
TARGET = Format("target", 2)  # 2: instruments, family and levels
OPTIONS = Format("options", 2)  # the options of a run, so that they can be copied from its run.json
CALIBRATION = Format("shadow calibration", 1)


class UnknownVersion(InputError):
    """The file is not damaged, but comes from a later release."""


def write_file(path: Path, content: str | bytes, *, overwrite: bool = True) -> None:
    """Afterwards `path` holds all of its old content or all of the new, whatever happens."""
    if not overwrite and path.exists():
        raise InputError(f"{path}: the file exists already; choose another name")
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise OSError(error.errno, error.strerror, str(path)) from None


def require_empty(directory: Path) -> None:
    if directory.exists() and (not directory.is_dir() or any(directory.iterdir())):
        raise InputError(f"{directory} exists and is not empty; choose another --out")


def to_json(value: Any) -> str:
    """Strict JSON, in which a number that is not finite becomes null."""

    def finite(item: Any) -> Any:
        if isinstance(item, Mapping):
            return {key: finite(member) for key, member in item.items()}
        if isinstance(item, list | tuple):
            return [finite(member) for member in item]
        if isinstance(item, float) and not math.isfinite(item):
            return None
        return item

    return json.dumps(finite(value), indent=1, allow_nan=False) + "\n"


def write_json(path: Path, stored_format: Format, content: Mapping[str, Any]) -> None:
    write_file(path, to_json({"format_version": stored_format.version, **content}))


def read_mapping(path: Path, stored_format: Format) -> dict[str, Any]:
    """A JSON or TOML table. A `format_version` in it must be one that this release knows."""
    text = read_text(path)
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    try:
        content = json.loads(text, object_pairs_hook=_unique_keys) if is_json else tomllib.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: invalid JSON: {error.msg}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: cannot be read: {error}") from None
    if not isinstance(content, dict):
        raise InputError(f"{path}, line 1: expected a table of keys and values")
    stored_format.check(path, content.get("format_version", 1))
    return content


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for key, value in pairs:
        if key in content:
            raise ValueError(f"the key {key!r} occurs twice")
        content[key] = value
    return content


def pack_arrays(stored_format: Format, arrays: Mapping[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, format_version=stored_format.version, **arrays)
    return buffer.getvalue()


def read_arrays(path: Path, stored_format: Format | None, required: tuple[str, ...]) -> dict[str, np.ndarray]:
    """The arrays of an .npz archive. Other programs' archives have no format, and so need no version."""
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > _MAX_ARRAY_BYTES:
            raise ValueError(f"it unpacks to more than {_MAX_ARRAY_BYTES >> 30} GB")
        with located(path):
            require_room(size, "its arrays")
        with np.load(path, allow_pickle=False) as archive:
            arrays = {name: np.asarray(archive[name]) for name in archive.files}
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except (OSError, ValueError, EOFError, RuntimeError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        cause = "it holds a pickle, which is never loaded" if "pickle" in str(error) else error
        raise InputError(f"{path}: the file is damaged or is not an .npz archive of plain arrays: {cause}") from None
    if stored_format is not None:
        required = (*required, "format_version")
        stored_format.check(path, arrays["format_version"].tolist() if "format_version" in arrays else 1)
    if missing := [name for name in required if name not in arrays]:
        raise InputError(f"{path}: the array {missing[0]!r} is missing")
    return arrays


def prefixed(groups: Mapping[str, Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Several groups of arrays in one archive, as `group.name`."""
    return {f"{group}.{name}": array for group, arrays in groups.items() for name, array in arrays.items()}


def group_of(arrays: Mapping[str, np.ndarray], group: str) -> dict[str, np.ndarray]:
    """Undo `prefixed` for one group."""
    return {key.removeprefix(f"{group}."): array for key, array in arrays.items() if key.startswith(f"{group}.")}
