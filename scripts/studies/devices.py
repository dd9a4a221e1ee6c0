"""Each kind of model on the CPU and on a GPU, and what one of its Newton steps would launch there."""

from __future__ import annotations

import itertools
import statistics
import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchgst
from torchgst import Dataset, noise

from .tables import Row

_DURATIONS = "Gxpi2=30ns Gcphase=70ns Gzr=0"
# On CUDA these make the host wait, for a result or for a status.
_WAITING = ("_linalg_eigh", "_linalg_svd", "linalg_matrix_exp", "_local_scalar_dense", "nonzero", "equal")

Case = tuple[Dataset, dict[str, Any]]


def _register(name: str, count: int | None = None, **options: Any) -> Case:
    design = torchgst.design(name, count, **options)
    device = noise.noisy_device(design.target)
    return torchgst.simulate(device, design.circuits, 1000), {"family": options.get("family", ())}


def _chip(n_qubits: int, **options: Any) -> Case:
    design: Any = torchgst.design(model="local", qubits=n_qubits)
    device = noise.noisy_chip(design.target, gamma=0, zz=0) if options else noise.noisy_chip(design.target)
    return torchgst.simulate(device, design.circuits, 1000), {"model": "local", "coupling": "line", **options}


def _transmons(n_qubits: int) -> Case:
    design: Any = torchgst.design(model="physical", qubits=n_qubits, durations=_DURATIONS)
    data = torchgst.simulate(noise.noisy_transmons(design.target), design.circuits, 1000)
    return data, {"model": "physical", "coupling": "line", "durations": _DURATIONS}


KINDS: dict[str, Callable[[], Case]] = {
    "one qubit": lambda: _register("1q-xyi"),
    "two qubits": lambda: _register("2q-xyi-cnot", 1000),
    "two qubits, long circuits": lambda: _register("2q-xyi-cnot", infidelity=2e-3),
    "one qubit with a measurement": lambda: _register("1q-xyi-measure"),
    "one qubit with three levels": lambda: _register("1q-xyi", levels=3),
    "one qubit with a family": lambda: _register("1q-xyi", family=["Gxr"]),
    "chip of 10": lambda: _chip(10),
    "chip of 10, Pauli noise": lambda: _chip(10, noise="pauli"),
    "10 transmons": lambda: _transmons(10),
}
# Where a GPU should gain most.
LARGE: dict[str, Callable[[], Case]] = {
    "two qubits, 20,000 circuits": lambda: _register("2q-xyi-cnot", 20_000),
    "three qubits": lambda: _register("3q-xyi-cz", 2000),
    "chip of 100": lambda: _chip(100),
}


def _timed(case: Case, device: str) -> tuple[float, float, float]:
    """The seconds of the fit and of the analysis, and the deviance. Both end with numbers on the host."""
    data, options = case
    started = time.perf_counter()
    result = torchgst.fit(data, device=device, **options)
    fitted = time.perf_counter()
    torchgst.analyze(result)
    return fitted - started, time.perf_counter() - fitted, result.deviance


def against_cpu(device: str) -> Iterator[Row]:
    name = torch.cuda.get_device_name(device) if device.startswith("cuda") else device
    print(f"{name} against {torch.get_num_threads()} CPU thread(s), with torch {torch.__version__}", flush=True)
    for where in "cpu", device:
        _timed(KINDS["one qubit"](), where)  # loads the libraries
    for title, build in (KINDS | LARGE).items():
        case = build()
        (cpu_fit, cpu_analysis, expected), (fit, analysis, deviance) = (_timed(case, each) for each in ("cpu", device))
        yield {
            "case": title,
            "CPU fit s": cpu_fit,
            "CPU analysis s": cpu_analysis,
            "device fit s": fit,
            "device analysis s": analysis,
            "speed-up": (cpu_fit + cpu_analysis) / (fit + analysis),
            "change of deviance": deviance - expected,
        }


class _Calls(TorchDispatchMode):
    """Counts the operators that compute something. On a GPU each is about one kernel launch."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def __torch_dispatch__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        # In inference mode, an operator that is made of others arrives whole.
        with self:
            result = function.decompose(*arguments, **(keywords or {}))
        if result is not NotImplemented:
            return result
        self.counts["calls"] += not function.is_view
        self.counts["waits"] += function.overloadpacket.__name__ in _WAITING
        return function(*arguments, **(keywords or {}))


def _steps_of(case: Case, device: str) -> list[Counter[str]]:
    data, options = case
    calls = _Calls()
    marks: list[Counter[str]] = []
    with calls:
        torchgst.fit(data, device=device, callbacks=[lambda _: marks.append(calls.counts.copy())], **options)
    return [later - earlier for earlier, later in itertools.pairwise(marks)]


def calls_per_step(device: str) -> Iterator[Row]:
    """Medians over the steps of a fit, with the tests between them."""
    for title, build in KINDS.items():
        steps = _steps_of(build(), device)
        medians = {name: round(statistics.median(step[name] for step in steps)) for name in ("calls", "waits")}
        yield {"case": title, **medians}
