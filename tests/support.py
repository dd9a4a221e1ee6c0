"""Slow, obvious references and small experiments that several test files use."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch

import torchgst
from torchgst import noise
from torchgst.fitting.tree.transfer_loss import TransferLoss
from torchgst.models.register.kraus.objective import KrausObjective
from torchgst.models.register.kraus.parametrisation import KrausParametrisation

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not (SHARED / "data").is_dir(), reason="the reference data are absent")


def kraus_probabilities(circuits, kraus, povm, state):
    """One circuit and one gate at a time, on density matrices."""
    rows = []
    for code in circuits.codes:
        rho = state.mT @ state.conj()
        for symbol in code:
            rho = (kraus[ord(symbol)] @ rho @ kraus[ord(symbol)].mH).sum(0)
        rows.append((povm @ rho @ povm.mH).diagonal(dim1=-2, dim2=-1).sum(-1).real)
    return torch.stack(rows)


def measure(device, circuits=120, shots=1000, lengths=range(11), seed=0, **options):
    chosen = torchgst.random_circuits(device.labels, circuits, lengths, seed=seed)
    return torchgst.simulate(device, chosen, shots, seed=seed, **options)


@cache
def qubit():
    device = noise.noisy_device("1q-xyi", depolarizing=0.004, gamma=0.02)
    return measure(device), device


@cache
def pair():
    device = noise.noisy_device("2q-xyi-cnot", depolarizing=0.002, gamma=0.02)
    return measure(device, 400), device


def device_with(target, gates, depolarizing=1e-3, misread=0.01):
    """A built-in gate set in which `gates` replace some unitaries, with a little noise on everything."""
    ideal = torchgst.builtin(target)
    unitaries = dict(zip(ideal.labels, ideal.unitaries().detach().numpy(), strict=True)) | gates
    return noisy(unitaries, depolarizing, misread)


def noisy(unitaries, depolarizing=1e-3, misread=0.01):
    return noise.misread(noise.depolarize(torchgst.GateSet.from_unitaries(unitaries), depolarizing), misread, misread)


def analysed(data, *target, **options):
    return torchgst.analyze(torchgst.fit(data, *target, **options))


def true_deviance(device, data):
    return float(torchgst.deviance(device(data.circuits).detach(), data.counts))


def close(actual, expected, tolerance=1e-10):
    # Through NumPy, because torch would round Python's numbers to float32.
    actual, expected = (x.detach() if torch.is_tensor(x) else torch.from_numpy(np.array(x)) for x in (actual, expected))
    torch.testing.assert_close(actual, expected.to(actual).expand_as(actual), atol=tolerance, rtol=0)


def assert_physical(model, tolerance=1e-10):
    identity, kraus = torch.eye(model.dim), model.kraus()
    close((kraus.mH @ kraus).sum(1), identity, tolerance)
    close(model.effects().sum(0), identity, tolerance)
    close(model.rho().trace(), 1, tolerance)


def summary_of(run):
    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    return json.loads((Path(run) / "summary.json").read_text(), parse_constant=refuse)


def events_of(run):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    return EventAccumulator(str(run), size_guidance={"scalars": 0}).Reload()


def saved(data, path):
    torchgst.write_dataset(data, path)
    return path


def objective_of(circuits, counts, factors, movable, loss, memory=1 << 30, curvature_dtype=torch.float64):
    """The objective that a fit would build for a batch of gate sets."""
    transfer_loss = TransferLoss(circuits, counts, loss, dim=factors.dim, n_models=len(factors.state), memory=memory)
    return KrausObjective(transfer_loss, KrausParametrisation(factors, movable), curvature_dtype)
