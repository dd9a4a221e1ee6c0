"""The pyGSTi circuit grammar. A parsed circuit is a string with one code point per layer."""

from __future__ import annotations

import re
from itertools import zip_longest
from typing import NamedTuple

from torchgst.errors import InputError, excerpt

MAX_LENGTH = 1_000_000
MAX_NESTING = 100

_NAME = r"(?:(?:G|I|M|rho)[a-z0-9_]*|\{[a-z0-9_()]+\})"
_TARGET = r"(?:[0-9]+|QT|[QTLAD][a-z0-9_]*|[a-z_][a-z0-9_]*)"
_GATE = rf"{_NAME}(?:;[a-z0-9_Q./-]+)*(?::{_TARGET})*(?:![0-9.]+)?"
_GATE_PATTERN = re.compile(_GATE)
_TOKEN = re.compile(rf"{_GATE}|\[(?:{_GATE})*+\]|\{{\}}|\^[0-9]+|.", re.DOTALL)
_LAYER = re.compile(rf"{_GATE}|\[(?:{_GATE})*+\]")
_SUFFIX = re.compile(r"\(([\w*]+(?:,\w+)*)?\)(?:@\w+)?")


class Gate(NamedTuple):
    name: str
    arguments: tuple[str, ...]
    targets: tuple[str, ...]


def layer_gates(label: str) -> list[Gate] | None:
    """The gates that a layer label holds, or None for a name outside the grammar."""
    if not _LAYER.fullmatch(label):
        return None
    gates = []
    for text in _GATE_PATTERN.findall(label):
        head, *targets = text.partition("!")[0].split(":")
        name, *arguments = head.split(";")
        gates.append(Gate(name, tuple(arguments), tuple(targets)))
    return gates


def canonical(label: str) -> str:
    """One spelling for equal layers: gates sorted, no durations, no brackets round a single gate."""
    if not _LAYER.fullmatch(label):
        return label
    parts = sorted(text.partition("!")[0] for text in _GATE_PATTERN.findall(label))
    return parts[0] if len(parts) == 1 else f"[{''.join(parts)}]"


def is_layer(label: str) -> bool:
    """Whether a label can stand in a pyGSTi circuit string as one gate layer."""
    gates = layer_gates(label)
    return gates is not None and all(gate.name[0] in "G{" for gate in gates)


