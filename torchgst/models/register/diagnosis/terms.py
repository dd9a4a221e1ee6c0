"""Extra errors after some gates, for drift and for context:

    W_u = exp(Σ_k θ_k L_k) G_g(u),   summed over the values k that belong to the gate u of the larger model

L is the generator of a rotation by θ about a Pauli string, or of more of the gate's own noise, with the error
probability θ.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.contraction.real_form import GATES, to_transfer
from torchgst.data.circuits import Circuits
from torchgst.geometry.batched import eye, identity_like
from torchgst.models.register.extended.module import ExtendedGateSet
from torchgst.models.register.gateset import GateSet
from torchgst.quantum import channels
from torchgst.quantum.factors import Factors, Transfer

NOISE = "noise"
# The dimension up to which every Pauli string is tried. Beyond it, only those on one qubit are.
_ALL_TERMS_UP_TO = 4
# A gate with less noise than this has none to speak of, and depolarising noise stands in.
_LEAST_NOISE = 1e-6


class Generators(NamedTuple):
    names: tuple[str, ...]
    matrices: Tensor  # (n, G, D, D) in the real form, for each gate of the gate set

    @classmethod
    def of(cls, model: GateSet, like: Tensor, noise_of: Factors | None = None) -> Generators:
        """The rotations of the computational subspace, and the noise of the gates `noise_of`, if they are given."""
        inside = model.roster.space.inside if isinstance(model, ExtendedGateSet) else range(model.dim)
        identity = torch.eye(model.dim, dtype=like.dtype.to_complex(), device=like.device)
        embedding = identity[list(inside)]
        projector, *paulis = embedding.mT @ channels.operator_basis(len(inside), like) @ embedding * len(inside) ** 0.5

        def first_order(change: Tensor) -> Tensor:
            """Of the map with the one Kraus operator 1 + change."""
            half = identity.view(-1, 1) * change.reshape(1, -1)
            return GATES.fold(half + half.mH)

        found = {
            name: first_order(-0.5j * pauli)
            for name, pauli in zip(channels.basis_names(len(inside))[1:], paulis, strict=True)
            if len(inside) <= _ALL_TERMS_UP_TO or len(name.replace("I", "")) == 1 or len(inside) % 2
        }
        matrices = torch.stack(list(found.values())).expand(len(model.labels), -1, -1, -1)
        if noise_of is None:
            return cls(tuple(found), matrices)
        jumps = torch.stack(paulis).flatten(1)
        noise = (GATES.fold(jumps.mH @ jumps) / len(jumps) + first_order(-projector / 2)).expand_as(matrices[:, 0])
        # With a third level, a gate's noise is mostly what the data leave open up there.
        if len(inside) == model.dim:
            errors = noise_of.kraus @ channels.nearest_unitary(noise_of.kraus).mH.unsqueeze(1)
            own = to_transfer(noise_of._replace(kraus=errors)).gates - eye(model.dim**2, like)
            noise = (own + _LEAST_NOISE * noise) / (noise_rates(noise_of) + _LEAST_NOISE)[:, None, None]
        return cls((*found, NOISE), torch.cat([matrices, noise.unsqueeze(1)], 1))


def noise_rates(factors: Factors) -> Tensor:
    """(n,): the weight of all but each gate's leading Kraus operator."""
    return (1 - torch.linalg.svdvals(factors.kraus.flatten(-2))[:, 0].square() / factors.dim).clamp_min(0)


class Term(NamedTuple):
    gate: int  # of the larger model
    generator: int


class ExtraErrors:
    """An `Enlargement`. `sources` gives g(u) for each gate of `circuits`, beginning with the gate set's own in order.
    `terms` has one entry for each value.

    A value below its entry of `floors` acts as that.
    """

    def __init__(
        self,
        circuits: Circuits,
        sources: Sequence[int],
        generators: Generators,
        terms: Sequence[Term],
        floors: Tensor | None = None,
    ) -> None:
        self.floors = generators.matrices.new_tensor(-torch.inf) if floors is None else floors
        self.circuits = circuits
        self._latest: tuple[Tensor, Tensor] | None = None
        self.generators = generators.matrices[list(sources)]
        self.dim = round(self.generators.shape[-1] ** 0.5)
        device = self.generators.device
        self.sources = torch.tensor(sources, device=device)
        places = [term.gate * len(generators.names) + term.generator for term in terms]
        self.places = torch.tensor(places, dtype=torch.long, device=device)
        self.changed = torch.tensor(sorted({term.gate for term in terms}), dtype=torch.long, device=device)

    def _errors(self, values: Tensor) -> Tensor:
        """(..., S, U, D, D). A Jacobian asks for the same values with every slab, so the latest are kept."""
        if self._latest is None or self._latest[0] is not values:
            spread = values.new_zeros(*values.shape[:-1], self.generators.shape[:2].numel())
            by_term = spread.index_copy(-1, self.places, values.maximum(self.floors))
            by_gate = by_term.unflatten(-1, (len(self.sources), -1)).index_select(-2, self.changed)
            exponents = torch.einsum("...ug,ugij->...uij", by_gate, self.generators.index_select(0, self.changed))
            errors = identity_like(exponents).repeat(*values.shape[:-1], len(self.sources), 1, 1)
            self._latest = values, errors.index_copy_(-3, self.changed, torch.linalg.matrix_exp(exponents.contiguous()))
        return self._latest[1]

    def __call__(self, static: Transfer, values: Tensor) -> Transfer:
        gates = self._errors(values) @ static.gates.index_select(-3, self.sources)
        batch = gates.shape[:-3]
        return Transfer(gates, static.effects.expand(*batch, -1, -1), static.state.expand(*batch, -1))

    def pull_back(self, static: Transfer, values: Tensor, gradients: Transfer) -> tuple[Transfer, Tensor]:
        """Two terms on one gate are taken to commute, which moves the optimum by a few % of its standard error."""
        errors = self._errors(values).to(gradients.gates.dtype)
        gates = errors @ static.gates.index_select(1, self.sources).to(errors.dtype)
        # ⟨gradient, L W⟩ for each generator L.
        generators = self.generators.to(errors.dtype)
        if gradients.gates.shape[1] > generators.shape[1]:
            by_value = torch.einsum("sruij,sugij->srug", gradients.gates, generators @ gates[:, :, None])
        else:
            by_value = torch.einsum("sruik,ugik->srug", gradients.gates @ gates.mT[:, None], generators)
        by_value = by_value.flatten(2).index_select(2, self.places)
        gates = torch.einsum("suia,sruij->sruaj", errors, gradients.gates)
        if len(self.sources) > static.gates.shape[1]:
            gates = gates.new_zeros(*gates.shape[:2], *static.gates.shape[1:]).index_add_(2, self.sources, gates)
        return gradients._replace(gates=gates), by_value * (values >= self.floors)[:, None]

    def bending(self, values: Tensor, gradient: Tensor) -> Tensor:
        return torch.zeros_like(gradient)


def plain_slots(model: GateSet) -> list[int]:
    """The gates that are no result of a measurement."""
    results = {slot for slots in model.instrument_slots for slot in slots}
    return [slot for slot in range(len(model.labels)) if slot not in results]
