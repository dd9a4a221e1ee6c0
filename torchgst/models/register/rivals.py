"""Where another optimum of a register's likelihood could lie.

- At the target. Circuits that leave errors open let a fit wander far, and then claim a large rotation with a small
  error bar. So the fit is repeated with the gates held near their targets.
- At the mirror image. Circuits that end in a definite state, as in benchmarking, see only the squares of angles.
- At a claim's absence. An error bar from the square of an angle shrinks as the angle grows, and overstates it up to
  twofold. So where the deviance is no parabola, the fit is repeated without the rotations that it claims.
- At an alias. If only long repeats pin an angle, as in a Ramsey scan, other values give the same fringes. So the
  deviance is scanned along the best-known angles, and its other valleys are refitted.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.analysis.figures.angles import to_unitary
from torchgst.analysis.sections.findings import ROTATIONS
from torchgst.analysis.sections.results import Sections
from torchgst.contraction.real_form import to_transfer
from torchgst.fitting.minimise import minimise
from torchgst.fitting.model import Padding
from torchgst.fitting.tree.chunks import sweep_bytes
from torchgst.fitting.tree.model import WARM_UP
from torchgst.fitting.tree.transfer_loss import Prior
from torchgst.geometry import seeded
from torchgst.geometry.batched import eye, identity_like
from torchgst.models.register.refit import Refitter
from torchgst.models.register.search.second_look import PRIOR_WEIGHT
from torchgst.quantum.factors import Factors, Transfer
from torchgst.vectorise import vectorised

# Radians. Smaller rotations lie within the reach of the linear estimate, unless the circuits leave errors open.
_LARGE = 0.15
# A held fit that has not settled in so many steps is on its way back to the first solution.
_HELD_STEPS = 30
_ANGLES_SCANNED, _ALIASES_REFITTED = 2, 2
# Points of a scan, and the bytes of all their sweeps, which take about a quarter of a second.
_MOST_POINTS, _SCAN_BYTES = 2048, 1 << 28
# A valley of the scan must come this near to the estimate's deviance, as a share of the typical excess.
_DEEP = 0.1
# Angles whose absence costs less deviance than this make no claim.
_NOTICED = 2.0
# The deviance that a refit can regain, by following the noise anew at the mirror image.
_REGAINED = 100.0
# Standard errors up to which a claim can be in doubt: half of them would still rule out its absence.
_DOUBTFUL = 10.0
# The deviance that a prior charges for a claimed rotation, so that the data can bring back a tenth of it at most.
_HELD = 1000.0


def rival_points(
    refitter: Refitter, estimate: Factors, target: Factors, sections: Sections, on_register: Callable[[Tensor], Tensor]
) -> Iterator[tuple[Factors, float]]:
    """Single gate sets, with their deviances. `on_register` lifts unitaries from the qubits to the model's space."""
    has_open_angles = any(
        angle.undetermined for gate in sections.gates.gates for angle in (gate.figures.hamiltonian or {}).values()
    )
    is_weak = has_open_angles or sections.test.verdict == "underdetermined"
    claimed = [abs(finding.value) for finding in sections.findings.findings if finding.kind in ROTATIONS]
    if refitter.agree(bool(claimed) and (is_weak or max(claimed) > _LARGE)):
        yield from _held_near(refitter, target, estimate.ranks.kraus, is_weak)
    scan = _AngleScan.of(refitter, estimate, sections, on_register)
    if doubtful := scan.doubtful_claims(sections, refitter):
        yield _without_rotations(refitter, estimate, scan, doubtful)
    starts = scan.mirror_images()
    if refitter.agree(is_weak):
        starts += _aliases(refitter, estimate, sections, on_register)
    for start in starts:
        yield refitter.refit(start, Prior(to_transfer(start), PRIOR_WEIGHT), confirm=False)


def _turned(refitter: Refitter, estimate: Factors, labels: list[str], unitaries: Tensor) -> tuple[Factors, np.ndarray]:
    """K gate sets in which `unitaries` (K, gates, d, d) follow the gates `labels`; and their deviances."""
    session, model, likelihood = refitter
    with_identity = torch.cat([unitaries, identity_like(unitaries).expand(len(unitaries), 1, -1, -1)], 1)
    own = [labels.index(label) if label in labels else len(labels) for label in model.template.operation_of_slot]
    points = estimate.take(None).repeated(len(unitaries))._replace(kraus=with_identity[:, own, None] @ estimate.kraus)
    predicted = likelihood.predicted(vectorised(to_transfer)(points), session.memory, session.group)
    deviances = likelihood.deviances(predicted).sum(-1)
    return points, session.group.broadcast(deviances).cpu().numpy()


