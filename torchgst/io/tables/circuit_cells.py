"""A circuit in a cell of a table: pyGSTi's grammar, names separated by spaces, or a list such as ["x 0", "y 0"].

Only the list is unambiguous for every name. So names that look like something else are refused elsewhere.
"""

from __future__ import annotations

import ast
import json
import re
import unicodedata
from collections.abc import Callable

from torchgst.data.circuits import Circuits
from torchgst.data.grammar import check_length, is_layer, is_outside_grammar
from torchgst.errors import InputError, excerpt
from torchgst.io.counts.table import CountTable, check_label
from torchgst.io.tables.sheet import Column

# Rows that sum up a table.
SUMMARY_ROWS = ("total", "totals", "sum", "grand total", "mean", "average")
_AS_LIST = 'write each circuit as a list, such as ["sx q0", "cx q0,q1"], or as single words separated by spaces'
_LIST = re.compile(r"""[\[(]\s*["']""")
# A qubit or an angle, as it follows a gate in assembly languages.
_OPERAND = re.compile(r"(?:[\[(]?(?:qubit|q|\$)?\[?-?[\d.]+[\])]*,?)+;?", re.IGNORECASE)
_IN_BRACKETS = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")
_SAFE_NAME = re.compile(r"[^\W\d]\w*(?::\w+)*")
# With this many gates and no circuit longer than one, the gates must be whole circuits.
_TOO_MANY_SINGLES = 10


def read_circuits(table: CountTable, column: Column, lines: list[int], known: tuple[str, ...]) -> list[int]:
    """The table's index of each distinct cell of `column`, which first occurs on that line of `lines`.

    `known` names are taken as they are.
    """
    reader = _CellReader(table, known)
    with table.reading():
        indices = [reader.read(text) for text, table.line in zip(column.texts, lines, strict=True)]
        reader.check_names()
    return indices


class _CellReader:
    def __init__(self, table: CountTable, known: tuple[str, ...]) -> None:
        self.table = table
        self.parser = table.parser
        self.known = set(known)
        self.free_names: dict[str, int] = {}  # words outside the grammar, each with the line where it first stands
        self.first_words: set[str] = set()
        self.by_appearance: dict[str, str] = {}
        self.by_lower_case: dict[str, str] = {}

    def read(self, text: str) -> int:
        if not text:
            raise InputError("the circuit is blank; write the empty circuit as {}")
        n_before = len(self.parser.labels)
        if _LIST.match(text) and not self.known.issuperset(text.split()):
            code = "".join(map(self.parser.code, _names_in_list(text)))
        else:
            code = self._words(text.split())
        check_length(len(code))
        for label in self.parser.labels[n_before:]:
            check_label(label)
            twin = self.by_appearance.setdefault(unicodedata.normalize("NFKC", label), label)
            if twin != label:
                raise InputError(f"the gate names {twin[:40]!a} and {label[:40]!a} look alike; spell them one way")
            # x and X are two gates in many labs, but Gx and GX are more likely a slip.
            if len(label) > 1 and (other := self.by_lower_case.setdefault(label.lower(), label)) != label:
                self.table.warn(f"took {excerpt(other)} and {excerpt(label)} for two gates", self.table.line)
        return self.table.circuit(code)

    def _words(self, words: list[str]) -> str:
        self.first_words.add(words[0])
        codes, length = [], 0
        for word in words:
            if word not in self.known and is_outside_grammar(word):
                self.free_names.setdefault(word, self.table.line)
            is_name = word in self.known or word in self.free_names
            codes.append(self.parser.code(word) if is_name else self.parser.parse(word))
            length += len(codes[-1])
            check_length(length)
        return "".join(codes)

    def check_names(self) -> None:
        names = self.free_names
        has_sequences = any(len(code) > 1 for code in self.table.codes)
        for name, self.table.line in names.items():
            if _OPERAND.fullmatch(name) and not any(map(_OPERAND.fullmatch, self.first_words)):
                raise InputError(f"{excerpt(name)} looks like a qubit or an angle, not a gate; {_AS_LIST}")
            parts = re.split(r"[^\w:]+", name)
            is_made_of_gates = len(parts) > 1 and all(part in names for part in parts)
            if is_made_of_gates or re.search("[,;|^]|->", _IN_BRACKETS.sub("", name)):
                raise InputError(f"{excerpt(name)} could be one gate or several; {_AS_LIST}")
        if len(names) >= _TOO_MANY_SINGLES and not has_sequences:
            raise InputError(
                f"every circuit would be a single gate, such as {excerpt(max(names, key=len))}; {_AS_LIST}"
            )


def _names_in_list(text: str) -> list[str]:
    """As JSON or Python writes it. Nothing is evaluated."""
    for parse in json.loads, ast.literal_eval:
        try:
            names = parse(text)
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            continue
        if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
            return list(names)
    raise InputError(f"expected a list of gate names, got {excerpt(text)}")


def circuit_cell(circuits: Circuits) -> Callable[[int], str]:
    """How to write each circuit so that it is read back as it is."""

    def is_safe(label: str) -> bool:
        is_a_name = bool(_SAFE_NAME.fullmatch(label)) and is_outside_grammar(label) and not _OPERAND.fullmatch(label)
        is_keyword = label.lower().rstrip("s") in (*SUMMARY_ROWS, "circuit", "sequence")
        return is_layer(label) or (is_a_name and not is_keyword)

    if all(map(is_safe, circuits.labels)) and (circuits.lengths.max() > 1 or len(circuits.labels) < _TOO_MANY_SINGLES):
        return circuits.text
    return lambda index: json.dumps(circuits[index], ensure_ascii=False) if circuits.codes[index] else "{}"