class CircuitParser:
    """Turns circuits into codes, and collects the layer labels in the spelling first seen."""

    def __init__(self, *, known: tuple[str, ...] = ()) -> None:
        self.labels: list[str] = []
        self.lines: tuple[str, ...] | None = None
        self.chained_exponents = False  # only the old dialect allows Gx^2^3
        self._known = set(known)
        self._by_key: dict[str, str] = {}
        self._by_token: dict[str, str] = {"{}": ""}
        self._suffixes: set[str] = set()

    def code(self, label: str) -> str:
        """The code point of one layer, whatever its name."""
        key = canonical(label)
        if key not in self._by_key:
            self._by_key[key] = chr(len(self.labels))
            self.labels.append(label)
        return self._by_key[key]

    def parse_words(self, text: str) -> str:
        """Parse circuits separated by white space; a word outside the grammar is a gate name."""
        parts = [self.code(word) if self._is_name(word) else self.parse(word) for word in text.split()]
        _check_length(sum(map(len, parts)))
        return "".join(parts)

    def _is_name(self, word: str) -> bool:
        return word in self._known or not re.match(r"G|[(\[{]|rho0|Mdefault|I[a-z0-9_]*:", word)

    def parse(self, text: str) -> str:
        """Parse one pyGSTi circuit string."""
        body, at, suffix = text.partition("@")
        if at and suffix not in self._suffixes:
            self._read_lines(suffix)
        tokens = _TOKEN.findall(body.replace("*", "") if "*" in body else body)
        try:
            code = "".join([self._by_token[token] for token in tokens])
        except KeyError:
            code = self._parse_tokens(tokens, text)
        _check_length(len(code))
        return code

    def _read_lines(self, suffix: str) -> None:
        match = _SUFFIX.fullmatch(suffix)
        if not match:
            raise InputError(f"expected qubit labels such as @(0,1), got {excerpt('@' + suffix)}")
        if match[1] and match[1] != "*":
            lines = tuple(match[1].split(","))
            if len(set(lines)) < len(lines):
                raise InputError(f"a qubit is listed twice in @({match[1]})")
            if self.lines not in (None, lines):
                raise InputError(
                    f"this circuit is on @({match[1]}) but earlier ones are on @({','.join(self.lines or ())}); "
                    "all circuits must list the same qubits in the same order"
                )
            self.lines = lines
        self._suffixes.add(suffix)

    def _parse_tokens(self, tokens: list[str], text: str) -> str:
        if tokens[0].partition(":")[0] == "rho0":
            tokens = tokens[1:]
        if tokens and tokens[-1].partition(":")[0] == "Mdefault":
            tokens = tokens[:-1]
        groups: list[tuple[str, list[str]]] = [("", [])]
        previous, length = "", 0
        for token in tokens:
            opener, items = groups[-1]
            if token in self._by_token:
                items.append(self._by_token[token])
                length += len(items[-1])
            elif token in ("(", "["):
                if len(groups) > MAX_NESTING:
                    raise InputError(f"brackets are nested more than {MAX_NESTING} deep")
                groups.append((token, []))
            elif token in (")", "]"):
                if opener + token not in ("()", "[]"):
                    raise InputError(f"unmatched {token!r} in circuit {excerpt(text)}")
                groups.pop()
                groups[-1][1].append("".join(items) if token == ")" else self._in_parallel(items))
            elif token[0] == "^" and len(token) > 1:
                if not items or (previous[0] == "^" and not self.chained_exponents):
                    raise InputError(f"the exponent {excerpt(token)} follows no gate or group in {excerpt(text)}")
                # Checked before the string is built, so a huge exponent costs no memory.
                exponent = int(token[1:]) if len(token) < 20 else 10**18
                length += len(items[-1]) * (exponent - 1)
                _check_length(length)
                items[-1] *= exponent
            elif token not in ("|", "~"):
                items.append(self._new_layer(token, text))
                length += 1
            previous = token
        if len(groups) > 1:
            raise InputError(f"unclosed {groups[-1][0]!r} in circuit {excerpt(text)}")
        return "".join(groups[0][1])

    def _in_parallel(self, items: list[str]) -> str:
        def merged(codes: tuple[str | None, ...]) -> str:
            gates = "".join(self.labels[ord(code)].strip("[]") for code in codes if code)
            return self._new_layer(f"[{gates}]", gates)

        layers = list(zip_longest(*items)) or [()]
        codes = {layer: merged(layer) for layer in dict.fromkeys(layers)}
        return "".join(codes[layer] for layer in layers)

    def _new_layer(self, token: str, text: str) -> str:
        gates = layer_gates(token)
        if gates is None:
            raise InputError(
                f"unexpected {token!r} in circuit {excerpt(text)}; "
                "gate names are G followed by lower-case letters, digits or _"
            )
        for gate in gates:
            if gate.name[0] == "I" or gate.name == "Mdefault":
                raise InputError(f"mid-circuit measurements ({gate.name}) are not supported yet")
            if gate.name[0] in "Mr":
                raise InputError(f"{gate.name}: a circuit may only start with rho0 and end with Mdefault")
        targets = [target for gate in gates for target in gate.targets]
        if len(set(targets)) < len(targets):
            raise InputError(f"the layer {excerpt(token)} uses a qubit twice")
        self._by_token[token] = self.code(token)
        return self._by_token[token]


def _check_length(length: int) -> None:
    if length > MAX_LENGTH:
        raise InputError(f"the circuit expands to more than {MAX_LENGTH:,} layers")
