"""The `Linearisation` along Pauli paths.

A circuit's parities come from the same shots, so the score b = JᵀW(y − μ) has the covariance JᵀW^½ C W^½J, and not F.
Their correlations C are read from the shots themselves, and the deviations are H⁻¹ times noise of that covariance.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchgst.analysis.linear import Linearisation, absorbed_by_fit
from torchgst.caching import cached_property
from torchgst.contraction.plan import on_device
from torchgst.fitting.curvature.base import N_SAMPLES, Curvature, Factorised, GaussianPrior, ParameterCount
from torchgst.fitting.losses import ExpectedDeviance
from torchgst.geometry import random_signs, seeded
from torchgst.models.chip.analysis.linear import SIGN_PROBES
from torchgst.models.chip.paths.likelihood import PathLikelihood
from torchgst.models.chip.pauli.loss import ParityMeans, by_means
from torchgst.models.chip.tied.linear import TRACE_PROBES

# Parities that are always equal have a singular correlation, and single precision may leave it slightly negative.
_SHRINKAGE = 1e-3
# Numbers of the correlation matrices that are factorised at once.
_NUMBERS_AT_ONCE = 1 << 22


@dataclass(frozen=True)
class _WithScoreNoise(Curvature):
    factorised: Factorised
    noise: Tensor  # (N_SAMPLES, P) of the score and the prior

    def solve_and_sample(self, rows: Tensor, most_samples: int = N_SAMPLES) -> tuple[Tensor, Tensor]:
        both = self.factorised.solve(torch.cat([rows, self.noise[:most_samples]]).mT).mT
        return both[: len(rows)], both[len(rows) :]


class PathLinearisation(Linearisation):
    def __init__(self, means: ParityMeans, likelihood: PathLikelihood, values: Tensor) -> None:
        self.means, self.likelihood, self.values = means, likelihood, values
        self.probabilities, self.jacobian = means.probabilities(values), means.jacobian(values)
        # The loss is twice the negative log-likelihood, and so are its derivatives.
        slope, stiffness = by_means(ExpectedDeviance(likelihood.counts), self.probabilities)
        self.terms, self.weights = -slope / 2, stiffness / 2
        self.score = means.pulled(self.jacobian, self.terms[:, None])[:, 0]
        self.fisher = means.gauss_newton(self.jacobian, self.weights)
        self.factorised = self.fisher.factorised(self.prior().precisions)

    def prior(self) -> GaussianPrior:
        return self.means.noise.prior(self.values)

    @cached_property
    def _score_noise(self) -> Tensor:
        """(N_SAMPLES, P)."""
        covariances, exists = self.likelihood.observed.covariances, self.likelihood.parities.exists
        generator, identity, found = seeded(0, "parities"), torch.eye(exists.shape[1]).to(self.values), []
        for circuits in np.array_split(
            np.arange(len(exists)), min(len(exists), 1 + covariances.size // _NUMBERS_AT_ONCE)
        ):
            covariance = torch.from_numpy(covariances[circuits]).to(self.values)
            # A parity that never changed is taken to be independent.
            variances = covariance.diagonal(dim1=1, dim2=2)
            scales = torch.where(variances > 1e-9, variances.rsqrt(), 0)
            off_diagonal = covariance * scales[:, None] * scales[..., None] * (1 - identity)
            correlation = identity + (1 - _SHRINKAGE) * off_diagonal
            white = random_signs(len(circuits), len(identity), N_SAMPLES, generator=generator).to(correlation)
            found.append((torch.linalg.cholesky_ex(correlation).L @ white)[on_device(exists[circuits], white.device)])
        return self.means.pulled(self.jacobian, self.weights.sqrt()[:, None] * torch.cat(found)).mT

    def curvature(self, prior: GaussianPrior) -> Curvature:
        """The wide prior is the usual one."""
        of_prior = prior.noise(N_SAMPLES)
        return _WithScoreNoise(self.factorised, self._score_noise + of_prior)

    def signed_scores(self) -> Tensor:
        circuit = on_device(self.likelihood.parities.paths.circuit, self.terms.device)
        signs = random_signs(len(self.likelihood.lengths), SIGN_PROBES, generator=seeded(0, "probes")).to(self.terms)
        return self.means.pulled(self.jacobian, self.terms[:, None] * signs[circuit]).mT

    def changes(self, coordinates: Tensor) -> Tensor:
        noise = self.means.noise
        return noise.changes(noise.coordinates(self.values), coordinates)

    def count_parameters(self) -> ParameterCount:
        """Correlated parities make each parameter absorb more than 1."""
        count = absorbed_by_fit(self, self.prior(), self.factorised, self.fisher.times, TRACE_PROBES)
        with_correlations = float(self.factorised.forward(self._score_noise.mT).square().sum()) / N_SAMPLES
        return count._replace(absorbed_deviance=count.absorbed_deviance + with_correlations - count.effective)
