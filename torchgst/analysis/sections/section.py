"""The seam between analysis and presentation: a typed, frozen result that can render itself."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, Self, get_args, get_origin, get_type_hints

from torchgst.analysis.sections.blocks import Block, Chapter
from torchgst.analysis.sections.figure import Figure


@dataclass(frozen=True, kw_only=True)
class Section:
    """By default its fields are top-level keys of `summary.json`. A field that was added later needs a default."""

    def to_json(self) -> dict[str, Any]:
        return plain(self)

    @classmethod
    def from_json(cls, summary: Mapping[str, Any]) -> Self:
        return typed(cls, summary)

    def figures(self) -> Iterator[tuple[str, Figure]]:
        """Its figures, each with its path in the summary."""
        return iter(())

    def terminal(self) -> list[Block]:
        """The few lines that a fit prints."""
        return []

    def chapters(self) -> list[Chapter]:
        """Its part of the report."""
        return []


def plain(value: Any) -> Any:
    """Dataclasses as dictionaries and tuples as lists, at every depth."""
    if value is None or isinstance(value, (float, str, int)):
        return value
    if isinstance(value, (tuple, list)):
        return [plain(member) for member in value]
    if is_dataclass(value):
        return {member.name: plain(getattr(value, member.name)) for member in fields(value)}
    if isinstance(value, Mapping):
        return {key: plain(member) for key, member in value.items()}
    return value


def typed(kind: Any, value: Any) -> Any:
    """Undo `plain`, for a value of the annotated type `kind`."""
    if is_dataclass(kind) and isinstance(kind, type):
        hints = get_type_hints(kind)
        return kind(**{name: typed(hints[name], value[name]) for name in hints if name in value})
    if get_origin(kind) is tuple:
        return tuple(typed(get_args(kind)[0], member) for member in value)
    if get_origin(kind) is dict:
        return {key: typed(get_args(kind)[1], member) for key, member in value.items()}
    return value


def reasons_by_path(summary: Mapping[str, Any]) -> dict[str, str]:
    return {entry["figure"]: entry["reason"] for entry in summary.get("undetermined", ())}
