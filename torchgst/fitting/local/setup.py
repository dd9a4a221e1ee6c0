"""The input of a local fit, checked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torchgst.contraction.local.plan import schedule_of
from torchgst.contraction.local.schedule import TooEntangled
from torchgst.errors import InputError
from torchgst.fitting.options import FitOptions
from torchgst.fitting.runtime.resources import memory_budget, require_memory, resolve_device
from torchgst.model.dataset import Dataset
from torchgst.model.local.chip import Chip
from torchgst.model.local.marginals import bits_of
from torchgst.model.local.module import LocalGateSet, register_of

_UNSUPPORTED = ("fix", "shrink", "family", "diagnose", "povm_rank", "state_rank", "dim", "method", "loss")
# Bytes for each gate on two qubits, and for each qubit: their share of the Gauss-Newton matrix and of its factor.
_BYTES_PER_COUPLER, _BYTES_PER_QUBIT = 3 << 20, 1 << 19


@dataclass(frozen=True, kw_only=True)
class LocalSetup:
    """The gate sets have exactly the data's gates, and an idle on each qubit."""

    data: Dataset
    options: FitOptions
    target: LocalGateSet
    start: LocalGateSet
    notes: tuple[str, ...] = ()

    @classmethod
    def checked(cls, data: Dataset, target: Any, init: Any, options: FitOptions) -> LocalSetup:
        refuse_unsupported(options, init)
        if data.has_records:
            raise InputError("--model local does not support mid-circuit measurements")
        if not data.labels:
            raise InputError("the circuits hold no gates")
        bits_of(data.outcomes)
        for name, given in ("target", target), ("init", init):
            if not isinstance(given, LocalGateSet) and given not in (None, "target"):
                raise InputError(f"with --model local, {name} must be a local model")
        known = target or (init if isinstance(init, LocalGateSet) else None)
        coupling = known.coupling if known and options.coupling is None else options.coupling
        chip = Chip.of(register_of(data), coupling, data.labels)
        unitaries = zip(target.labels, target.unitaries(), strict=True) if target else ()
        wanted = {label: unitary.cpu().resolve_conj().numpy() for label, unitary in unitaries}
        target = LocalGateSet.of_chip(chip, wanted)
        if isinstance(init, LocalGateSet) and init.chip != chip:
            raise InputError("the start has other qubits, couplers or gates than these data")
        try:
            schedule_of(chip, data.circuits).partition()
        except TooEntangled as error:
            raise InputError(f"{data.place_of(error.circuit)}: {error}") from None
        needed = _BYTES_PER_COUPLER * (len(chip.gates) - chip.n_single) + _BYTES_PER_QUBIT * len(chip.qubits)
        require_memory(needed, memory_budget(options.memory, resolve_device(options.device)))
        return cls(data=data, options=options, target=target, start=init if isinstance(init, LocalGateSet) else target)


def refuse_unsupported(options: FitOptions, init: Any) -> None:
    given = [
        f"--{name.replace('_', '-')}" for name in _UNSUPPORTED if getattr(options, name) != getattr(FitOptions, name)
    ]
    given += ["--rank auto"] * (options.rank == "auto") + ["--levels 3"] * (options.levels == 3)
    if given := given + ["--init random"] * (init == "random"):
        raise InputError(f"{given[0]} is not supported with --model local")
    if int(options.rank) > 16:
        raise InputError(f"rank {options.rank} is impossible for gates on two qubits; choose from 1 to 16")
