"""Chips in physical time, against a master equation in small steps that shares no code with the contraction."""

import json
import math
import subprocess
import sys
from functools import cache

import numpy as np
import pytest
import torch
from chips import at_fixed_traces
from hypothesis import given, settings
from hypothesis import strategies as st
from studies.transmons import EAGLE, TRANSMON, Device, angles_left, grid, misses
from support import SHARED, needs_shared

import torchgst
from torchgst import InputError, LocalGateSet
from torchgst.data.durations import checked_durations, spelled_time
from torchgst.fitting.runtime.group import ALONE
from torchgst.models.chip.clusters.likelihood import ClusterLikelihood
from torchgst.models.chip.clusters.loss import ClusterLoss
from torchgst.models.chip.physical.model import PhysicalModel
from torchgst.models.chip.physical.parameters import PAIR_TERMS
from torchgst.planning.timed import separated_groups

FLAGS = ["--durations", "Gxpi2=30ns", "Gxpi=30ns", "Gcphase=70ns", "Gi=30ns", "Gzr=0"]
HOST = torch.device("cpu")


def as_model(device, ideal):
    """The device's numbers, in the units of the model."""
    model = PhysicalModel(ideal, ideal, ideal)
    transmons = model.tying(HOST)
    unit, values = transmons.timing.unit, np.zeros(sum(transmons.sizes))
    own = transmons.named_on_host(values)
    own.relaxation[:], own.dephasing[:] = unit / device.t1, unit / device.t2 - unit / device.t1 / 2
    own.misreads_zero[:], own.misreads_one[:], own.starts_in_one[:] = *device.misread, device.excited
    own.amplitude[:], own.zz[:] = device.amplitude_error, math.pi * unit * device.zz
    own.z_angle[:] = -2 * math.pi * unit * device.detuning - np.bincount(np.ravel(device.edges), own.zz.repeat(2))
    own.stark[: len(device.edges)] = -2 * math.pi * unit * device.stark
    angles = own.pair_angles.reshape(-1, 15)
    angles[:, PAIR_TERMS.index("ZZ")] = -device.conditional_phase / 2
    angles[:, [PAIR_TERMS.index("ZI"), PAIR_TERMS.index("IZ")]] = device.phases + device.conditional_phase[:, None] / 2
    return model.module(model.point_at(torch.from_numpy(values)))


def plan_for(edges, durations=TRANSMON, count=None, model="physical", seed=0):
    return torchgst.design(None, count, model=model, coupling=edges, durations=durations, seed=seed)


@cache
def pair():
    device, plan = Device.drawn(2, [(0, 1)], TRANSMON, 0), plan_for([(0, 1)])
    return device, plan, device.measured(plan.circuits, 1000, 0)


@cache
def analysed_pair():
    _, plan, data = pair()
    return torchgst.analyze(torchgst.fit(data, plan.target, model="physical"))


@pytest.mark.parametrize("durations", [TRANSMON, EAGLE], ids=["cz", "ecr"])
def test_the_contraction_follows_the_master_equation_on_a_grid(durations):
    edges = grid(2, 4)
    device, plan = Device.drawn(8, edges, durations, 1), plan_for(edges, durations, 72)
    chip, errors = as_model(device, plan.target), []
    network, probabilities = chip.contracted(plan.circuits, merge_above=9)
    assert max(batch.size for batch in network.batches) == 2
    for index, circuit in enumerate(plan.circuits):
        for qubits, expected in device.marginals(circuit):
            found = network.marginals(probabilities, np.tile(qubits, (len(plan.circuits), 1)))[index]
            errors.append(np.abs(found.detach().numpy() - expected).max())
    # The worst are 32 half turns, whose Stark shift acts to first order, and 20 ECR gates beside a thermal neighbour.
    usual, worst = (5e-4, 6e-3) if durations is TRANSMON else (3e-3, 2e-2)
    assert np.mean(errors) < usual and max(errors) < worst


def test_an_echo_on_all_qubits_is_followed_or_refused():
    def echo(n_qubits):
        half, full, wait = (
            "[" + "".join(f"{name}:{q}" for q in range(n_qubits)) + "]" for name in ("Gxpi2", "Gxpi", "Gdelay;4000")
        )
        return [half, wait, full, wait, half]

    device = Device.drawn(3, grid(1, 3), TRANSMON, 2)
    ((_, expected),) = device.marginals(echo(3))
    found = as_model(device, plan_for(grid(1, 3), count=1).target)([echo(3)])[0].detach()
    assert np.abs(found.numpy() - expected).max() < 3e-3

    data = torchgst.Dataset.from_dict({"".join(echo(8)): {"0" * 8: 10}})
    with pytest.raises(InputError, match="ZZ would entangle more than 6 qubits"):
        torchgst.fit(data, model="physical", coupling="line", durations=TRANSMON)


