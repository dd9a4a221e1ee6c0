"""The built-in gate sets."""

from __future__ import annotations

from torchgst.errors import InputError, excerpt
from torchgst.models.module import builds_new_parameters
from torchgst.models.register.extended.ideal import extended
from torchgst.models.register.gateset import GateSet
from torchgst.models.register.standard import PLAIN_NAMES, plain_builtin

# Each suffix adds these instruments, on each qubit.
SUFFIXES = {"-measure": ("Iz",), "-reset": ("Iz", "Izr")}
BUILTIN_NAMES = (*PLAIN_NAMES, *(name + suffix for name in PLAIN_NAMES for suffix in SUFFIXES))
BUILTIN_CHOICES = f"{', '.join(PLAIN_NAMES)}, each also with {' or '.join(SUFFIXES)}"


@builds_new_parameters
def builtin(name: str) -> GateSet:
    """An idle, X(π/2) and Y(π/2) on each qubit and, if named, CNOT or CZ between neighbours.

    Names look like `1q-xyi`, `2q-xyi-cnot` and `4q-xyi-cz`. The suffix `-measure` adds the mid-circuit measurement
    `Iz` on each qubit, and `-reset` adds that and `Izr`.
    """
    if name not in BUILTIN_NAMES:
        raise InputError(f"unknown gate set {excerpt(name)}; choose from {BUILTIN_CHOICES}")
    for suffix, kinds in SUFFIXES.items():
        if name.endswith(suffix):
            instruments = [f"{kind}:{qubit}" for kind in kinds for qubit in range(int(name[0]))]
            return extended(plain_builtin(name.removesuffix(suffix)), instruments=instruments)
    return plain_builtin(name)
