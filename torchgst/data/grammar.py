"""The pyGSTi circuit grammar. A parsed circuit is a *code*: a string with one code point per layer.

    circuit = { item } [ "@(" qubits ")" ]
    item    = ( gate | "{}" | "(" { item } ")" | "[" { item } "]" ) [ "^" digits ]
    gate    = name { ";" argument } { ":" qubit } [ "!" duration ]

Round brackets group in time, and square ones make a layer of simultaneous gates.
"""

from __future__ import annotations

import math
import re
import sys
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import groupby, zip_longest
from typing import NamedTuple

from torchgst.errors import InputError, excerpt

# A hundred times the longest circuits that GST has been run with.
MAX_LENGTH = 1_000_000
MAX_NESTING = 100

_NAME = r"(?:(?:G|I|M|rho)[a-z0-9_]*|\{[a-z0-9_()]+\})"
_TARGET = r"(?:[0-9]+|QT|[QTLAD][a-z0-9_]*|[a-z_][a-z0-9_]*)"
_GATE = rf"{_NAME}(?:;[a-z0-9_Q./-]+)*(?::{_TARGET})*(?:![0-9.]+)?"
_GATE_PATTERN = re.compile(_GATE)
_LAYER = re.compile(rf"{_GATE}|\[(?:{_GATE})*+\]")
_TOKEN = re.compile(rf"{_LAYER.pattern}|\{{\}}|\^[0-9]+|.", re.DOTALL)
_SUFFIX = re.compile(r"\(([\w*]+(?:,\w+)*)?\)(?:@\w+)?")
# How a circuit in the grammar begins. G and another capital, as in GPI2, begin a name of some other toolkit.
_CIRCUIT_START = re.compile(r"G(?![A-FH-Z]\w*(?::\w+)*$)|[(\[{]|rho0|Mdefault|I[a-z0-9_]*:|Izr?(?![a-z0-9_])")
# Measure in the computational basis; and measure, then reset to 0.
STANDARD_INSTRUMENTS = ("Iz", "Izr")
RESETTING = "Izr"


class Gate(NamedTuple):
    name: str
    arguments: tuple[str, ...]
    targets: tuple[str, ...]

    def __str__(self) -> str:
        return ":".join([";".join([self.name, *self.arguments]), *self.targets])


def layer_gates(label: str) -> list[Gate] | None:
    """The gates that a layer label holds, or None for a name outside the grammar."""
    if not _LAYER.fullmatch(label):
        return None
    return list(map(_gate, _GATE_PATTERN.findall(label)))


# The layers of a large chip hold the same few hundred gates again and again.
@lru_cache(maxsize=1 << 14)
def _gate(text: str) -> Gate:
    head, *targets = text.partition("!")[0].split(":")
    name, *arguments = head.split(";")
    return Gate(name, tuple(arguments), tuple(targets))


def gate_texts(label: str) -> list[str] | None:
    """`layer_gates`, as they are spelled without their durations."""
    texts = _gate_texts(label)
    return None if texts is None else list(texts)


# A chip's thousands of layers are each looked at several times. Interned, their texts take a few megabytes.
@lru_cache(maxsize=1 << 14)
def _gate_texts(label: str) -> tuple[str, ...] | None:
    texts = _GATE_PATTERN.findall(label)
    if label != f"[{''.join(texts)}]" and [label] != texts:
        return None
    if "!" in label:
        texts = [text.partition("!")[0] for text in texts]
    return tuple(map(sys.intern, texts))


def _is_instrument(gate: Gate) -> bool:
    """Without qubits, a name such as I or Id is far more often an idle gate."""
    return gate.name in STANDARD_INSTRUMENTS or (gate.name[0] == "I" and bool(gate.targets))


def instrument_gates(label: str) -> list[Gate]:
    """The mid-circuit measurements in a layer. Their results are listed in this order."""
    return list(filter(_is_instrument, layer_gates(label) or ())) if "I" in label else []


def named_qubits(labels: Iterable[str]) -> set[str]:
    """The qubits that any of these layers names."""
    return {qubit for label in labels for gate in layer_gates(label) or () for qubit in gate.targets}


def in_natural_order(qubits: Iterable[str]) -> tuple[str, ...]:
    """Sorted so that Q2 comes before Q10."""
    return tuple(sorted(qubits, key=lambda name: (len(name), name)))