def test_the_gradient_in_time_matches_autograd():
    edges = grid(2, 4)
    plan = plan_for(edges, count=48)
    chip = torchgst.noise.rotate_randomly(as_model(Device.drawn(8, edges, TRANSMON, 3), plan.target), 0.002)
    data = torchgst.simulate(chip, plan.circuits, 100)
    likelihood = ClusterLikelihood.of(chip.chip, data, HOST)
    schedule, everything = likelihood.schedule, np.ones(len(data), bool)
    partition = schedule.partition(by_need=True)
    loss = ClusterLoss(
        schedule,
        likelihood.marginals,
        partition,
        everything,
        device=HOST,
        dtype=torch.float64,
        memory=1 << 30,
        group=ALONE,
    )
    channels = chip.double_points().channels()
    channels = channels._replace(drives=0 * channels.drives)
    loss.hold_fields(channels)
    flat = channels.flat().requires_grad_()
    (expected,) = torch.autograd.grad(loss.value(channels.like(flat)), flat)
    expected = at_fixed_traces(channels.like(expected)).flat()
    found = loss.value_and_gradient(channels)[1].flat()
    assert torch.allclose(found, expected, rtol=1e-4, atol=1e-6 * float(expected.abs().max()))


def test_the_slopes_of_the_parameters_match_differences():
    ideal = plan_for(grid(1, 3), EAGLE, 1).target
    values = torchgst.noise.noisy_transmons(ideal).physical
    transmons = PhysicalModel(ideal, ideal, ideal).tying(HOST)
    change = 1e-6 * torch.randn(len(values), dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    expected = (transmons.channels(values + change).flat() - transmons.channels(values - change).flat()) / 2
    found = transmons.coordinates(values).pushed(change[None, transmons.source_of_coordinate])[0]
    assert torch.allclose(found, expected, atol=1e-12)


def test_a_pair_is_found_in_seconds_and_hertz_and_corrected():
    device, analysis = pair()[0], analysed_pair()
    assert analysis.summary["verdict"] == "good" and analysis.summary["model"] == "physical"
    limits = {"t1": 0.05, "t2": 0.1, "detuning": 1e3, "zz": 1e3, "amplitude_error": 1e-3, "phases": 3e-3}
    found = list(misses(analysis.summary, device))
    assert all(abs(error) < limits[name] for name, error, _ in found)
    assert sum(is_covered for *_, is_covered in found) >= len(found) - 2
    assert np.abs(angles_left(device.corrected(analysis.sections.corrections.settings()))).max() < 3e-3
    assert analysis.sections.to_json() == analysis.summary


def test_the_budget_adds_up_to_the_infidelity():
    summary = analysed_pair().summary
    for label, causes in summary["physical"]["error_budget"].items():
        own = sum(figure["value"] for cause, figure in causes.items() if cause not in ("zz", "stark"))
        # Rotations about the same axis may cancel, so only the idle's sum is exact.
        tolerance = 0.01 if label.startswith("Gi") else 0.4
        assert own == pytest.approx(summary["gates"][label]["bias_corrected"]["process_infidelity"], rel=tolerance)


def test_large_detunings_need_no_hint():
    device, plan, _ = pair()
    device = Device(**vars(device) | {"detuning": np.array([7e5, -4e5])})
    data = device.measured(plan.circuits, 1000, 1)
    summary = torchgst.analyze(torchgst.fit(data, plan.target, model="physical")).summary
    assert all(abs(error) < 1e3 for name, error, _ in misses(summary, device) if name == "detuning")


def test_a_zz_that_is_fringes_away_is_found_by_a_scan():
    device, plan, data = pair()
    aliased = Device(**vars(device) | {"zz": device.zz + 9e4})
    result = torchgst.fit(data, plan.target, model="physical", init=as_model(aliased, plan.target))
    assert result.deviance == pytest.approx(analysed_pair().summary["fit_deviance"], abs=1)


def test_one_qubit_without_delays_gets_no_t1():
    ideal = LocalGateSet.ideal(["Gxpi2:0", "Gypi2:0"], durations={"Gxpi2": "30ns", "Gypi2": "30ns"})
    circuits = torchgst.random_circuits(["Gxpi2:0", "Gypi2:0"], 100, range(10))
    data = torchgst.simulate(torchgst.noise.noisy_transmons(ideal), circuits, 300)
    analysis = torchgst.analyze(torchgst.fit(data, ideal, model="physical"))
    figures = analysis.summary["physical"]["qubits"]["0"]
    assert figures["t1"] is None and figures["amplitude_error"] and "add longer delays" in str(analysis)


@pytest.mark.parametrize("model", ["local", "dense"])
def test_free_gates_give_the_same_corrections(model):
    device, plan = (
        pair()[0],
        plan_for([(0, 1)], {"Gxpi2": 3e-8, "Gypi2": 3e-8, "Gcphase": 7e-8, "Gi": 3e-8}, 500, "local"),
    )
    device = Device(**vars(device) | {"durations": TRANSMON | {"Gypi2": 3e-8}})
    circuits = torchgst.Circuits(
        [circuit for circuit in plan.circuits if model == "local" or "Gdelay" not in "".join(circuit)]
    )
    options = {"model": "local", "target": plan.target} if model == "local" else {}
    corrections = torchgst.analyze(
        torchgst.fit(device.measured(circuits, 2000, 0), rank=2, **options)
    ).sections.corrections
    whole = device.conditional_phase[0] - 2 * math.pi * 7e-8 * device.zz[0]
    phases = device.phases[0] - (model == "dense") * 2 * math.pi * 7e-8 * device.detuning
    expected = [
        (corrections.conditional_phase["0:1"], -whole),
        *zip(corrections.virtual_z["0:1"], -phases, strict=True),
    ]
    expected += [(corrections.amplitude_scale[str(q)], 1 / (1 + device.amplitude_error[q])) for q in (0, 1)]
    if model == "local":
        expected += [(corrections.frequency_shift[str(q)], device.detuning[q]) for q in (0, 1)]
    for figure, true in expected:
        assert abs(figure.value - true) < 4 * figure.standard_error < (2e3 if abs(true) > 10 else 0.02)


def test_the_commands_from_a_design_to_a_comparison(tmp_path, cli):
    status, out, _ = cli(
        "design", "--model", "physical", "--qubits", 2, "--circuits", 150, *FLAGS, "--out", tmp_path / "d"
    )
    assert status == 0 and "--model physical" in out and "delay[" in (tmp_path / "d/qasm3/0000.qasm").read_text()
    plan = torchgst.load_design(tmp_path / "d")
    assert plan.model == "physical" and plan.target.durations["Gcphase:0:1"] == 70e-9
    assert cli("simulate", "--design", tmp_path / "d", "--out", tmp_path / "sim.txt")[0] == 0
    assert torchgst.load_estimate(tmp_path / "sim.truth.npz").physical is not None

    device = pair()[0]
    worse = Device(**vars(device) | {"t1": device.t1 * [0.25, 1], "t2": device.t2 * [0.25, 1]})
    for name, own in ("a", device), ("b", worse):
        torchgst.write_dataset(own.measured(plan.circuits, 1000, ord(name)), tmp_path / f"{name}.txt")
        more = ["--init", tmp_path / "a", "--no-report", "--bootstrap", 3] if name == "b" else FLAGS
        status, out, _ = cli("fit", tmp_path / f"{name}.txt", "--model", "physical", *more, "--out", tmp_path / name)
        assert status == 0 and "Good fit" in out and "kHz" in out and "corrections.json" in out
    assert json.loads((tmp_path / "a/corrections.json").read_text()).keys() >= {"frequency_shift", "virtual_z"}
    report = (tmp_path / "a/report.html").read_text()
    assert all(title in report for title in ("Error budget", "Corrections"))
    assert "T1 (µs)" in (tmp_path / "a/figures/physical_map.svg").read_text()
    changed = [line for line in cli("compare", tmp_path / "a", tmp_path / "b")[1].splitlines() if " T1 " in line]
    assert len(changed) == 1 and changed[0].startswith("qubit 0")
    assert cli("fit", "--resume", "--out", tmp_path / "a", "--no-report")[0] == 0


def test_a_qubit_without_a_drive_gets_no_figures_and_spoils_no_others():
    plan, device = plan_for(grid(1, 3), count=180), Device.drawn(3, grid(1, 3), TRANSMON, 4)
    data = Device(**vars(device) | {"amplitude_error": np.array([-1, 0, 0.01])}).measured(plan.circuits, 500, 0)
    with pytest.warns(torchgst.InputWarning, match="Qubit 0 does not respond"):
        summary = torchgst.analyze(torchgst.fit(data, plan.target, model="physical")).summary
    couplers = summary["physical"]["couplers"]
    assert not any(summary["physical"]["qubits"]["0"].values()) and couplers["0:1"]["zz"] is None
    assert couplers["1:2"]["zz"]["value"] == pytest.approx(device.zz[1], abs=1500)
    assert list(summary["corrections"]["virtual_z"]) == ["1:2"]


def test_fixed_parts_stay_ideal():
    _, plan, data = pair()
    result = torchgst.fit(data, plan.target, model="physical", fix=["Gcphase"], max_steps=2)
    assert torch.allclose(result.model.double_points().channels().double, plan.target.double_points().channels().double)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.sets(st.tuples(st.integers(0, 8), st.integers(0, 8)).filter(lambda pair: pair[0] < pair[1]), max_size=14))
