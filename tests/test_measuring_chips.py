"""Mid-circuit measurement and reset on chips."""

import json
import subprocess
import sys

import numpy as np
import pytest
import torch
from chips import LINE, rough_chip
from support import SHARED, close, needs_shared, saved, summary_of

import torchgst
from torchgst import InputError, noise
from torchgst.data.events import count_measurements
from torchgst.data.marginals import Marginals
from torchgst.fitting.runtime.group import ALONE
from torchgst.models.chip.clusters.loss import ClusterLoss
from torchgst.models.chip.clusters.plan import schedule_of
from torchgst.models.chip.clusters.records import MOST_SIMULATED
from torchgst.quantum.gates import embed, rotation

KICK, DEPHASING, MISREPORT = 0.25, 0.05, 0.03


def with_dephasing(chip, label, qubit, chance):
    points = chip.double_points()
    drive = chip.chip.drives.index((chip.chip.gate(label), qubit))
    roots = points.dephasing.clone()
    roots[chip.chip.spectator_of[drive]] = np.sqrt(-np.log(1 - 2 * chance) / 2)
    return chip.with_points(points._replace(dephasing=roots))


def measuring_chip(ideal):
    chip = noise.misreport(noise.noisy_chip(ideal, zz=0.002), MISREPORT)
    return with_dephasing(chip.with_crosstalk({("Iz:1", (2,), "Z"): KICK}), "Iz:2", 1, DEPHASING)


def test_records_have_the_probabilities_of_density_matrices():
    chip = torchgst.extend(rough_chip(LINE[:2]), instruments=["Iz", "Izr:1"])
    points = chip.double_points().resized(16, (0.01, 0.05), torch.Generator().manual_seed(0))
    points = chip.double_points()._replace(instruments=points.instruments)
    chip = with_dephasing(chip.with_points(points), "Iz:0", 1, 0.1).with_crosstalk({("Iz:0", (1,), "Z"): 0.3})
    layers = ["[Gxpi2:0Gypi2:1Gxpi2:2]", "Gcphase:0:1", "[Iz:0Iz:2]", "Gxpi2:1", "Izr:1", "Gypi2:0"]

    def applied(rho, kraus, qubits):
        whole = np.stack([embed(each, qubits, 3) for each in kraus])
        return (whole @ rho @ whole.conj().swapaxes(1, 2)).sum(0)

    first, second, third = chip.rho().detach().numpy()
    branches = {"": np.kron(np.kron(first, second), third)}
    for layer in layers:
        gates = {text: list(map(int, text.split(":")[1:])) for text in torchgst.data.grammar.gate_texts(layer)}
        gates |= {f"Gi:{q}": [q] for q in range(3) if all(q not in own for own in gates.values())}
        for label, qubits in gates.items():
            kraus = chip.channel(label).detach().numpy()
            parts = {f"p{k}:": kraus[k] for k in (0, 1)} if label[0] == "I" else {"": kraus}
            branches = {a + b: applied(rho, own, qubits) for a, rho in branches.items() for b, own in parts.items()}
        steps = []
        for q in range(3):
            angles = [sum(chip.crosstalk().get((label, (q,), axis), 0) for label in gates) for axis in "XYZ"]
            generator = sum(a * torchgst.quantum.channels.pauli(axis) for a, axis in zip(angles, "XYZ", strict=True))
            steps.append(([torch.linalg.matrix_exp(torch.from_numpy(-0.5j * generator)).numpy()], [q]))
        steps += [([0.9**0.5 * np.eye(2), 0.1**0.5 * np.diag([1, -1])], [1])] if "Iz:0" in gates else []
        steps += [([rotation("ZZ", chip.crosstalk()[None, pair, "ZZ"])], pair) for pair in LINE[:2]]
        for kraus, qubits in steps:
            branches = {record: applied(rho, kraus, qubits) for record, rho in branches.items()}
    effects = chip.effects().detach().numpy()
    expected = {
        f"{record}{a}{b}{c}": np.trace(np.kron(np.kron(effects[0, a], effects[1, b]), effects[2, c]) @ rho).real
        for record, rho in branches.items()
        for a, b, c in np.ndindex(2, 2, 2)
    }
    exact = torchgst.Dataset.from_dict({"".join(layers) + "@(0,1,2)": {k: 1e6 * p for k, p in expected.items()}})
    assert float(chip.deviance(exact)) == pytest.approx(0, abs=1e-6)
    close(chip([layers])[0], exact.counts[0] / 1e6)
    assert float(chip.deviance(torchgst.simulate(chip, [layers], 10**5))) == pytest.approx(63, abs=40)


