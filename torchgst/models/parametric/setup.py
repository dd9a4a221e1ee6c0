"""The input of a fit of a user's module, checked."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from torch import Tensor, nn

from torchgst.data.dataset import Dataset
from torchgst.data.outcomes import modelled_outcomes
from torchgst.errors import InputError, excerpt, listed, located
from torchgst.fitting.model import Padding, Setup
from torchgst.fitting.options import FitOptions
from torchgst.fitting.runtime.resources import resolve_device
from torchgst.fitting.tree.expansion import recording
from torchgst.models.module import MEASUREMENT, STATE
from torchgst.models.parametric.function import UserFunction, users_errors
from torchgst.models.parametric.model import ParametricModel
from torchgst.models.parametric.module import Parametric, copy_of, ideal_spam
from torchgst.models.parametric.outputs import require_normalised, trace_defects
from torchgst.models.parametric.slots import slots_of
from torchgst.models.parametric.stage import Parametrisation
from torchgst.models.register.gateset import GateSet
from torchgst.models.register.standard import ideal_gates

_UNSUPPORTED = ("rank", "shrink", "povm_rank", "state_rank", "dim", "method", "levels", "family", "diagnose")
# Relative to what a parameter changes in all, a change of a trace that is more than rounding.
_LOSS_OF_TRACE = 1e-5


def load_model(source: str) -> Parametric:
    """Run the file of `FILE.py:NAME`, and call its NAME."""
    file, _, name = source.rpartition(":")
    path = Path(file)
    if not path.is_file():
        raise InputError(f"--model: {path} is no file")
    namespace = ModuleType(f"_torchgst_model_{path.stem}")
    namespace.__file__, sys.modules[namespace.__name__] = str(path), namespace
    sys.path.insert(0, str(path.parent))  # as for a script, which may import its neighbours
    try:
        # Weights that are drawn at random must be the same on every process, and when the run is resumed.
        with users_errors(), torch.random.fork_rng(devices=[]), recording():
            torch.default_generator.manual_seed(0)
            exec(compile(path.read_bytes(), str(path), "exec"), vars(namespace))
            if not hasattr(namespace, name):
                raise InputError(f"{path} defines no {excerpt(name)}")
            found = getattr(namespace, name)
            module = found if isinstance(found, nn.Module) else found()
    finally:
        sys.path.remove(str(path.parent))
    with located(source):
        return module if isinstance(module, Parametric) else Parametric(module)


@torch.no_grad()
def checked_setup(data: Dataset, target: Any, init: Any, options: FitOptions, given: Parametric) -> Setup:
    """`init` may be an earlier fit of the same module, or its values by name."""
    _refuse_unsupported(options, init)
    target = target or given.target
    if not isinstance(target, GateSet | None):
        raise InputError("the target of a parametric model must be a GateSet")
    module = copy_of(given.module)
    if isinstance(init, Parametric | dict):
        _take_values(module, dict(init.module.named_parameters()) if isinstance(init, Parametric) else init)
    with users_errors():
        outputs = UserFunction.outputs_of(module)

    data, notes = modelled_outcomes(data, target.outcomes if target else None, outputs.n_outcomes)
    dim = outputs.dimension(target.dim if target else len(data.outcomes))
    outputs.chosen(slots_of(data))
    target = _matched_target(target, data, dim)
    spam = ideal_spam(target, data.outcomes, dim)
    earlier = init if isinstance(init, Parametric) else given
    is_warm = earlier.povm_isometry is not None and earlier.outcomes == data.outcomes and not options.fix
    if is_warm:
        spam = earlier.spam()
    start = Parametric(module, target).fitted(module, spam.povm, spam.state, data.outcomes)
    start.fixed = options.fix

    model, jacobian = model_of(start, data, resolve_device(options.device))
    model = replace(model, origin=id(given) if init == "target" else None)
    notes += _dependence(model, jacobian)
    padding = Padding.WARM if is_warm else Padding.COLD
    return Setup(
        data=data, options=options, model=model, target=target, start=start, padding=padding, notes=tuple(notes)
    )


def model_of(parametric: Parametric, data: Dataset, device: torch.device) -> tuple[ParametricModel, Tensor]:
    """Around the module's present values; and its Jacobian (P, T) there."""
    outputs = UserFunction.outputs_of(parametric.module)
    # A result that never occurred is still a part of its instrument.
    slots = slots_of(data)
    slots += [slot for slot in outputs.gates if slot.result and slot.label in data.labels and slot not in slots]
    usual = parametric.spam().map(lambda factor: factor.detach().to(device, torch.complex128)).pauli()
    function = UserFunction(parametric.module, slots, data.outcomes, usual)
    require_normalised(function.like(function.at_start), slots)
    with users_errors():
        jacobian = function.jacobian(function.start)
    fits_readout = outputs.readout is None and MEASUREMENT not in parametric.fixed
    fits_state = outputs.state is None and STATE not in parametric.fixed
    return ParametricModel(parametric, Parametrisation(function, jacobian, fits_readout, fits_state)), jacobian


