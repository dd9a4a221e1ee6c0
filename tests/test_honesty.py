"""No figure beyond what the data show, on circuits that were not designed for the fit."""

import math

import numpy as np
import pytest
from studies import honesty
from support import SHARED, analysed, device_with, measure, needs_shared

import torchgst
from torchgst import Circuits, Dataset, builtin, extend, noise
from torchgst.planning.extended import draw_circuits
from torchgst.quantum.gates import rotation

X, Y, IDLE = "Gxpi2:0", "Gypi2:0", "[]"


def says(summary, words):
    return any(words in warning for warning in summary["warnings"])


def rotations_claimed(summary):
    return [finding for finding in summary["findings"] if finding["kind"] in ("rotation", "over_rotation")]


def test_a_slice_of_the_honesty_suite():
    counts = {"plain": 14, "plain, bootstrap": 2, "instrument": 2, "three levels": 2, "family": 2}
    trials = [honesty.trial(kind, index) for kind, count in counts.items() for index in range(count)]
    row = honesty.summarised(trials)
    assert row["beyond 5"] == 0
    assert row["figures"] > 60
    assert 0.88 < np.mean([is_covered for trial in trials for is_covered in trial.covered]) < 0.995
    assert not any(trial.n_withheld for trial in trials if trial.circuits == "designed")


@pytest.mark.parametrize("bootstrap", [0, 20])
def test_a_few_benchmarking_circuits_give_no_rotation(bootstrap):
    circuits = honesty.LAB_CIRCUITS["benchmarking"](np.random.default_rng(3)).select(list(range(0, 60, 4)))
    data = torchgst.simulate(device_with("1q-xyi", {}, 4e-3), circuits, 1000)
    summary = torchgst.analyze(torchgst.fit(data), bootstrap=bootstrap).summary
    assert summary["verdict"] == "underdetermined"
    assert not rotations_claimed(summary)


def test_a_rotation_that_benchmarking_sees_only_in_its_square_must_beat_its_absence():
    # Local curvature put the idle's Z rotation more than five standard errors from the truth.
    trial = honesty.trial("plain", 18)
    assert (trial.circuits, trial.shots) == ("benchmarking", 100_000)
    assert trial.pulls and max(map(abs, trial.pulls.values())) < 5


def test_of_two_detunings_that_fit_alike_the_nearer_is_shown_and_the_other_named():
    wait, detuning = 40, 0.02
    circuits = Circuits([[X, *[IDLE] * (wait * n), last] for n in range(10) for last in (X, Y)] + [[X, X], [Y], [Y, Y]])
    alias = detuning + 2 * math.pi / wait
    data = torchgst.simulate(device_with("1q-xyi", {IDLE: rotation("Z", alias)}, 5e-4), circuits, 1000)
    summary = analysed(data).summary
    assert summary["gates"][IDLE]["hamiltonian"]["Z"] == pytest.approx(detuning, abs=2e-3)
    others = [other["hamiltonian"][IDLE]["Z"] for other in summary["other_solutions"]]
    assert others
    assert all(abs(math.remainder(other - detuning, 2 * math.pi / wait)) < 5e-3 for other in others)
    assert says(summary, "Another solution")


def test_a_poor_fit_is_corrected_as_a_good_one_is():
    data = measure(device_with("1q-xyi", {}, 1e-4), shots=200)
    spoiled = data.counts.clone()
    spoiled[-2:] = spoiled[-2:].mean(1, keepdim=True) + spoiled.new_tensor([35, -35])
    summary = analysed(Dataset(data.circuits, spoiled)).summary
    assert summary["verdict"] == "poor"
    gate = summary["gates"][X]
    assert gate["bias_corrected"]["process_infidelity"] < gate["process_infidelity"]


def test_many_measurements_in_a_circuit_leave_the_printed_fidelity_right():
    ideal, random = builtin("1q-xyi-measure"), np.random.default_rng(0)
    device = noise.misreport(noise.depolarize(ideal, 0.004, measurement=0.02), 0.04)
    circuits = Circuits([random.choice([X, Y, IDLE, "Iz:0", "Iz:0"], n).tolist() for n in random.integers(6, 16, 120)])
    analysis = analysed(torchgst.simulate(device, circuits, 100))
    figure = honesty._figure(analysis.sections, "Iz:0", "readout_fidelity")
    assert abs(figure.best - 0.96) < 4 * figure.error < 0.03


def test_a_reversed_family_gets_the_note_of_a_reversed_gate():
    ideal = extend(builtin("1q-xyi"), family="Gxr")
    device = noise.scale_angles(noise.depolarize(ideal, 0.002, measurement=0.02), -1.0)
    summary = analysed(torchgst.simulate(device, draw_circuits(ideal, 200, range(10), 0), 1000), family=["Gxr"]).summary
    assert summary["verdict"] == "good"
    assert summary["gates"]["Gxr:0"]["angle_scale"] == pytest.approx(-1, abs=0.02)
    assert "turns the wrong way" in summary["findings"][0]["text"]
    assert says(summary, "turn the wrong way")


def test_angles_in_degrees_are_named():
    random = np.random.default_rng(0)
    angles = random.choice([30, 45, 120, 200], (100, 3))

    def spelled(unit):
        return Circuits(
            [
                f"Gxpi2:0Gzr;{a * unit}:0Gypi2:0Gzr;{b * unit}:0" + X * (1 + n % 3) + Y * (n % 7)
                for n, (a, b, _) in enumerate(angles)
            ]
        )

    device = noise.depolarize(extend(builtin("1q-xyi"), family="Gzr"), 0.002)
    data = torchgst.simulate(device, spelled(math.pi / 180), 1000)
    in_degrees = Dataset(torchgst.simulate(device, spelled(1), 1).circuits, data.counts)
    assert says(analysed(in_degrees, family=["Gzr"], fix=["Gzr"]).summary, "degrees")


def test_a_qubit_that_always_reads_0_does_not_respond():
    circuits = torchgst.random_circuits([X, Y], 60, range(8))
    summary = analysed(Dataset(circuits, [[500, 0]] * len(circuits))).summary
    assert says(summary, "does not respond")
    assert not rotations_claimed(summary)


@needs_shared
class TestReferenceCases:
    @staticmethod
    def summary(name, **options):
        return analysed(torchgst.read_dataset(SHARED / f"data/overclaims/{name}.txt"), **options).summary

    def test_two_time_tomography_claims_no_large_rotation(self):
        assert all(abs(finding["value"]) < 0.06 for finding in rotations_claimed(self.summary("two-time")))

    def test_a_third_level_that_is_read_as_0(self):
        summary = self.summary("leak-reads-0", levels=3)
        assert summary["verdict"] == "good"
        assert [summary["gates"][gate]["leakage"] for gate in (X, Y)] == pytest.approx([4.2e-3, 2.2e-3], abs=1.2e-3)

    def test_a_chip_without_idles_keeps_its_infidelities(self):
        gates = self.summary("always-driven", model="local", coupling="line")["gates"]
        assert all(
            gate["process_infidelity"] is not None for label, gate in gates.items() if not label.startswith("Gi")
        )

    def test_a_reversed_ecr_is_named(self):
        summary = self.summary("reversed-ecr", model="local", coupling="line")
        assert "reversed" in {finding["kind"] for finding in summary["findings"]}
        assert not [finding for finding in rotations_claimed(summary) if abs(finding["value"]) > 0.5]
