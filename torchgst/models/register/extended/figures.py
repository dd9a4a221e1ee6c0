"""The figures that only extended gate sets have. With P the projector on the computational subspace and Q = 1 − P,

    leakage = tr Q G(P/tr P),   seepage = tr P G(Q/tr Q)

An instrument's result k ideally comes from the states σ_k and leaves them in the subspace Π_k. Averaged over k,

    readout fidelity = tr M_k(σ_k),   QND fidelity = tr Π_k M_k(σ_k),   reset error = 1 − Σ_j tr Π_k M_j(σ_k)

A neighbour's coherence ⟨0|ρ|1⟩ is multiplied by (1 − 2·dephasing) exp(−i·rotation), whatever the result.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.data.events import results_in
from torchgst.data.grammar import RESETTING, instrument_gates, layer_gates
from torchgst.models.register.extended.ideal import has_standard_name
from torchgst.models.register.extended.module import ExtendedGateSet
from torchgst.models.register.extended.roster import Instrument, positions_of
from torchgst.models.register.extended.slopes import Slopes, real_form
from torchgst.quantum.channels import PAULIS
from torchgst.quantum.factors import Factors

# Eigenvalues of an ideal instrument's operators are 0, or of order 1.
_ZERO = 1e-6


class Name(NamedTuple):
    operation: str
    figure: str
    qubit: str | None = None

    @property
    def is_probability(self) -> bool:
        return not self.figure.startswith("angle") and not self.figure.endswith("rotation")


class ExtraFigures:
    """Each is a function of all slots (..., n, D, D) in the real form."""

    def __init__(self, model: ExtendedGateSet, target: Factors) -> None:
        self.roster = roster = model.roster
        self.space = roster.space
        self.device = target.state.device
        self.ideal_kraus = target.kraus.resolve_conj().cpu().numpy()
        self.functions: dict[Name, Callable[[Tensor], Tensor]] = {}
        for label in roster.operations if model.levels == 3 else ():
            self._add_leakage(label)
        for index, (family, scale) in enumerate(zip(roster.families, model.angle_scales.tolist(), strict=True)):
            self._add_family(index, family.label, scale, has_range=len(family.knots) > 1)
        for instrument in roster.instruments:
            self._add_instrument(instrument)
            self._add_spectators(instrument.label)

    def _trace(self, effect: np.ndarray, slots: list[int] | range, state: np.ndarray) -> np.ndarray:
        """(n, D, D), whose overlap with the slots is Σ tr effect·G(state) over some of them."""
        form = np.zeros((len(self.roster.slots), self.space.dim**2, self.space.dim**2))
        form[slots] = np.outer(real_form(effect), real_form(state))
        return form

    def _linear(self, form: np.ndarray, constant: float = 0.0) -> Callable[[Tensor], Tensor]:
        flat = torch.from_numpy(form.ravel()).to(self.device)
        return lambda gates: gates.flatten(-3) @ flat + constant

    def _add_leakage(self, label: str) -> None:
        inside, slots = self.space.projector, self.roster.slots_of(label)
        outside = np.eye(len(inside)) - inside
        weights = np.ones(len(self.roster.slots))
        for family in self.roster.families:
            if family.label == label:
                weights[slots] = family.weights(np.array([family.reference_angle]))[0]
        for name, end, origin in ("leakage", outside, inside), ("seepage", inside, outside):
            form = weights[:, None, None] * self._trace(end, slots, _as_state(origin))
            self.functions[Name(label, name)] = self._linear(form)

    def _add_family(self, index: int, label: str, scale: float, *, has_range: bool) -> None:
        slopes = Slopes(self.roster, self.device)
        if has_range:
            self.functions[Name(label, "angle_scale")] = lambda gates: scale + slopes(gates)[0][..., index]
        self.functions[Name(label, "angle_offset")] = lambda gates: slopes(gates)[1][..., index]

    def _add_instrument(self, instrument: Instrument) -> None:
        label, inside = instrument.label, self.space.projector
        slots = self.roster.slots_of(label)
        cases = []
        for slot in slots:
            kraus = self.ideal_kraus[slot] @ inside
            source = np.einsum("kab,kac->bc", kraus.conj(), kraus)
            # A result that stands for level 2 has no source in the subspace.
            if source.trace().real > _ZERO:
                cases.append(_Case([slot], _as_state(source), _support(np.einsum("kab,kcb->ac", kraus, kraus.conj()))))
        keeps = all(np.allclose(case.after, _support(case.state), atol=_ZERO) for case in cases)
        resets = all(np.allclose(case.after, cases[0].after, atol=_ZERO) for case in cases)
        self._add_fidelities(label, None, cases, keeps=keeps, resets=resets)

        measuring = instrument_gates(label)
        is_in_bits = {part for name in instrument.results for part in results_in(name)} <= {"p0", "p1", "p2"}
        for place, gate in enumerate(
            measuring if len(measuring) > 1 and has_standard_name(label) and is_in_bits else ()
        ):
            (position,) = positions_of(gate, self.space)
            cases = []
            for bit in 0, 1:
                own = [
                    slot
                    for slot, name in zip(slots, instrument.results, strict=True)
                    if results_in(name)[place] == f"p{bit}"
                ]
                left = 0 if gate.name == RESETTING else bit
                state = _as_state(inside @ self.space.transition(position, bit, bit))
                cases.append(_Case(own, state, self.space.transition(position, left, left)))
            is_reset = gate.name == RESETTING
            self._add_fidelities(label, self.space.qubits[position], cases, keeps=not is_reset, resets=is_reset)

    def _add_fidelities(self, label: str, qubit: str | None, cases: list[_Case], *, keeps: bool, resets: bool) -> None:
        identity, all_slots = np.eye(self.space.dim), self.roster.slots_of(label)
        read = np.mean([self._trace(identity, case.slots, case.state) for case in cases], 0)
        self.functions[Name(label, "readout_fidelity", qubit)] = self._linear(read)
        if keeps:
            kept = np.mean([self._trace(case.after, case.slots, case.state) for case in cases], 0)
            self.functions[Name(label, "qnd_fidelity", qubit)] = self._linear(kept)
        if resets:
            reset = np.mean([self._trace(case.after, all_slots, case.state) for case in cases], 0)
            self.functions[Name(label, "reset_error", qubit)] = self._linear(-reset, 1.0)

    def _add_spectators(self, label: str) -> None:
        busy = {position for gate in layer_gates(label) or () for position in positions_of(gate, self.space)}
        for position in sorted(set(range(len(self.space.qubits))) - busy):
            self._add_spectator(label, position)

    def _add_spectator(self, label: str, position: int) -> None:
        slots, inside = self.roster.slots_of(label), self.space.projector
        x, y = (self.space.on_qubit(position, PAULIS[axis]) for axis in "XY")

        def turned(effect: np.ndarray, state: np.ndarray) -> np.ndarray:
            return self._trace(effect, slots, inside @ state) / (2 * inside.trace().real)

        cosine, sine = self._linear(turned(x, x) + turned(y, y)), self._linear(turned(y, x) - turned(x, y))
        qubit = self.space.qubits[position]
        self.functions[Name(label, "spectator_z_rotation", qubit)] = lambda gates: sine(gates).atan2(cosine(gates))
        self.functions[Name(label, "spectator_dephasing", qubit)] = lambda gates: (
            (1 - sine(gates).hypot(cosine(gates))) / 2
        )


class _Case(NamedTuple):
    slots: list[int]  # the results that are right
    state: np.ndarray  # σ
    after: np.ndarray  # Π


def _as_state(operator: np.ndarray) -> np.ndarray:
    return operator / operator.trace().real


def _support(operator: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(operator)
    return vectors * (values > _ZERO) @ vectors.conj().T
