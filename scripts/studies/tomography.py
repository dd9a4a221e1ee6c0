"""The paper's tomography results. Each study draws on a figure and returns its table."""

from __future__ import annotations

import math
import statistics
from collections import Counter
from typing import Any

import numpy as np

import torchgst
from torchgst import GateSet, noise

from . import cases
from .ledger import Ledger, grouped, medians
from .reliability import RECOVERED
from .tables import Row

_ROUNDS = 6  # of a search; the default of 24 would spend most of the time on hopeless points
_MODELS = {
    "XYI": lambda seed: cases.damped(1.0),
    "weak damping": lambda seed: cases.damped(0.94),
    "strong damping": lambda seed: cases.damped(-0.6),
    "random channels": cases.channels,
}


def _recover(truth: GateSet, circuits: int, shots: int, seed: int, **options: Any) -> Row:
    chosen = torchgst.random_circuits(truth.labels, circuits, 7, seed=seed)
    data = torchgst.simulate(truth, chosen, shots, seed=seed)
    result = torchgst.fit(data, seed=seed, **{"init": "random", "search_rounds": _ROUNDS, **options})
    residuals = result.model(data.circuits).detach().cpu() - data.counts / shots
    return {
        "mve": torchgst.mean_variation_error(result.model, truth),
        "loss": float(residuals.square().sum(1).mean()),
        "rounds": result.search_rounds,
        "seconds": result.seconds,
    }


def _lines(axes: Any, rows: list[Row], x: str, y: str, by: str, title: str = "", *, log_y: bool = True) -> None:
    for (name,), group in grouped(rows, by).items():
        axes.plot([row[x] for row in group], [row[y] for row in group], "o-", label=f"{by} {name}")
    axes.set(xlabel=x, ylabel=y, title=title, xscale="log", yscale="log" if log_y else "linear")
    axes.legend(fontsize="small")


def models(ledger: Ledger, figure: Any) -> list[Row]:
    """MVE against circuits and shots for four one-qubit models."""

    def trial(model: str, shots: int, circuits: int, seed: int) -> Row:
        return _recover(_MODELS[model](seed), circuits, shots, seed)

    shots, circuits = ledger.choose([100, 10**4, 10**6], [10**4]), ledger.choose([18, 39, 58, 92], [39, 92])
    rows = medians(
        ledger.sweep(trial, 3, model=_MODELS, shots=shots, circuits=circuits), ("model", "shots", "circuits"), "mve"
    )
    for axes, ((name,), group) in zip(figure.subplots(1, 4, sharey=True), grouped(rows, "model").items(), strict=True):
        _lines(axes, group, "circuits", "mve", "shots", name)
    return rows


def shots(ledger: Ledger, figure: Any) -> list[Row]:
    """MVE falls as one over the square root of the shots."""

    def trial(strength: float, shots: int, seed: int) -> Row:
        truth = noise.noisy_device("1q-xyi", depolarizing=strength, gamma=strength, seed=seed)
        return _recover(truth, 92, shots, seed, init="target")

    trials = ledger.sweep(trial, 10, strength=[0.001, 0.01, 0.1], shots=[10**power for power in range(2, 9)])
    rows = medians(trials, ("strength", "shots"), "mve")
    _lines(figure.subplots(), rows, "shots", "mve", "strength")
    slopes = [
        {
            "strength": strength,
            "slope": statistics.linear_regression(*np.log([[row["shots"], row["mve"]] for row in group]).T).slope,
        }
        for (strength,), group in grouped(rows, "strength").items()
    ]
    return rows + slopes


def transition(ledger: Ledger, figure: Any) -> list[Row]:
    """The number of circuits at which each rank recovers the gate set."""

    def trial(qubits: int, rank: int, circuits: int, seed: int) -> Row:
        return _recover(
            (cases.one if qubits == 1 else cases.two)(seed=seed), circuits, 1000, seed, rank=rank, search_rounds=4
        )

    trials = ledger.sweep(trial, 5, qubits=[1], rank=[1, 2, 4], circuits=ledger.choose([10, 20, 30, 50, 100], [10, 50]))
    trials += ledger.sweep(
        trial,
        3,
        qubits=[2],
        rank=ledger.choose([1, 2, 4], [2]),
        circuits=ledger.choose([100, 150, 200, 400], [200, 400]),
    )
    rows = medians(trials, ("qubits", "rank", "circuits"), "mve")
    for axes, ((qubits,), group) in zip(figure.subplots(1, 2), grouped(rows, "qubits").items(), strict=True):
        _lines(axes, group, "circuits", "mve", "rank", f"{qubits} qubit(s)")
    return rows


def haar(ledger: Ledger, figure: Any) -> list[Row]:
    """Recovery rates for Haar-random gate sets at rank 2. Every repetition has a new gate set."""

    def trial(qubits: int, circuits: int, seed: int) -> Row:
        ideal = (
            noise.random_channels(["G0", "G1", "G2"], 2, rank=1, seed=seed)
            if qubits == 1
            else noise.haar_two_qubit(seed=seed)
        )
        return _recover(noise.depolarize(ideal, 0.001, measurement=0.01), circuits, 1000, seed, rank=2)

    trials = ledger.sweep(trial, 10, qubits=[1], circuits=ledger.choose([20, 30, 50, 100], [30, 100]))
    trials += ledger.sweep(trial, 6, qubits=[2], circuits=ledger.choose([200, 500], [500]))
    rows = [
        {
            "qubits": qubits,
            "circuits": circuits,
            "repeats": len(group),
            "recovered": statistics.fmean(row["mve"] < RECOVERED for row in group),
        }
        for (qubits, circuits), group in grouped(trials, "qubits", "circuits").items()
    ]
    _lines(figure.subplots(), rows, "circuits", "recovered", "qubits", log_y=False)
    return rows


