"""One figure with its uncertainty, and how it is written in text and in `summary.json`."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

NOT_DETERMINED = "not determined"
_Z95 = 1.959964
# From here on an angle reads better in radians than in milliradians.
_LARGE_ANGLE = 0.3


@dataclass(frozen=True)
class Figure:
    """Without a value, the figure either does not apply, or is undetermined for the reason given."""

    value: float | None = None
    standard_error: float | None = None
    interval: tuple[float, float] | None = None  # 95%
    undetermined: str | None = None

    @classmethod
    def estimated(cls, value: float, error: float | None, *, is_probability: bool = False) -> Figure:
        """With a Gaussian interval. A probability is cut to [0, 1], which rounding can overshoot."""
        if not math.isfinite(value):
            return cls(undetermined="Its computation gave no finite number.")
        low, high = (0.0, 1.0) if is_probability else (-math.inf, math.inf)
        value = min(high, max(low, value))
        if error is None or not math.isfinite(error):
            return cls(value)
        return cls(value, error, (max(low, value - _Z95 * error), min(high, value + _Z95 * error)))

    def stands_out(self, n_errors: float) -> bool:
        """Whether it is known, and at least this many standard errors from zero."""
        return self.value is not None and abs(self.value) >= n_errors * (self.standard_error or 0)

    def _missing(self) -> str:
        return NOT_DETERMINED if self.undetermined else "-"

    def plain(self, factor: float = 1.0, unit: str = "") -> str:
        """Such as 20.1 ± 1.3 mrad."""
        if self.value is None:
            return self._missing()
        return plus_minus(factor * self.value, abs(factor) * (self.standard_error or 0)) + unit

    def angle(self, sign: float = 1.0) -> str:
        if abs(self.value or 0) >= _LARGE_ANGLE:
            return self.plain(sign, " rad")
        return self.plain(1e3 * sign, " mrad")

    def percent(self) -> str:
        return self.plain(100, "%")

    def formatted(self, specification: str) -> str:
        """The value alone."""
        return self._missing() if self.value is None else format(self.value, specification)

    def scientific(self) -> str:
        """Such as (6.9 ± 0.3)e-5."""
        value, error = self.value, self.standard_error
        if value is None:
            return self._missing()
        if not error or error < 1e-14:
            return f"{value:.2e}" if abs(value) > 1e-14 else "0"
        exponent = math.floor(math.log10(max(abs(value), error)))
        if exponent >= -1:
            return self.plain()
        return f"({self.plain(10.0**-exponent)})e{exponent}"


def plus_minus(value: float, error: float | None) -> str:
    """`value` rounded to the precision that its standard error warrants."""
    if not error:
        return f"{value:.3g}"
    decimals = min(12, max(0, -math.floor(math.log10(error / 3))))
    return f"{value:z.{decimals}f} ± {error:.{decimals}f}"


def spoken(label: str) -> str:
    """In running text, the empty layer looks like a missing character."""
    return "[] (idle)" if label == "[]" else label


# One figure, or figures by name or by position, nested to any depth. None stands for a group that does not apply.
FigureTree = Figure | Mapping[str, "FigureTree"] | tuple["FigureTree", ...] | None


def figures_to_json(figures: Mapping[str, FigureTree]) -> dict[str, Any]:
    """The values under their names, with `standard_errors` and `intervals` of the same shape beside them."""
    with_bars = {
        name: tree for name, tree in figures.items() if any(x.standard_error is not None for _, x in walk(tree))
    }
    return {
        **_attribute(figures, "value"),
        "standard_errors": _attribute(with_bars, "standard_error"),
        "intervals": _attribute(with_bars, "interval"),
    }


def _attribute(tree: FigureTree, name: str) -> Any:
    if isinstance(tree, Figure):
        value = getattr(tree, name)
        return list(value) if isinstance(value, tuple) else value
    if isinstance(tree, Mapping):
        return {key: _attribute(member, name) for key, member in tree.items()}
    return tree and [_attribute(member, name) for member in tree]


def figures_from_json(entry: Mapping[str, Any], name: str, path: str, reasons: Mapping[str, str]) -> Any:
    """Undo `figures_to_json` for one name. `reasons` has those of the undetermined figures, by their path."""

    def built(value: Any, error: Any, interval: Any, here: str) -> FigureTree:
        if isinstance(value, dict):
            errors, intervals = error or {}, interval or {}
            return {key: built(value[key], errors.get(key), intervals.get(key), f"{here}.{key}") for key in value}
        if isinstance(value, list):
            nothing = [None] * len(value)
            members = enumerate(zip(value, error or nothing, interval or nothing, strict=True))
            return tuple(built(*member, f"{here}.{index}") for index, member in members)
        return Figure(value, error, interval and tuple(interval), reasons.get(here))

    error, interval = entry["standard_errors"].get(name), entry.get("intervals", {}).get(name)
    return built(entry.get(name), error, interval, f"{path}.{name}")


def walk(tree: FigureTree, path: str = "") -> Iterator[tuple[str, Figure]]:
    """Every figure with its path, such as `gates.Gx.hamiltonian.Z`."""
    if isinstance(tree, Figure):
        yield path, tree
    elif tree is not None:
        for key, member in tree.items() if isinstance(tree, Mapping) else enumerate(tree):
            yield from walk(member, f"{path}.{key}")
