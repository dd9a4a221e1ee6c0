"""One figure with its uncertainty, and how it is written in text and in `summary.json`."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torchgst.analysis.sections.intervals import Z95, probability_interval

NOT_DETERMINED = "not determined"
# From here on an angle reads better in radians than in milliradians.
_LARGE_ANGLE = 0.3
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Figure:
    """Without a value, the figure either does not apply, or is undetermined for the reason given."""

    value: float | None = None
    standard_error: float | None = None
    interval: tuple[float, float] | None = None  # 95%
    undetermined: str | None = None
    # If the fit is poor, the same with the misfit taken for noise. Text shows these, and findings rest on them.
    robust_error: float | None = None
    robust_interval: tuple[float, float] | None = None
    # For a probability, the measurement without the bias of positivity. Text shows it, and the interval surrounds it.
    bias_corrected: float | None = None

    @classmethod
    def estimated(
        cls,
        value: float,
        error: float | None,
        robust_error: float | None = None,
        corrected: float | None = None,
        *,
        is_probability: bool = False,
    ) -> Figure:
        """The errors are those of the Gaussian measurement `corrected`. Those of `value` include its distance too."""
        if not math.isfinite(value):
            return cls(undetermined="Its computation gave no finite number.")
        measured = value if corrected is None else corrected
        if is_probability:
            value = _clamped(value)

        def with_interval(width: float | None) -> tuple[float | None, tuple[float, float] | None]:
            if width is None or not math.isfinite(width):
                return None, None
            total = math.hypot(width, value - measured)
            if not is_probability:
                return total, (value - Z95 * total, value + Z95 * total)
            low, high = probability_interval(measured, max(width, 1e-300))
            return total, (min(low, value), max(high, value))

        bars = with_interval(error)
        is_corrected = is_probability and bars[0] is not None
        return cls(value, *bars, None, *with_interval(robust_error), measured if is_corrected else None)

    def cautious(self) -> Figure:
        """With one error bar, the wider one."""
        return Figure(
            self.best, self.standard_error and self.error, self.robust_interval or self.interval, self.undetermined
        )

    @property
    def best(self) -> float | None:
        """The number to quote."""
        return self.value if self.bias_corrected is None else _clamped(self.bias_corrected)

    @property
    def error(self) -> float:
        """The most cautious standard error of `best`, or 0 if there is none."""
        total = self.robust_error or self.standard_error or 0.0
        if self.value is None or self.bias_corrected is None:
            return total
        return math.sqrt(max(0.0, total**2 - (self.value - self.bias_corrected) ** 2))

    @property
    def upper_bound(self) -> float | None:
        """The end of the interval, if the figure is not resolved from zero."""
        low, high = self.robust_interval or self.interval or (None, 0.0)
        return high if low == 0 and high > _ROUNDING else None

    def shortfall(self) -> Figure:
        """1 minus this figure, as a probability."""
        if self.value is None or self.best is None:
            return self
        return Figure.estimated(1 - self.value, self.error or None, corrected=1 - self.best, is_probability=True)

    def stands_out(self, n_errors: float) -> bool:
        """Whether it is known, and at least this many standard errors from zero."""
        return self.best is not None and abs(self.best) >= n_errors * self.error

    def _missing(self) -> str:
        return NOT_DETERMINED if self.undetermined else "-"

    def plain(self, factor: float = 1.0, unit: str = "") -> str:
        """Such as 20.1 ± 1.3 mrad."""
        if self.best is None:
            return self._missing()
        return plus_minus(factor * self.best, abs(factor) * self.error) + unit

    def angle(self, sign: float = 1.0) -> str:
        if abs(self.value or 0) >= _LARGE_ANGLE:
            return self.plain(sign, " rad")
        return self.plain(1e3 * sign, " mrad")

    def hertz(self) -> str:
        return self.plain(1e-3, " kHz") if max(abs(self.best or 0), self.error) >= 100 else self.plain(1, " Hz")

    def seconds(self) -> str:
        factor, unit = next((own for own in ((1e6, " µs"), (1e3, " ms")) if (self.best or 0) * own[0] < 1e3), (1, " s"))
        return self.plain(factor, unit)

    def percent(self) -> str:
        if self.upper_bound is not None:
            return f"< {100 * self.upper_bound:.2g}%" if self.upper_bound < 0.995 else "< 100%"
        return self.plain(100, "%")

    def formatted(self, specification: str) -> str:
        """The value alone."""
        return self._missing() if self.best is None else format(self.best, specification)

    def scientific(self) -> str:
        """Such as (6.9 ± 0.3)e-5, or < 2.1e-4."""
        value, error = self.best, self.error
        if value is None:
            return self._missing()
        if self.upper_bound is not None:
            return f"< {self.upper_bound:.1e}".replace("e-0", "e-").replace("e+00", "")
        if error < _ROUNDING:
            return f"{value:.2e}" if abs(value) > _ROUNDING else "0"
        exponent = math.floor(math.log10(max(abs(value), error)))
        if exponent >= -1:
            return self.plain()
        return f"({self.plain(10.0**-exponent)})e{exponent}"


def _clamped(probability: float) -> float:
    return min(1.0, max(0.0, probability))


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
    leaves = {name: _leaves(tree) for name, tree in figures.items()}
    with_bars = {name: figures[name] for name, own in leaves.items() if any(x.standard_error is not None for x in own)}
    corrected = {name: figures[name] for name in with_bars if any(x.bias_corrected is not None for x in leaves[name])}
    entry = _attribute(figures, "value")
    entry["standard_errors"] = _attribute(with_bars, "standard_error")
    entry["intervals"] = _attribute(with_bars, "interval")
    entry["bias_corrected"] = _attribute(corrected, "bias_corrected")
    if any(figure.robust_error is not None for name in with_bars for figure in leaves[name]):
        entry["robust_standard_errors"] = _attribute(with_bars, "robust_error")
        entry["robust_intervals"] = _attribute(with_bars, "robust_interval")
    return entry


def _leaves(tree: FigureTree) -> list[Figure]:
    if isinstance(tree, Figure):
        return [tree]
    members = tree if isinstance(tree, tuple) else (tree or {}).values()
    return [leaf for member in members for leaf in _leaves(member)]


def _attribute(tree: FigureTree, name: str) -> Any:
    if isinstance(tree, Figure):
        value = getattr(tree, name)
        return list(value) if isinstance(value, tuple) else value
    if isinstance(tree, tuple):
        return [_attribute(member, name) for member in tree]
    return None if tree is None else {key: _attribute(member, name) for key, member in tree.items()}


def figures_from_json(entry: Mapping[str, Any], name: str, path: str, reasons: Mapping[str, str]) -> Any:
    """Undo `figures_to_json` for one name. `reasons` has those of the undetermined figures, by their path."""

    def built(here: str, value: Any, *bars: Any) -> FigureTree:
        if isinstance(value, dict):
            return {key: built(f"{here}.{key}", value[key], *(bar and bar.get(key) for bar in bars)) for key in value}
        if isinstance(value, list):
            places = range(len(value))
            return tuple(built(f"{here}.{i}", value[i], *(bar and bar[i] for bar in bars)) for i in places)
        error, interval, robust_error, robust_interval, corrected = bars
        robust = robust_error, robust_interval and tuple(robust_interval)
        return Figure(value, error, interval and tuple(interval), reasons.get(here), *robust, corrected)

    kinds = "standard_errors", "intervals", "robust_standard_errors", "robust_intervals", "bias_corrected"
    return built(f"{path}.{name}", entry.get(name), *(entry.get(kind, {}).get(name) for kind in kinds))


def figure_record(tree: FigureTree) -> dict[str, Any] | None:
    """`{value, standard_error, interval}`, of lists for a tuple. None if nothing in it is determined."""
    if all(figure.value is None for _, figure in walk(tree)):
        return None
    return {name: _attribute(tree, name) for name in ("value", "standard_error", "interval")}


def figure_from_record(
    record: Mapping[str, Any] | None, path: str, reasons: Mapping[str, str], shape: Sequence[int] = ()
) -> Any:
    """Undo `figure_record`, for a tree of this shape."""
    if shape:
        members = (record and {name: own[index] for name, own in record.items()} for index in range(shape[0]))
        return tuple(
            figure_from_record(own, f"{path}.{index}", reasons, shape[1:]) for index, own in enumerate(members)
        )
    if record is None or record["value"] is None:
        return Figure(undetermined=reasons.get(path))
    return Figure(record["value"], record["standard_error"], record["interval"] and tuple(record["interval"]))


def walk(tree: FigureTree, path: str = "") -> Iterator[tuple[str, Figure]]:
    """Every figure with its path, such as `gates.Gx.hamiltonian.Z`."""
    if isinstance(tree, Figure):
        yield path, tree
    elif tree is not None:
        for key, member in enumerate(tree) if isinstance(tree, tuple) else tree.items():
            yield from walk(member, f"{path}.{key}")


def records_of(tree: FigureTree) -> Any:
    """With `figure_record` in place of each figure."""
    if isinstance(tree, Mapping):
        return {key: records_of(member) for key, member in tree.items()}
    return list(map(records_of, tree)) if isinstance(tree, tuple) else figure_record(tree)


def tree_of(records: Any, path: str, reasons: Mapping[str, str]) -> Any:
    """Undo `records_of`."""
    if isinstance(records, list):
        return tuple(tree_of(member, f"{path}.{index}", reasons) for index, member in enumerate(records))
    if records is None or records.keys() == {"value", "standard_error", "interval"}:
        return figure_from_record(records, path, reasons)
    return {key: tree_of(member, f"{path}.{key}", reasons) for key, member in records.items()}
