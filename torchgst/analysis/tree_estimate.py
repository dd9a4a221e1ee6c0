"""The residuals of any model of a whole register."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from torchgst.analysis.estimate import Estimate
from torchgst.data.dataset import Dataset
from torchgst.data.simulator import draw, whole_shots
from torchgst.fitting.likelihood import Comparison, Residuals
from torchgst.fitting.null_deviance import NullDeviance, null_deviance
from torchgst.fitting.runtime.records import Point
from torchgst.fitting.tree.likelihood import TreeLikelihood
from torchgst.fitting.tree.model import TreeModel
from torchgst.quantum.factors import Transfer

# Simulations of the null deviance. The mean's own error then adds 2% to the spread of N-sigma. Where most records
# occur once, fewer must do.
_REPETITIONS = 24
_FEWEST_REPETITIONS = 4
_ROWS_SIMULATED = 200_000


class TreeEstimate(Estimate[Point]):
    model: TreeModel
    likelihood: TreeLikelihood
    transfer: Transfer
    """With which the model's channels begin."""

    def as_register(self, data: Dataset, changes: Tensor) -> tuple[TreeLikelihood, Transfer, Tensor]:
        likelihood = self.model.likelihood([data], self.session.device)
        return likelihood, self.transfer, changes[:, : self.transfer.flat().numel()]

    def residuals(self) -> Residuals:
        data, likelihood = self.result.data, self.likelihood
        predicted = self.model.predict(likelihood, self.point, self.session.memory, self.session.group)
        circuit = likelihood.circuit_of_rows
        deviances = np.bincount(circuit, likelihood.deviances(predicted)[0].cpu().numpy(), len(data))
        probabilities, counts = predicted[0].cpu().numpy(), likelihood.counts[0].cpu().numpy()
        if data.has_records:
            null, records = self._simulated_null(), data.all_events().rows()[1]
        else:
            null, records = null_deviance(predicted[0], likelihood.shots[0, :, 0]), []

        def compare(index: int) -> Comparison:
            rows = np.flatnonzero(circuit == index)
            names = [f"{records[row]}:{name}".lstrip(":") for row in rows if records for name in data.outcomes]
            observed = counts[rows].ravel() / counts[rows].sum()
            return Comparison(data.circuits.text(index), observed, probabilities[rows].ravel(), tuple(names))

        return Residuals(
            circuit=np.arange(len(data)),
            deviance=deviances,
            n_independent=data.independent_by_circuit(),
            null=null,
            outcomes=data.outcomes,
            compare=compare,
        )

    def _simulated_null(self) -> NullDeviance:
        """The possible records may be astronomically many, but the cost of a simulation follows the shots."""
        data = self.result.data
        n_rows = len(self.likelihood.circuits)
        repetitions = int(np.clip(_ROWS_SIMULATED // n_rows, _FEWEST_REPETITIONS, _REPETITIONS))
        shots, generators = whole_shots(data), np.random.default_rng(0).spawn(repetitions)
        drawn = draw(self.model.module(self.point).program(data.circuits), shots, generators)
        expected = (shots[drawn.circuit, None] * drawn.probabilities).clip(1e-300)
        terms = 2 * (drawn.counts * np.log(np.where(drawn.counts > 0, drawn.counts / expected, 1))).sum(-1)
        by_circuit = np.stack([np.bincount(drawn.circuit, own, len(data)) for own in terms])
        variance = by_circuit.var(0, ddof=1).sum() * (1 + 1 / repetitions)
        return NullDeviance(float(by_circuit.mean(0).sum()), float(variance))
