"""The options of a fit. This module does not import torch, so that the command line starts at once."""

from __future__ import annotations

import re
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from torchgst.data.durations import checked_durations
from torchgst.errors import InputError, whole_number

CHOICES = {
    "method": ("newton", "paper", "paper-per-gate", "paper-gd"),
    "loss": ("likelihood", "least-squares"),
    "precision": ("mixed", "double"),
    "noise": ("free", "pauli", "depolarizing"),
}
CHIP_MODELS = ("local", "physical")
MODELS = ("dense", *CHIP_MODELS)
# What the options call a user's module that came as an object, and not from a file.
PARAMETRIC = "parametric"
# With rank="auto", the rank at which a search runs and for which memory is checked.
SEARCH_RANK = 4

_LOWEST = {"rank": 1, "povm_rank": 1, "state_rank": 1, "dim": 2, "seed": 0, "max_steps": 1, "search_rounds": 1}
_UNITS = {"": 1, "k": 1 << 10, "m": 1 << 20, "g": 1 << 30, "t": 1 << 40}


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The keywords of `fit`.

    Attributes:
        rank: Kraus operators per gate, or `"auto"` for the rank with the lowest AIC.
        povm_rank, state_rank: by default full.
        fix: gate labels, `"rho"` or `"povm"`, to hold at the target's values. A name without qubits stands for
            all gates of that name.
        dim: the Hilbert dimension, if no target or start gives it. By default the number of outcomes.
        method: `"newton"`, or the paper's Algorithm 2: `"paper"`, `"paper-per-gate"`, `"paper-gd"`.
        loss: `"least-squares"` leaves out the final likelihood stage.
        seed: for every random choice.
        device: `"auto"`, `"cpu"`, `"cuda"` or `"cuda:k"`.
        precision: `"mixed"` searches, and builds large Hessians, in complex64; the loss, the gradient
            and the estimate are always float64. `"double"` uses complex128 throughout.
        max_steps: the limit for each stage.
        tolerance: stop once steps gain less deviance than this. By default 1e-3 per parameter.
        search_rounds: the budget of a search from random starts.
        memory: the budget for work arrays, in bytes or as text such as `"2G"`.
        shrink: pull each gate's noise towards depolarising, as strongly as the data favour.
        levels: 3 gives each qubit a level to leak to. By default it does if some outcome holds a 2.
        family: names such as `"Gxr"`, whose gates share one model whatever their angle.
        diagnose: have `analyze` fit larger models, to find out why a fit is poor.
        model: `"dense"` for channels on the whole register, `"local"` for small ones on a graph of qubits,
            `"physical"` for such a chip in seconds and hertz, or a module of your own: a `Parametric`,
            or `"FILE.py:NAME"`.
        coupling: that graph, as `"line"` or a list of pairs. By default the pairs that some gate acts on.
        durations: of a chip's gates, by name or label, as in `{"Gxpi2": "30ns", "Gcphase:3:4": 82e-9, "Gzr": 0}`.
            By default those of the target.
        noise: the form of a chip's noise. `"pauli"` and `"depolarizing"` have no rotations and no crosstalk, except
            for ZZ if `coupling` is given, and take `Gzr` for a virtual Z. They imply `model="local"`.
        share: a chip's gates of one name have the same noise, and so have its readouts. It implies that too.
    """

    rank: int | str = 4
    povm_rank: int | None = None
    state_rank: int | None = None
    fix: tuple[str, ...] = ()
    dim: int | None = None
    method: str = "newton"
    loss: str = "likelihood"
    seed: int = 0
    device: str = "auto"
    precision: str = "mixed"
    max_steps: int = 300
    tolerance: float | None = None
    search_rounds: int = 24
    memory: int | str | None = None
    shrink: bool = False
    levels: int | None = None
    family: tuple[str, ...] = ()
    diagnose: bool = False
    model: str = "dense"
    coupling: Any = None
    durations: Any = None
    noise: str = "free"
    share: bool = False

    def __post_init__(self) -> None:
        for name in "fix", "family":
            given = getattr(self, name)
            labels = (given,) if isinstance(given, str) else given
            if not isinstance(labels, tuple | list | set) or not all(isinstance(label, str) for label in labels):
                raise InputError(f"{name}: expected a list of gate labels, got {given!r}")
            object.__setattr__(self, name, tuple(labels))
        if self.levels not in (None, 2, 3):
            raise InputError(f"levels: expected 2 or 3, got {self.levels!r}")
        object.__setattr__(self, "device", str(self.device))
        for name, choices in CHOICES.items():
            if getattr(self, name) not in choices:
                raise InputError(f"{name}: expected one of {', '.join(choices)}, got {getattr(self, name)!r}")
        if self.model not in MODELS and not (isinstance(self.model, str) and self.is_parametric):
            raise InputError(f"model: expected {', '.join(MODELS)}, FILE.py:NAME or a Parametric, got {self.model!r}")
        for name, lowest in _LOWEST.items():
            value = getattr(self, name)
            is_left_open = value is None and getattr(FitOptions, name) is None
            if not is_left_open and (name, value) != ("rank", "auto"):
                object.__setattr__(self, name, whole_number(name, value, lowest))
        if self.tolerance is not None and not (isinstance(self.tolerance, Real) and 0 <= self.tolerance < 1e300):
            raise InputError(f"tolerance: expected a number of at least 0, got {self.tolerance!r}")
        for name in "shrink", "diagnose", "share":
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name}: expected true or false, got {getattr(self, name)!r}")
        if self.noise != "free" or self.share:
            if self.model not in ("dense", "local"):
                raise InputError("--noise and --share belong to --model local")
            object.__setattr__(self, "model", "local")
        for name in "coupling", "durations":
            if getattr(self, name) is not None and self.model not in CHIP_MODELS:
                raise InputError(f"--{name} belongs to --model local or physical")
        if self.durations is not None:
            object.__setattr__(self, "durations", checked_durations(self.durations))
        if self.memory is not None:
            parse_bytes(self.memory)

    @property
    def is_parametric(self) -> bool:
        return self.model == PARAMETRIC or bool(re.fullmatch(r".+\.py:\w+", self.model))

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> FitOptions:
        names = [field.name for field in fields(cls)]
        if unknown := sorted(set(keywords) - set(names)):
            raise InputError(f"unknown option {unknown[0]!r}; the options are {', '.join(names)}")
        return cls(**keywords)


def parse_bytes(size: int | str) -> int:
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?([kmgt]?)(?:i?b)?", str(size).strip().lower())
    if not match or not float(match[1]):
        raise InputError(f"memory: expected a size such as 500M or 2G, got {size!r}")
    number, unit = match.groups()
    return int(float(number) * _UNITS[unit])
