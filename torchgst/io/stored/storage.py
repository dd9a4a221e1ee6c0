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
from typing import Any

import numpy as np

from torchgst.errors import InputError
from torchgst.io.text import read_text

FORMAT_VERSION = 1
_MAX_ARRAY_BYTES = 8 << 30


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


def to_json(value: Any, indent: int | None = 1) -> str:
    """Strict JSON, in which a number that is not finite becomes null."""

    def finite(item: Any) -> Any:
        if isinstance(item, Mapping):
            return {key: finite(member) for key, member in item.items()}
        if isinstance(item, list | tuple):
            return [finite(member) for member in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(finite(value), indent=indent, allow_nan=False) + "\n"


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    write_file(path, to_json({"format_version": FORMAT_VERSION, **content}))


def read_mapping(path: Path) -> dict[str, Any]:
    """A JSON or TOML table. A `format_version` in it must be one that this release knows."""
    text = read_text(path)
    try:
        is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
        content = json.loads(text, object_pairs_hook=_unique_keys) if is_json else tomllib.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: invalid JSON: {error.msg}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: cannot be read: {error}") from None
    if not isinstance(content, dict):
        raise InputError(f"{path}, line 1: expected a table of keys and values")
    check_version(path, content.get("format_version", FORMAT_VERSION))
    return content


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for key, value in pairs:
        if key in content:
            raise ValueError(f"the key {key!r} occurs twice")
        content[key] = value
    return content


def check_version(path: Path, version: object) -> None:
    if version != FORMAT_VERSION:
        raise UnknownVersion(f"{path}: format version {version} is unknown to this release; upgrade torchgst")


def pack_arrays(arrays: Mapping[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, format_version=FORMAT_VERSION, **arrays)
    return buffer.getvalue()


def read_arrays(path: Path, required: tuple[str, ...] = (), *, versioned: bool = True) -> dict[str, np.ndarray]:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MAX_ARRAY_BYTES:
                raise ValueError(f"it unpacks to more than {_MAX_ARRAY_BYTES >> 30} GB")
        with np.load(path, allow_pickle=False) as archive:
            arrays = {name: np.asarray(archive[name]) for name in archive.files}
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except (OSError, ValueError, EOFError, RuntimeError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        cause = "it holds a pickle, which is never loaded" if "pickle" in str(error) else error
        raise InputError(f"{path}: the file is damaged or is not an .npz archive of plain arrays: {cause}") from None
    if versioned and "format_version" in arrays:
        check_version(path, arrays["format_version"].tolist())
    if missing := [name for name in (*required, *["format_version"] * versioned) if name not in arrays]:
        raise InputError(f"{path}: the array {missing[0]!r} is missing")
    return arrays
