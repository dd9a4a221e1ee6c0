"""The `Linearisation` of a user's module. Its coordinates are the module's numbers in their natural scales, turned so
that those which change nothing come last and can be left out; and then the entries of the free readout and state."""

from __future__ import annotations

import torch
from torch import Tensor

from torchgst.analysis.linear import Linearisation, absorbed_by_fit
from torchgst.fitting.curvature.base import N_SAMPLES, GaussianPrior, ParameterCount
from torchgst.fitting.curvature.dense import DenseCurvature
from torchgst.fitting.losses import Pearson
from torchgst.fitting.runtime.session import Session
from torchgst.fitting.tree.expansion import as_real, from_real
from torchgst.fitting.tree.likelihood import TreeLikelihood
from torchgst.geometry.batched import eye
from torchgst.models.parametric.stage import Parametrisation
from torchgst.quantum.factors import Transfer

# The wide prior's width, in natural scales. A parameter is then open if it has a share of 2% in an open combination.
WIDE = 10.0
# That of the state's and the effects' entries: the whole error of a poor readout.
_SPAM_WIDTH = 0.1


class ParametricLinearisation(Linearisation):
    """Around `transfer`, in the Pauli basis, where the module has the `jacobian` (P, T)."""

    def __init__(
        self, session: Session, likelihood: TreeLikelihood, free: Parametrisation, transfer: Transfer, jacobian: Tensor
    ) -> None:
        self.free = free
        scaled = session.group.broadcast(jacobian * free.scales[:, None])
        self.axes = eye(len(scaled), scaled)  # (K, P)
        if len(scaled) > scaled.shape[1]:
            self.axes = session.group.broadcast(torch.linalg.qr(scaled).Q.mT)
        self.directions = torch.cat([self.axes @ scaled, self._spam_directions(transfer)])  # (p, T)

        loss = likelihood.loss(Pearson, transfer.dim, session.memory, session.group)
        self.expansion = loss.expanded(transfer.map(lambda part: part[None]), torch.float64)
        # The loss is twice the negative log-likelihood, and so are its derivatives.
        self.score = -self._in_coordinates(self.expansion.gradient)[0, 0] / 2
        self.fisher = self.expansion.gauss_newton(self._in_coordinates, len(self.directions))[0] / 2

    def _in_coordinates(self, gradients: Transfer) -> Tensor:
        flat = gradients.flat()
        return flat.reshape(1, -1, flat.shape[-1]) @ self.directions.mT

    def _spam_directions(self, transfer: Transfer) -> Tensor:
        """Orthonormal changes (p, T) that keep the normalisation."""
        n_outcomes, size = transfer.effects.shape
        identity, n_of_gates = eye(size, transfer.state), transfer.gates.numel()
        contrasts = torch.linalg.qr(identity.new_ones(n_outcomes, 1), mode="complete").Q.mT[1:].contiguous()
        of_effects, of_state = torch.kron(contrasts, identity), identity[1:]
        blocks = [
            of_effects if self.free.fits_readout else of_effects[:0],
            of_state if self.free.fits_state else of_state[:0],
        ]
        return torch.nn.functional.pad(torch.block_diag(*blocks), (n_of_gates, 0))

    def _prior_of_width(self, width: float) -> GaussianPrior:
        widths = torch.full_like(self.score, _SPAM_WIDTH)
        widths[: len(self.axes)] = width
        return GaussianPrior(widths**-2, torch.zeros_like(widths))

    def prior(self) -> GaussianPrior:
        return self._prior_of_width(1.0)

    def wide_prior(self) -> GaussianPrior:
        return self._prior_of_width(WIDE)

    def curvature(self, prior: GaussianPrior) -> DenseCurvature:
        return DenseCurvature(prior.added_to(self.fisher))

    def signed_scores(self) -> Tensor:
        return self._in_coordinates(self.expansion.signed_gradients(N_SAMPLES))[0] / 2

    def changes(self, coordinates: Tensor) -> Tensor:
        numbers = coordinates[:, : len(self.axes)] @ self.axes * self.free.scales
        entries = self.free.function.free
        parts = zip(entries, numbers.split([entry.size for entry in entries], 1) if entries else (), strict=True)
        values = [as_real(entry.along_manifold(from_real(own, entry.start[None])), 1) for entry, own in parts]
        return torch.cat([coordinates @ self.directions, *values], 1)

    def count_parameters(self) -> ParameterCount:
        prior = self.prior()
        return absorbed_by_fit(self, prior, self.curvature(prior), self.fisher.matmul, len(self.score))
