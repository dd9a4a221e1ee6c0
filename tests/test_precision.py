"""Infidelities that can be published: the design, the intervals, the fit test's null, and shrinkage."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from studies import precision
from support import analysed, close, measure, qubit, summary_of

import torchgst
from torchgst import Dataset, noise
from torchgst.analysis.figures import benchmarking
from torchgst.analysis.sections.intervals import non_negative_interval
from torchgst.fitting.null_deviance import null_deviance
from torchgst.fitting.tree.likelihood import TreeLikelihood
from torchgst.models.register.errors import linear
from torchgst.models.register.errors.coordinates import ErrorCoordinates
from torchgst.models.register.standard import named_gate_set
from torchgst.planning import forecast
from torchgst.planning.long_circuits import long_circuits
from torchgst.quantum.factors import Movable


def test_a_design_for_an_infidelity_resolves_it_as_forecast():
    design = torchgst.design("1q-xyi", infidelity=1e-3)
    device = noise.noisy_device("1q-xyi", depolarizing=4e-3 / 3, gamma=1e-3, spam=0.04)
    gates = analysed(torchgst.simulate(device, design.circuits, 1000)).summary["gates"]
    for label, gate in gates.items():
        assert gate["process_infidelity"] == pytest.approx(1e-3, rel=0.2)
        expected = design.forecast.infidelity_errors[label]
        assert gate["standard_errors"]["process_infidelity"] == pytest.approx(expected, rel=0.25) and expected < 1.5e-4
    assert len(design.circuits) == 100 and f"{design.circuits.lengths.sum():,} gates" in str(design)
    assert "cannot resolve" not in str(design) and "cannot resolve" in str(torchgst.design("1q-xyi"))


@pytest.mark.parametrize(
    ("target", "certainty"),
    [(torchgst.builtin("3q-xyi-cz"), 1 - 1e-9), (named_gate_set(["Gh:0", "Gt:0", "Gxpi4:0"], 1), 0.995)],
    ids=["three qubits", "not Clifford"],
)
def test_half_of_the_long_circuits_end_in_a_definite_outcome(target, certainty):
    circuits = torchgst.Circuits.from_codes(long_circuits(target, 20, 5e-3, seed=0), target.labels)
    assert int((target(circuits).amax(1) > certainty).sum()) == 10


def test_a_design_keeps_what_it_was_planned_for_and_refuses_nonsense(tmp_path):
    torchgst.save_design(torchgst.design("1q-xyi", infidelity=0.01, shots=50), tmp_path / "design")
    loaded = torchgst.load_design(tmp_path / "design")
    assert (loaded.infidelity, loaded.shots) == (0.01, 50)
    for infidelity in 0, -1e-3, 1e-9, 0.5, math.nan, "small":
        with pytest.raises(torchgst.InputError, match="infidelity"):
            torchgst.design("1q-xyi", infidelity=infidelity)


def test_an_interval_turns_from_a_bound_into_the_gaussian_one():
    assert non_negative_interval(0, 2) == pytest.approx((0, 3.92), abs=0.01)
    assert non_negative_interval(10, 2) == pytest.approx((6.08, 13.92), abs=0.01)


def test_the_cheap_forecast_for_three_qubits_is_a_close_lower_limit(monkeypatch):
    full = torchgst.design("1q-xyi", infidelity=2e-3).forecast
    monkeypatch.setattr(forecast, "_FULL_UP_TO", 0)
    cheap = torchgst.design("1q-xyi", infidelity=2e-3).forecast
    for label, error in full.infidelity_errors.items():
        assert 0.5 * error < cheap.infidelity_errors[label] < 1.1 * error
        assert 0.2 < cheap.angle_errors[label] / full.angle_errors[label] < 2
    assert "at least" in cheap.lines()[0]


@pytest.mark.parametrize("mean", [0.01, 0.5, 1.5, 4])
def test_intervals_cover_95_percent_at_the_boundary_too(mean):
    measured = stats.norm.ppf(np.linspace(0, 1, 2002)[1:-1], mean)
    intervals = np.array([non_negative_interval(value, 1.0) for value in measured])
    assert ((intervals[:, 0] <= mean) & (mean <= intervals[:, 1])).mean() == pytest.approx(0.95, abs=0.003)


def test_infidelities_of_a_short_design_are_covered_and_unresolved_ones_print_as_bounds():
    device = noise.noisy_device("1q-xyi", depolarizing=2e-4)
    analyses = [analysed(measure(device, 100, lengths=range(15), seed=seed)) for seed in range(12)]
    intervals = [gate["intervals"]["process_infidelity"] for a in analyses for gate in a.summary["gates"].values()]
    assert sum(low <= 1.5e-4 <= high for low, high in intervals) >= 32
    assert 8e-4 < np.mean([high for _, high in intervals]) < 2e-3
    assert "< " in str(analyses[0]) and "upper bound" in str(analyses[0])


def test_the_coordinates_gradient_is_the_adjoint_of_their_change():
    model = noise.noisy_device("2q-xyi-cnot", gamma=0.1).double_factors()
    coordinates = ErrorCoordinates(model, Movable.everything(6))
    vector = torch.randn(coordinates.size, dtype=torch.float64)
    gradient = model.pauli().map(torch.randn_like)
    close(coordinates.change(vector).flat() @ gradient.flat(), vector @ coordinates.gradient(gradient), 1e-9)


def test_the_fisher_information_has_its_closed_form():
    # An idle of depolarising strength s gives p = (1 + (1 − s)^l)/2, and so the information n (dp/ds)²/(p(1 − p)).
    device = noise.depolarize(torchgst.builtin("1q-xyi").select(["[]"]), 0.01)
    data = torchgst.simulate(device, ["[]^30"], 1000, exact=True)
    likelihood = TreeLikelihood(data.circuits, data.counts[None])
    model = linear.PlainLinearisation(likelihood, device.double_factors(), Movable.everything(1), 1 << 28)
    probability, slope = (1 + 0.99**30) / 2, 30 * 0.99**29 / 2
    # The coordinate of depolarising noise moves each of three diagonal entries by 1/√3.
    assert 3 * model.fisher[3, 3] == pytest.approx(1000 * slope**2 / (probability * (1 - probability)), rel=1e-9)


def test_hessian_vector_products_give_the_bars_of_the_dense_matrix(monkeypatch):
    result = torchgst.fit(qubit()[0])
    dense = torchgst.analyze(result).summary["gates"]
    monkeypatch.setattr(linear, "_DENSE_LIMIT", 0)
    monkeypatch.setattr(linear, "N_ITERATIVE_SAMPLES", 200)
    for label, gate in torchgst.analyze(result).summary["gates"].items():
        for name in "process_infidelity", "rotation_angle", "diamond_distance":
            error = dense[label]["standard_errors"][name]
            assert gate["standard_errors"][name] == pytest.approx(error, rel=0.25)
            assert gate[name] == pytest.approx(dense[label][name], abs=0.3 * error)


@pytest.mark.parametrize("block_size", [356, 340, 110], ids=["whole", "nearly", "starved"])
def test_conjugate_gradients_give_the_right_bars_of_many_shots_or_none(block_size, monkeypatch):
    device = noise.noisy_device("2q-xyi-cnot", depolarizing=1e-2, gamma=1e-2)
    data = measure(device, 400, shots=100_000)
    arguments = TreeLikelihood(data.circuits, data.counts[None]), device.double_factors(), Movable.everything(6)
    dense = linear.PlainLinearisation(*arguments, 1 << 30)
    prior, slopes = dense.prior(), dense.coordinates.strength_slopes()
    variances = (dense.curvature(prior).solve(slopes.mT).mT * slopes).sum(1)
    exact = dense.curvature(prior).solve(dense.score[:, None])[:, 0]

    monkeypatch.setattr(linear, "_DENSE_LIMIT", block_size)
    monkeypatch.setattr(linear, "_BLOCK_COPIES", 1 << 30)
    iterative = linear.PlainLinearisation(*arguments, 1 << 30).curvature(prior)
    assert len(iterative.loose.coordinates) == block_size
    (solution,), samples = iterative.solve_and_sample(dense.score[None])
    if block_size < 300 and solution.isnan().all() and samples.isnan().all():
        return
    assert float(((slopes @ (solution - exact)).abs() / variances.sqrt()).max()) < 0.15
    assert float(((samples @ slopes.mT).square().mean(0) / variances).mean().sqrt()) == pytest.approx(1, abs=0.3)


def test_a_poor_fit_also_gets_bars_that_follow_its_scatter():
    data = measure(qubit()[1], 300, shots=2000)
    # Each shot counted 16 times: the scatter is four times what shot noise would be.
    analysis = analysed(Dataset(data.circuits, 16 * data.counts, data.outcomes))
    gate = analysis.summary["gates"]["Gxpi2:0"]
    # Both errors also hold the distance to the corrected value, which is taken off.
    shift = gate["process_infidelity"] - gate["bias_corrected"]["process_infidelity"]
    robust, plain = (gate[key]["process_infidelity"] for key in ("robust_standard_errors", "standard_errors"))
    ratio = ((robust**2 - shift**2) / (plain**2 - shift**2)) ** 0.5
    assert analysis.summary["verdict"] == "poor" and ratio == pytest.approx(4, rel=0.25)
    assert analysis.sections.to_json() == analysis.summary
    assert "robust_standard_errors" not in analysed(data).summary["gates"]["Gxpi2:0"]


@pytest.mark.parametrize("probabilities", [[0.999, 0.001], [0.97, 0.03], [0.5, 0.5], [0.9, 0.06, 0.03, 0.01]], ids=str)
def test_the_null_deviance_matches_sampled_counts(probabilities):
    counts = torch.from_numpy(np.random.default_rng(0).multinomial(50, probabilities, 200_000)).double()
    chances = torch.tensor([probabilities], dtype=torch.float64)
    deviances = 2 * torch.xlogy(counts, counts / (50 * chances)).sum(1)
    null = null_deviance(chances, counts.new_tensor([50]))
    assert null.mean == pytest.approx(float(deviances.mean()), rel=0.015)
    assert null.variance == pytest.approx(float(deviances.var()), rel=0.06)


def test_near_certain_outcomes_leave_n_sigma_centred():
    device = noise.noisy_device("1q-xyi", depolarizing=1e-4, spam=1e-3)
    summaries = [analysed(measure(device, 300, shots=50, seed=seed)).summary for seed in range(8)]
    assert abs(np.mean([summary["n_sigma"] for summary in summaries])) < 0.8
    assert np.mean([summary["n_sigma_uncorrected"] for summary in summaries]) < -2


def test_the_threshold_of_findings_grows_with_the_number_of_angles():
    sections = analysed(qubit()[0]).sections
    gate = sections.gates.gates[0]
    figure = type(gate.figures.over_rotation)(3.4e-3, 1e-3)
    angles = {"Z": figure, "X": replace(figure, value=0.0), "Y": replace(figure, value=0.0)}
    suspect = replace(gate, figures=replace(gate.figures, hamiltonian=angles, over_rotation=type(figure)()))

    def n_claims(gates):
        return sum(found.kind == "hamiltonian" for found in type(sections.findings).of(gates, has_target=True).findings)

    assert n_claims([suspect] * 3) == 3 and n_claims([suspect] * 30) == 0


def test_the_benchmarking_rate_is_gauge_free_and_matches_an_experiment():
    target, device = torchgst.builtin("1q-xyi"), precision.lab(1, seed=0, rotation=0.02)
    ideal, gates = target.ptm().detach(), device.ptm().detach()
    close(benchmarking.error_rate(noise.depolarize(target, 0.01).ptm().detach(), ideal), 0.005)
    rate = benchmarking.error_rate(gates, ideal)
    gauge = torch.eye(4, dtype=torch.float64) + 0.1 * torch.randn(4, 4, dtype=torch.float64)
    close(benchmarking.error_rate(gauge @ gates @ gauge.inverse(), ideal), rate)
    assert precision.benchmarking_rate(device, target, 500, seed=0) == pytest.approx(float(rate), rel=0.1)
    assert benchmarking.error_rate(gates[:2], ideal[:2]).isnan()


def test_shrinking_predicts_better_and_is_resumed(tmp_path, cli):
    device = noise.noisy_device("2q-xyi-cnot", depolarizing=0.01, gamma=0.02).select(
        ["Gxpi2:0", "Gypi2:1", "Gcnot:0:1"]
    )
    data = measure(device, 400, lengths=range(15))
    torchgst.write_dataset(data, tmp_path / "data.txt")
    assert cli("fit", tmp_path / "data.txt", "--rank", 16, "--shrink", "--out", tmp_path / "run", "--no-report")[0] == 0
    shrunk, first = torchgst.load_estimate(tmp_path / "run"), summary_of(tmp_path / "run")
    plain = torchgst.fit(data, rank=16).model
    assert torchgst.mean_variation_error(shrunk, device) < 0.9 * torchgst.mean_variation_error(plain, device)
    assert first["verdict"] == "good"
    assert cli("fit", "--out", tmp_path / "run", "--resume")[0] == 0
    assert summary_of(tmp_path / "run")["deviance"] == pytest.approx(first["deviance"], abs=1e-6)


def test_noise_that_is_far_from_depolarising_is_not_shrunk():
    data = measure(noise.amplitude_damp(torchgst.builtin("1q-xyi"), 0.9), shots=10_000)
    result = torchgst.fit(data, shrink=True)
    assert result.noise_widths is None and "--shrink has changed nothing" in str(torchgst.analyze(result))
