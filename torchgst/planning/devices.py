"""The devices that a design expects, and what the analysis would make of them.

Each gate has a Lindblad error: decay and dephasing of each qubit, depolarising noise, and a rotation about any axis.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from torchgst.analysis.estimate import Estimate
from torchgst.analysis.options import DEFAULT_WEIGHTS, AnalysisOptions
from torchgst.data.circuits import Circuits
from torchgst.data.dataset import Dataset
from torchgst.data.simulator import sample
from torchgst.fitting.options import PARAMETRIC, FitOptions
from torchgst.fitting.result import FitResult
from torchgst.fitting.runtime.session import Session
from torchgst.models import kinds, noise
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.parametric.function import UserFunction
from torchgst.models.parametric.module import Parametric
from torchgst.models.register.extended.module import ExtendedGateSet
from torchgst.models.register.gateset import GateSet
from torchgst.quantum import channels
from torchgst.quantum.factors import Ranks
from torchgst.quantum.gates import embed, tensor_factors
from torchgst.quantum.lindblad import evolve

# As depolarising noise before the measurement, this misreads about 2% of the bits.
READOUT_NOISE = 0.04
_MISREPORTED = 0.02

# The coherent share of a calibrated gate's infidelity, and the largest of one that is due for calibration.
_CALIBRATED, _MISCALIBRATED = 0.01, 0.7

# The infidelities lie between these multiples of the user's guess, and a device's gates differ by this logarithm.
_GUESS_RANGE, _GATE_SPREAD = (0.5, 4.0), 0.25

# Entangling gates are worse by a factor up to this, and in every fourth device any one gate may be by the next.
_ENTANGLING, _BAD_GATE = 6.0, 10.0

# A parameter of a user's module is expected within this share of its present value.
_PARAMETER_SPREAD = 0.2

# The third level makes a model of full rank too large to linearise. This is the default of a fit.
_RANK_OF_QUTRITS = 4


class Quality(NamedTuple):
    """What one device is drawn from."""

    infidelity: float
    coherent_share: float = _CALIBRATED
    gate_spread: float = 0.0  # of the logarithm of the infidelities
    entangling_factor: float = 1.0
    worst_factor: float = 1.0  # of one gate

    @classmethod
    def range_around(cls, infidelity: float, count: int, random: np.random.Generator) -> list[Quality]:
        """From well calibrated to badly."""
        return [
            cls(
                infidelity=infidelity * factor,
                coherent_share=_CALIBRATED * (_MISCALIBRATED / _CALIBRATED) ** ((index / count) ** 2),
                gate_spread=_GATE_SPREAD,
                entangling_factor=random.uniform(1, _ENTANGLING),
                worst_factor=_BAD_GATE if index % 4 == 3 else 1.0,
            )
            for index, factor in enumerate(random.permutation(np.geomspace(*_GUESS_RANGE, count)))
        ]

    def of_gates(self, is_entangling: list[bool], random: np.random.Generator) -> np.ndarray:
        """(n,) process infidelities."""
        found = self.infidelity * np.exp(self.gate_spread * random.normal(size=len(is_entangling)))
        found[is_entangling] *= self.entangling_factor
        found[random.integers(len(found))] *= self.worst_factor
        return found.clip(max=0.3)


def drawn_device(target: Any, quality: Quality, random: np.random.Generator) -> Any:
    """A noisy version of a gate set, a chip or a `Parametric` module."""
    if isinstance(target, Parametric):
        return _of_module(target, quality, random)
    device = (
        _of_chip(target, quality, random) if isinstance(target, LocalGateSet) else _of_register(target, quality, random)
    )
    has_instruments = len(target.chip.instruments if isinstance(target, LocalGateSet) else target.instrument_slots)
    return noise.misreport(device, _MISREPORTED) if has_instruments else device


def _of_chip(target: LocalGateSet, quality: Quality, random: np.random.Generator) -> LocalGateSet:
    sites = [site for site in target.chip.gates if not site.is_instrument]
    infidelities = quality.of_gates([len(site.qubits) > 1 for site in sites], random)
    device = target
    for site, infidelity in zip(sites, infidelities, strict=True):
        error = _error_channel(2 ** len(site.qubits), infidelity, quality.coherent_share, random)
        device = noise.apply_channel(device, error, [site.label])
    return noise.depolarize(device, measurement=READOUT_NOISE)


def _of_register(target: GateSet, quality: Quality, random: np.random.Generator) -> GateSet:
    view = target.qubit_view()
    n_qubits = channels.qubit_count(view.dim)
    entangling = {
        label
        for label, unitary in zip(view.labels, view.unitaries().detach().cpu().numpy(), strict=True)
        if n_qubits and len(tensor_factors(unitary, n_qubits)) < n_qubits
    }
    infidelities = quality.of_gates([label in entangling for label in target.operations], random)
    errors = np.stack([_error_channel(view.dim, each, quality.coherent_share, random) for each in infidelities])
    if target.dim == view.dim:
        return noise.depolarize(noise.apply_channel(target, errors), measurement=READOUT_NOISE)

    assert isinstance(target, ExtendedGateSet)
    space = target.roster.space
    lifted = space.padded(errors)
    lifted[:, 0] += np.eye(space.dim) - space.projector
    leakage = quality.infidelity / (2 * len(space.qubits))
    device = noise.leak(noise.apply_channel(target, lifted), leakage, 2 * leakage)
    factors = noise.depolarize(device, measurement=READOUT_NOISE).double_factors()
    rank = space.dim**2 if len(space.qubits) == 1 else _RANK_OF_QUTRITS
    return target.with_factors(factors.resized(Ranks(rank, space.dim, space.dim), instruments=target.instrument_slots))


def _error_channel(dim: int, infidelity: float, coherent_share: float, random: np.random.Generator) -> np.ndarray:
    """Kraus operators (d², d, d). To first order, a traceless jump or Hamiltonian A costs the infidelity ‖A‖²/d."""
    n_qubits = channels.qubit_count(dim)
    levels, n_sites = (2, n_qubits) if n_qubits else (dim, 1)
    lowering, number = np.eye(levels, k=1), np.diag(np.arange(levels) - (levels - 1) / 2)
    local = [embed(each + 0j, [site], n_sites, levels) for site in range(n_sites) for each in (lowering, number)]
    traceless = channels.operator_basis(dim, torch.zeros(0, dtype=torch.complex128, device="cpu")).numpy()[1:]

    depolarising, *shares = random.dirichlet(np.full(1 + len(local), 3.0))
    weights = (1 - coherent_share) * np.array([*shares, *[depolarising / len(traceless)] * len(traceless)])
    operators = [np.tensordot(random.normal(size=len(traceless)), traceless, 1), *local, *traceless]
    hamiltonian, *jumps = (
        torch.from_numpy(operator * math.sqrt(dim * infidelity * weight) / np.linalg.norm(operator))
        for operator, weight in zip(operators, [coherent_share, *weights], strict=True)
    )
    return channels.choi_to_kraus(channels.ptm_to_choi(evolve(hamiltonian, jumps))).resolve_conj().numpy()


def _of_module(given: Parametric, quality: Quality, random: np.random.Generator) -> Parametric:
    """Each parameter moves by a share of its value, but no further than turns a gate as the quality allows."""
    spam = noise.depolarize(GateSet(given.spam(), ["[]"], given.outcomes), measurement=READOUT_NOISE).double_factors()
    slots = list(UserFunction.outputs_of(given.module).gates)
    function = UserFunction(given.module, slots, given.outcomes, spam.pauli())
    turning = (
        function.scales(function.jacobian(function.start))
        * math.sqrt(quality.infidelity * quality.coherent_share)
        * given.dim
    )
    widths = torch.where(function.start == 0, turning, turning.minimum(_PARAMETER_SPREAD * function.start.abs()))
    steps = torch.from_numpy(random.normal(size=len(widths)).clip(-2, 2)).to(widths)
    full = spam.resized(Ranks(1, given.dim, given.dim))
    return given.fitted(function.module_at(function.start + widths * steps), full.povm, full.state, given.outcomes)


def expected_counts(device: Any, circuits: Circuits, shots: int | np.ndarray) -> Dataset:
    """With `shots` for each circuit, or (N,) of them."""
    # A chip's records are too many to list. Error bars hardly depend on the draw.
    is_drawn = isinstance(device, LocalGateSet) and len(device.chip.instruments) > 0
    generators = [np.random.default_rng(0)] if is_drawn else None
    data = sample(device.program(circuits), np.full(len(circuits), shots), generators)[0]
    if data.circuits.codes == circuits.codes and data.circuits.lines == circuits.lines:
        data.circuits = circuits  # which keep their contraction plans from one device to the next
    return data


def expected_estimate(device: Any, target: Any, data: Dataset, options: FitOptions) -> Estimate:
    """That of a fit which has found the device itself."""
    if isinstance(device, Parametric):
        options = replace(options, model=PARAMETRIC)
        target = kinds.checked_setup(data, None, "target", options, device).target
    found = FitResult(
        model=device,
        data=data,
        target=target,
        options=options,
        status="converged",
        reason="",
        deviance=0.0,
        seconds=0.0,
    )
    return kinds.estimate_of(Session(options), found, AnalysisOptions.checked(0, True, DEFAULT_WEIGHTS))
