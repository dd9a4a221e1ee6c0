"""The gauge of an extended gate set. It minimises a weighted distance to the target, entry by entry in the real form.

Only what a map does to inputs in the computational subspace counts, so the phase of level 2 has no say. Within the
subspace the weights are the usual ones. Entries that lead out of it decide which states the subspace consists of,
and there the measurement and the one-qubit gates count: an entangling gate's coherent leakage would otherwise turn
the subspace towards itself, and be charged to the other gates.

A family's axis is part of its model, so only changes of gauge that keep it are left.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchgst.analysis.figures.virtual_z import is_entangling
from torchgst.analysis.options import GaugeWeights
from torchgst.contraction.real_form import from_pauli, to_transfer
from torchgst.models.register.extended.module import ExtendedGateSet
from torchgst.models.register.gateset import movable_parts
from torchgst.models.register.gauge import group
from torchgst.models.register.gauge.branches import plausible_branches
from torchgst.models.register.gauge.choice import far_gates, with_fixed_parts_of
from torchgst.quantum import channels
from torchgst.quantum.factors import Factors, Transfer

# An entangling gate's say in the choice of the subspace, and a far gate's in anything.
_NEARLY_NONE = 1e-4
# With equal weights, an entangling gate's block within the subspace would still take 3% off its leakage.
_SUBSPACE_FIRST = 100.0
# Squared changes of the distance, per unit of a generator: of an ideal gate, and far below the least weight.
_FIRM, _FAINT = 0.02, 1e-9
_STEP_LENGTHS = (0.0, 1.0, 0.3, 0.05)
_MAX_STEPS = 60
_TOLERANCE = 1e-9
# The dimension up to which every trace-preserving generator is used.
_FULL_GAUGE_UP_TO = 4


def inside_levels(model: ExtendedGateSet, device: torch.device) -> Tensor:
    """(d,): 1 for the basis states of the computational subspace, and else 0."""
    return torch.from_numpy(model.roster.space.projector.diagonal().real.copy()).to(device)


def inside_entries(model: ExtendedGateSet, device: torch.device) -> Tensor:
    """(D,): the same for the entries of an operator."""
    return torch.kron(*[inside_levels(model, device)] * 2)


class ExtendedGauge:
    """Gate sets have the slots of `model`, and `target` is one of them."""

    def __init__(self, model: ExtendedGateSet, target: Factors, weights: GaugeWeights) -> None:
        self.model = model
        self.target = target
        self.target_transfer = to_transfer(target)
        self.user_weights = weights
        self.movable = movable_parts(model)
        self.far_gates: tuple[int, ...] = ()

    def choose(self, estimate: Factors) -> Factors:
        """The branch, the far gates and then `fix`, for one gate set."""
        model, wanted = self.model, self.model.view_of(self.target)
        if not model.roster.families and not model.fixed:
            movable = movable_parts(model.qubit_view())
            branch = plausible_branches(model.view_of(estimate), wanted, movable, self.user_weights)[0]
            unitary = model.roster.space.lifted(branch.unitary.resolve_conj().cpu().numpy())
            estimate = branch._replace(unitary=torch.from_numpy(unitary).to(branch.unitary)).applied_to(estimate)
        self.far_gates = far_gates(model.view_of(estimate), wanted, self.user_weights)
        return self.fix(estimate.take(None)).take(0)

    def _weights(self, outside: float = _SUBSPACE_FIRST) -> Tensor:
        """One for each entry of `Transfer.flat`. `outside` is that of the entries which define the subspace."""
        roster, usual = self.model.roster, self.user_weights
        inside = inside_entries(self.model, self.target.state.device)
        unitaries = channels.nearest_unitary(self.model.view_of(self.target).kraus)
        within = inside.new_full((len(roster.slots),), usual.measurement)
        leaving = torch.zeros_like(within)
        for index, (label, unitary) in enumerate(zip(roster.operations, unitaries, strict=False)):
            say = _NEARLY_NONE if index in self.far_gates else 1.0
            for slot in roster.slots_of(label):
                within[slot] = say * usual.gates
                leaving[slot] = _NEARLY_NONE if is_entangling(unitary) else say * outside
        rows = within[:, None] * inside + leaving[:, None] * (1 - inside)
        effects = (usual.measurement * inside + outside * (1 - inside)).expand_as(self.target_transfer.effects)
        return Transfer(rows[:, :, None] * inside, effects, usual.state * inside + _NEARLY_NONE * (1 - inside)).flat()

    def _allowed(self, point: Factors, generators: Tensor) -> Tensor:
        """Combinations (k, G) of Pauli-basis generators that keep the fixed parts and the families' axes."""
        hamiltonians = torch.from_numpy(self.model.roster.generators()[:-1]).to(point.kraus)
        pauli = point.pauli()
        if len(hamiltonians):
            axes = channels.unitary_to_ptm(torch.linalg.matrix_exp(-1j * hamiltonians))
            pauli = pauli._replace(gates=torch.cat([pauli.gates, axes]))
        return group.preserving(pauli, generators, self.movable._replace(instruments=()))

    def _in_real_form(self, generators: Tensor) -> Tensor:
        return from_pauli(self.target_transfer._replace(gates=generators)).gates

    def fix(self, models: Factors) -> Factors:
        """Turn each of S gate sets to its nearest minimum, by Gauss-Newton steps with the Hessian at the target."""
        rotations = channels.unitary_generators(models.dim, self.target_transfer.state)
        combinations = self._allowed(models.take(0), rotations)
        if not len(combinations):
            return models
        hamiltonians = torch.tensordot(combinations + 0j, channels.operator_basis(models.dim, rotations)[1:], 1)
        generators = self._in_real_form(torch.tensordot(combinations, rotations, 1))
        weights, wanted = self._weights(), self.target_transfer
        at_target = group.action(wanted, generators).flat()
        inverse_hessian = torch.linalg.pinv(at_target * weights @ at_target.mT, hermitian=True, rtol=1e-11)
        lengths = weights.new_tensor(_STEP_LENGTHS).view(-1, 1, 1)
        original = models
        for _ in range(_MAX_STEPS):
            transfer = to_transfer(models)
            pull = transfer.like(weights * (wanted.flat() - transfer.flat()))
            step = _torque(transfer, pull).flatten(-2) @ generators.flatten(1).mT @ inverse_hessian
            step = step / torch.linalg.vector_norm(step, dim=-1, keepdim=True).clamp_min(1)
            trials = models.rotated(group.exponential(lengths * step, hamiltonians))
            distances = (to_transfer(trials).flat() - wanted.flat()).square() @ weights
            lowest, best = distances.min(0)
            models = Factors(*(group.picked(factor, best) for factor in trials))
            if bool((distances[0] - lowest <= _TOLERANCE * lowest + 1e-28).all()):
                break
        return with_fixed_parts_of(original, models, self.movable)

    def generators(self, point: Factors) -> Tensor:
        """(G, D, D) in the real form: all that keep traces or, in a large dimension, rotations and population flows."""
        like = self.target_transfer.state
        if point.dim <= _FULL_GAUGE_UP_TO:
            generators = group.all_generators(point.dim, like)
        else:
            generators = torch.cat([channels.unitary_generators(point.dim, like), _jumps(point.dim, like)])
        return self._in_real_form(torch.tensordot(self._allowed(point, generators), generators, 1))

    def remainder_at(self, point: Factors) -> Callable[[Tensor], Tensor]:
        """What is left of flat changes (C, T) once the gauge is fixed again, to first order.

        A gauge that the distance barely notices would magnify the noise, so it stays in the changes, where
        positivity bounds it. Nothing bounds a rotation, so those all go.
        """
        transfer, usual = to_transfer(point), self._weights()
        # The state's contrast is settled by the state, as in `valley`.
        firm = self._weights(outside=1)
        transfer.like(firm).state.add_(self.target_transfer.state.square())
        rotations = channels.unitary_generators(point.dim, usual)
        rotations = self._in_real_form(torch.tensordot(self._allowed(point, rotations), rotations, 1))
        projections = []
        for generators, weights, cutoff in (self.generators(point), firm, _FIRM), (rotations, usual, _FAINT):
            moves = group.action(transfer, generators).flat()
            inverse = torch.linalg.pinv(moves * weights @ moves.mT, hermitian=True, atol=cutoff)
            projections.append((weights, inverse, moves))

        def remainder(changes: Tensor) -> Tensor:
            for weights, inverse, moves in projections:
                changes = changes.addmm(changes * weights @ moves.mT @ inverse, moves, alpha=-1)
            return changes

        return remainder


def _torque(transfer: Transfer, pull: Transfer) -> Tensor:
    """(S, D, D): the adjoint of `group.action`, applied to `pull`."""
    on_gates = (pull.gates @ transfer.gates.mT - transfer.gates.mT @ pull.gates).sum(-3)
    return on_gates - transfer.effects.mT @ pull.effects + pull.state[..., None] * transfer.state.unsqueeze(-2)


def _jumps(dim: int, like: Tensor) -> Tensor:
    """The Lindblad generators (D, D, D) of all |a⟩⟨b|, in the Pauli basis."""
    jumps = torch.eye(dim**2, dtype=like.dtype.to_complex(), device=like.device).view(-1, 1, dim, dim)
    basis = channels.operator_basis(dim, like)
    return channels.operator_to_vector(jumps @ basis @ jumps.mH - jumps.mH @ jumps @ basis).mT
