"""Fits with mid-circuit measurements, leakage and families of gates find the figures that were put in."""

import json
import math
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
from kinds import OVER_ROTATION, kind
from support import SHARED, analysed, close, events_of, needs_shared, saved, summary_of
from test_runs import interrupt_in, run_on_two

import torchgst
from torchgst import builtin, extend, noise
from torchgst.analysis.options import DEFAULT_WEIGHTS
from torchgst.contraction.real_form import to_transfer
from torchgst.models.register.extended.figures import ExtraFigures, Name
from torchgst.models.register.extended.gauge import ExtendedGauge
from torchgst.planning.extended import draw_circuits
from torchgst.quantum.channels import pauli
from torchgst.quantum.gates import rotation


def measured(device, count=300, lengths=range(13), infidelity=None, shots=1000, seed=0):
    return torchgst.simulate(device, draw_circuits(device, count, lengths, seed, infidelity), shots, seed=seed)


def assert_covers(entry, name, true, widest):
    """The 95% interval itself, on a fixed seed. `test_intervals_cover_over_many_draws` checks the rate."""
    low, high = entry["intervals"][name]
    assert low <= true <= high and high - low < widest


def extra_figures(model, ideal):
    figures = ExtraFigures(model, ideal.double_factors())
    slots = to_transfer(model.double_factors()).gates
    return {name: float(function(slots)) for name, function in figures.functions.items()}


def measuring_pair():
    ideal = extend(builtin("2q-xyi-cnot"), instruments=["Iz:1"])
    kick = np.stack([0.98**0.5 * rotation("ZI", 0.08), 0.02**0.5 * pauli("ZI") @ rotation("ZI", 0.08)])
    flip = np.stack([0.97**0.5 * pauli("II"), 0.03**0.5 * pauli("IX")])
    device = noise.apply_channel(noise.apply_channel(noise.misreport(ideal, 0.02), kick, ["Iz:1"]), flip, ["Iz:1"])
    return noise.misread(device, 0.01, 0.03), ideal


def test_figures_match_closed_forms():
    found = extra_figures(*measuring_pair())
    expected = {("readout_fidelity", None): 0.98, ("qnd_fidelity", None): 0.98 * 0.97}
    expected |= {("spectator_z_rotation", "0"): 0.08, ("spectator_dephasing", "0"): 0.02}
    assert found == pytest.approx({Name("Iz:1", *key): value for key, value in expected.items()})

    ideal = extend(builtin("2q-xyi"), instruments=["[Iz:0Izr:1]"], levels=3)
    found = extra_figures(noise.leak(ideal, 0.01, 0.05), ideal)
    assert found[Name("[]", "leakage")] == pytest.approx(1 - 0.99**2)
    assert found[Name("[]", "seepage")] == pytest.approx((4 * 0.05 * 0.99 + 0.05**2) / 5)
    assert found[Name("[Iz:0Izr:1]", "qnd_fidelity", "0")] == pytest.approx(0.99)
    assert found[Name("[Iz:0Izr:1]", "reset_error", "1")] == pytest.approx(0)


def test_a_measurement_that_disturbs_its_neighbour():
    analysis = analysed(measured(measuring_pair()[0], 500, seed=1))
    entry = analysis.summary["instruments"]["Iz:1"]
    assert analysis.summary["verdict"] == "good" and entry["reset_error"] is None
    assert_covers(entry, "readout_fidelity", 0.98, 0.006)
    assert_covers(entry, "qnd_fidelity", 0.98 * 0.97, 0.006)
    assert_covers(entry, "spectator_z_rotation", 0.08, 0.04)
    assert "Iz:1 turns its neighbour by" in str(analysis)


def leaky(**more):
    ideal = extend(builtin("1q-xyi"), levels=3, **more)
    device = noise.leak(noise.leak(ideal, 0, 0.005), 0.004, gates=["Gxpi2:0"])
    return noise.apply_channel(device, ideal.roster.space.lifted(rotation("Y", 0.02))[None], ["Gypi2:0"])


@pytest.mark.parametrize("is_hidden", [False, True])
def test_leakage_is_found_whatever_the_phase_of_level_2(tmp_path, is_hidden):
    device = noise.apply_channel(leaky(), np.diag([1, 1, np.exp(2j)])[None])
    path = saved(measured(device, infidelity=4e-3), tmp_path / "data.txt")
    summary = analysed(torchgst.read_dataset(path, merge=["2=1"] * is_hidden), levels=3 if is_hidden else None).summary
    gates = summary["gates"]
    assert summary["verdict"] == "good" and summary["dim"] == 3
    assert_covers(gates["Gxpi2:0"], "leakage", 0.004, 0.004)
    assert_covers(gates["Gypi2:0"], "over_rotation", 0.02, 0.01)
    assert gates["[]"]["leakage"] < 8e-4 and gates["[]"]["process_infidelity"] < 1e-3


