import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_physical, close, measure

import torchgst
from torchgst import GateSet, diamond_distance, fix_gauge, noise
from torchgst.geometry import haar_isometry, seeded
from torchgst.models.register.gauge.group import transformed
from torchgst.quantum import channels
from torchgst.quantum.channels import pauli
from torchgst.quantum.gates import rotation


def in_gauge(model, matrix):
    gates, effects, state = transformed(model.double_factors().pauli(), matrix)
    spam = {"rho": channels.vector_to_operator(state), "effects": channels.vector_to_operator(effects)}
    return GateSet.from_ptm(dict(zip(model.labels, gates, strict=True)), **spam).fix(*model.fixed)


@settings(max_examples=8)
@given(st.sampled_from(["1q-xyi", "2q-xyi-cnot"]), st.booleans(), st.integers(0, 99))
def test_any_unitary_or_antiunitary_gauge_lands_in_one_place(name, conjugate, seed):
    target = torchgst.builtin(name)
    model = noise.rotate_randomly(target, 0.03, seed=seed)
    moved = in_gauge(model, channels.unitary_to_ptm(haar_isometry(target.dim, target.dim, generator=seeded(seed))))
    moved = moved.with_factors(moved.factors().map(torch.conj)) if conjugate else moved
    fixed, circuits = fix_gauge(moved, target), torchgst.random_circuits(target.labels, 50, range(9))
    close(fixed(circuits), moved(circuits), 1e-12)
    close(fixed.ptm(), fix_gauge(model, target).ptm(), 1e-5)
    assert (fixed.ptm() - target.ptm()).norm() <= (model.ptm() - target.ptm()).norm()
    assert_physical(fixed)


def test_the_larger_gauge_of_noisy_gates_is_fixed_too():
    target = torchgst.builtin("1q-xyi")
    model = noise.depolarize(
        noise.amplitude_damp(noise.rotate_randomly(target, 0.02), 0.98), 0.1, state=0.1, measurement=0.1
    )
    matrix = torch.eye(4, dtype=torch.float64)
    matrix[1:] += 0.01 * torch.randn(3, 4)
    moved, circuits = in_gauge(model, matrix), torchgst.random_circuits(target.labels, 50, range(9))
    first, second = fix_gauge(model, target), fix_gauge(moved, target)
    assert (moved.ptm() - model.ptm()).abs().max() > 5e-3
    close(first.ptm(), second.ptm(), 1e-5)
    close(second(circuits), model(circuits), 1e-12)
    assert_physical(second)


def test_state_noise_moves_to_the_readout_unless_the_weights_say_otherwise():
    target = torchgst.builtin("1q-xyi")
    model = noise.depolarize(target, state=0.1, measurement=0.1)
    assert fix_gauge(model, target).rho()[0, 0].real > 0.999
    assert fix_gauge(model, target, weights=(1, 1e-6, 1e-3)).effects()[0, 0, 0].real > 0.999


def test_fixed_gates_stay_as_given():
    target = GateSet.from_unitaries({"Gx": rotation("X", math.pi / 2), "Gz": rotation("Z", math.pi / 2)})
    moved = in_gauge(
        noise.rotate_randomly(target, 0.02, gates=["Gx"]).fix("Gz"),
        channels.unitary_to_ptm(torch.from_numpy(rotation("Z", 2))),
    )
    fixed = fix_gauge(moved, target)
    assert torch.equal(fixed.kraus()[1], moved.kraus()[1])
    close(fixed.ptm()[0], target.ptm()[0], 0.1)


def test_figures_of_a_damped_device_do_not_depend_on_the_start():
    data = measure(noise.noisy_device(noise.amplitude_damp(torchgst.builtin("1q-xyi"), 0.99), gamma=0.003), 200, 5000)
    first, second = (
        torchgst.analyze(torchgst.fit(data, init=init, seed=seed)).summary
        for seed, init in enumerate(("target", "random"))
    )
    for label, gate in first["gates"].items():
        for figure in "process_infidelity", "diamond_distance":
            assert gate[figure] == pytest.approx(second["gates"][label][figure], rel=0.03)
    assert first["deviance"] <= first["fit_deviance"] + 0.5


@pytest.mark.parametrize("angle", [1e-5, 1e-3, 0.3, math.pi])
@pytest.mark.parametrize("word", ["Z", "ZI", "ZXY"])
def test_diamond_distance_of_rotations(word, angle):
    unitary, identity = torch.from_numpy(rotation(word, angle)), torch.eye(2 ** len(word))
    padded = torch.stack([unitary, 0 * unitary])  # rank 2 takes the general path
    for distance in diamond_distance(unitary, identity), diamond_distance(padded, identity):
        assert float(distance) == pytest.approx(math.sin(angle / 2), rel=1e-6)


@pytest.mark.parametrize("rate", [0, 1e-6, 0.2])
def test_diamond_distance_of_closed_form_channels(rate):
    flips = torch.stack(
        [math.sqrt(1 - rate) * torch.from_numpy(pauli("III")), math.sqrt(rate) * torch.from_numpy(pauli("XIZ"))]
    )
    damping = noise.amplitude_damp(torchgst.builtin("1q-xyi"), math.sqrt(1 - rate)).kraus()[0]
    assert float(diamond_distance(flips, torch.eye(8))) == pytest.approx(rate, rel=1e-6, abs=1e-14)
    assert float(diamond_distance(damping, torch.eye(2))) == pytest.approx(rate, rel=1e-5, abs=1e-14)


@given(st.integers(2, 4), st.sampled_from([1e-4, 0.05, 1.0]), st.integers(0, 99))
def test_the_general_diamond_distance_matches_the_closed_form_for_unitaries(dim, gamma, seed):
    ideal = GateSet.random(["a"], dim, seed=seed)
    rotated = noise.rotate_randomly(ideal, gamma, seed=seed)
    expected = float(diamond_distance(rotated.kraus(), ideal.kraus()))
    assert float(diamond_distance(rotated.with_rank(2).kraus(), ideal.kraus())) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", ["1q-xyi", "2q-xyi"])
def test_metrics_match_qiskit(name):
    info, _ = pytest.importorskip("qiskit.quantum_info"), pytest.importorskip("cvxpy")
    target = torchgst.builtin(name)
    device = noise.noisy_device(noise.amplitude_damp(target, 0.97), gamma=0.05)
    analysis = torchgst.analyze(torchgst.fit(measure(device, 200), rank=3))
    for i, label in list(enumerate(analysis.model.labels))[:2]:
        ours, ideal = (
            info.Kraus(list(analysis.model.kraus()[i].detach().numpy())),
            info.Operator(analysis.reference.kraus()[i, 0].detach().numpy()),
        )
        gate = analysis.summary["gates"][label]
        assert gate["average_infidelity"] == pytest.approx(1 - info.average_gate_fidelity(ours, ideal), abs=1e-10)
        assert gate["process_infidelity"] == pytest.approx(1 - info.process_fidelity(ours, ideal), abs=1e-10)
        assert gate["diamond_distance"] == pytest.approx(
            info.diamond_norm(info.Choi(ours) - info.Choi(ideal)) / 2, rel=2e-3
        )