def _refuse_unsupported(options: FitOptions, init: Any) -> None:
    for name in _UNSUPPORTED:
        if getattr(options, name) != getattr(FitOptions, name):
            raise InputError(f"--{name.replace('_', '-')} is not supported with a model of your own")
    if set(options.fix) - {STATE, MEASUREMENT}:
        raise InputError(
            f"--fix takes only {STATE} and {MEASUREMENT} here; freeze a parameter with requires_grad=False"
        )
    if not isinstance(init, Parametric | dict) and init != "target":
        raise InputError("a model of your own starts from its present values, or from an earlier fit of it")


def _take_values(module: nn.Module, values: dict[str, Any]) -> None:
    for name, parameter in module.named_parameters():
        if not parameter.requires_grad:
            continue
        value = torch.as_tensor(
            values.get(name, []), dtype=None if isinstance(values.get(name), Tensor) else torch.float64
        )
        if parameter.is_complex() and not value.is_complex() and value.shape[-1:] == (2,):
            value = torch.view_as_complex(value)
        if value.shape != parameter.shape:
            raise InputError(f"the earlier fit has no parameter {excerpt(name)} of shape {tuple(parameter.shape)}")
        parameter.data.copy_(value)


def _matched_target(target: GateSet | None, data: Dataset, dim: int) -> GateSet | None:
    """With the data's gates, and none of its instruments."""
    labels = [slot.label for slot in slots_of(data) if slot.result is None]
    if target is None:
        with suppress(InputError):  # names that are not standard; the analysis says that there is no target
            standard = ideal_gates(data, labels)
            return standard if standard.dim == dim else None
        return None
    if target.dim != dim:
        raise InputError(f"the target has dimension {target.dim}, but the module's readout has {dim}")
    with located("the target"):
        return target.qubit_view().select(labels, data.outcomes)


def _dependence(model: ParametricModel, jacobian: Tensor) -> Iterator[str]:
    """Refuse derivatives that would lead astray, and name what is cut off from the parameters."""
    function = model.function
    by_entry = jacobian.split([entry.size for entry in function.free]) if function.free else ()
    for entry, rows in zip(function.free, by_entry, strict=True):
        if not rows.isfinite().all():
            raise InputError(f"the derivative by {excerpt(entry.name)} is not finite; start every rate above zero")
        for fault, defect in trace_defects(function.like(rows), function.slots, is_change=True).items():
            if defect.norm() > _LOSS_OF_TRACE * rows.norm():
                raise InputError(f"{fault} once {excerpt(entry.name)} changes")

    constant, unused = function.loose_ends()
    advice = "torch.tensor([...]), float(), .item() and NumPy cut a value off from its parameters; use torch.stack"
    if len(constant) == len(function.slots) and len(unused) == len(function.entries):
        raise InputError(f"the module's output depends on no parameter. Each must be a torch.nn.Parameter; {advice}")
    if not model.parametrisation.dimension:
        raise InputError("every parameter is frozen, so there is nothing to fit")
    if constant:
        yield f"The gate(s) {listed(constant)} depend on no parameter. If they should: {advice}."
    if idle := [entry.name for entry in function.free if entry.name in unused]:
        yield f"No gate of these circuits depends on the parameter(s) {listed(idle)}."
