"""Bit strings as Qiskit and spreadsheets write them, on registers of any width."""

from __future__ import annotations

import re
from collections.abc import Sequence

from torchgst.errors import InputError, excerpt, listed

HEX_KEY = re.compile("0x[0-9a-f]{1,2500}", re.IGNORECASE)
SPACED_KEY = re.compile("[01]+(?: +[01]+)+")
_ROUNDED = re.compile(r"1[.,]?[01]*e\+?\d\d+", re.IGNORECASE)
# A spreadsheet keeps this many digits of a number, and replaces the rest by zeros.
_SPREADSHEET_DIGITS = 15


class OddOutcome(InputError):
    """One outcome is at fault, so the message can name its line."""

    def __init__(self, outcome: str, message: str) -> None:
        super().__init__(message)
        self.outcome = outcome


def is_bits(name: str) -> bool:
    """Whether it is a bit string, in any spelling."""
    return bool(name) and (not name.strip("01 ") or bool(HEX_KEY.fullmatch(name)))


def refuse_rounded(name: str) -> None:
    if _ROUNDED.fullmatch(name):
        raise InputError(f"a spreadsheet has rounded the outcome {excerpt(name)}; store the bit strings as text")


def from_qiskit_keys(names: Sequence[str], n_qubits: int, *, is_declared: bool, bit_order: str) -> Sequence[str]:
    """Qiskit writes outcomes in hexadecimal, or with a space between registers. Both keep its bit order.

    `n_qubits` is what the circuits tell. If it `is_declared` by an @(...) suffix, no outcome may be wider.
    """
    if not re.search("[xX ]", "".join(names)):
        return names
    keys = [name for name in names if HEX_KEY.fullmatch(name) or SPACED_KEY.fullmatch(name)]
    if not keys:
        return names
    n_hexadecimal = sum(name[1] in "xX" for name in keys)
    if len(keys) < len(names) or 0 < n_hexadecimal < len(keys):
        raise InputError(f"the outcomes {listed(names, 8)} are written in different ways")
    bits = [name.replace(" ", "") for name in names]
    if n_hexadecimal:
        numbers = [int(name, 16) for name in names]
        width = max(1, n_qubits, max(numbers).bit_length())
        bits = [format(number, f"0{width}b") for number in numbers]
    if len(set(map(len, bits))) > 1:
        raise InputError(f"the outcomes {listed(names, 8)} are not those of one register; give each shot its own row")
    if is_declared and len(bits[0]) > n_qubits:
        widest = max(zip(bits, names, strict=True))[1]
        raise OddOutcome(
            widest,
            f"the outcome {excerpt(widest)} has more bits than the {n_qubits} qubit(s) of the circuits; "
            "if it lists several shots, give each its own row",
        )
    if len(bits[0]) > 1 and bit_order != "qiskit":
        raise InputError(
            f"outcomes such as {excerpt(keys[-1])} are Qiskit's, which puts qubit 0 on the right; "
            "pass --bit-order qiskit, or write plain bit strings with qubit 0 on the left"
        )
    return bits


def with_leading_zeros(names: Sequence[str], n_qubits: int) -> list[str]:
    """Undo a spreadsheet, which turns 00, 01, 10 and 11 into 0, 1, 10 and 11. The names differ in length."""
    width = max(map(len, names))
    has_kept_zeros = any(len(name) > 1 and name.startswith("0") for name in names)
    if has_kept_zeros or (n_qubits > width):
        usual = n_qubits if n_qubits in map(len, names) else width
        odd = next(name for name in names if len(name) != usual)
        raise OddOutcome(
            odd,
            f"expected an outcome of {usual} bits, got {excerpt(odd)} with {len(odd)}; if leading zeros were dropped, "
            "write the outcomes in full, and store them as text in a spreadsheet",
        )
    if width > _SPREADSHEET_DIGITS and not any(name[_SPREADSHEET_DIGITS:].strip("0") for name in names):
        raise InputError(
            f"a spreadsheet has replaced all bits after the first {_SPREADSHEET_DIGITS} by zeros; "
            "store the bit strings as text"
        )
    return [name.zfill(width) for name in names]
