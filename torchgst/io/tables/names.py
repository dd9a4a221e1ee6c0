"""What the names of columns say. A name never decides alone where the cells could contradict it."""

from __future__ import annotations

import re
from typing import NamedTuple

from torchgst.io.counts.bit_strings import HEX_KEY, SPACED_KEY
from torchgst.io.counts.numbers import as_digits
from torchgst.io.counts.tally import Unit


def _names(pattern: str) -> re.Pattern[str]:
    """To be matched against `simplified` names, as a whole."""
    return re.compile(rf"(?:{pattern})\Z")


_COUNT_WORDS = "counts?|n|hits|occurrences|events|number"
_SHARE_WORDS = "p|probs?|probability|probabilities|fractions?|populations?|pop"
_PERCENT_WORDS = "%|pct|percent|percentages?"
_FREQUENCY_WORDS = "freq|frequency|frequencies"

CIRCUIT = _names("(gate ?)?(circuits?|sequences?|seq)|gate ?string|circuit str(ing)?")
OUTCOME = _names("outcomes?|bitstring|bits|result")
# These name the outcomes only in a table that has no column for each outcome, nor one of the names above.
PERHAPS_OUTCOME = _names("((measured|final|basis) )?states?|measured|measurement|readout|bit string|outcome label|key")
SHOTS = _names("(n|num|number of|total)? ?(shots|samples|repetitions|reps|trials)")
TOTAL = _names(rf"{SHOTS.pattern}|(.* )?(totals?|sum)( .*)?")
# What programs write into a cell that has lost its value.
MISSING = _names("nan|inf|n/a|null|#n/a")
NOTE = _names("(.* )?(notes?|comments?|remarks?|description|memo|annotations?)")
# These number the rows or the shots, and so say nothing about where the counts come from.
COUNTER = _names("#|index|idx|row|no|nr|shot( index| id| number| no)?|(circuit|sequence|row) (index|id|number|no)")
# These tell experiments apart, however few rows each has.
SOURCE = _names("(qubit|device|run|backend|chip|pair|batch|pass|experiment|dataset)s?( id| name| index| number)?")
_TIME_UNIT = "( (in )?(s|ms|us|µs|ns|secs?|seconds|min|minutes|h|hours|utc|local))?"
_MOMENT = "unix|epoch|start|end|stop|local|utc|acquisition|measurement|elapsed|clock|job"
TIME = _names(f"(({_MOMENT}) ?)?(times?|time ?stamps?|date ?time|date|clock|time of day|elapsed){_TIME_UNIT}")
DURATION = _names(f"(duration|(circuit|run|execution|exec|wall|qpu) ?(time|duration)){_TIME_UNIT}")

_UNITS = {
    _names(rf"(?:.* )?(?:{_PERCENT_WORDS})"): Unit.PERCENT,
    _names(_SHARE_WORDS): Unit.SHARE,
    _names(_COUNT_WORDS): Unit.COUNT,
    # To a statistician a frequency is a count, so the sums must decide.
    _names(f"{_FREQUENCY_WORDS}|values?"): Unit.UNSTATED,
}
_UNIT_WORD = f"{_COUNT_WORDS}|{_SHARE_WORDS}|{_PERCENT_WORDS}|{_FREQUENCY_WORDS}"
_DIGITS = r"[|(\[]?(?P<outcome>\d+)[>⟩)\]]?"
_WITH_RESULTS = re.compile(r"(?:\w+:)+\d+")
_DECORATED = [
    re.compile(r"(?P<outcome>.+)[ _](?P<unit>counts?|frequencys?)", re.IGNORECASE),
    re.compile(r"(?P<unit>counts?)[ _](?P<outcome>.+)", re.IGNORECASE),
    re.compile(rf"(?P<unit>{_UNIT_WORD}|)[ _.]?{_DIGITS}", re.IGNORECASE),
    re.compile(rf"(?:(?:{_SHARE_WORDS})[ _]?)?{_DIGITS}[ _]?[(\[]?(?P<unit>{_UNIT_WORD})[)\]]?", re.IGNORECASE),
]


def simplified(name: str) -> str:
    """In lower case, with single spaces in place of underscores, brackets and other separators."""
    return " ".join(re.sub(r"[_.()\[\]:-]", " ", name.lower()).split())


def is_named(name: str, *patterns: re.Pattern[str]) -> bool:
    return any(pattern.match(simplified(name)) for pattern in patterns)


def unit_named(name: str) -> Unit | None:
    """For the column that holds a long table's numbers; None for any other name."""
    return next((unit for pattern, unit in _UNITS.items() if is_named(name, pattern)), None)


class OutcomeColumn(NamedTuple):
    outcome: str
    unit: Unit = Unit.UNSTATED
    is_frequency: bool = False  # pyGSTi's word, which means a fraction of the total


def outcome_named(name: str) -> OutcomeColumn | None:
    """For a name that can only be an outcome's, such as 01, P(01), 0x2 or "dark count"; None for any other."""
    name = as_digits(name)
    if name.isdigit() or HEX_KEY.fullmatch(name) or SPACED_KEY.fullmatch(name) or _WITH_RESULTS.fullmatch(name):
        return OutcomeColumn(name)
    match = next(filter(None, (pattern.fullmatch(name) for pattern in _DECORATED)), None)
    if not match or is_named(match["outcome"], TOTAL, COUNTER, SOURCE, _names("gates?|layers?")):
        return None
    if match["unit"].lower().startswith("frequency"):
        return OutcomeColumn(match["outcome"].strip(), Unit.COUNT, is_frequency=True)
    return OutcomeColumn(match["outcome"].strip(), unit_named(match["unit"]) or Unit.UNSTATED)
