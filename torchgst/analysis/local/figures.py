"""A chip's figures. Each is a number of the estimate, with a linear function of the coordinates for its error."""

from __future__ import annotations

from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.analysis.figures.angles import least_entangling_chart, logarithm_angles
from torchgst.analysis.figures.rotations import as_rotation
from torchgst.analysis.sections.figure import Figure
from torchgst.analysis.sections.gates import EXTRA_TITLES, GateFacts, GateFigures, GateResult, GaugeDependence
from torchgst.analysis.sections.spam import Readout
from torchgst.fitting.local.statistics import LinearChip, Uncertainty, error_basis
from torchgst.geometry.batched import eye
from torchgst.model import channels
from torchgst.model.local.chip import Chip, Site
from torchgst.model.local.parts import DRIVES, EFFECTS, STATES, ZZ, Points

REASON = (
    "They do not show in these circuits, or belong to a qubit that does not respond. "
    "The circuits of `torchgst design --model local` show all of a working chip."
)
# The standard errors from which an angle, as in a dense fit, and a probability count as open.
_OPEN_ANGLE, _OPEN_PROBABILITY = 0.15, 0.05
# The scatter is known to 7%, so from this ratio on it really exceeds the shot noise of independent marginals.
_CLEARLY_LARGER = 1.3
# An infidelity from which a gate's angles may be so large that they are not unique.
_FAR = 0.05
# Where two phases differ by a full turn, the logarithm has no derivative. This lets it grow only fivefold.
_SINGULAR = 0.1
_NOT_APPLICABLE: dict[str, Any] = {
    member.name: Figure() for member in fields(GateFigures) if member.name not in EXTRA_TITLES
}
_NOT_APPLICABLE |= dict.fromkeys(("choi_spectrum", "eigenvalue_moduli", "eigenvalue_phases"), ())
_NOT_APPLICABLE |= dict.fromkeys(("rotation_axis", "virtual_z"))


class _Axis(NamedTuple):
    """Of a target that is a rotation."""

    angle: float
    weights: np.ndarray  # (D − 1,) by Pauli string


class ChipFigures:
    """Without `uncertainties` there are no error bars. If the fit `is_poor`, nothing is corrected."""

    def __init__(
        self, chip: Chip, linear: LinearChip, target: Points, uncertainties: list[Uncertainty] | None, *, is_poor: bool
    ) -> None:
        self.chip = chip
        self.linear = linear
        self.channels = linear.channels
        self.target = target
        self.uncertainties = uncertainties
        self.is_poor = is_poor

    def _figures(self, part: int, values: Tensor, slopes: Tensor, *, is_probability: bool) -> list[list[Figure]]:
        """From values (n, f), and their derivatives (n or 1, f, w) by the part's coordinates."""
        if self.uncertainties is None:
            return [
                [Figure.estimated(value, None, is_probability=is_probability) for value in row]
                for row in values.tolist()
            ]
        shift, covariance, scatter = self.uncertainties[part]
        independent = ((slopes @ covariance) * slopes).sum(-1).clamp_min(0).sqrt()
        observed = (slopes @ scatter).square().mean(-1).sqrt()
        errors, robust = independent, torch.maximum(independent, observed)
        corrected = values
        if not self.is_poor:
            errors = torch.where(observed > _CLEARLY_LARGER * independent, observed, independent)
            robust, corrected = torch.full_like(errors, torch.nan), values + (slopes @ shift[..., None])[..., 0]
        limit = _OPEN_PROBABILITY if is_probability else _OPEN_ANGLE

        def figure(value: float, error: float, robust_error: float, unbiased: float) -> Figure:
            if not error < limit:
                return Figure(undetermined=REASON)
            return Figure.estimated(
                value, error, robust_error, None if self.is_poor else unbiased, is_probability=is_probability
            )

        return [
            [figure(*cell) for cell in row] for row in torch.stack([values, errors, robust, corrected], -1).tolist()
        ]

    def crosstalk(self) -> list[Figure]:
        """In the order of `crosstalk_terms`."""
        found = []
        for part, angles in (ZZ, self.channels.zz[:, None]), (DRIVES, self.channels.drives):
            rows = self._figures(part, angles, eye(angles.shape[1], angles)[None], is_probability=False)
            found += [figure for row in rows for figure in row]
        return found

    def readout(self) -> tuple[Readout, ...]:
        # ⟨0|E₁|0⟩ and ⟨1|E₀|1⟩, from E₀.
        slopes = self.channels.zz.new_tensor([[-1, 0, 0, -1], [1, 0, 0, -1]]) / 2**0.5
        values = self.channels.effects[:, 0] @ slopes.mT + slopes.new_tensor([1, 0])
        rows = self._figures(EFFECTS, values, slopes[None], is_probability=True)
        return tuple(Readout(name, *row) for name, row in zip(self.chip.qubits, rows, strict=True))

    def state_errors(self) -> dict[str, Figure]:
        """⟨1|ρ|1⟩."""
        slopes = self.channels.zz.new_tensor([[0, 0, -1]]) / 2**0.5
        rows = self._figures(STATES, 0.5 + self.channels.states[:, 1:] @ slopes.mT, slopes[None], is_probability=True)
        return {name: row[0] for name, row in zip(self.chip.qubits, rows, strict=True)}

    def gates(self) -> tuple[GateResult, ...]:
        single, double = self.chip.gates[: self.chip.n_single], self.chip.gates[self.chip.n_single :]
        return (*self._gates(0, single), *(self._gates(1, double) if double else ()))

    def _gates(self, part: int, sites: tuple[Site, ...]) -> list[GateResult]:
        gates, unitaries, targets = self.channels[part], self.linear.unitaries[part], self.target[part]
        dim, size = targets.shape[-1], gates.shape[-1]
        names, basis = channels.basis_names(dim)[1:], error_basis(dim, gates)
        coherent, wanted = channels.unitary_to_ptm(unitaries), channels.unitary_to_ptm(targets)

        # A Pauli error's probability is the mean of the noise's diagonal, with a sign for each string that it flips.
        signs = channels.unitary_to_ptm(channels.operator_basis(dim, gates)[1:] * dim**0.5).diagonal(dim1=1, dim2=2)
        rates = (gates * coherent).sum(2) @ signs.mT / size
        rate_slopes = (signs @ basis.diagonal(dim1=1, dim2=2).mT / size).expand(len(gates), -1, -1)
        infidelity = 1 - (gates * wanted).sum((1, 2))[:, None] / size
        infidelity_slopes = -((wanted @ coherent.mT).flatten(1) @ basis.flatten(1).mT / size)[:, None]
        average = dim / (dim + 1)
        values = [infidelity, average * infidelity, rates.sum(1, keepdim=True), rates]
        slopes = [infidelity_slopes, average * infidelity_slopes, rate_slopes.sum(1, keepdim=True), rate_slopes]
        probabilities = self._figures(part, torch.cat(values, 1), torch.cat(slopes, 1), is_probability=True)

        axes = _axes(targets)
        onto_axis = gates.new_tensor(
            np.array([own.weights / (own.weights @ own.weights) if own else np.zeros(size - 1) for own in axes])
        )
        mixing = torch.cat([onto_axis[:, None], eye(size - 1, gates).expand(len(gates), -1, -1)], 1)
        unwanted = _angles(unitaries @ targets.mH, infidelity[:, 0] > _FAR)
        by_rotation = mixing @ angle_slopes(unwanted, basis[: size - 1])
        by_coordinate = torch.nn.functional.pad(by_rotation, (0, len(basis) - size + 1))
        angles = self._figures(part, (mixing @ unwanted[..., None])[..., 0], by_coordinate, is_probability=False)

        results = []
        for site, axis, dependent, (over, *terms), (process, mean, total, *flips) in zip(
            sites, axes, _turned_by_z(wanted, basis[: size - 1], names), angles, probabilities, strict=True
        ):
            if any(term.undetermined for term in terms):
                process = mean = Figure(undetermined=REASON)
            own: dict[str, Any] = {
                "process_infidelity": process,
                "average_infidelity": mean,
                "stochastic_rate": total,
                "stochastic": dict(zip(names, flips, strict=True)),
                "hamiltonian": dict(zip(names, terms, strict=True)),
                "over_rotation": over if axis else Figure(),
                "rotation_angle": _shifted(over, axis.angle) if axis else Figure(),
            }
            facts = GateFacts(
                target_angle=axis and axis.angle,
                target_axis=axis
                and {name: weight for name, weight in zip(names, axis.weights.tolist(), strict=True) if weight},
                fixed=False,
                gauge_dependent=GaugeDependence(dependent, ()),
            )
            results.append(GateResult(site.label, GateFigures(**_NOT_APPLICABLE | own), facts))
        return results


