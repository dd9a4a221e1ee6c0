"""The size of a term that a chip's model lacks, with the model's own parameters following it.

With the term's own score b_θ and information F_θ, its overlap c with the model's coordinates, and their linear
estimate x and precision H,

    θ = (b_θ − cᵀx) / I,   variance 1/I,   I = F_θ − cᵀH⁻¹c
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchgst.models.chip.analysis.linear import ClusterLinearisation
from torchgst.models.chip.clusters.batch import Batch
from torchgst.models.chip.diagnosis.longer_layers import angles_of_longer_layers
from torchgst.models.chip.diagnosis.terms import SweepWithErrors, Term
from torchgst.models.chip.module import AXES
from torchgst.quantum.channels import unitary_generators

# A central difference with this step loses four digits to curvature, and as many to single precision.
_STEP = 1e-3
# Each takes three passes through the circuits. Further terms keep the size that their score test gave.
_MOST_REFINED = 5


def with_refined_sizes(terms: list[Term], linearisation: ClusterLinearisation) -> list[Term]:
    """Those of readout and drift overlap with no parameter, and stay as they are."""
    chosen = [term for term in terms if term.kind not in ("readout", "drift") and not term.is_fitted][:_MOST_REFINED]
    if not chosen:
        return terms
    loss, channels, prior = linearisation.loss, linearisation.channels, linearisation.prior()
    curvature = linearisation.curvature(prior)
    shift = curvature.solve((linearisation.score + prior.times(prior.centre[None])).mT)[:, 0]
    probabilities = linearisation.derivatives.probabilities
    derivatives = [own.derivatives(each) for own, each in zip(loss.losses, probabilities, strict=True)]

    def refined(term: Term) -> Term:
        changes = _changes(term, linearisation)
        pairs = list(zip(derivatives, changes, strict=True))
        # The loss is twice the negative log-likelihood, and so are its derivatives.
        score = -loss.group.sum(sum(((slope * change).sum() for (slope, _), change in pairs), shift.new_zeros(()))) / 2
        own = loss.group.sum(sum(((stiffness * change**2).sum() for (_, stiffness), change in pairs), 0 * score)) / 2
        response = loss.value_and_gradient(channels, changes)[1].flat()
        overlap = linearisation.pulled(response[:, None]) / 2
        information = float(own - curvature.forward(overlap).square().sum())
        if not information > 0:
            return term
        value = float(score - overlap[:, 0] @ shift) / information
        return term._replace(value=value, standard_error=information**-0.5)

    return [refined(term) if term in chosen else term for term in terms]


def _changes(term: Term, linearisation: ClusterLinearisation) -> list[Tensor]:
    """∂p/∂θ (B, 2^k) for each batch."""
    loss = linearisation.loss
    schedule, tables = loss.schedule, loss.tables(linearisation.channels)
    strengths = tables.zz.new_zeros(len(schedule.layer), len(schedule.chip.qubits) + 1)
    if term.kind == "durations":
        z = loss.polarisations(linearisation.channels)
        strengths[:, :-1] = torch.from_numpy(angles_of_longer_layers(loss, tables, z.cpu().numpy())).to(strengths)
    elif term.gate is None:
        z = loss.polarisations(linearisation.channels)
        strengths[:, list(term.qubits)] = z[:, list(term.qubits[::-1])]
        if schedule.moments is not None:
            strengths *= torch.from_numpy(schedule.moments.zz_time[:, None]).to(strengths)
    else:
        is_applied = (schedule.gate_at == schedule.chip.gate(term.gate)).any(1)[schedule.layer]
        strengths[:, term.qubits[0]] = torch.from_numpy(is_applied).to(strengths)
    axis = AXES.index("Z" if term.kind == "durations" else term.term[0])
    generator = unitary_generators(2, strengths)[axis] / 2**0.5
    if term.kind == "stochastic":
        generator = 2 * generator @ generator  # it reverses the two components that the rotation would turn

    step = _STEP / min(1.0, float(strengths.abs().max()))  # weak terms would be lost in single precision

    def probabilities(batch: Batch, size: float) -> Tensor:
        errors = size * strengths.flatten()[batch.own_fields][..., None, None] * generator
        return SweepWithErrors(batch, tables, loss.fields, errors).probabilities.double()

    return [(probabilities(batch, step) - probabilities(batch, -step)) / (2 * step) for batch in loss.batches]
