"""A chip's faults that its model cannot hold, or that no small step leads to, are named and spoil no other qubit."""

from functools import cache

import numpy as np
import pytest
from chips import LINE, ideal_chip, slow_probabilities

import torchgst
from torchgst import Dataset, LocalGateSet, noise
from torchgst.quantum.gates import rotation

N_QUBITS = 7
EDGES = LINE[: N_QUBITS - 1]


def device(extra_edges=(), n_qubits=N_QUBITS):
    line = ideal_chip(LINE[: n_qubits - 1])
    ideal = LocalGateSet.ideal(line.labels, [*LINE[: n_qubits - 1], *extra_edges])
    return noise.noisy_chip(ideal, zz=0.0, spam=0.03)


@cache
def circuits(n_qubits=N_QUBITS):
    return torchgst.design(ideal_chip(LINE[: n_qubits - 1]), 300, lengths=[1, 2, 4, 8, 12], model="local").circuits


@cache
def sound_data():
    return torchgst.simulate(device(), circuits(), 1000)


def summary_for(data, diagnose=False):
    return torchgst.analyze(torchgst.fit(data, model="local", coupling="line", rank=4), diagnose=diagnose).summary


def with_bits(data, change):
    """With each outcome's bits replaced by `change(bits)`."""
    counts = np.zeros(data.counts.shape)
    for column, outcome in enumerate(data.outcomes):
        counts[:, data.outcomes.index("".join(change(list(outcome))))] += data.counts[:, column].numpy()
    return Dataset(data.circuits, counts, data.outcomes)


def assert_named_first(summary, name, size):
    term = summary["diagnosis"]["terms"][0]
    assert (term["kind"], term["gate"], tuple(term["qubits"]), term["term"]) == name
    assert abs(abs(term["value"]) - size) < 4 * term["standard_error"] + 0.1 * size
    assert summary["verdict"] == "poor"
    return term


def test_a_sound_chip_lacks_nothing():
    summary = summary_for(sound_data(), diagnose=True)
    assert summary["verdict"] == "good"
    assert not summary["diagnosis"]["terms"]
    assert summary["diagnosis"]["cause"] is None


@pytest.mark.parametrize(("gate", "qubits", "axis"), [("Gypi2:1", (4,), "Y"), (None, (1, 4), "ZZ")])
def test_crosstalk_between_qubits_that_share_no_edge_is_named_with_its_flag(gate, qubits, axis):
    chip = device([(1, 4)]).with_crosstalk({(gate, qubits, axis): 0.03})
    summary = summary_for(torchgst.simulate(chip, circuits(), 1000))
    term = assert_named_first(summary, ("hamiltonian", gate, qubits, axis), 0.03)
    assert "[1, 4] to --coupling" in term["flag"]


def test_bits_that_flip_together_are_named():
    data = sound_data()
    flipping = np.random.default_rng(0).binomial(data.counts.numpy().astype(int), 0.02)
    flipped = with_bits(
        Dataset(data.circuits, flipping + 1e-12, data.outcomes),
        lambda bits: [str(1 - int(bit)) if qubit in (2, 3) else bit for qubit, bit in enumerate(bits)],
    )
    counts = data.counts.numpy() - flipping + flipped.counts.numpy().round()
    assert_named_first(
        summary_for(Dataset(data.circuits, counts, data.outcomes)), ("readout", None, (2, 3), "XX"), 0.02
    )


def test_a_drifting_gate_is_named():
    angles = 0.04 * np.cos(np.pi * (np.arange(6) + 0.5) / 6)
    chips = [noise.apply_channel(device(), rotation("X", angle)[None], ["Gxpi2:5"]) for angle in angles]
    passes = [torchgst.simulate(chip, circuits(), 150, seed=seed) for seed, chip in enumerate(chips)]
    assert_named_first(summary_for(Dataset.from_passes(passes)), ("drift", "Gxpi2:5", (5,), "X"), 0.04)


def test_noise_on_a_neighbour_is_named_and_its_victims_are_not():
    chip, random = device(n_qubits=3), np.random.default_rng(0)
    flips = {"Gypi2:2": ([0.98**0.5 * np.eye(2), 0.02**0.5 * rotation("X", np.pi)], [1])}
    chances = [slow_probabilities(chip, circuit, flips) for circuit in circuits(3)]
    summary = summary_for(Dataset(circuits(3), [random.multinomial(1000, row / row.sum()) for row in chances]))
    assert_named_first(summary, ("stochastic", "Gypi2:2", (1,), "X"), 0.02)
    assert not [finding for finding in summary["findings"] if finding["kind"] == "stochastic"]


@pytest.mark.parametrize(
    ("change", "sentence"),
    [
        (lambda bits: ["0", *bits[1:]], "Qubit 0 does not respond"),
        (lambda bits: [bits[2], *bits[1:]], "The bit of qubit 0 follows qubit 2"),
    ],
)
def test_a_badly_wired_qubit_is_named_and_spoils_no_other(change, sentence):
    summary = summary_for(with_bits(sound_data(), change))
    assert any(sentence in warning for warning in summary["warnings"])
    for a, b in EDGES[2:]:
        label = f"Gcphase:{a}:{b}"
        gate, true = summary["gates"][label], 0.005 * 15 / 16
        assert (
            abs(gate["bias_corrected"]["process_infidelity"] - true) < 4 * gate["standard_errors"]["process_infidelity"]
        )


def test_a_qubit_that_starts_in_1_is_named():
    points = device().double_points()
    points.states[3] = points.states[3].view(2, 2).flip(1).reshape(4, 1)
    summary = summary_for(torchgst.simulate(device().with_points(points), circuits(), 1000))
    assert summary["verdict"] == "good"
    assert summary["findings"][0]["text"].startswith(("qubit 3 starts in 1 in 9", "qubit 3 starts in 1 in 100"))


def test_the_smallest_design_of_the_manual_withholds_nothing():
    design = torchgst.design(ideal_chip(EDGES), 160, lengths=[1, 2, 4, 8], model="local")
    assert summary_for(torchgst.simulate(device(), design.circuits, 300))["undetermined"] == []
