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
            code = pattern.sub(lambda run: self._symbol(run[1], len(run[0]) // len(run[1])), code)
        return code

    def _symbol(self, word: str, exponent: int) -> str:
        if (word, exponent) not in self._symbols:
            symbol = chr(self._n_gates + len(self.powers))
            self._symbols[word, exponent] = symbol
            self.powers[symbol] = word, exponent
        return self._symbols[word, exponent]
