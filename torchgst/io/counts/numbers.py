"""Numbers as people write them, with the decimal mark inferred from the whole file."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection

from torchgst.errors import InputError, excerpt, located

# Far beyond any experiment, and far from overflow when squared.
MAX_COUNT = 1e18
_PLAIN = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_POINT, _COMMA, _SPACE = r"\.", ",", r"[\s'’]"
# Digits in groups of three, by the mark between the groups.
_GROUPED = {mark: re.compile(rf"[1-9][0-9]{{0,2}}(?:{mark}[0-9]{{3}})+(?![0-9])") for mark in (_POINT, _COMMA, _SPACE)}
_LOOKS_NUMERIC = re.compile(r"[+\-−]?(?:[0-9.,]+(?:e[+-]?[0-9]+)?|nan|inf|infinity)", re.IGNORECASE)


def looks_numeric(token: str) -> bool:
    return bool(_LOOKS_NUMERIC.fullmatch(token))


def as_digits(token: str) -> str:
    """A whole number that was saved as 10.0 or 1.0E+01, as 10. Anything else stays as it is."""
    if re.fullmatch(r"[0-9]{1,15}(?:[.,][0-9]+)?[eE]\+?0?[0-9]", token):
        value = float(token.replace(",", "."))
        return str(int(value)) if value.is_integer() else token
    return re.sub(r"^([0-9]+)[.,]00?$", r"\1", token)


def parse_numbers(tokens: Collection[str], place: Callable[[str], str], origin: str) -> dict[str, float]:
    """The value of each distinct token.

    Args:
        place: says where a token first occurs.
        origin: "spreadsheet" for text that may follow any locale, "program" where a point is sure to be a decimal
            mark, and else "text".
    """
    _refuse_bit_strings(tokens, place)
    decimal_mark = _decimal_mark(tokens, place, origin)
    values = {}
    for token in tokens:
        try:
            values[token] = _value(token, decimal_mark)
        except InputError:
            with located(place(token)):
                raise
    return values


def _refuse_bit_strings(tokens: Collection[str], place: Callable[[str], str]) -> None:
    """Shots that stand where counts are expected would be read as thousands of shots each."""
    if "".join(tokens).strip("01"):
        return
    for token in tokens:
        if len(token) > 10 or (len(token) > 1 and token[0] == "0"):
            raise InputError(
                f"{place(token)}: {excerpt(token)} looks like the bit string of a shot, and not like a count; "
                "list shots with no header, or one in each row under 'outcome'"
            )


def _value(token: str, decimal_mark: str) -> float:
    text = token.replace("−", "-")
    if decimal_mark == "," or not _PLAIN.fullmatch(text):
        for mark in _POINT if decimal_mark == "," else _COMMA, _SPACE:
            if grouped := _GROUPED[mark].match(text):
                text = re.sub(mark, "", grouped[0]) + text[grouped.end() :]
        if decimal_mark == "," and "." in text:
            raise InputError(f"{excerpt(token)} has a decimal point, but other numbers have a comma")
        text = text.replace(decimal_mark, ".")
    if not _PLAIN.fullmatch(text) and not text.lower().lstrip("+-").startswith(("nan", "inf")):
        raise InputError(f"expected a count, got {excerpt(token)}")
    value = float(text) if _PLAIN.fullmatch(text) else math.nan
    if not value <= MAX_COUNT:
        raise InputError(f"the count {excerpt(token)} is not finite, or is above {MAX_COUNT:g}")
    if value < 0:
        raise InputError(f"the count {excerpt(token)} is negative")
    return value


def _decimal_mark(tokens: Collection[str], place: Callable[[str], str], origin: str) -> str:
    def is_grouped(token: str, mark: str) -> bool:
        return bool(_GROUPED[mark].fullmatch(token))

    with_comma = [token for token in tokens if "," in token and looks_numeric(token)]
    with_point = [token for token in tokens if "." in token and looks_numeric(token)]
    if any(not is_grouped(token, _COMMA) and token.rfind(",") > token.rfind(".") for token in with_comma):
        return ","
    if any(token.count(".") > 1 and is_grouped(token, _POINT) for token in with_point):
        return ","
    if any(token.count(",") > 1 or "." in token for token in with_comma):
        return "."
    doubtful = with_comma
    if origin != "program" and not with_comma and all(is_grouped(token, _POINT) for token in with_point):
        # 1.024 beside 976 is probably a thousand; programs that write fractions leave no trailing zero.
        whole = [token for token in tokens if token.isdigit()]
        has_no_plain_thousands = bool(whole) and max(map(len, whole)) < 4
        if has_no_plain_thousands and (origin == "spreadsheet" or any(token.endswith("0") for token in with_point)):
            doubtful = with_point
    if doubtful:
        raise InputError(
            f"{place(doubtful[0])}: {excerpt(doubtful[0])} could hold a decimal mark or a thousands separator; "
            "write counts without separators, and fractions with a point and not exactly three decimals"
        )
    return "."


def format_count(count: float) -> str:
    text = str(int(count)) if count == int(count) else repr(count)
    # Three decimals could be taken for a thousands mark.
    return text + "0" if re.fullmatch(r"\d+\.\d{3}", text) else text
