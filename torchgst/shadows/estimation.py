"""Estimate observables from recorded settings and bits (paper, Protocol 1).

    ⟨Σ_P c_P P⟩ ≈ mean over shots of Σ_P c_P Π_b (P_b|M_b⁻¹|Π_{x_b})

The product runs over the blocks b of one or two qubits, and x_b is what block b recorded in that shot. Each factor
is looked up in a table from `frames`, so the time is linear in shots, terms and qubits.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.errors import InputError, located, whole_number
from torchgst.fitting.runtime.resources import resolve_device
from torchgst.quantum.channels import qubit_count
from torchgst.shadows.calibration import Calibration
from torchgst.shadows.frames import dual_table, noiseless_table
from torchgst.shadows.observables import Observable, Term, parse_observable

# All terms on the same two blocks share one table, of 36² entries. One for three would not fit in the cache.
_MERGED_BLOCKS = 2


class Records:
    """Shots of random Pauli measurements.

    Args:
        settings: (shots, qubits), with 0, 1, 2 for X, Y, Z.
        bits: (shots, qubits), as the device read them.
        eigenvalues: whether bit 0 instead means the eigenvalue +1 in every basis, as in PennyLane.
    """

    def __init__(self, settings: Any, bits: Any, *, eigenvalues: bool = False) -> None:
        self.settings = _small_integers("settings", settings, 2)
        self.bits = _small_integers("bits", bits, 1)
        self.eigenvalues = eigenvalues
        if self.settings.shape != self.bits.shape:
            raise InputError(f"settings have shape {self.settings.shape}, but bits have {self.bits.shape}")

    @classmethod
    def from_pennylane(cls, bits: Any, recipes: Any) -> Records:
        """From the two arrays that `qml.classical_shadow` returns."""
        return cls(recipes, bits, eigenvalues=True)


def _small_integers(name: str, values: Any, highest: int) -> np.ndarray:
    array = np.asarray(values.cpu() if isinstance(values, Tensor) else values)
    if array.ndim != 2 or not array.size or array.dtype.kind not in "biuf":
        raise InputError(f"{name}: expected numbers of shape (shots, qubits), got {array.dtype} {array.shape}")
    if not 0 <= array.min() <= array.max() <= highest or (array.dtype.kind == "f" and (array % 1).any()):
        shot = int((~np.isin(array, range(highest + 1))).any(1).argmax())
        raise InputError(f"{name}: shot {shot} holds a value that is not a whole number from 0 to {highest}")
    return array.astype(np.uint8, copy=False)


class Estimate(NamedTuple):
    value: float
    standard_error: float


@dataclass(frozen=True)
class ShadowResult:
    """`mitigated` is None without a calibration. Errors cover the shots, not the calibration's uncertainty."""

    plain: Estimate
    mitigated: Estimate | None
    n_shots: int

    def __repr__(self) -> str:
        rows = {"plain": self.plain, "mitigated": self.mitigated}
        return "\n".join(f"{name:<10} {x.value:.6g} ± {x.standard_error:.2g}" for name, x in rows.items() if x)


def estimate(
    records: Records,
    observable: Observable,
    calibration: Calibration | None = None,
    *,
    readout: bool = False,
    groups: int = 1,
    y_gate: str | None = None,
    device: Any = "auto",
) -> ShadowResult:
    """The expectation value of a sum of Pauli strings, plain and mitigated.

    Args:
        observable: such as `{"X0 X1": 0.5, "Z3": -1}`.
        readout: also remove the estimated readout error.
        groups: 1 for the mean; more for the median of that many means.
        y_gate: `"HS"` or `"HSdg"`. By default the calibration's, or else `"HS"`.
    """
    n_shots, n_qubits = records.bits.shape
    if calibration and calibration.n_qubits != n_qubits:
        raise InputError(f"the calibration covers {calibration.n_qubits} qubits, but the records have {n_qubits}")
    if calibration and y_gate not in (None, calibration.y_gate):
        raise InputError(f"the calibration is for the gate {calibration.y_gate}, not {y_gate}")
    if readout and not calibration:
        raise InputError("removing the readout error needs a calibration")
    if n_shots < max(2, whole_number("groups", groups, 1)):
        raise InputError(f"{n_shots} shot(s) are too few for {groups} group(s) and a standard error")
    y_gate = calibration.y_gate if calibration else y_gate or "HS"
    terms = parse_observable(observable, n_qubits)
    device = resolve_device(str(device))
    sizes = [qubit_count(block.dim) for block in calibration.blocks] if calibration else [1] * n_qubits

    tables = [noiseless_table(size, y_gate)[None].to(device) for size in sizes]
    for index, block in enumerate(calibration.blocks if calibration else ()):
        with located(f"block {index}"):
            mitigating = dual_table(block, readout=readout)[None].to(device)
        tables[index] = torch.cat([tables[index], mitigating])
    events = _block_events(records, sizes, y_gate, device)
    plain, *mitigated = (_averaged(shots, groups) for shots in _single_shots(events, tables, sizes, terms))
    return ShadowResult(plain, mitigated[0] if mitigated else None, n_shots)