def test_the_adjoint_of_instruments_and_their_neighbours():
    design = torchgst.design("8q-xyi-cz-reset", 12, lengths=[1, 3], model="local")
    chip = noise.misreport(noise.noisy_chip(design.target, zz=0.0, gamma=0.05), 0.05)
    data, own = torchgst.simulate(chip, design.circuits, 200), chip.double_points().channels()
    own = own._replace(dephasing=own.dephasing + 0.02)
    schedule = schedule_of(chip.chip, data.circuits)
    settings = {"device": torch.device("cpu"), "dtype": torch.float64, "memory": 1 << 30, "group": ALONE}
    loss = ClusterLoss(schedule, Marginals(data), schedule.partition(), np.ones(len(data), bool), **settings)
    loss.hold_fields(own)
    leaves = own.map(lambda part: part.clone().requires_grad_())
    expected = torch.autograd.grad(loss.value(leaves), [leaves.instruments, leaves.dephasing, leaves.double])
    expected[2][:, 0] = 0  # the trace sets that row
    gradient = loss.value_and_gradient(own)[1]
    for found, wanted in zip((gradient.instruments, gradient.dephasing, gradient.double), expected, strict=True):
        assert wanted.abs().max() > 1
        close(found, wanted, 1e-7)


def test_a_designed_experiment_finds_readout_reset_kick_and_dephasing(cli, tmp_path):
    flags = "--model", "local", "--target", "11q-xyi-cz-reset", "--circuits", 300, "--lengths", "2,4,8"
    assert cli("design", *flags, "--out", tmp_path / "design")[0] == 0
    design = torchgst.load_design(tmp_path / "design")
    data = torchgst.simulate(measuring_chip(design.target), design.circuits, 400)
    path = saved(data, tmp_path / "counts.txt")
    assert torchgst.read_dataset(path).n_shots == 300 * 400
    status, output, _ = cli("fit", path, "--model", "local", "--out", tmp_path / "run")
    summary = summary_of(tmp_path / "run")
    assert status == 0 and summary["verdict"] == "good" and "Iz:1 turns qubit 2 by" in output
    scores = []
    for label, found in summary["instruments"].items():
        assert (found["qnd_fidelity"] is None) == label.startswith("Izr") == (found["reset_error"] is not None)
        error = found["bias_corrected"]["readout_fidelity"] - (1 - MISREPORT)
        scores.append(error / found["standard_errors"]["readout_fidelity"])
    assert len(scores) == 22 and np.abs(scores).max() < 3.5
    for label, qubit, key, truth in ("Iz:1", "2", "z_rotation", KICK), ("Iz:2", "1", "dephasing", DEPHASING):
        found = summary["instruments"][label]["by_qubit"][qubit]
        assert abs(found[f"spectator_{key}"] - truth) < 3 * found["standard_errors"][f"spectator_{key}"] < truth
    estimate = torchgst.load_estimate(tmp_path / "run")
    assert float(estimate.deviance(data)) == pytest.approx(summary["deviance"], rel=1e-3)
    assert "Mid-circuit measurements" in (tmp_path / "run/report.html").read_text()