def test_the_gauge_keeps_coherent_leakage_on_the_entangling_gate():
    ideal = extend(builtin("2q-xyi-cz"), levels=3)
    exchange = np.eye(9, dtype=complex)
    exchange[np.ix_([4, 6], [4, 6])] = rotation("X", 0.3)
    device = noise.apply_channel(ideal, exchange[None], ["Gcphase:0:1"]).with_rank(2)
    generator = torchgst.geometry.gue(9, 9, generator=torchgst.geometry.seeded(0))
    moved = device.double_factors().rotated(torch.linalg.matrix_exp(0.03j * generator))
    fixed = ExtendedGauge(device, ideal.double_factors(), DEFAULT_WEIGHTS).choose(moved)
    found = extra_figures(device.with_factors(fixed), ideal)
    assert found[Name("Gcphase:0:1", "leakage")] == pytest.approx(math.sin(0.15) ** 2 / 4, rel=1e-3)
    assert found[Name("Gxpi2:0", "leakage")] < 1e-7


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize("seed", [200, 7])
def test_two_leaky_qubits(tmp_path, seed):
    path = tmp_path / "data.txt"
    subprocess.run([sys.executable, SHARED / "tools/device.py", "leaky-2q", path, "--seed", str(seed)], check=True)
    summary = analysed(torchgst.read_dataset(path)).summary
    assert summary["verdict"] == "good" and abs(summary["n_sigma"]) < 3
    for label, true in json.loads(path.with_suffix(".truth.json").read_text())["gates"].items():
        assert abs(summary["gates"][label]["leakage"] - true["leakage"]) < 0.3 * true["leakage"] + 1e-3


def test_what_was_never_seen_is_undetermined():
    summary = analysed(
        measured(noise.noisy_device(extend(builtin("1q-xyi"), levels=3), depolarizing=0, gamma=0, spam=1e-5))
    ).summary
    assert summary["gates"]["[]"]["seepage"] is None and summary["gates"]["[]"]["leakage"] < 1e-4
    assert "gates.[].seepage" in [entry["figure"] for entry in summary["undetermined"]]


def test_a_leaky_qubit_with_a_measurement():
    summary = analysed(measured(noise.misreport(leaky(instruments=["Izr:0"]), 0.03), infidelity=4e-3)).summary
    assert summary["verdict"] == "good"
    assert_covers(summary["gates"]["Gxpi2:0"], "leakage", 0.004, 0.002)
    assert_covers(summary["instruments"]["Izr:0"], "readout_fidelity", 0.97, 0.01)


@pytest.mark.parametrize("scale", [0.88, 1.015])
def test_the_scale_and_offset_of_a_family(scale):
    ideal = extend(builtin("1q-xyi"), family=["Gyr", "Gzr"])
    device = ideal.with_factors(ideal.factors(), torch.tensor([scale, 1.0], dtype=torch.float64))
    device = noise.misread(noise.apply_channel(device, rotation("Y", 0.03)[None], ["Gyr:0"]), 0.01, 0.02)
    analysis = analysed(measured(device), family=["Gyr", "Gzr"], fix="Gzr")
    gate = analysis.summary["gates"]["Gyr:0"]
    assert analysis.summary["verdict"] == "good" and analysis.summary["gates"]["Gzr:0"]["fixed"]
    assert_covers(gate, "angle_scale", scale, 0.008)
    assert_covers(gate, "angle_offset", 0.03, 0.02)
    close(analysis.model(["Gyr;1.234:0"]), device(["Gyr;1.234:0"]), 0.01)


@pytest.mark.parametrize("name", ["Gzzr", "Gczr"])
def test_a_two_qubit_family(name):
    device = noise.noisy_device(noise.scale_angles(extend(builtin("2q-xyi"), family=[name]), 1.03), gamma=0.002)
    summary = analysed(measured(device, 450), family=name, rank=2).summary
    assert_covers(summary["gates"][f"{name}:0:1"], "angle_scale", 1.03, 0.02)


