"""Find repeated words in circuits, whether or not they were written with exponents."""

from __future__ import annotations

import re

# The germs of standard designs have at most 8 layers. The search takes time in proportion to this limit.
_LONGEST_WORD = 32
# Long runs first, so that a repetition inside a germ does not hide the germ's own.
_FEWEST_COPIES = (16, 4)
_RUNS = [re.compile(rf"(.{{1,{_LONGEST_WORD}}}?)\1{{{copies - 1},}}+", re.DOTALL) for copies in _FEWEST_COPIES]


class PowerFinder:
    """Replaces each run `word * exponent` in a code by a new code point, defined in `powers`."""

    def __init__(self, n_gates: int) -> None:
        self.powers: dict[str, tuple[str, int]] = {}
        self._n_gates = n_gates
        self._symbols: dict[tuple[str, int], str] = {}

    def compress(self, code: str) -> str:
        for pattern in _RUNS:
            code = pattern.sub(self._symbol, code)
        return code

    def _symbol(self, run: re.Match[str]) -> str:
        word = run[1]
        exponent = (run.end() - run.start()) // len(word)
        power = word, exponent
        if power not in self._symbols:
            symbol = chr(self._n_gates + len(self.powers))
            self._symbols[power] = symbol
            self.powers[symbol] = power
        return self._symbols[power]