def _block_events(records: Records, sizes: Sequence[int], y_gate: str, device: torch.device) -> list[Tensor]:
    """For each block, one byte per shot: the column of its table for that setting and outcome."""
    settings, bits = (torch.from_numpy(np.array(x.T, order="C")).to(device) for x in (records.settings, records.bits))
    if records.eigenvalues and y_gate == "HS":
        bits ^= settings == "XYZ".index("Y")  # HS takes the eigenvalue +1 of Y to the bit 1

    def event(setting: Tensor, bit: Tensor) -> Tensor:
        if len(setting) == 1:
            return 2 * setting[0] + bit[0]
        return 4 * (3 * setting[0] + setting[1]) + 2 * bit[0] + bit[1]

    return list(map(event, settings.split(list(sizes)), bits.split(list(sizes))))


def _table_rows(paulis: dict[int, int], places: list[tuple[int, int]]) -> dict[int, int]:
    """For each block on which a Pauli string is not the identity, the row of its table."""
    rows: dict[int, int] = defaultdict(int)
    for qubit, letter in sorted(paulis.items()):
        block, place_value = places[qubit]
        rows[block] += place_value * letter
    return rows


def _single_shots(events: list[Tensor], tables: list[Tensor], sizes: Sequence[int], terms: list[Term]) -> Tensor:
    """The single-shot estimates (frames, shots), from one table (frames, Pauli strings, events) per block."""
    places = [(block, 4**power) for block, size in enumerate(sizes) for power in reversed(range(size))]
    total = tables[0].new_zeros(len(tables[0]), len(events[0]))
    merged_tables: dict[tuple[int, ...], Tensor] = {}
    for paulis, coefficient in terms:
        rows = _table_rows(paulis, places)
        factors = [tables[block][:, row] for block, row in rows.items()]
        if not factors:
            total += coefficient
        elif len(factors) <= _MERGED_BLOCKS:
            merged_tables[tuple(rows)] = merged_tables.get(tuple(rows), 0) + coefficient * reduce(_joint_table, factors)
        else:
            values = (_look_up(factor, events[block].int()) for block, factor in zip(rows, factors, strict=True))
            total.add_(reduce(Tensor.mul_, values), alpha=coefficient)

    for (first, *others), table in merged_tables.items():
        joint_event = events[first].int()
        for block in others:
            joint_event = joint_event * tables[block].shape[-1] + events[block]
        total += _look_up(table, joint_event)
    return total


def _joint_table(first: Tensor, second: Tensor) -> Tensor:
    """From (frames, a) and (frames, b) to the products (frames, a·b)."""
    return (first[:, :, None] * second[:, None]).flatten(1)


def _look_up(table: Tensor, index: Tensor) -> Tensor:
    return torch.stack([row.index_select(0, index) for row in table])


def _averaged(shots: Tensor, groups: int) -> Estimate:
    means = torch.stack([group.mean() for group in shots.tensor_split(groups)])
    # The median of many Gaussian means is √(π/2) times noisier than their mean.
    inflation = math.sqrt(math.pi / 2) if groups > 2 else 1.0
    return Estimate(float(means.quantile(0.5)), inflation * float(shots.std()) / math.sqrt(len(shots)))