@lru_cache(maxsize=1 << 14)
def canonical(label: str) -> str:
    """One spelling for equal layers: gates sorted, no durations, no brackets round a single gate."""
    if (texts := gate_texts(label)) is None:
        return label
    parts = sorted(texts)
    return parts[0] if len(parts) == 1 else f"[{''.join(parts)}]"


def is_layer(label: str) -> bool:
    """Whether a label can stand in a pyGSTi circuit string as one gate layer."""
    gates = layer_gates(label)
    return gates is not None and all(gate.name[0] in "G{" or _is_instrument(gate) for gate in gates)


def is_outside_grammar(word: str) -> bool:
    """Whether a word is to be taken as one gate's name, and not parsed."""
    return not _CIRCUIT_START.match(word)


def joined_lines(first: tuple[str, ...], second: tuple[str, ...]) -> tuple[str, ...]:
    """The register of two circuits, each of which may list only some of its qubits, in the register's order."""
    qubits = {*first, *second}
    for register in first, second, in_natural_order(qubits):
        in_order = [tuple(qubit for qubit in register if qubit in lines) for lines in (first, second)]
        if in_order == [first, second]:
            return register
    raise InputError(
        f"this circuit is on @({','.join(second)}) but earlier ones are on @({','.join(first)}); "
        "all circuits must list the same qubits in the same order, or some of them"
    )


def check_length(length: int) -> None:
    if length > MAX_LENGTH:
        raise InputError(f"the circuit expands to more than {MAX_LENGTH:,} layers")


class CircuitParser:
    """Turns circuits into codes, and collects the layer labels in the spelling first seen.

    Attributes:
        lines: the register, as far as the circuits' @(...) suffixes have shown it.
        has_partial_lines: whether some circuit listed only a part of it.
    """

    def __init__(self, *, known: tuple[str, ...] = ()) -> None:
        self.labels: list[str] = []
        self.lines: tuple[str, ...] | None = None
        self.has_partial_lines = False
        self.chained_exponents = False  # only the old dialect allows Gx^2^3
        self._known = set(known)
        self._by_canonical: dict[str, str] = {}
        self._by_name: dict[str, str] = {}
        self._by_token: dict[str, str] = {"{}": ""}
        self._suffixes: set[str] = set()

    def code(self, label: str) -> str:
        """The code point of one layer, whatever its name."""
        if label not in self._by_name:
            key = canonical(label)
            if key not in self._by_canonical:
                self._by_canonical[key] = chr(len(self.labels))
                self.labels.append(label)
            self._by_name[label] = self._by_canonical[key]
        return self._by_name[label]

    def parse_words(self, text: str) -> str:
        """Parse circuits separated by white space; a word outside the grammar is a gate name."""
        parts, length = [], 0
        for word in text.split():
            is_name = word in self._known or is_outside_grammar(word)
            parts.append(self.code(word) if is_name else self.parse(word))
            length += len(parts[-1])
            check_length(length)
        return "".join(parts)

    def parse(self, text: str) -> str:
        """Parse one pyGSTi circuit string."""
        body, at, suffix = text.partition("@")
        if at and suffix not in self._suffixes:
            self._read_suffix(suffix)
        tokens = _TOKEN.findall(body.replace("*", ""))
        try:
            # Most circuits are plain lists of gates that have been seen before.
            code = "".join(map(self._by_token.__getitem__, tokens))
        except KeyError:
            code = self._parse_tokens(_without_default_spam(tokens), text)
        check_length(len(code))
        return code

    def declare_lines(self, lines: tuple[str, ...]) -> None:
        if len(set(lines)) < len(lines):
            raise InputError(f"a qubit is listed twice in @({','.join(lines)})")
        self.has_partial_lines |= self.lines not in (None, lines)
        self.lines = joined_lines(self.lines or lines, lines)

    def _read_suffix(self, suffix: str) -> None:
        match = _SUFFIX.fullmatch(suffix)
        if not match:
            raise InputError(f"expected qubit labels such as @(0,1), got {excerpt('@' + suffix)}")
        if match[1] and match[1] != "*":
            self.declare_lines(tuple(match[1].split(",")))
        self._suffixes.add(suffix)

    def _parse_tokens(self, tokens: list[str], text: str) -> str:
        open_groups: list[tuple[str, list[str]]] = [("", [])]  # each with its bracket, and the codes of its items
        follows_exponent, length = False, 0
        for token in self._in_stretches(tokens):
            bracket, items = open_groups[-1]
            if isinstance(token, list):
                items += token
                length += len(token)
            elif token in ("(", "["):
                if len(open_groups) > MAX_NESTING:
                    raise InputError(f"brackets are nested more than {MAX_NESTING} deep")
                open_groups.append((token, []))
            elif token in (")", "]"):
                if bracket + token not in ("()", "[]"):
                    raise InputError(f"unmatched {token!r} in circuit {excerpt(text)}")
                open_groups.pop()
                open_groups[-1][1].append("".join(items) if token == ")" else self._in_parallel(items))
            elif token[0] == "^" and len(token) > 1:
                if not items or (follows_exponent and not self.chained_exponents):
                    raise InputError(f"the exponent {excerpt(token)} follows no gate or group in {excerpt(text)}")
                # Checked before the string is built, so a huge exponent costs no memory.
                exponent = int(token[1:]) if len(token) < 20 else 10**18
                length += len(items[-1]) * (exponent - 1)
                check_length(length)
                items[-1] *= exponent
            elif token not in ("|", "~"):  # these are hints for pyGSTi's compiler
                items.append(self._layer(token, text))
                length += len(items[-1])
            follows_exponent = token[0] == "^" and len(token) > 1 and isinstance(token, str)
        if len(open_groups) > 1:
            raise InputError(f"unclosed {open_groups[-1][0]!r} in circuit {excerpt(text)}")
        return "".join(open_groups[0][1])

    def _in_stretches(self, tokens: list[str]) -> Iterator[str | list[str]]:
        """The tokens, with each stretch of known layers as one list of their codes. That saves a loop over them."""
        for are_known, stretch in groupby(tokens, self._by_token.__contains__):
            if are_known:
                yield list(map(self._by_token.__getitem__, stretch))
            else:
                yield from list(stretch)

    def _in_parallel(self, items: list[str]) -> str:
        """The code of several codes that run side by side."""

        def merged(simultaneous: tuple[str | None, ...]) -> str:
            gates = "".join(self.labels[ord(symbol)].strip("[]") for symbol in simultaneous if symbol)
            return self._layer(f"[{gates}]", gates)

        layers = list(zip_longest(*items)) or [()]
        codes = {layer: merged(layer) for layer in dict.fromkeys(layers)}
        return "".join(codes[layer] for layer in layers)

    def _layer(self, token: str, text: str) -> str:
        if token not in self._by_token:
            _check_layer(token, text)
            self._by_token[token] = self.code(token)
        return self._by_token[token]


