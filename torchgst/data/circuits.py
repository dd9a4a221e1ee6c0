"""A list of circuits over one set of gate labels."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from torchgst.caching import cached_property
from torchgst.data.grammar import CircuitParser, canonical, is_layer
from torchgst.data.powers import PowerFinder
from torchgst.errors import InputError, excerpt, listed
from torchgst.memory import require_room

CircuitsLike = Iterable[str | Sequence[str]]

# Far beyond any experiment: at a microsecond each and 1,000 shots, these layers would take three days.
MAX_TOTAL_LENGTH = 250_000_000
MAX_RANDOM_CIRCUITS = 10_000_000
# Shorter circuits are easier to read without exponents.
_EXPONENTS_FROM = 17


class Circuits:
    """Gate sequences in time order, of any lengths.

    Args:
        circuits: each a pyGSTi string such as `"Gx(GyGi)^4"`, gate names separated by spaces,
            or a sequence of labels. `"{}"` and `()` are the empty circuit.
        labels: the gates that may occur. By default, those that do occur, sorted.

    `circuits[i]` is a tuple of labels.
    """

    labels: tuple[str, ...]
    lines: tuple[str, ...] | None  # the qubit labels of an @(...) suffix
    codes: list[str]  # one code point per layer: a million-gate circuit is one cheap, hashable object
    _plans: dict[Any, Any]  # the contraction's cache

    def __init__(self, circuits: CircuitsLike, labels: Sequence[str] | None = None) -> None:
        if isinstance(circuits, str):
            raise InputError(f"expected a list of circuits, got the single string {excerpt(circuits)}")
        parser = CircuitParser(known=tuple(labels or ()))

        def code_of(circuit: str | Sequence[str]) -> str:
            return parser.parse_words(circuit) if isinstance(circuit, str) else "".join(map(parser.code, circuit))

        codes = list(map(code_of, circuits))
        parsed = Circuits.from_codes(codes, parser.labels, parser.lines).relabel(labels)
        vars(self).update(vars(parsed))

    @classmethod
    def from_codes(cls, codes: list[str], labels: Sequence[str], lines: tuple[str, ...] | None = None) -> Circuits:
        """Wrap strings whose code points index `labels`."""
        circuits = cls.__new__(cls)
        circuits.codes = codes
        circuits.labels = tuple(labels)
        circuits.lines = lines
        circuits._plans = {}
        return circuits

    @classmethod
    def from_indices(cls, indices: Any, labels: Sequence[str]) -> Circuits:
        """From rows of indices into `labels`, in time order. Negative entries are padding."""
        rows = indices.tolist() if hasattr(indices, "tolist") else indices
        if any(not isinstance(index, int | np.integer) or index >= len(labels) for row in rows for index in row):
            raise InputError(f"indices must be integers below {len(labels)}, the number of labels")
        return cls.from_codes(["".join(chr(index) for index in row if index >= 0) for row in rows], labels)

    def relabel(self, labels: Sequence[str] | None = None) -> Circuits:
        """The same circuits over `labels`, or over just the gates that occur, sorted."""
        if labels is not None and tuple(labels) == self.labels:
            return self
        all_layers = set("".join(self.codes))
        used = {index: label for index, label in enumerate(self.labels) if chr(index) in all_layers}
        if labels is None:
            labels = sorted(used.values(), key=canonical)
        position = {canonical(label): index for index, label in enumerate(labels)}
        if missing := [label for label in used.values() if canonical(label) not in position]:
            raise InputError(f"unknown gate {excerpt(missing[0])}; the gates are {listed(labels)}")
        recoding = {index: position[canonical(label)] for index, label in used.items()}
        return Circuits.from_codes([code.translate(recoding) for code in self.codes], labels, self.lines)

    def select(self, indices: Iterable[int]) -> Circuits:
        """The circuits at `indices`."""
        return Circuits.from_codes([self.codes[index] for index in indices], self.labels, self.lines)

    @property
    def lengths(self) -> np.ndarray:
        return np.fromiter(map(len, self.codes), np.int64, len(self.codes))

    def all_layers(self) -> np.ndarray:
        """The layers of all circuits in a row, as indices into `labels`."""
        return np.frombuffer("".join(self.codes).encode("utf-32-le", "surrogatepass"), "<u4").astype(np.int64)

    @cached_property
    def _is_in_grammar(self) -> bool:
        return all(map(is_layer, self.labels))

    def text(self, index: int, *, lines: bool = True) -> str:
        """One circuit as a pyGSTi string, or separated by spaces if a label is outside that grammar."""
        if not self._is_in_grammar:
            return " ".join(self[index]) or "{}"
        code = self.codes[index]
        finder = PowerFinder(len(self.labels))
        if len(code) >= _EXPONENTS_FROM:
            code = finder.compress(code)

        def spelled(symbol: str) -> str:
            if symbol not in finder.powers:
                return self.labels[ord(symbol)]
            word, exponent = finder.powers[symbol]
            return f"({''.join(map(spelled, word))})^{exponent}"

        body = "".join(map(spelled, code)) or "{}"
        return f"{body}@({','.join(self.lines)})" if lines and self.lines else body

    @cached_property
    def batch_key(self) -> tuple[int, str]:
        """Equal for the same circuits, whatever their gates are called."""
        return len(self.labels), chr(len(self.labels)).join(self.codes)

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, index: int) -> tuple[str, ...]:
        return tuple(self.labels[ord(symbol)] for symbol in self.codes[index])

    def __iter__(self) -> Iterator[tuple[str, ...]]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        longest = self.lengths.max(initial=0)
        return f"Circuits({len(self)} circuits of up to {longest} layers over {listed(self.labels)})"


def as_circuits(circuits: Circuits | CircuitsLike, labels: Sequence[str]) -> Circuits:
    return circuits.relabel(labels) if isinstance(circuits, Circuits) else Circuits(circuits, labels)


def distinct_circuits(n_gates: int, length: int) -> int:
    """How many circuits have this length; capped where it is astronomical anyway."""
    return n_gates ** min(length, 64)


def random_circuits(labels: Sequence[str], count: int, lengths: int | Iterable[int], *, seed: int = 0) -> Circuits:
    """Draw `count` distinct circuits, spread evenly over `lengths` as far as short ones exist.

    The same arguments give the same circuits in every release.
    """
    allowed = sorted({lengths} if isinstance(lengths, int) else set(lengths))
    if not allowed or allowed[0] < 0 or count < 1:
        raise InputError("need at least one circuit, and lengths that are not negative")
    capacities = [distinct_circuits(len(labels), length) for length in allowed]
    if sum(capacities) < count:
        raise InputError(f"only {sum(capacities)} distinct circuits have these lengths; {count} were asked for")
    n_layers = count * sum(allowed) // len(allowed)
    if count > MAX_RANDOM_CIRCUITS or n_layers > MAX_TOTAL_LENGTH:
        raise InputError(f"at most {MAX_RANDOM_CIRCUITS:,} circuits and {MAX_TOTAL_LENGTH:,} layers can be drawn")
    # A drawn layer is an integer in an array and in a list, and a circuit an entry of a dictionary.
    require_room(16 * n_layers + 300 * count, f"{count:,} circuits")

    random = np.random.default_rng(seed)
    codes: dict[str, None] = {}  # a set that keeps its order
    for n_done, (length, capacity) in enumerate(zip(allowed, capacities, strict=True)):
        even_share = math.ceil((count - len(codes)) / (len(allowed) - n_done))
        goal = len(codes) + min(capacity, even_share)
        while len(codes) < goal:
            for row in random.integers(len(labels), size=(goal - len(codes), length)).tolist():
                codes["".join(map(chr, row))] = None
    return Circuits.from_codes(list(codes), labels)
