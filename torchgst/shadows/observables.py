"""Sums of Pauli strings."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from numbers import Real

from torchgst.errors import InputError, excerpt

Observable = str | Mapping[str, float] | Iterable[tuple[str, float]]
Term = tuple[dict[int, int], float]  # qubit -> index in "IXYZ", and the coefficient


def parse_pauli(text: str, n_qubits: int) -> dict[int, int]:
    """`"X0 Z3"` names qubits; `"XIIZ"` has one letter per qubit, with qubit 0 on the left."""
    word = text.strip().upper()
    if word in ("", "I"):
        return {}
    if re.fullmatch("[IXYZ]+", word) and len(word) == n_qubits:
        return {qubit: "IXYZ".index(letter) for qubit, letter in enumerate(word) if letter != "I"}
    if not re.fullmatch(r"(?:[IXYZ][0-9]{1,9}\s*)+", word):
        raise InputError(f"expected a Pauli string such as 'X0 Z1', or {n_qubits} letters, got {excerpt(text)}")
    factors = [(int(qubit), "IXYZ".index(letter)) for letter, qubit in re.findall("([IXYZ])([0-9]+)", word)]
    if len(dict(factors)) < len(factors) or max(factors)[0] >= n_qubits:
        raise InputError(f"{excerpt(text)} must name each qubit at most once, from 0 to {n_qubits - 1}")
    return {qubit: letter for qubit, letter in factors if letter}


def parse_observable(observable: Observable, n_qubits: int) -> list[Term]:
    observable = {observable: 1.0} if isinstance(observable, str) else observable
    terms = []
    for text, coefficient in observable.items() if isinstance(observable, Mapping) else observable:
        if not isinstance(text, str) or not isinstance(coefficient, Real) or not math.isfinite(coefficient):
            raise InputError(f"expected a Pauli string and a real coefficient, got {text!r} and {coefficient!r}")
        terms.append((parse_pauli(text, n_qubits), float(coefficient)))
    return terms