def _without_default_spam(tokens: list[str]) -> list[str]:
    if tokens[0].partition(":")[0] == "rho0":
        tokens = tokens[1:]
    if tokens and tokens[-1].partition(":")[0] == "Mdefault":
        tokens = tokens[:-1]
    return tokens


def _check_layer(token: str, text: str) -> None:
    gates = layer_gates(token)
    if gates is None:
        raise InputError(
            f"unexpected {token!r} in circuit {excerpt(text)}; "
            "gate names are G followed by lower-case letters, digits or _"
        )
    for gate in (gate for gate in gates if gate.name[0] != "G"):
        if gate.name == "Mdefault":
            raise InputError("Mdefault may only end a circuit; write a mid-circuit measurement as Iz:0")
        if gate.name[0] == "I" and not _is_instrument(gate):
            raise InputError(f"the instrument {gate.name} must name its qubits, as in {gate.name}:0")
        if gate.name[0] in "Mr":
            raise InputError(f"{gate.name}: a circuit may only start with rho0 and end with Mdefault")
    targets = [target for gate in gates for target in gate.targets]
    if len(set(targets)) < len(targets):
        raise InputError(f"the layer {excerpt(token)} uses a qubit twice")
    measured = tuple(gate.targets[0] for gate in instrument_gates(token) if gate.targets)
    if measured != in_natural_order(measured):
        # Layers are equal whatever the order of their gates, but their results would not be.
        raise InputError(f"write the measurements in {excerpt(token)}, and their results, in ascending order of qubits")


def angle_of(gate: Gate) -> float:
    try:
        (angle,) = map(float, gate.arguments)
    except ValueError:
        angle = math.nan
    if not math.isfinite(angle):
        raise InputError(f"{excerpt(str(gate))}: expected one angle in radians, as in {gate.name};0.5")
    return angle
