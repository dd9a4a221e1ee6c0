"""The exceptions that callers are expected to handle."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import islice
from numbers import Integral


class InputError(ValueError):
    """Bad data or options. The message names the cause and, for files, the file and line."""


class InputWarning(UserWarning):
    """Input was read under an assumption that its author should check."""


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put a file name or line in front of the message of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def excerpt(text: object, limit: int = 60) -> str:
    """Quote a user's text for a message, shortened if it is long."""
    text = str(text)
    return repr(text if len(text) <= limit else text[:limit] + "...")


def whole_number(name: str, value: object, minimum: int, maximum: int | None = None) -> int:
    """`value`, checked to be an integer within the limits."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name}: expected a whole number of at least {minimum}, got {value!r}")
    if maximum is not None and int(value) > maximum:
        raise InputError(f"{name}: expected at most {maximum:,}, got {excerpt(value)}")
    return int(value)


def listed(names: Collection[str], limit: int = 12, separator: str = ", ") -> str:
    """The first few of these names for a message, and how many more there are."""
    shown = separator.join(name if len(name) <= 60 else name[:60] + "..." for name in islice(names, limit))
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit:,} more"
