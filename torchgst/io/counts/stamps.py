"""Time stamps as people, programs and spreadsheets write them, in seconds."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from torchgst.errors import InputError, excerpt

DAY = 86400.0

_NUMBER = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d{1,2})?", re.IGNORECASE)
_CLOCK = re.compile(r"(\d{1,4}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*([ap]m)?", re.IGNORECASE)
# As in the names of files and folders: 094000 or 09-40-00.
_COMPACT_CLOCK = re.compile(r"([01]\d|2[0-3])[-_.]?([0-5]\d)(?:[-_.]?([0-5]\d(?:\.\d+)?))?")
_YEAR_FIRST = re.compile(r"((?:19|20)\d\d)(?:[-/._](\d\d?)[-/._](\d\d?)|(\d\d)(\d\d))(?:[-_T, ]*(.+))?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2((?:19|20)?\d\d)(?:[_T, ]+(.+))?")
_MONTH_NAMED = re.compile(
    r"(?:(?P<day>\d\d?)[-. ]+)?(?P<month>[A-Za-z]{3,9})[-. ]+(?:(?P<day_after>\d\d?),? +)??"
    r"(?P<year>(?:19|20)?\d\d)(?:[, ]+(?P<clock>\d\d?:.+))?"
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


class Kind(Enum):
    NUMBER = auto()  # in an unknown unit, and perhaps no time of day at all
    CLOCK = auto()  # since a midnight
    DATE = auto()  # whole days, since 1970
    STAMP = auto()  # a date with its clock time


class Times(NamedTuple):
    kind: Kind
    values: np.ndarray


def parse_times(texts: Sequence[str]) -> Times | None:
    """None unless all texts are of one kind. Raises if they are dates whose day cannot be told from their month."""
    if (seconds := _dates(texts)) is not None:
        return Times(Kind.STAMP if (seconds % DAY).any() else Kind.DATE, seconds)
    if all(map(_NUMBER.fullmatch, texts)):
        return Times(Kind.NUMBER, np.array([float(text.replace(",", ".")) for text in texts]))
    if all(map(_CLOCK.fullmatch, texts)):
        return Times(Kind.CLOCK, np.array(list(map(_clock, texts))))
    return None


def compact_clocks(texts: Sequence[str]) -> Times | None:
    """Six digits each, as in 094000. Only a date beside them shows that they are no plain numbers."""
    if all(len(text) == 6 and _COMPACT_CLOCK.fullmatch(text) for text in texts):
        return Times(Kind.CLOCK, np.array(list(map(_clock, texts))))
    return None


def _clock(text: str) -> float:
    if not (match := _CLOCK.fullmatch(text) or _COMPACT_CLOCK.fullmatch(text)):
        raise ValueError(text)
    hours, minutes, seconds = (float((part or "0").replace(",", ".")) for part in match.groups()[:3])
    if text.lower().endswith("am"):
        hours %= 12
    elif text.lower().endswith("pm"):
        hours = hours % 12 + 12
    return 3600 * hours + 60 * minutes + seconds


def _dates(texts: Sequence[str]) -> np.ndarray | None:
    day_first, month_first = (_dates_in_order(texts, is_day_first) for is_day_first in (True, False))
    if day_first is None or month_first is None:
        return month_first if day_first is None else day_first
    # Only the intervals matter, and within one day both readings give the same.
    if np.ptp(day_first - month_first) > 1:
        raise InputError(f"{excerpt(texts[0])} could begin with the day or with the month; write it as in 2024-01-31")
    return day_first


def _dates_in_order(texts: Sequence[str], is_day_first: bool) -> np.ndarray | None:
    try:
        return np.array([_date(text.removesuffix("UTC").strip(), is_day_first) for text in texts])
    except (ValueError, OverflowError):
        return None


def _date(text: str, is_day_first: bool) -> float:
    if (named := _MONTH_NAMED.fullmatch(text)) and named["month"][:3].lower() in _MONTHS:
        month = str(1 + _MONTHS.index(named["month"][:3].lower()))
        day, year, clock = named["day"] or named["day_after"] or "", named["year"], named["clock"]
    elif match := _YEAR_FIRST.fullmatch(text):
        year, month, day, clock = match[1], match[2] or match[4], match[3] or match[5], match[6]
        if text.isdigit() and len(text) not in (8, 14):
            raise ValueError(text)  # a plain number
    elif match := _YEAR_LAST.fullmatch(text):
        day, separator, month, year, clock = match.groups()
        if not is_day_first and separator != ".":  # no country writes the month first with points
            day, month = month, day
    else:
        raise ValueError(text)
    midnight = datetime(int(year if len(year) == 4 else f"20{year}"), int(month), int(day), tzinfo=UTC)
    if clock is None:
        return midnight.timestamp()
    if _CLOCK.fullmatch(clock) or _COMPACT_CLOCK.fullmatch(clock):
        return midnight.timestamp() + _clock(clock)
    with_zone = datetime.fromisoformat(f"{midnight.date()}T{clock}")
    return with_zone.replace(tzinfo=with_zone.tzinfo or UTC).timestamp()


def across_midnight(clock: np.ndarray, circuit: np.ndarray) -> np.ndarray:
    """Clock times (rows,) in the order of a file, with a day added after each midnight.

    Only the order of the rows shows where a day ends. They may be in the order of time, forwards or backwards, or
    sorted by circuit with each circuit's rows in the order of time. `circuit` (rows,) says whose each row is.
    """
    if clock.max() >= DAY:
        return clock  # hours since the start
    distinct = np.unique(clock)
    after_longest_pause = distinct[np.diff(distinct, prepend=distinct[-1] - DAY).argmax()]
    overnight = np.where(clock < after_longest_pause, clock + DAY, clock)

    by_circuit = np.argsort(circuit, kind="stable")
    is_same_circuit = np.diff(circuit[by_circuit]) == 0
    for times in clock, overnight:
        if (np.diff(times) >= 0).all():
            return times
    for times in sorted([clock, overnight], key=np.ptp):
        if (np.diff(times) <= 0).all():
            return times
    for times in clock, overnight:
        own_steps = np.diff(times[by_circuit])[is_same_circuit]
        if own_steps.any() and (own_steps >= 0).all():
            return times

    # Then the rows span several days, or are in no order. In a series of passes, few of them step back.
    steps = np.diff(clock, prepend=clock[0])
    most_visits = np.bincount(circuit[np.diff(circuit, prepend=-1) != 0]).max()
    may_be_in_order = np.count_nonzero(steps < 0) < most_visits
    is_within_half_a_day = np.ptp(overnight) <= DAY / 2
    if (steps[steps < 0] < -DAY / 2).all() or (may_be_in_order and not is_within_half_a_day):
        return clock + DAY * np.cumsum(steps < 0)
    if is_within_half_a_day and not may_be_in_order:
        return overnight
    raise InputError("the clock times step back, for a new day or for rows out of order; add a column of dates")
