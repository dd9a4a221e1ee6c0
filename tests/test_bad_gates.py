"""Badly calibrated devices: the error must land on the bad gate, at its true size."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import analysed, device_with, measure, noisy, true_deviance

import torchgst
from torchgst.geometry import haar_isometry, seeded
from torchgst.quantum.gates import UNITARIES, rotation

CZ = "Gcphase:0:1"


def cz_with(**angles):
    gate = UNITARIES["Gcphase"]
    for word, angle in angles.items():
        gate = rotation(word, angle) @ gate
    return device_with("2q-xyi-cz", {CZ: gate})


def pair_data(device):
    return measure(device, 400, lengths=range(13))


def assert_readout_unharmed(summary):
    n_qubits = math.log2(summary["dim"])
    assert np.diag(summary["spam"]["assignment"]) == pytest.approx(0.99**n_qubits, abs=0.015)
    assert summary["spam"]["state_fidelity"] > 0.97


def assert_others_are_good(summary, bad):
    assert max(gate["process_infidelity"] for label, gate in summary["gates"].items() if label != bad) < 0.01
    assert_readout_unharmed(summary)


@pytest.mark.parametrize("init", ["target", "random"])
def test_a_gate_that_turns_the_wrong_way_is_named(init):
    ideal = torchgst.builtin("2q-xyi")
    gates = dict(zip(ideal.labels, ideal.unitaries().detach().numpy(), strict=True))
    device = noisy(gates | {"Gxx:0:1": UNITARIES["Gxx"].conj().T})
    summary = analysed(pair_data(device), init=init).summary
    assert summary["gates"]["Gxx:0:1"]["process_infidelity"] == pytest.approx(1, abs=0.005)
    assert "Gxx:0:1 turns the wrong way" in summary["findings"][0]["text"]
    assert_others_are_good(summary, "Gxx:0:1")


@pytest.mark.parametrize(
    ("angles", "init"),
    [
        ({"ZI": 2.0, "IZ": 1.6}, "target"),
        ({"ZI": -2.4, "IZ": 1.9}, "random"),
        ({"IZ": 2.8, "ZZ": 0.7}, "target"),
        ({"ZI": 3.05, "IZ": -3.0, "ZZ": -0.2}, "target"),
        ({"ZI": 1.0, "IZ": -3.0}, "target"),
        ({"ZI": -0.3, "IZ": 0.02}, "target"),
    ],
    ids=str,
)
def test_the_phases_of_a_cz_come_back_over_the_whole_circle(angles, init):
    analysis = analysed(pair_data(cz_with(**angles)), init=init)
    gate = analysis.summary["gates"][CZ]
    assert gate["hamiltonian"] == pytest.approx(dict.fromkeys(gate["hamiltonian"], 0) | angles, abs=0.025)
    assert gate["virtual_z"] == pytest.approx({"0": -angles.get("ZI", 0), "1": -angles.get("IZ", 0)}, abs=0.025)
    entangling_error = math.sin(angles.get("ZZ", 0) / 2) ** 2
    assert gate["infidelity_after_virtual_z"] == pytest.approx(entangling_error + 1e-3, abs=0.006)
    assert gate["stochastic_rate"] < 0.006 and max(map(abs, gate["stochastic"].values())) < 0.004
    assert_others_are_good(analysis.summary, CZ)
    assert "Virtual Z corrections" in str(analysis)


def check_haar_gate(target, index, seed):
    ideal = torchgst.builtin(target)
    label = ideal.labels[index]
    unitary = haar_isometry(ideal.dim, ideal.dim, generator=seeded(seed)).numpy()
    device = device_with(target, {label: unitary})
    analysis = analysed(measure(device, 100 * ideal.dim, lengths=range(13), seed=seed))
    kraus = analysis.model.select([label]).kraus().detach().numpy()[0]
    fidelity = (np.abs(np.einsum("ab,kab->k", unitary.conj(), kraus)) ** 2).sum() / ideal.dim**2
    assert fidelity > 0.99
    assert_others_are_good(analysis.summary, label)


@given(seed=st.integers(0, 10**6))
@settings(max_examples=8)
def test_a_haar_random_idle_is_reported_as_itself(seed):
    check_haar_gate("1q-xyi", torchgst.builtin("1q-xyi").labels.index("[]"), seed)


@given(index=st.integers(0, 5), seed=st.integers(0, 10**6))
@settings(max_examples=5)
def test_any_haar_random_gate_of_two_qubits_is_reported_as_itself(index, seed):
    check_haar_gate("2q-xyi-cz", index, seed)


def test_two_equally_plausible_gauges_are_both_shown():
    # The axes are not at right angles. A turn of the frame about Z moves that fault from one gate to the other.
    device = device_with("1q-xyi", {"Gxpi2:0": rotation("Z", 1.0) @ rotation("X", math.pi / 2) @ rotation("Z", -1.0)})
    analysis = analysed(measure(device, 200))
    (ambiguity,) = analysis.summary["gauge_alternatives"]
    readings = [ambiguity[side]["gates"] for side in ("reported", "alternative")]
    blamed = {max(gates, key=lambda label: gates[label]["process_infidelity"]) for gates in readings}
    assert blamed == {"Gxpi2:0", "Gypi2:0"}
    assert "in the other gauge" in str(analysis)


def test_a_good_device_has_one_gauge():
    summary = analysed(measure(device_with("1q-xyi", {}), 200)).summary
    assert summary["gauge_alternatives"] == [] and summary["far_gates"] == []


def phase_estimation_circuits():
    powers = [2**exponent for exponent in range(10)]
    x, z, idle = ("Gxpi2",), ("Gzpi2",), ("Gi",)
    sequences = [x * power + ending for power in powers for ending in ((), x)]
    sequences += [x + germ * power + ending for power in powers for germ in (z, idle) for ending in (x, z + x)]
    return torchgst.Circuits(sequences)


@pytest.mark.parametrize("seed", range(3))
def test_a_design_with_few_short_circuits_does_not_end_in_a_local_minimum(seed):
    x_error, z_error, detuning = np.random.default_rng(seed).normal(scale=0.03, size=3)
    gates = {"Gxpi2": rotation("X", math.pi / 2 + x_error), "Gzpi2": rotation("Z", math.pi / 2 + z_error)}
    device = noisy(gates | {"Gi": rotation("Z", detuning)})
    data = torchgst.simulate(device, phase_estimation_circuits(), 1000, seed=seed)
    summary = analysed(data).summary
    assert summary["status"] == "converged" and summary["fit_deviance"] <= true_deviance(device, data)
    assert summary["gates"]["Gxpi2"]["over_rotation"] == pytest.approx(x_error, abs=1e-3)
    assert "not Markovian" not in summary["verdict_text"]