def test_groups_cover_the_chip_and_never_touch(edges):
    chip = LocalGateSet.ideal(["Gxpi2:0"], sorted(edges) or None, range(9)).chip
    sets = separated_groups(chip)
    assert {group for groups in sets for group in groups} >= edges
    assert {qubit for groups in sets for group in groups for qubit in group} == set(range(9))
    for groups in sets:
        owner = {qubit: group for group in groups for qubit in group}
        assert all(owner[a] == owner[b] for a, b in edges if a in owner and b in owner)


@given(st.floats(1e-9, 0.9))
@settings(max_examples=25, deadline=None, derandomize=True)
def test_a_time_reads_as_it_is_spelled(seconds):
    assert checked_durations([f"Gx={spelled_time(seconds)}"])["Gx"] == pytest.approx(seconds, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"durations": ["Gxpi2=30"]}, "needs a time with its unit"),
        ({"durations": {"Gxpi2": 30}}, "below a second"),
        ({"durations": ["xpi2=30ns"]}, "is no gate"),
        ({"durations": ["Gxpi2=30ns", "Gxpi2=40ns"]}, "given twice"),
        ({"durations": ["Gxpi2=30ns", "Gi=30ns"]}, "lacks Gcphase, Gxpi"),
        ({"durations": {name: time for name, time in TRANSMON.items() if name != "Gi"}}, "lacks Gi"),
        ({}, "needs the times of the gates"),
        ({"model": "local", "family": "Gzr", "fix": "Gzr"}, "a delay, as in .* give --durations"),
        ({"model": "dense", "durations": TRANSMON}, "belongs to --model local or physical"),
        ({"durations": TRANSMON, "rank": 2}, "--rank is not supported with --model physical"),
    ],
)
def test_bad_durations_are_named(options, message):
    counts = {"Gxpi2:0Gcphase:0:1Gzr;0.5:1[]Gdelay;500:0Gxpi:1": {"00": 5, "11": 5}}
    with pytest.raises(InputError, match=message):
        torchgst.fit(torchgst.Dataset.from_dict(counts), **{"model": "physical"} | options)


