"""JSON records whose circuit is an OpenQASM program. Their bit strings have classical bit 0 on the right."""

from __future__ import annotations

import math
from typing import Any

from torchgst.errors import InputError, excerpt
from torchgst.io.tables.names import CIRCUIT, is_named
from torchgst.io.toolkits.foreign import ForeignCircuits, parsed_qasm

QASM = "qasm"


def _number(name: str, text: Any) -> float:
    try:
        number = float(text)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 <= number < math.inf:
        raise InputError(f"{name}: expected a number that is not negative, got {excerpt(text)}")
    return number


class ProgramRecords:
    """`dt` is that of the whole file, if it gives one."""

    def __init__(self, bit_order: str, dt: str | None) -> None:
        self.circuits, self.bit_order, self.dt = ForeignCircuits(), bit_order, dt

    def translated(self, fields: dict[str, Any], counts_key: str) -> dict[str, Any]:
        """As a record with a pyGSTi circuit. Its numbers are text."""
        if QASM not in fields or not isinstance(fields.get(counts_key), dict):
            raise InputError(f"expected a record with {QASM!r}, and with 'counts' or 'memory'")
        dt = fields.get("dt", self.dt)
        given = {key: _number(f"the count of {excerpt(key)}", count) for key, count in fields[counts_key].items()}
        text, counts = self.circuits.add(parsed_qasm(fields[QASM]), given, dt and _number("dt", dt))
        renamed = {self._as_the_reader_expects(outcome): f"{count:.15g}" for outcome, count in counts.items()}
        # A program's name says nothing more than the program.
        others = {
            key: value
            for key, value in fields.items()
            if key not in (QASM, "dt", "name") and not is_named(key, CIRCUIT)
        }
        return others | {"circuit": text, counts_key: renamed}

    def _as_the_reader_expects(self, outcome: str) -> str:
        """The program says where each bit goes, so `--bit-order qiskit` must not reverse them a second time."""
        record, colon, final = outcome.rpartition(":")
        return record + colon + final[::-1] if self.bit_order == "qiskit" else outcome