def _shifted(figure: Figure, by: float) -> Figure:
    return (
        figure
        if figure.value is None
        else Figure.estimated(figure.value + by, figure.standard_error, figure.robust_error)
    )


def _angles(errors: Tensor, is_far: Tensor) -> Tensor:
    """(n, D − 1) of the unwanted unitaries (n, d, d)."""
    angles = logarithm_angles(errors, errors.diagonal(dim1=1, dim2=2).sum(1).angle())
    for index in is_far.nonzero()[:, 0].tolist():
        angles[index] = least_entangling_chart(errors[index]).angles(errors[index])
    return angles


def angle_slopes(angles: Tensor, generators: Tensor) -> Tensor:
    """(n, w, w): how the `angles` (n, w) of exp(A) change if a small rotation follows it, which is A/(e^A − 1)."""
    count, width = angles.shape
    augmented = angles.new_zeros(count, 2 * width, 2 * width)
    augmented[:, :width, :width] = torch.tensordot(angles, generators[:, 1:, 1:], 1)
    augmented[:, :width, width:] = eye(width, angles)
    forward = torch.linalg.matrix_exp(augmented)[:, :width, width:]  # (e^A − 1)/A
    inverse = torch.linalg.solve(forward.mT @ forward + _SINGULAR**2 * eye(width, angles), forward.mT)
    return (1 + _SINGULAR**2) * inverse


def _axes(targets: Tensor) -> list[_Axis | None]:
    """A chip has many gates but few targets."""
    keys = [target.round(12).tobytes() for target in targets.resolve_conj().cpu().numpy()]
    known = {key: _axis(target) for key, target in dict(zip(keys, targets, strict=True)).items()}
    return [known[key] for key in keys]


def _axis(target: Tensor) -> _Axis | None:
    if (rotation := as_rotation(target)) is None:
        return None
    weights = channels.operator_to_vector(rotation.axis)[1:].cpu().numpy() / len(target) ** 0.5
    return _Axis(rotation.angle, np.where(abs(weights) > 1e-9, weights, 0))


def _turned_by_z(targets: Tensor, generators: Tensor, names: list[str]) -> list[tuple[str, ...]]:
    """For each gate, the angles that change if one of its qubits' gauge is turned about Z."""
    about_z = generators[[index for index, name in enumerate(names) if name.replace("I", "") == "Z"]]
    changes = about_z - targets[:, None] @ about_z @ targets[:, None].mT
    moves = (changes.flatten(2) @ generators.flatten(1).mT).abs().amax(1) > 1e-6
    return [tuple(name for name, moved in zip(names, row, strict=True) if moved) for row in moves.tolist()]