def test_a_back_end_brings_its_gates_and_their_times():
    aer = pytest.importorskip("qiskit_aer")
    from qiskit.providers.fake_provider import GenericBackendV2
    from qiskit.transpiler import InstructionProperties

    from torchgst.io import qiskit as bridge

    basis, qubits = ["id", "rz", "sx", "x", "ecr"], [1, 2, 3]
    backend = GenericBackendV2(4, basis, coupling_map=[[0, 1], [2, 1], [2, 3]], dt=2e-9 / 9, seed=0)
    for name, ticks in {"id": 256, "sx": 256, "x": 256, "ecr": 2400}.items():  # as on IBM's Eagle
        for place in backend.target[name]:
            backend.target.update_instruction_properties(
                name, place, InstructionProperties(ticks * backend.dt, 2e-6 * ticks)
            )
    plan = torchgst.design(backend, 240, model="physical", qubits=qubits)
    assert {label.partition(":")[0] for label in plan.target.labels} == {"Gi", "Gxpi2", "Gxpi", "Gecr"}
    assert max(plan.target.durations.values()) == pytest.approx(533.33e-9, rel=1e-3)
    circuits = bridge.to_circuits(plan, backend=backend)
    assert {step.name for circuit in circuits for step in circuit.data} == {
        "sx",
        "x",
        "rz",
        "ecr",
        "delay",
        "barrier",
        "measure",
    }

    simulator = aer.AerSimulator.from_backend(backend, method="density_matrix")
    data = bridge.from_results(plan, simulator.run(circuits, shots=1000, seed_simulator=0))
    summary = torchgst.analyze(torchgst.fit(data, plan.target, model="physical")).summary
    assert summary["verdict"] == "good"
    for qubit in qubits:
        true, found = backend.target.qubit_properties[qubit], summary["physical"]["qubits"][str(qubit)]
        assert abs(found["t1"]["value"] - true.t1) < 4 * found["t1"]["standard_error"] < 0.3 * true.t1
        assert abs(found["detuning"]["value"]) < 4 * found["detuning"]["standard_error"]


