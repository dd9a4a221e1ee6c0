"""A list of circuits over one set of gate labels."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from torchgst.errors import InputError, excerpt
from torchgst.model.grammar import CircuitParser, canonical, is_layer
from torchgst.model.powers import PowerFinder

CircuitsLike = Iterable[str | Sequence[str]]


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
    _plans: dict[Any, Any]

    def __init__(self, circuits: CircuitsLike, labels: Sequence[str] | None = None) -> None:
        if isinstance(circuits, str):
            raise InputError(f"expected a list of circuits, got the single string {excerpt(circuits)}")
        parser = CircuitParser(known=tuple(labels or ()))
        codes = [
            parser.parse_words(circuit) if isinstance(circuit, str) else "".join(map(parser.code, circuit))
            for circuit in circuits
        ]
        vars(self).update(vars(Circuits.from_codes(codes, parser.labels, parser.lines).relabel(labels)))

    @classmethod
    def from_codes(cls, codes: list[str], labels: Sequence[str], lines: tuple[str, ...] | None = None) -> Circuits:
        """Wrap strings whose code points index `labels`."""
        circuits = cls.__new__(cls)
        circuits.codes, circuits.labels, circuits.lines, circuits._plans = codes, tuple(labels), lines, {}
        return circuits

    @classmethod
    def from_indices(cls, indices: Any, labels: Sequence[str]) -> Circuits:
        """From rows of indices into `labels`, in time order. Negative entries are padding."""
        rows = indices.tolist() if hasattr(indices, "tolist") else indices
        if any(not isinstance(i, int | np.integer) or i >= len(labels) for row in rows for i in row):
            raise InputError(f"indices must be integers below {len(labels)}, the number of labels")
        return cls.from_codes(["".join(chr(i) for i in row if i >= 0) for row in rows], labels)

    def relabel(self, labels: Sequence[str] | None = None) -> Circuits:
        """The same circuits over `labels`, or over just the gates that occur, sorted."""
        if labels is not None and tuple(labels) == self.labels:
            return self
        text = "".join(self.codes)
        used = {i: label for i, label in enumerate(self.labels) if chr(i) in text}
        labels = sorted(used.values(), key=canonical) if labels is None else labels
        position = {canonical(label): i for i, label in enumerate(labels)}
        if missing := [label for label in used.values() if canonical(label) not in position]:
            raise InputError(f"unknown gate {excerpt(missing[0])}; the gates are {', '.join(labels)}")
        table = {i: position[canonical(label)] for i, label in used.items()}
        return Circuits.from_codes([code.translate(table) for code in self.codes], labels, self.lines)

    def select(self, indices: Iterable[int]) -> Circuits:
        """The circuits at `indices`."""
        return Circuits.from_codes([self.codes[i] for i in indices], self.labels, self.lines)

    @property
    def lengths(self) -> np.ndarray:
        return np.fromiter(map(len, self.codes), np.int64, len(self.codes))

    def text(self, index: int, *, lines: bool = True) -> str:
        """One circuit as a pyGSTi string, or separated by spaces if a label is outside that grammar."""
        code = self.codes[index]
        if not all(map(is_layer, self.labels)):
            return " ".join(self[index]) or "{}"
        finder = PowerFinder(len(self.labels))

        def spell(symbol: str) -> str:
            if symbol not in finder.powers:
                return self.labels[ord(symbol)]
            word, exponent = finder.powers[symbol]
            return f"({''.join(map(spell, word))})^{exponent}"

        body = "".join(map(spell, finder.compress(code) if len(code) > 16 else code)) or "{}"
        return f"{body}@({','.join(self.lines)})" if lines and self.lines else body

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, index: int) -> tuple[str, ...]:
        return tuple(self.labels[ord(symbol)] for symbol in self.codes[index])

    def __iter__(self) -> Iterator[tuple[str, ...]]:
        return (self[i] for i in range(len(self)))

    def __repr__(self) -> str:
        longest = self.lengths.max(initial=0)
        return f"Circuits({len(self)} circuits of up to {longest} layers over {', '.join(self.labels)})"


def as_circuits(circuits: Circuits | CircuitsLike, labels: Sequence[str]) -> Circuits:
    return circuits.relabel(labels) if isinstance(circuits, Circuits) else Circuits(circuits, labels)


def random_circuits(labels: Sequence[str], count: int, lengths: int | Iterable[int], *, seed: int = 0) -> Circuits:
    """Draw `count` distinct circuits, spread evenly over `lengths` as far as short ones exist."""
    allowed = sorted({lengths} if isinstance(lengths, int) else set(lengths))
    if not allowed or allowed[0] < 0 or count < 1:
        raise InputError("need at least one circuit, and lengths that are not negative")
    capacity = [len(labels) ** min(length, 64) for length in allowed]
    if sum(capacity) < count:
        raise InputError(f"only {sum(capacity)} distinct circuits have these lengths; {count} were asked for")
    random = np.random.default_rng(seed)
    codes: dict[str, None] = {}
    for done, (length, available) in enumerate(zip(allowed, capacity, strict=True)):
        remaining = count - len(codes)
        goal = len(codes) + min(available, -(-remaining // (len(allowed) - done)))
        while len(codes) < goal:
            for row in random.integers(len(labels), size=(goal - len(codes), length)).tolist():
                codes["".join(map(chr, row))] = None
    return Circuits.from_codes(list(codes), labels)
