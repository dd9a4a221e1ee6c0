"""What all of our modules do to behave in other people's pipelines."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from typing import Any, ParamSpec, Self, TypeVar

import torch
from geoopt import ManifoldParameter
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from torchgst.data.circuits import Circuits, CircuitsLike
from torchgst.data.grammar import canonical, layer_gates
from torchgst.data.simulator import Program
from torchgst.errors import InputError, InputWarning, excerpt, listed
from torchgst.quantum.factors import STIEFEL

Arguments = ParamSpec("Arguments")
Built = TypeVar("Built")

_METADATA = "torchgst_blocks_v1"


STATE, MEASUREMENT = "rho", "povm"


class ComplexModule(nn.Module):
    """A module whose complex parameters lie on Stiefel manifolds, and whose state dict is matched by name."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # A pipeline's .float() or .to(torch.float32) must change the precision, not drop imaginary parts.
        def convert(tensor: Tensor) -> Tensor:
            probe = fn(torch.empty(0, dtype=tensor.dtype.to_real(), device=tensor.device))
            dtype = torch.promote_types(probe.dtype, torch.complex64) if tensor.is_complex() else probe.dtype.to_real()
            return fn(tensor) if dtype == tensor.dtype == probe.dtype else tensor.to(probe.device, dtype)

        super()._apply(convert, recurse)
        for name, parameter in list(self.named_parameters(recurse=False)):
            if parameter.is_complex() and not isinstance(parameter, ManifoldParameter):
                setattr(self, name, ManifoldParameter(parameter.data, STIEFEL, parameter.requires_grad))
        return self

    def outline(self) -> str:
        """Its size, in a few words."""
        return repr(self)

    def work(self, n_circuits: int) -> float:
        """Multiplications per layer of so many circuits, roughly. It decides on the number of threads."""
        return math.inf

    def program(self, circuits: Circuits | CircuitsLike) -> Program:
        """The circuits as this module runs them, for the simulator."""
        raise NotImplementedError

    def _block_names(self) -> dict[str, list[str]]:
        """For each parameter, what its equal blocks along the first dimension are. No name occurs twice."""
        raise NotImplementedError

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        # Not as an entry: programs rely on a state dict holding just the parameters.
        if hasattr(destination, "_metadata"):
            destination._metadata.setdefault(prefix[:-1], {})[_METADATA] = self._block_names()

    def _load_from_state_dict(  # type: ignore[override]
        self, state_dict: dict[str, Any], prefix: str, local_metadata: dict[str, Any], *reports: Any
    ) -> None:
        stored, own = local_metadata.get(_METADATA), self._block_names()
        if stored is not None and stored != own:
            stored_names, own_names = ({name for names in each.values() for name in names} for each in (stored, own))
            if stored_names != own_names:
                errors = reports[-1]
                errors.append(
                    f"the state dict is of another device: only it has [{listed(sorted(stored_names - own_names))}], "
                    f"and only this module has [{listed(sorted(own_names - stored_names))}]"
                )
                return
            _rearrange(state_dict, prefix, stored, own)
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *reports)


def _rearrange(
    state_dict: dict[str, Any], prefix: str, stored: dict[str, list[str]], own: dict[str, list[str]]
) -> None:
    """From the order `stored` to the order `own`, in place. torch has made a copy of the caller's dictionary."""
    blocks: dict[str, Tensor] = {}
    for parameter, names in stored.items():
        if names and prefix + parameter in state_dict:
            blocks |= zip(names, state_dict.pop(prefix + parameter).tensor_split(len(names)), strict=True)
    for parameter, names in own.items():
        if names and names[0] in blocks:
            state_dict[prefix + parameter] = torch.cat([blocks[name] for name in names])


def parts_named(names: Iterable[str], labels: Sequence[str]) -> list[str]:
    """Those of the gates `labels`, `"rho"` and `"povm"` that the user's `names` stand for."""
    known = {canonical(label): label for label in (*labels, STATE, MEASUREMENT)}
    found = []
    for name in names:
        if canonical(name) in known:
            found.append(known[canonical(name)])
        elif namesakes := [label for label in labels if [gate.name for gate in layer_gates(label) or ()] == [name]]:
            found += namesakes
        else:
            raise InputError(f"cannot fix {excerpt(name)}; choose from {STATE}, {MEASUREMENT}, {listed(labels)}")
    return found


def stiefel_parameter(isometry: Tensor) -> ManifoldParameter:
    return ManifoldParameter(isometry.detach().resolve_conj().contiguous().clone(), manifold=STIEFEL)


def builds_new_parameters(build: Callable[Arguments, Built]) -> Callable[Arguments, Built]:
    """For a function that returns a new module. No gradient can reach its arguments, and it says so."""

    @wraps(build)
    def detached(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Built:
        given = tree_leaves((arguments, keywords))
        if any(isinstance(each, Tensor) and each.requires_grad for each in given):
            if torch.is_grad_enabled():
                warnings.warn(
                    f"{build.__name__} returns a module with parameters of its own, so no gradient will reach the "
                    "tensors that it was given. Detach them, or keep the gradient with torch.func.functional_call "
                    "or CircuitLoss",
                    InputWarning,
                    stacklevel=2,
                )
            arguments, keywords = tree_map_only(Tensor, Tensor.detach, (arguments, keywords))
        with torch.no_grad():
            return build(*arguments, **keywords)

    return detached