@pytest.mark.parametrize(
    "options", [{"noise": "pauli"}, {"share": True}, {"durations": {"Gxpi2": 3e-8, "Gypi2": 3e-8, "Gcphase": 6e-8}}]
)
def test_measurements_combine_with_the_other_options(options):
    design = torchgst.design("3q-xyi-cz-measure", 120, lengths=[1, 2, 4], model="local")
    target = design.target
    if "durations" in options:
        options = {"durations": options["durations"] | {"Iz": 5e-7, "Gi": 3e-8}}
        target = target.with_durations(options["durations"])
    device = noise.misreport(noise.misread(noise.depolarize(target, 0.002), 0.01, 0.02), MISREPORT)
    data = torchgst.simulate(device, design.circuits, 500)
    analysis = torchgst.analyze(torchgst.fit(data, model="local", **options), bootstrap=2)
    assert analysis.summary["verdict"] == "good"
    assert analysis.summary["instruments"]["Iz:1"]["readout_fidelity"] == pytest.approx(1 - MISREPORT, abs=0.007)
    turned = torchgst.fix_gauge(analysis.model, target)
    assert float(turned.deviance(data)) == pytest.approx(float(analysis.model.deviance(data)), abs=1e-3)


def test_the_programs_of_a_design_measure_and_reset():
    aer = pytest.importorskip("qiskit_aer")
    from torchgst.io.qiskit import from_results, to_circuits

    design = torchgst.design("4q-xyi-cz-reset", 20, lengths=[1, 3], model="local")
    data = from_results(design, aer.AerSimulator(seed_simulator=1).run(to_circuits(design), shots=200).result())
    assert data.has_records and float(design.target.deviance(data)) < 1.3 * len(data.all_events().count)


@pytest.mark.parametrize(
    "counts, options, cause",
    [
        ({"Iz:0@(0,1)": {"00": 5, "01": 1}}, {}, "has 1 mid-circuit measurement"),
        ({"Iz:0@(0,1)": {"up:00": 5}}, {}, "must be p0 or p1, got 'up'"),
        ({"Ix:0@(0,1)": {"p0:00": 5}}, {}, "is Iz:q, or Izr:q"),
        ({"Iz:0^25@(0,1)": {"p0:" * 25 + "00": 5}}, {}, "25 mid-circuit results"),
        ({"Iz:0@(0,1)": {"p0:00": 5}}, {"model": "physical", "durations": "Iz=1us"}, "no mid-circuit measurements"),
    ],
)
def test_refusals(counts, options, cause):
    with pytest.raises(InputError, match=cause):
        torchgst.fit(torchgst.Dataset.from_dict(counts), **{"model": "local"} | options)


@needs_shared
@pytest.mark.slow
def test_an_independent_device(tmp_path):
    subprocess.run([sys.executable, SHARED / "tools/device.py", "measuring-chip-20", tmp_path / "m.txt"], check=True)
    truth = json.loads((tmp_path / "m.truth.json").read_text())
    summary = torchgst.analyze(torchgst.fit(torchgst.read_dataset(tmp_path / "m.txt"), model="local")).summary
    for label, figures in truth["instruments"].items():
        assert {key: summary["instruments"][label][key] for key in figures} == pytest.approx(figures, abs=0.005)
    kicks = {(fault["gate"], *fault["qubits"]) for fault in truth["faults"] if fault["kind"] == "kick"}
    assert kicks == {
        (term["gate"], *term["qubits"]) for term in summary["crosstalk"] if (term["gate"] or "G")[0] == "I"
    }


@pytest.mark.parametrize("n_qubits", [5, 6])
def test_a_small_chips_design_has_no_more_measurements_than_can_be_simulated(n_qubits):
    n_measured = count_measurements(torchgst.design(f"{n_qubits}q-xyi-cz-measure", model="local").circuits)
    assert n_measured.max() == MOST_SIMULATED
