import math
from dataclasses import replace

import numpy as np
import pytest
from support import analysed, measure, pair, qubit

import torchgst
from torchgst import Dataset, GateSet, analyze, fit, noise
from torchgst.models.register.errors import count as information
from torchgst.quantum.gates import UNITARIES, rotation
from torchgst.training.demo import faults_found, faulty_device


def figures_of(device, target):
    """The analysis of a known gate set, with no fit in between."""
    result = fit(measure(device, 30 * device.dim, exact=True, lengths=range(6)), target, rank=1, max_steps=1)
    return analyze(replace(result, model=device.select(result.data.labels), status="stopped")).summary


@pytest.mark.parametrize("angle", [0.01, -0.01])
@pytest.mark.parametrize("name", ["Gh", "Gxpi", "Gxpi2", "Gcphase"])
def test_an_over_rotation_comes_back_across_the_branch_cut(name, angle):
    ideal = UNITARIES[name]
    axis = UNITARIES["Gh"] if name == "Gh" else rotation("X", math.pi) * 1j
    error = (
        np.diag([1, 1, 1, np.exp(1j * angle)])
        if name == "Gcphase"
        else math.cos(angle / 2) * np.eye(2) - 1j * math.sin(angle / 2) * axis
    )
    others = {"Gy": np.kron(UNITARIES["Gy"], np.eye(len(ideal) // 2))}
    if name == "Gcphase":  # its phase shows only if both qubits leave the real plane
        others["Gx"] = np.kron(UNITARIES["Gx"], np.eye(2))
        others |= {f"{gate}1": np.kron(np.eye(2), UNITARIES[gate]) for gate in ("Gx", "Gy")}
    summary = figures_of(*(GateSet.from_unitaries({"G": u} | others) for u in (error @ ideal, ideal)))
    assert summary["gates"]["G"]["over_rotation"] == pytest.approx(angle, abs=1e-9)
    assert summary["gates"]["G"]["coherent_share"] == pytest.approx(1, abs=1e-6)
    text = f"G {'over' if angle > 0 else 'under'}-rotates by 10 mrad"
    if name == "Gcphase":
        text += f" about its own axis; its conditional phase is off by {1e3 * angle:.0f} mrad"
    assert summary["findings"][0]["text"] == text


def test_depolarising_figures_have_their_closed_forms():
    target, p = torchgst.builtin("1q-xyi"), 0.02
    gates = figures_of(noise.depolarize(target, p), target)["gates"]
    gate = gates["Gxpi2:0"]
    expected = {
        "average_infidelity": p / 2,
        "process_infidelity": 0.75 * p,
        "diamond_distance": 0.75 * p,
        "unitarity": (1 - p) ** 2,
    }
    expected |= {
        "eigenvalue_infidelity": 0.75 * p,
        "eigenvalue_unitarity": (1 - p) ** 2,
        "rotation_angle": math.pi / 2,
        "coherent_share": 0,
    }
    assert {name: gate[name] for name in expected} == pytest.approx(expected, abs=1e-7)
    assert gate["choi_spectrum"] == pytest.approx([1 - 0.75 * p, p / 4, p / 4, p / 4])
    assert gate["stochastic"] == pytest.approx(dict.fromkeys("XYZ", -math.log(1 - p) / 4))
    assert gate["rotation_axis"] == pytest.approx({"X": 1, "Y": 0, "Z": 0}, abs=1e-7)
    assert gate["gauge_dependent"]["hamiltonian"] == ["Y", "Z"] and gates["[]"]["gauge_dependent"]["hamiltonian"] == []


def test_a_gate_half_a_turn_from_its_target_has_that_angle_and_a_singular_one_none():
    target = torchgst.builtin("1q-xyi")
    idle = figures_of(noise.apply_channel(target, UNITARIES["Gzpi"][None], ["[]"]), target)["gates"]["[]"]
    assert abs(idle["hamiltonian"]["Z"]) == pytest.approx(math.pi) and idle["stochastic_rate"] == pytest.approx(
        0, abs=1e-9
    )
    summary = figures_of(noise.apply_channel(target, np.array([np.diag([1, 0]), np.diag([0, 1])]), ["[]"]), target)
    assert summary["gates"]["[]"]["hamiltonian"] is None and "too noisy" in summary["findings"][0]["text"]


@pytest.mark.parametrize("init", ["target", "random"])
def test_injected_faults_are_recovered_within_their_error_bars(init):
    readout = 0.10, 0.15
    analysis = analyze(fit(measure(faulty_device(readout), 800, 2000, range(15)), init=init))
    assert analysis.summary["verdict"] == "good"
    for name, true, found in faults_found(analysis.sections, readout):
        assert abs(found.value - true) < 2.5 * found.standard_error < abs(true), name


def test_degrees_of_freedom_count_what_the_data_identify():
    truth = noise.depolarize(
        noise.rotate_randomly(torchgst.builtin("1q-xyi"), 0.02), 0.05, state=0.05, measurement=0.05
    )
    mixed, single = (analyze(fit(measure(truth, 150, 10**6, lengths))).summary for lengths in (range(11), 7))
    assert mixed["dof"] == 150 - 31 and abs(mixed["n_sigma"]) < 3 and not mixed["warnings"]
    assert single["dof"] == 150 - 30 and "one length" in single["warnings"][0]
    assert single["gates"]["[]"]["standard_errors"]["process_infidelity"] > 0.01


def test_the_sampled_count_of_parameters_agrees_with_the_dense_one(monkeypatch):
    result = fit(pair()[0], rank=2)
    dense = analyze(result).summary
    monkeypatch.setattr(information, "_DENSE_LIMIT", 0)
    sampled = analyze(result).summary
    assert sampled["effective_parameters"] == pytest.approx(dense["effective_parameters"], rel=0.2)
    assert sampled["n_sigma"] == pytest.approx(dense["n_sigma"], abs=0.8)


def test_too_few_data_get_no_p_value():
    summary = analyze(fit(qubit()[0].select(range(25)))).summary
    assert (summary["verdict"], summary["p_value"], summary["n_sigma"]) == ("underdetermined", None, None)


def test_a_corrupted_circuit_is_flagged_and_named():
    data, _ = qubit()
    counts = data.counts.clone()
    counts[100] = counts.new_tensor([800, 200])
    summary = analyze(fit(Dataset(data.circuits, counts))).summary
    assert "not Markovian" in summary["verdict_text"] and summary["worst_circuits"][0]["circuit"] == data.circuits.text(
        100
    )
    worst = max(summary["misfit_by_length"], key=lambda row: row["deviance_per_frequency"])
    assert worst["min_length"] == len(data.circuits[100])


def test_hessian_and_bootstrap_errors_match_the_scatter_of_experiments():
    truth = noise.noisy_device("1q-xyi", depolarizing=0.02, gamma=0.02, spam=0.05)
    circuits = torchgst.random_circuits(truth.labels, 120, range(11))
    results = [fit(torchgst.simulate(truth, circuits, 10**4, seed=seed)) for seed in range(25)]
    idle = results[0].model.labels.index("[]")
    scatter = np.std([result.model.ptm()[idle].trace().item() / 4 for result in results], ddof=1)
    for options in {}, {"bootstrap": 40}, {"bootstrap": 40, "parametric": False}:
        summary = analyze(results[0], **options).summary
        assert summary["gates"]["[]"]["standard_errors"]["process_infidelity"] == pytest.approx(scatter, rel=0.4)
        assert summary["error_bars"].get("failed", 0) == 0


def test_failed_resamples_are_counted():
    result = fit(qubit()[0])
    summary = analyze(replace(result, options=replace(result.options, max_steps=1)), bootstrap=5).summary
    assert summary["error_bars"]["failed"] == 5 and summary["error_bars"]["method"] is None


def test_distances_between_gate_sets():
    ideal = torchgst.builtin("1q-xyi")
    misread = noise.misread(ideal, 0.1, 0.1)
    assert torchgst.mean_variation_error(ideal, misread, 1) == pytest.approx(0.1 / 3)
    assert torchgst.mean_squared_error(ideal, misread, 1) == pytest.approx(0.02 / 3)
    exact = torchgst.mean_variation_error(ideal, misread)
    assert torchgst.mean_variation_error(ideal, misread, samples=1000) == pytest.approx(exact, rel=0.1)


def test_the_coherent_share_and_the_measurement_fidelity_have_their_closed_forms():
    target = torchgst.builtin("1q-xyi")
    turned = noise.apply_channel(target, rotation("Z", 0.02)[None], ["[]"])
    summary = figures_of(noise.depolarize(turned, 4e-4, measurement=0.06), target)
    assert summary["gates"]["[]"]["coherent_share"] == pytest.approx(1e-4 / (1e-4 + 3e-4), rel=1e-3)
    assert summary["spam"]["measurement_fidelity"] == pytest.approx(0.97, abs=1e-6)


def test_the_report_gives_the_spam_fidelities_of_the_estimate_itself():
    spam = analysed(qubit()[0]).sections.spam
    shifted = replace(spam, state_fidelity=replace(spam.state_fidelity, value=0.997, bias_corrected=1.02))
    assert "the state fidelity is 0.99700" in shifted.chapters()[0].blocks[-1].text
