"""The parameters of a user's module, by their names."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from torchgst.analysis.sections.blocks import Block, Chapter, Table, note
from torchgst.analysis.sections.figure import Figure, FigureTree, figure_from_record, figure_record, walk
from torchgst.analysis.sections.section import Section, reasons_by_path

_KEY = "named_parameters"
# A larger tensor, such as a layer of a network, gets one row. summary.json has all its entries.
_LISTED_UP_TO = 16


def element_names(name: str, shape: Sequence[int]) -> list[str]:
    """Such as t1, or weight[0, 1], in the order of the flattened tensor."""
    return [f"{name}{list(index)}" if index else name for index in np.ndindex(*shape)]


@dataclass(frozen=True, kw_only=True)
class NamedParameters(Section):
    """A complex number is a list of its real and its imaginary part."""

    parameters: dict[str, FigureTree] = field(default_factory=dict)
    values: dict[str, Any] = field(default_factory=dict)  # where the fit ended, whether they are determined or not
    frozen: tuple[str, ...] = ()
    covariance: list[list[float]] | None = None  # of all of them, flattened

    def to_json(self) -> dict[str, Any]:
        if not self.parameters:
            return {}
        return {
            _KEY: {name: figure_record(tree) for name, tree in self.parameters.items()},
            "parameter_values": self.values,
            "frozen_parameters": list(self.frozen),
            "parameter_covariance": self.covariance,
        }

    @classmethod
    def from_json(cls, summary: Mapping[str, Any]) -> Self:
        if _KEY not in summary:
            return cls()
        reasons, values = reasons_by_path(summary), summary["parameter_values"]
        return cls(
            parameters={
                name: figure_from_record(record, f"{_KEY}.{name}", reasons, np.shape(values[name]))
                for name, record in summary[_KEY].items()
            },
            values=values,
            frozen=tuple(summary["frozen_parameters"]),
            covariance=summary["parameter_covariance"],
        )

    def figures(self) -> Iterator[tuple[str, Figure]]:
        yield from walk(self.parameters, _KEY)

    def listed(self) -> dict[str, Figure]:
        """The free ones, entry by entry, without the large tensors."""
        found: dict[str, Figure] = {}
        for name, tree in self.parameters.items():
            names = element_names(name, np.shape(self.values[name]))
            if len(names) <= _LISTED_UP_TO and name not in self.frozen:
                found |= {own: figure for own, (_, figure) in zip(names, walk(tree), strict=True)}
        return found

    def terminal(self) -> list[Block]:
        rows = [[name, figure.scientific(), _interval_text(figure)] for name, figure in self.listed().items()]
        for name, tree in self.parameters.items():
            figures = [figure for _, figure in walk(tree)]
            if len(figures) > _LISTED_UP_TO and name not in self.frozen:
                n_known = sum(figure.value is not None for figure in figures)
                rows.append([name, f"{n_known} of {len(figures)} entries determined", "-"])
        return [Table(["parameter", "estimate", "95% interval"], rows)] if rows else []

    def chapters(self) -> list[Chapter]:
        if not self.parameters:
            return []
        held = f" Frozen: {', '.join(self.frozen)}." if self.frozen else ""
        meaning = note(
            f"In the units of the module. Every figure on this page holds only as far as the model does.{held}"
        )
        return [Chapter("Parameters of the model", [*self.terminal(), meaning])]


def _interval_text(figure: Figure) -> str:
    if figure.interval is None or not figure.error:
        return "-"
    digits = max(2, int(np.log10(max(map(abs, figure.interval)) / figure.error)) + 2)
    return " to ".join(f"{end:.{digits}g}" for end in figure.interval)