class _AngleScan(NamedTuple):
    """The estimate without the error angles of all free gates, or of each alone; and then with them reversed."""

    labels: list[str]  # of the n gates
    points: Factors  # (2 + 2n)
    absent: np.ndarray  # (1 + n,): the deviance that each costs
    mirrored: np.ndarray

    @classmethod
    def of(
        cls, refitter: Refitter, estimate: Factors, sections: Sections, on_register: Callable[[Tensor], Tensor]
    ) -> _AngleScan:
        gates = [gate for gate in sections.gates.gates if gate.figures.hamiltonian and not gate.facts.fixed]
        labels, real = [gate.label for gate in gates], estimate.state.real
        if not gates:
            return cls(labels, estimate, np.zeros(0), np.zeros(0))
        angles = [[angle.value or 0.0 for angle in (gate.figures.hamiltonian or {}).values()] for gate in gates]
        choices = torch.cat([real.new_ones(1, len(gates)), eye(len(gates), real)])
        removed = -choices[..., None] * real.new_tensor(angles)
        points, deviances = _turned(
            refitter, estimate, labels, on_register(vectorised(to_unitary)(torch.cat([removed, 2 * removed])))
        )
        return cls(labels, points, *np.split(deviances - sections.test.deviance, 2))

    def mirror_images(self) -> list[Factors]:
        """Those that cost little more than to leave the angles out."""
        absent, mirrored = self.absent, self.mirrored
        # If the data respond to the angles themselves, the mirror image costs four times as much as their absence.
        # Once long circuits have lost their phase it costs as much, and only a true mirror image costs far less.
        is_cheap = mirrored < np.maximum(absent / 4, np.minimum(3 * absent, _REGAINED))
        promising = np.flatnonzero((absent > _NOTICED) & is_cheap)
        best_first = promising[np.argsort(mirrored[promising])][:_ALIASES_REFITTED]
        return [self.points.take(len(absent) + index) for index in best_first.tolist()]

    def doubtful_claims(self, sections: Sections, refitter: Refitter) -> list[int]:
        """The places of the gates that claim only modest rotations, at a cost that is far from that factor of four."""
        claims = [finding for finding in sections.findings.findings if finding.kind in ROTATIONS]
        certain = {claim.gate for claim in claims if abs(claim.value) >= _DOUBTFUL * (claim.standard_error or 0)}
        claiming = {claim.gate for claim in claims} - certain
        is_bent = np.abs(self.mirrored - 4 * self.absent) > self.absent
        places = enumerate(self.labels, 1)
        return [place for place, label in places if refitter.agree(label in claiming and bool(is_bent[place]))]


def _without_rotations(
    refitter: Refitter, estimate: Factors, scan: _AngleScan, places: list[int]
) -> tuple[Factors, float]:
    """The profile likelihood at the absence of these gates' rotations: all else may follow."""
    here = to_transfer(estimate)
    changes = refitter.session.group.broadcast(to_transfer(scan.points).flat()[places] - here.flat())
    duals = changes / changes.square().sum(1, keepdim=True)

    def along_rotations(change: Transfer) -> Transfer:
        flat = change.flat()
        return change.like(flat @ duals.mT.to(flat) @ duals.to(flat))

    return refitter.refit(
        estimate, Prior(here.like(here.flat() + changes.sum(0)), _HELD, along_rotations), confirm=False
    )


def _held_near(refitter: Refitter, target: Factors, rank: int, is_weak: bool) -> Iterator[tuple[Factors, float]]:
    session, (_, model, likelihood) = refitter.session.unrecorded(), refitter
    # With circuits that see everything, a target that misses the short ones by far cannot be the answer.
    if not is_weak and refitter.agree(
        likelihood.shortest(target.dim).unexplained(target.take(None), session.memory) > _DEEP
    ):
        return
    prior = Prior(to_transfer(target), PRIOR_WEIGHT)
    point = model.padded(target.take(None), rank, Padding.COLD, likelihood, seeded(0, "padding"))
    for cutoff in likelihood.length_cutoffs(target.dim):
        stage = WARM_UP._replace(prior=prior, max_steps=_HELD_STEPS)
        point = minimise(session, f"length {cutoff}", model, likelihood.up_to_length(cutoff), point, stage).point
    stage = model.final_stage(session)._replace(prior=prior, confirm=False, max_steps=_HELD_STEPS)
    solution = minimise(session, "final", model, likelihood, point, stage)
    yield solution.point.take(0), float(solution.deviance)


def _aliases(
    refitter: Refitter, estimate: Factors, sections: Sections, on_register: Callable[[Tensor], Tensor]
) -> Iterator[Factors]:
    likelihood = refitter.likelihood
    n_points = min(_MOST_POINTS, _SCAN_BYTES // sweep_bytes(likelihood.circuits, estimate.dim))
    known = [
        (angle.error, gate.label, place, len(gate.figures.hamiltonian or ()))
        for gate in sections.gates.gates
        for place, (term, angle) in enumerate((gate.figures.hamiltonian or {}).items())
        if angle.standard_error and not gate.facts.fixed and term not in gate.facts.gauge_dependent.hamiltonian
    ]
    chosen = sorted(known)[:_ANGLES_SCANNED] if n_points > 2 else []
    # The longest circuit then turns by a quarter of a fringe from one point to the next.
    step = math.pi / 2 / max(8, int(likelihood.lengths.max()))
    half = min(n_points // 2, int(math.pi / step))
    offsets = step * torch.arange(-half, half + 1, device=estimate.state.device).to(estimate.state.real)
    for _, label, place, n_terms in chosen:
        angles = offsets.new_zeros(len(offsets), 1, n_terms)
        angles[:, 0, place] = offsets
        points, deviances = _turned(refitter, estimate, [label], on_register(to_unitary(angles)))
        for index in _other_valleys(deviances, half):
            yield points.take(index)


def _other_valleys(deviances: np.ndarray, centre: int) -> list[int]:
    """The deepest local minima of a scan, beside the one at its `centre`."""
    excess = deviances - deviances[centre]
    inner = excess[1:-1]
    is_valley = (inner < excess[:-2]) & (inner <= excess[2:]) & (inner < _DEEP * np.median(excess))
    valleys = [index for index in (1 + np.flatnonzero(is_valley)).tolist() if abs(index - centre) > 1]
    return sorted(valleys, key=lambda index: excess[index])[:_ALIASES_REFITTED]