def test_the_whole_loop_on_the_command_line(tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, out, _ = cli("design", "--target", "1q-xyi-reset", "--family", "Gxr", "--circuits", 150, "--out", "design")
    assert (
        status == 0 and "the design is complete" in out and "p0:p1:0:0" in (tmp_path / "design/counts.txt").read_text()
    )
    assert cli("simulate", "--design", "design", "--misreport", 0.06, "--out", "worse.txt")[0] == 0
    assert cli("simulate", "--design", "design", "--out", "counts.txt")[0] == 0
    shutil.copy("counts.txt", "design/counts.txt")
    status, out, _ = cli("fit", "design", "--out", "whole", "--bootstrap", 4)
    assert status == 0 and "Good fit" in out and "reset error" in out and "angle scale" in out
    assert "Mid-circuit measurements" in (tmp_path / "whole/report.html").read_text()
    assert "readout_fidelity/Iz:0" in events_of("whole").Tags()["scalars"]

    with monkeypatch.context() as patch:
        interrupt_in(patch, "likelihood")
        assert cli("fit", "design", "--out", "resumed", "--no-report")[0] == 130
    assert cli("fit", "--out", "resumed", "--resume")[0] == 0
    assert summary_of("resumed")["fit_deviance"] == pytest.approx(summary_of("whole")["fit_deviance"], abs=1e-6)
    assert cli("report", "resumed")[0] == 0

    assert cli("fit", "worse.txt", "--init", "whole", "--out", "worse", "--no-report")[0] == 0
    rows = cli("compare", "whole", "worse")[1].splitlines()
    assert any("Iz:0" in row and "readout fidelity" in row and row.endswith("changed") for row in rows)


def test_two_processes_agree_with_one(tmp_path, cli):
    device = noise.noisy_device(noise.misreport(extend(builtin("1q-xyi"), instruments=["Iz:0"], family=["Gxr"]), 0.02))
    arguments = (
        saved(measured(device, 150), tmp_path / "data.txt"),
        "--family",
        "Gxr",
        "--no-report",
        "--tolerance",
        1e-4,
    )
    run_on_two(*arguments, "--out", tmp_path / "two")
    cli("fit", *arguments, "--out", tmp_path / "one")
    one, two = (summary_of(tmp_path / name) for name in ("one", "two"))
    assert two["fit_deviance"] == pytest.approx(one["fit_deviance"], abs=0.02)
    assert two["instruments"]["Iz:0"]["intervals"]["qnd_fidelity"] == pytest.approx(
        one["instruments"]["Iz:0"]["intervals"]["qnd_fidelity"], abs=3e-4
    )


@needs_shared
@pytest.mark.parametrize(
    ("job", "deviance", "fidelities"), [("636d7951", 768.63, (0.9814, 0.9601)), ("6d945c45", 117.87, (0.9777, 0.9587))]
)
def test_ibm_perth(job, deviance, fidelities):
    summary = analysed(torchgst.read_dataset(SHARED / f"data/measured/ibm-perth-midcircuit/{job}-q0.txt")).summary
    entry = summary["instruments"]["Iz:0"]
    assert summary["deviance"] < deviance + 0.5
    assert (entry["readout_fidelity"], entry["qnd_fidelity"]) == pytest.approx(fidelities, abs=0.002)


@needs_shared
def test_a_transmon_that_shows_its_third_level():
    summary = analysed(torchgst.read_dataset(SHARED / "data/measured/transmons-three-level/Q2_xgate.txt")).summary
    assert summary["gates"]["Gxpi2:Q2"]["over_rotation"] == pytest.approx(0.0147, abs=5e-4)


@pytest.mark.parametrize(
    ("name", "path", "true"),
    [
        ("instrument", ("instruments", "Iz:0", "readout_fidelity"), 0.97),
        ("three levels", ("gates", "Gypi2:0", "leakage"), 0.005),
        ("family", ("gates", "Gyr:0", "angle_scale"), 1.0),
    ],
)
def test_intervals_cover_over_many_draws(name, path, true):
    """Twenty pulls have an rms of 1 ± 0.16, so errors that are off by half would fail."""
    section, subject, figure = path
    pulls = []
    for seed in range(10):
        summary = torchgst.analyze(kind(name, seed).fit()).summary
        for entry, key, value in (
            (summary[section][subject], figure, true),
            (summary["gates"]["Gxpi2:0"], "over_rotation", OVER_ROTATION),
        ):
            low, high = entry["intervals"][key]
            pulls.append(((low + high) / 2 - value) / ((high - low) / 3.92))
    assert 0.55 < np.sqrt(np.mean(np.square(pulls))) < 1.45