def test_aer_reproduces_a_chip_in_time():
    aer = pytest.importorskip("qiskit_aer")
    from torchgst.io.qiskit import to_noise_model

    plan = plan_for(grid(1, 3), count=12)
    chip = as_model(Device.drawn(3, grid(1, 3), TRANSMON, 5), plan.target)
    with pytest.warns(torchgst.InputWarning):
        noise_model, circuits = to_noise_model(chip, plan.circuits)
    for circuit in circuits:
        circuit.remove_final_measurements()
        circuit.save_probabilities([2, 1, 0])
    result = aer.AerSimulator(method="density_matrix", noise_model=noise_model).run(circuits, shots=1).result()
    found = np.array([result.data(index)["probabilities"] for index in range(len(circuits))])
    assert np.abs(found - chip(plan.circuits).detach().numpy()).max() < 1e-6


@pytest.fixture
def transmons(monkeypatch):
    monkeypatch.syspath_prepend(SHARED / "tools")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    import transmons

    return transmons


@needs_shared
@pytest.mark.slow
def test_durations_remove_the_phantoms_and_are_asked_for(tmp_path, transmons):
    transmons.write(5, tmp_path / "data.txt", count=400)
    data, options = torchgst.read_dataset(tmp_path / "data.txt"), {"model": "local", "coupling": "line", "rank": 2}
    timed = torchgst.analyze(torchgst.fit(data, durations=TRANSMON, **options)).summary
    assert timed["verdict"] == "good"
    assert {(term["gate"], *term["qubits"], term["term"]) for term in timed["crosstalk"] if term["gate"]} <= {
        ("Gxpi2:1", 2, "Z")
    }
    untimed = torchgst.analyze(torchgst.fit(data, family="Gzr", fix="Gzr", **options)).summary
    assert untimed["diagnosis"]["cause"] == "durations"


@needs_shared
def test_what_the_physical_model_lacks_is_named(tmp_path, transmons):
    plan = plan_for(grid(1, 3), count=240)
    (tmp_path / "circuits.txt").write_text("\n".join(map(plan.circuits.text, range(len(plan.circuits)))))
    truth = transmons.write(3, tmp_path / "data.txt", template=tmp_path / "circuits.txt", odd=True)
    summary = torchgst.analyze(
        torchgst.fit(torchgst.read_dataset(tmp_path / "data.txt"), plan.target, model="physical")
    ).summary
    terms = {(term["gate"], *term["qubits"], term["term"]): term["value"] for term in summary["diagnosis"]["terms"]}
    assert terms["Gxpi2:0", 2, "X"] == pytest.approx(0.02 * math.pi / 2, rel=0.2)
    assert terms[None, 1, 2, "XX"] == pytest.approx(0.01, rel=0.2)
    for qubit, true in truth["qubits"].items():
        assert summary["physical"]["qubits"][qubit]["t1"]["value"] == pytest.approx(true["t1"], rel=0.1)


@pytest.mark.skipif(not (SHARED / "tools/second_device.py").exists(), reason="needs the stand-in for a GPU")
@pytest.mark.skipif(not torch.__version__.startswith("2.13") or torch.cuda.is_available(), reason="needs torch 2.13")
def test_on_a_second_device(tmp_path):
    plan = plan_for(grid(1, 3), count=48)
    torchgst.write_dataset(
        Device.drawn(3, grid(1, 3), TRANSMON, 0).measured(plan.circuits, 300, 0), tmp_path / "data.txt"
    )
    flags = ["--model", "physical", *FLAGS, "--no-report", "--device", "cuda", "--out", tmp_path / "run"]
    command = [sys.executable, SHARED / "tools/second_device.py", "fit", tmp_path / "data.txt", *flags]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
