"""The kinds of model. This is the one place that tells them apart on behalf of `fitting` and `analysis`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import torch

from torchgst.analysis.estimate import Estimate
from torchgst.analysis.options import DEFAULT_WEIGHTS, AnalysisOptions, checked_weights
from torchgst.analysis.sections.results import Sections
from torchgst.data.dataset import Dataset
from torchgst.errors import InputError
from torchgst.fitting.model import Setup
from torchgst.fitting.options import CHIP_MODELS, PARAMETRIC, FitOptions
from torchgst.fitting.result import FitResult
from torchgst.fitting.runtime.session import Session
from torchgst.models.chip import gauge as chip_gauge
from torchgst.models.chip.analysis.estimate import ChipEstimate
from torchgst.models.chip.analysis.sections import ChipSections
from torchgst.models.chip.fitting import setup as chip_setup
from torchgst.models.chip.layout import VIRTUAL_Z
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.chip.pauli.estimate import pauli_estimate
from torchgst.models.chip.physical.estimate import PhysicalEstimate
from torchgst.models.module import builds_new_parameters
from torchgst.models.parametric import setup as parametric_setup
from torchgst.models.parametric.estimate import ParametricEstimate
from torchgst.models.parametric.module import Parametric
from torchgst.models.register import setup as register_setup
from torchgst.models.register.extended import ideal
from torchgst.models.register.extended.estimate import ExtendedEstimate
from torchgst.models.register.extended.module import ExtendedGateSet
from torchgst.models.register.gauge import fixing as register_gauge
from torchgst.models.register.plain_estimate import PlainEstimate


def checked_setup(data: Dataset, target: Any, init: Any, options: FitOptions, own: Parametric | None = None) -> Setup:
    """Every `InputError` of a fit is raised here, before any work is done or file written."""
    if not data.labels:
        raise InputError("the circuits hold no gates")
    if options.is_parametric:
        return parametric_setup.checked_setup(data, target, init, options, own or _from_file(options))
    init = init.gate_set() if isinstance(init, Parametric) else init
    if options.model in CHIP_MODELS:
        return chip_setup.checked_setup(data, target, init, options)
    if isinstance(target, LocalGateSet) or isinstance(init, LocalGateSet):
        raise InputError("the target or the start is a local model, so the fit needs --model local")
    return register_setup.checked_setup(data, target, init, options)


def _from_file(options: FitOptions) -> Parametric:
    if options.model == PARAMETRIC:
        raise InputError("this run fits a module from Python; resume it there, with train(..., model=...)")
    return parametric_setup.load_model(options.model)


def users_module(keywords: Mapping[str, Any]) -> tuple[Parametric | None, dict[str, Any]]:
    """A module that is given as `model`, and the keywords with a plain word in its place."""
    given = keywords.get("model")
    if not isinstance(given, torch.nn.Module):
        return None, dict(keywords)
    return given if isinstance(given, Parametric) else Parametric(given), {**keywords, "model": PARAMETRIC}


def estimate_of(session: Session, result: FitResult, options: AnalysisOptions) -> Estimate:
    if isinstance(result.model, Parametric):
        return ParametricEstimate(session, result, options)
    if result.options.noise != "free":
        return pauli_estimate(session, result, options)
    if isinstance(result.model, LocalGateSet):
        is_physical = result.model.physical is not None
        return (PhysicalEstimate if is_physical else ChipEstimate)(session, result, options)
    if isinstance(result.model, ExtendedGateSet):
        return ExtendedEstimate(session, result, options)
    return PlainEstimate(session, result, options)


def sections_of(summary: Mapping[str, Any]) -> Sections:
    return (ChipSections if summary.get("model") in CHIP_MODELS else Sections).from_json(summary)


@torch.no_grad()
def fix_gauge(model: Any, target: Any, *, weights: tuple[float, float, float] = DEFAULT_WEIGHTS) -> Any:
    """The physical gate set with `model`'s probabilities that is closest to `target`.

    The gauge covers unitaries, complex conjugation and, as far as positivity and the ranks allow, all
    other invertible maps. Fixed parts stay as they are. `weights` multiply the squared Frobenius
    distances of the gates, the state and the measurement. A gate that is far from its target does not
    pull the gauge, so its error stays on it. For an `ExtendedGateSet`, only unitaries and conjugation are used.
    For a `LocalGateSet`, each qubit is turned about Z, which its one-qubit gates alone decide.
    """
    checked = checked_weights(weights)
    if isinstance(model, LocalGateSet) != isinstance(target, LocalGateSet):
        raise InputError("one of the model and its target is a local model, and the other is not")
    if isinstance(model, LocalGateSet):
        return chip_gauge.in_gauge_of(model, target)
    return register_gauge.in_gauge_of(model, target, checked)


@builds_new_parameters
def extend(
    gates: Any,
    *,
    instruments: Iterable[str] | Mapping[str, Any] = (),
    family: Iterable[str] = (),
    levels: int = 2,
) -> Any:
    """A gate set of qubits with ideal measurements, families of gates, or a third level added.

    Args:
        instruments: layers such as `"Iz:0"`, `"Izr:0"` or `"[Iz:0Iz:1]"`; or a mapping from each label to None for
            these, and else to its Kraus operators (k, d, d) by result. For a `LocalGateSet`, `"Iz"` is one on each
            qubit. With durations, give the measurement's as `"Iz=1us"`.
        family: such as `"Gxr:0"`, or `"Gxr"` for one on each qubit and `"Gzzr"` for one on each pair of neighbours.
            A `LocalGateSet` can take only `"Gzr"`, as a perfect virtual Z of any angle.
        levels: 3 adds a level that the gates leave alone, and that the readout shows as 2.
    """
    if not isinstance(gates, LocalGateSet):
        return ideal.extended(gates, instruments=instruments, family=family, levels=levels)
    names = {family} if isinstance(family, str) else set(family)
    if levels != 2 or names - {VIRTUAL_Z} or isinstance(instruments, Mapping):
        raise InputError(f"a local model can be extended by Iz and Izr, and by a virtual Z with family=[{VIRTUAL_Z!r}]")
    return gates.extended([instruments] if isinstance(instruments, str) else instruments, has_virtual_z=bool(names))
