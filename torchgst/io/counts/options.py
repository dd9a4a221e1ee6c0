"""How a file of counts is to be read."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from torchgst.data.outcomes import as_words
from torchgst.errors import InputError, excerpt, whole_number


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The keywords of `read_dataset`, in a form that JSON can hold. Rules are words such as `2=1`."""

    dataset: str | None = None
    bit_order: str = "pygsti"
    encoding: str | None = None
    select: tuple[str, ...] = ()
    shots: int | None = None
    pool: bool = False
    merge: tuple[str, ...] = ()
    drop: tuple[str, ...] = ()
    keep_qubits: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.bit_order not in ("pygsti", "qiskit"):
            raise InputError(f"bit_order: expected pygsti or qiskit, got {self.bit_order!r}")
        for name, kind in ("dataset", str | None), ("encoding", str | None), ("pool", bool):
            if not isinstance(getattr(self, name), kind):
                raise InputError(f"{name}: expected {getattr(kind, '__name__', 'text')}, got {getattr(self, name)!r}")
        for name in "select", "merge", "drop", "keep_qubits":
            object.__setattr__(self, name, _words(name, getattr(self, name)))
        if self.shots is not None:
            object.__setattr__(self, "shots", whole_number("shots", self.shots, 1, 10**15))
        self.selection()
        self.merges()

    def selection(self) -> dict[str, list[str]]:
        """The values that are wanted, by column."""
        wanted: dict[str, list[str]] = {}
        for rule in self.select:
            column, equals, value = rule.partition("=")
            if not equals or not column.strip():
                raise InputError(f"--select: expected COLUMN=VALUE, got {excerpt(rule)}")
            wanted.setdefault(column.strip(), []).append(value.strip())
        return wanted

    def merges(self) -> dict[str, str]:
        merges: dict[str, str] = {}
        for rule in self.merge:
            old, _, new = rule.partition("=")
            if not old or not new or merges.setdefault(old, new) != new:
                raise InputError(
                    f"--merge: expected one rule FROM=TO for each outcome, such as 2=1, got {excerpt(rule)}"
                )
        return merges


def _words(name: str, value: Any) -> tuple[str, ...]:
    if value is None:
        return ()
    if isinstance(value, Mapping):
        return tuple(f"{key}={member}" for key, member in value.items())
    if isinstance(value, bool) or not isinstance(value, Iterable | int):
        raise InputError(f"{name}: expected a list, got {value!r}")
    return tuple(as_words(value))