def diamond(ledger: Ledger, figure: Any) -> list[Row]:
    """Three qubits at rank 1: the mean diamond distance to the true unitaries, in their gauge."""

    def trial(rank: int, circuits: int, seed: int) -> Row:
        rotated = noise.rotate_randomly(torchgst.builtin("3q-xyi-cnot"), 0.05, seed=seed)
        chosen = torchgst.random_circuits(rotated.labels, circuits, 7, seed=seed)
        data = torchgst.simulate(noise.depolarize(rotated, 0.01), chosen, 10**5, seed=seed)
        model = torchgst.fix_gauge(torchgst.fit(data, rank=rank, seed=seed, max_steps=60).model, rotated)
        return {"diamond_distance": float(torchgst.diamond_distance(model.kraus(), rotated.kraus()).mean())}

    trials = ledger.sweep(trial, 3, rank=[1], circuits=ledger.choose([128, 256, 512, 1024], [256, 512]))
    rows = medians(trials, ("rank", "circuits"), "diamond_distance")
    _lines(figure.subplots(), rows, "circuits", "diamond_distance", "rank")
    return rows


def restarts(ledger: Ledger, figure: Any) -> list[Row]:
    """Rounds of our search and restarts of the paper's, and the final loss against the MVE."""

    def attempts(method: str, rank: int, degrees: int, seed: int) -> Row:
        cosine, sine = math.cos(math.radians(degrees) / 2), math.sin(math.radians(degrees) / 2)
        gates = {
            "Gi": np.eye(2),
            "Ga": [[cosine, sine], [-sine, cosine]],
            "Gb": [[cosine, 1j * sine], [1j * sine, cosine]],
        }
        truth = noise.depolarize(GateSet.from_unitaries(gates), 0.001, state=0.01)
        return _recover(truth, 100, 1000, seed, rank=rank, method=method, max_steps=60, search_rounds=8)

    def final_loss(circuits: int, seed: int) -> Row:
        return _recover(cases.one(seed=seed), circuits, 1000, seed, loss="least-squares", search_rounds=1)

    degrees = ledger.choose([10, 30, 60, 90], [30])
    tried = ledger.sweep(attempts, 4, method=["newton"], rank=[1, 4], degrees=degrees)
    tried += ledger.sweep(attempts, 2, method=["paper"], rank=[1, 4], degrees=degrees)
    finals = ledger.sweep(final_loss, 8, circuits=[10, 20, 30, 50, 100])
    left, right = figure.subplots(1, 2)
    rows: list[Row] = []
    for (method,), group in grouped(tried, "method").items():
        tally = Counter(row["rounds"] for row in group if row["mve"] < RECOVERED)
        left.plot(range(1, 9), [tally[n] / len(group) for n in range(1, 9)], "o-", label=method)
        shares = {f"solved within {n}": sum(tally[k] for k in range(1, n + 1)) / len(group) for n in (1, 5, 8)}
        rows.append({"method": method, "repeats": len(group), **shares})
    left.set(xlabel="rounds or starts", ylabel="share of runs")
    for (circuits,), group in grouped(finals, "circuits").items():
        right.loglog(
            [max(row["loss"], 1e-8) for row in group], [row["mve"] for row in group], "o", label=f"{circuits} circuits"
        )
        low = [row for row in group if row["loss"] < 1e-3]
        rows.append(
            {
                "circuits": circuits,
                "repeats": len(group),
                "loss below 1e-3": len(low),
                "of those recovered": sum(row["mve"] < RECOVERED for row in low),
            }
        )
    right.set(xlabel="mean squared error on the data", ylabel="mve")
    left.legend()
    right.legend()
    return rows


def likelihood(ledger: Ledger, figure: Any) -> list[Row]:
    """Likelihood against least squares, on the same data."""

    def trial(objective: str, shots: int, seed: int) -> Row:
        truth = noise.depolarize(noise.rotate_randomly(torchgst.builtin("1q-xyi"), 0.01, seed=seed), 0.01, state=0.01)
        return _recover(truth, 92, shots, seed, init="target", loss=objective)

    trials = ledger.sweep(trial, 20, objective=["least-squares", "likelihood"], shots=[100, 10**4, 10**6])
    rows = medians(trials, ("objective", "shots"), "mve")
    _lines(figure.subplots(), rows, "shots", "mve", "objective")
    return rows


def runtime(ledger: Ledger, figure: Any) -> list[Row]:
    """Seconds to a solution from random starts."""

    def trial(case: str, rank: int, seed: int) -> Row:
        recipe = cases.RECIPES[case]
        return _recover(recipe.device(seed=seed), recipe.circuits, recipe.shots, seed, rank=rank, search_rounds=24)

    trials = ledger.sweep(trial, 3, case=["1q-len7"], rank=[1, 4])
    trials += ledger.sweep(trial, 3, case=["2q-len7-1000"], rank=ledger.choose([1, 4, 8, 16], [1, 16]))
    trials += ledger.sweep(trial, 3, case=ledger.choose(["3q-len7-2000"], []), rank=[1])
    rows = medians(trials, ("case", "rank"), "seconds", "mve")
    _lines(figure.subplots(), rows, "rank", "seconds", "case")
    return rows
