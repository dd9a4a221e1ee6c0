"""The deviance of T definite parities, as a function of the rates r. Their means are

    μ = ± exp(c − A r) + Π a(r)

A is sparse, c belongs to the fixed gates, and the offsets a are those of asymmetric readouts. The parities that begin
on one qubit have about the same light cone, so they make one dense element of the Gauss-Newton matrix.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from torchgst.contraction.plan import cut, on_device
from torchgst.fitting.losses import ExpectedDeviance
from torchgst.models.chip.paths.layers import readout_offsets
from torchgst.models.chip.paths.likelihood import Parities
from torchgst.models.chip.pauli.parameters import PauliNoise, misreading_chances
from torchgst.models.chip.tied.system import ElementPattern, ElementSum


class ParityMeans:
    """The means and their Jacobian J, whose entries are those of A and then two for each bit of each parity."""

    def __init__(self, noise: PauliNoise, parities: Parities) -> None:
        self.noise, device, paths = noise, noise.like.device, parities.paths
        without_rates = noise.channels(noise.like.new_zeros(noise.size))
        fixed = paths.uses @ parities.layers.eigenvalues(without_rates).flat().clamp_min(1e-30).log().cpu().numpy()
        self.ideal = on_device(np.where(paths.is_odd, -1, 1) * np.exp(fixed), device)
        self.fixed_offsets = pad(readout_offsets(without_rates), (0, 1), value=1.0)
        self.readouts, self.readout_sources = (
            on_device(each, device) for each in (parities.readouts, noise.readout_sources())
        )

        decays = paths.uses @ noise.decays()
        self.first_entries, self.rates = (
            on_device(each.astype(np.int64), device) for each in (decays.indptr[:-1], decays.indices)
        )
        self.weights = on_device(decays.data, device)
        of_bits = np.flatnonzero(parities.qubits >= 0)
        self.bits = on_device(of_bits, device)
        of_decays = np.repeat(np.arange(len(fixed)), np.diff(decays.indptr))
        self.parity_of_weight = on_device(of_decays, device)
        parity = np.concatenate([of_decays, (of_bits // parities.readouts.shape[1]).repeat(2)])
        parameter = np.concatenate(
            [decays.indices, noise.readout_sources()[parities.readouts.ravel()[of_bits]].ravel()]
        )
        self.parity, self.parameter = on_device(parity, device), on_device(parameter, device)
        self._set_elements(parities.qubits[:, 0], parity, parameter)

    def _set_elements(self, element_of_parity: np.ndarray, parity: np.ndarray, parameter: np.ndarray) -> None:
        device = self.ideal.device
        element_of_parity = np.unique(element_of_parity, return_inverse=True)[1].astype(np.int16)
        members, n_members = np.argsort(element_of_parity, kind="stable"), np.bincount(element_of_parity)
        row = np.empty(len(members), np.int64)
        row[members] = np.arange(len(members)) - np.repeat(n_members.cumsum() - n_members, n_members)
        element = element_of_parity[parity]
        is_coupled = np.zeros((len(n_members), self.noise.size), bool)
        is_coupled[element, parameter] = True
        places = row[parity] * is_coupled.sum(1)[element] + (is_coupled.cumsum(1) - 1)[element, parameter]
        order, n_entries = np.argsort(element, kind="stable"), np.bincount(element).tolist()
        self.members = cut(on_device(members, device), n_members.tolist())
        self.entries, self.places = (cut(on_device(each, device), n_entries) for each in (order, places[order]))
        self.pattern = ElementPattern(self.noise, list(map(np.flatnonzero, is_coupled)))

    def _offsets(self, rates: Tensor) -> Tensor:
        """(n + m + 1,), from each readout's two rates."""
        return self.fixed_offsets + misreading_chances(rates).diff()[:, 0]

    def _decayed(self, values: Tensor) -> Tensor:
        total = embedding_bag(
            self.rates, values[:, None], self.first_entries, mode="sum", per_sample_weights=self.weights
        )
        return self.ideal * (-total[:, 0]).exp()

    def probabilities(self, values: Tensor) -> Tensor:
        """(T, 2), of even and of odd."""
        means = self._decayed(values) + self._offsets(values[self.readout_sources])[self.readouts].prod(1)
        return torch.stack([1 + means, 1 - means], 1) / 2

    @torch.inference_mode(False)
    def jacobian(self, values: Tensor) -> Tensor:
        """Its entries."""
        rates = values[self.readout_sources].clone()
        slopes = torch.func.jacfwd(lambda change: self._offsets(rates + change))(0 * rates[0])
        factors = self._offsets(rates)[self.readouts]
        earlier, later = (pad(own[:, :-1], (1, 0), value=1.0).cumprod(1) for own in (factors, factors.flip(1)))
        by_readouts = (earlier * later.flip(1)).flatten()[self.bits, None] * slopes[self.readouts.flatten()[self.bits]]
        entries = torch.cat([-self._decayed(values)[self.parity_of_weight] * self.weights, by_readouts.flatten()])
        return entries * self.noise.is_used[self.parameter]

    def _blocks(self, jacobian: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Each element's parities (t,), and their rows (t, parameters) of J."""
        for members, entries, places, size in zip(
            self.members, self.entries, self.places, self.pattern.sizes, strict=True
        ):
            yield (
                members,
                jacobian.new_zeros(len(members) * size).index_add_(0, places, jacobian[entries]).view(-1, size),
            )

    def gauss_newton(self, jacobian: Tensor, weights: Tensor) -> ElementSum:
        """JᵀWJ, for the diagonal `weights` (T,)."""
        rows = (weights[members, None].sqrt() * block for members, block in self._blocks(jacobian))
        return ElementSum(self.pattern, [own.mT @ own for own in rows])

    def pulled(self, jacobian: Tensor, columns: Tensor) -> Tensor:
        """Jᵀ times columns (T, k)."""
        products = [block.mT @ columns[members] for members, block in self._blocks(jacobian)]
        return self.pattern.summed(self.pattern.variables, torch.cat(products))


def by_means(loss: ExpectedDeviance, probabilities: Tensor) -> tuple[Tensor, Tensor]:
    """The slope and the stiffness (T,) of the deviance by each parity's mean."""
    slope, stiffness = loss.derivatives(probabilities)
    return (slope[:, 0] - slope[:, 1]) / 2, stiffness.sum(1) / 4


class PathLoss:
    """A `TiedLoss`, with the Gauss-Newton matrix of the parameters `anchor`."""

    def __init__(self, means: ParityMeans, counts: Tensor, anchor: Tensor) -> None:
        self.means, self.loss = means, ExpectedDeviance(counts)
        self.matrix = means.gauss_newton(means.jacobian(anchor), by_means(self.loss, means.probabilities(anchor))[1])

    def value(self, values: Tensor) -> Tensor:
        return self.loss.value(self.means.probabilities(values))

    def expanded(self, values: Tensor) -> tuple[Tensor, Tensor, ElementSum]:
        means, probabilities = self.means, self.means.probabilities(values)
        terms = means.jacobian(values) * by_means(self.loss, probabilities)[0][means.parity]
        return (
            self.loss.value(probabilities),
            torch.zeros_like(values).index_add_(0, means.parameter, terms),
            self.matrix,
        )
