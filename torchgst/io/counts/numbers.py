"""Numbers as people write them, with the decimal mark inferred from the whole file."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection

from torchgst.errors import InputError, excerpt

MAX_COUNT = 1e18
_PLAIN = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_GROUPED = {mark: re.compile(rf"[1-9][0-9]{{0,2}}(?:{mark}[0-9]{{3}})+(?![0-9])") for mark in (r"\.", ",", r"[\s'’]")}
_LOOKS_NUMERIC = re.compile(r"[+\-−]?(?:[0-9.,]+(?:e[+-]?[0-9]+)?|nan|inf|infinity)", re.IGNORECASE)


def looks_numeric(token: str) -> bool:
    return bool(_LOOKS_NUMERIC.fullmatch(token))


def as_digits(token: str) -> str:
    """A whole number that was saved as 10.0 or 1.0E+01, as 10. Anything else stays as it is."""
    if re.fullmatch(r"[0-9]{1,15}(?:[.,][0-9]+)?[eE]\+?0?[0-9]", token):
        value = float(token.replace(",", "."))
        return str(int(value)) if value.is_integer() else token
    return re.sub(r"^([0-9]+)[.,]00?$", r"\1", token)


def parse_numbers(tokens: Collection[str], place: Callable[[str], str], *, spreadsheet: bool) -> dict[str, float]:
    """The value of each distinct token. `place` says where a token first occurs."""
    decimal = _decimal_mark(tokens, place, spreadsheet)
    values = {}
    for token in tokens:
        text = token.replace("−", "-")
        if not _PLAIN.fullmatch(text) or decimal == ",":
            for mark in (r"\." if decimal == "," else ",", r"[\s'’]"):
                if grouped := _GROUPED[mark].match(text):
                    text = re.sub(mark, "", grouped[0]) + text[grouped.end() :]
            if decimal == "," and "." in text:
                raise InputError(
                    f"{place(token)}: {excerpt(token)} has a decimal point, but other numbers have a comma"
                )
            text = text.replace(decimal, ".")
        if not _PLAIN.fullmatch(text) and not text.lower().lstrip("+-").startswith(("nan", "inf")):
            raise InputError(f"{place(token)}: expected a count, got {excerpt(token)}")
        value = float(text) if _PLAIN.fullmatch(text) else math.nan
        if not math.isfinite(value) or value > MAX_COUNT:
            raise InputError(f"{place(token)}: the count {excerpt(token)} is not finite, or is above {MAX_COUNT:g}")
        if value < 0:
            raise InputError(f"{place(token)}: the count {excerpt(token)} is negative")
        values[token] = value
    return values


def _decimal_mark(tokens: Collection[str], place: Callable[[str], str], spreadsheet: bool) -> str:
    def groups(token: str, mark: str) -> bool:
        return bool(_GROUPED[mark].fullmatch(token))

    commas, dots = ([token for token in tokens if mark in token and looks_numeric(token)] for mark in ",.")
    if any(not groups(token, ",") and token.rfind(",") > token.rfind(".") for token in commas):
        return ","
    if any(token.count(".") > 1 and groups(token, r"\.") for token in dots):
        return ","
    if any(token.count(",") > 1 or "." in token for token in commas):
        return "."
    doubtful = commas
    if dots and not commas and all(groups(token, r"\.") for token in dots):
        # 1.024 beside 976 is probably a thousand; programs that write fractions leave no trailing zero.
        whole = [token for token in tokens if token.isdigit()]
        if whole and max(map(len, whole)) < 4 and (spreadsheet or any(token.endswith("0") for token in dots)):
            doubtful = dots
    if doubtful:
        raise InputError(
            f"{place(doubtful[0])}: {excerpt(doubtful[0])} could hold a decimal mark or a thousands separator; "
            "write counts without separators, and fractions with a point and not exactly three decimals"
        )
    return "."
