"""Pauli noise on chips: the paths against the clusters and Stim, and fits against the truth."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from chips import LINE, any_circuits
from hypothesis import given
from hypothesis import strategies as st
from studies import mirrors
from support import SHARED, close, needs_shared, saved, summary_of

import torchgst
from torchgst import InputError, InputWarning, LocalGateSet, noise
from torchgst.data.marginals import Marginals
from torchgst.fitting.losses import ExpectedDeviance
from torchgst.models.chip.paths.layers import clifford_layers
from torchgst.models.chip.paths.likelihood import Parities
from torchgst.models.chip.paths.marginals import marginal_probabilities
from torchgst.models.chip.paths.trace import _shortest_dependencies, definite_parities
from torchgst.models.chip.pauli.loss import ParityMeans, PathLoss
from torchgst.models.chip.pauli.model import PauliModel
from torchgst.quantum import channels, cliffords
from torchgst.quantum.gates import UNITARIES

HOST = torch.device("cpu")
SINGLES = ("Gh", "Gxpi2", "Gympi2", "Gp", "Gc7")
DOUBLES = ("Gcnot", "Gecr", "Giswap")


def pauli_chip(n_qubits, *, instruments=(), durations=None, singles=SINGLES, doubles=DOUBLES, scale=4e-3, seed=0):
    """The model, its random parameters, and the module that they give."""
    gates = [f"{name}:{qubit}" for qubit in range(n_qubits) for name in (*singles, *instruments)]
    gates += [f"{name}:{a}:{b}" for pair in LINE[: n_qubits - 1] for name in doubles for a, b in (pair, pair[::-1])]
    ideal = torchgst.extend(LocalGateSet.ideal(gates), family="Gzr")
    ideal = ideal.with_durations(durations) if durations else ideal
    ideal = ideal.on_chip(replace(ideal.chip, has_drives=False, has_zz=False))
    model = PauliModel(ideal, ideal, ideal)
    tying = model.tying(HOST)
    sizes = torch.from_numpy(np.random.default_rng(seed).uniform(0.2, 1, tying.size))
    values = tying.is_used * sizes * torch.where(tying.is_readout | tying.belongs_to(6), 0.04, scale)
    return model, values, model.module(model.point_at(values))


def with_quarter_turns(circuits, n_qubits):
    random = np.random.default_rng(0)
    turns = (f"Gzr;{np.pi / 2 * random.integers(-1, 3):.12f}:{random.integers(n_qubits)}" for _ in range(10**6))
    return torchgst.Circuits([[each for layer in circuit for each in (next(turns), layer)] for circuit in circuits])


@pytest.mark.parametrize("is_timed", [False, True])
def test_paths_agree_with_the_exact_contraction_on_six_qubits(is_timed):
    durations = dict.fromkeys(SINGLES, "30ns") | dict.fromkeys(DOUBLES, "100ns") | {"Gi": "20ns", "Gp": "10ns"}
    _, _, chip = pauli_chip(6, durations=durations if is_timed else None)
    circuits, own = with_quarter_turns(any_circuits(chip, 25, 6), 6), chip.double_points().channels()
    along_paths = marginal_probabilities(clifford_layers(chip.chip, circuits, own), own, [0, 1, 2, 3, 4, 5])
    close(along_paths, chip(circuits), 1e-9)


def definite_means(chip, model, values, circuits):
    layers = clifford_layers(chip.chip, circuits, chip.double_points().channels())
    parities = Parities(layers, definite_parities(layers))
    return parities, ParityMeans(model.tying(HOST), parities)


def observed_counts(parities, data):
    marginals = Marginals(data)
    odd = parities.observed(marginals, marginals.bits).chances_of_one[parities.exists]
    return torch.from_numpy(marginals.shots[0] * np.stack([1 - odd, odd], 1))


@pytest.mark.parametrize("n_qubits", [4, 9], ids=["by clusters", "by frames"])
def test_parities_with_measurements_and_resets_have_the_simulated_means(n_qubits):
    model, values, chip = pauli_chip(n_qubits, instruments=("Iz", "Izr"), singles=("Gh", "Gxpi"), doubles=("Gcnot",))
    chain = [["Gh:0", *(f"Gcnot:{a}:{b}" for a, b in LINE[: n_qubits - 1]), "Iz:1"]]
    data = torchgst.simulate(chip, torchgst.Circuits([*any_circuits(chip, 40, 5), *chain]), 20_000)
    parities, means = definite_means(chip, model, values, data.circuits)
    assert parities.readouts.shape[1] > 1 and (parities.readouts[:, 0] >= n_qubits).any()
    counts = observed_counts(parities, data)
    deviance = float(ExpectedDeviance(counts).value(means.probabilities(values)))
    assert deviance == pytest.approx(len(counts), abs=5 * np.sqrt(2 * len(counts)))


def test_the_gradient_and_the_matrix_of_the_paths():
    model, values, chip = pauli_chip(3, instruments=("Iz", "Izr"), singles=("Gh",), doubles=("Gcnot",))
    circuits = torchgst.Circuits(["Gh:0Gcnot:0:1Gcnot:1:2Iz:1", "Gcnot:1:0Izr:2Gh:1Gh:1", "Gh:1Iz:1Gcnot:1:2[]Iz:2"])
    parities, means = definite_means(chip, model, values, circuits)
    counts = observed_counts(parities, torchgst.simulate(chip, circuits, 10_000))
    loss, used = PathLoss(means, counts, values), model.tying(HOST).is_used
    _, gradient, matrix = loss.expanded(values)
    close(gradient, used * torch.autograd.functional.jacobian(loss.value, values), 1e-4)
    slopes = torch.autograd.functional.jacobian(means.probabilities, values) * used
    expected = torch.einsum("to,top,toq->pq", 2 * 10_000 / means.probabilities(values), slopes, slopes)
    close(matrix.times(torch.eye(len(values)).to(values)) / expected.max(), expected / expected.max())


def test_parameters_come_back_from_their_channels():
    model, values, chip = pauli_chip(2, instruments=("Iz", "Izr"))
    close(model.values(model.point_of(chip, HOST))[0], values, 1e-9)


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 9))
def test_each_dependency_contains_no_other(seed, n_rows, n_columns):
    columns = np.random.default_rng(seed).random((n_rows, n_columns)) < 0.4
    subsets = np.indices((2,) * n_columns).reshape(n_columns, -1)[:, 1:]
    dependent = subsets[:, ~(columns @ subsets % 2).any(0)].astype(bool)
    basis = _shortest_dependencies(columns)
    assert 2 ** basis.shape[1] == dependent.shape[1] + 1
    for members in basis.T:
        assert sum(not (other & ~members).any() for other in dependent.T) == 1
    assert len({int(np.flatnonzero(members)[-1]) for members in basis.T}) == basis.shape[1]


def test_paths_agree_with_stim_on_a_hundred_qubits():
    pytest.importorskip("stim")
    edges, random = mirrors.grid(10, 10), np.random.default_rng(0)
    device = mirrors.device(100, edges, 0, noise="pauli")
    data = mirrors.run(device, [mirrors.mirror(100, edges, 6, random) for _ in range(3)], 20_000, 0)
    ideal = LocalGateSet.ideal([label for label in device.errors if not label.startswith("Gi")], edges)
    own = ideal.double_points().channels()
    for label, gate in zip(ideal.labels, [*own.single, *own.double], strict=True):
        chances = device.errors[label]
        gate *= torch.from_numpy(1 - 2 * chances @ cliffords.anticommutes(len(gate))[1:])[:, None]
    chip = noise.misread(ideal.with_points(type(ideal.points()).of_channels(own)), *device.misreads.T)
    marginals, deviance = Marginals(data), 0.0
    for qubits in [0, 1, 10], [44, 45, 55], [99, 98, 7]:
        deviance += float(
            torchgst.deviance(chip(data.circuits, qubits).detach(), torch.from_numpy(marginals.of(qubits)))
        )
    assert deviance == pytest.approx(63, abs=4 * np.sqrt(126))
    # Our own shots have the same means.
    ours = Marginals(torchgst.simulate(chip, data.circuits, 5000)).chances_of_one
    scores = (ours - marginals.chances_of_one) / np.sqrt(ours * (1 - ours) * (1 / 5000 + 1 / 20_000))
    assert 0.8 < scores.std() < 1.2 and abs(scores.mean()) < 0.3


@pytest.mark.parametrize("form", ["depolarizing", "pauli"])
def test_intervals_cover_on_mirror_circuits(form):
    pytest.importorskip("stim")
    trials = [mirrors.trial(mirrors.grid(4, 5), 180, seed, noise=form) for seed in range(3)]
    assert 0.91 < np.mean([each["cover"] for each in trials]) < 0.985
    assert max(abs(each["n_sigma"]) for each in trials) < 3
    assert max(each["rms of the CZs"] for each in trials) < (0.5 if form == "pauli" else 0.25)


def ghz_states(n_qubits):
    """Each is prepared, undone and prepared again, up to twice, from some qubit outwards."""
    circuits = []
    for root in range(0, n_qubits, 3):
        chain = [f"Gcnot:{q}:{q + 1}" for q in range(root, n_qubits - 1)] + [
            f"Gcnot:{q}:{q - 1}" for q in range(root, 0, -1)
        ]
        for repeats in range(3):
            circuits.append([f"Gh:{root}", *(chain + chain[::-1]) * repeats, *chain])
    return torchgst.Circuits(circuits)


def test_ghz_states_count_though_no_bit_is_definite():
    circuits = ghz_states(12)
    ideal = LocalGateSet.ideal({gate for layer in circuits for gate in layer})
    kraus = [(0.99 if word == "II" else 0.01 / 15) ** 0.5 * channels.pauli(word) for word in channels.basis_names(4)]
    data = torchgst.simulate(noise.misread(noise.apply_channel(ideal, np.stack(kraus)), 0.01, 0.03), circuits, 2000)
    assert abs(Marginals(data).chances_of_one - 0.5).max() < 0.06
    summary = torchgst.analyze(torchgst.fit(data, noise="depolarizing", share=True, fix=["Gh", "Gi"])).summary
    gate = summary["gates"]["Gcnot:4:5"]
    assert summary["verdict"] == "good" and summary["approximation"]["parities"] == 11 * len(circuits)
    assert gate["standard_errors"]["process_infidelity"] < 6e-4
    assert gate["process_infidelity"] == pytest.approx(0.01, abs=1.2e-3)
    assert gate["hamiltonian"] is None and gate["over_rotation"] is None

    with pytest.raises(InputError, match=r"entangles 12 qubits.*--noise pauli"):
        torchgst.fit(data, model="local")
    with pytest.raises(InputError, match="--coupling asks for ZZ"):
        torchgst.fit(data, noise="pauli", coupling="line")
    for gate, cause in ("Gt:0", "Gt:0' is no Clifford"), ("Gzr;0.3:0", "no multiple of π/2"):
        odd = torchgst.Dataset.from_dict({(*circuits[0], gate): {"0" * 12: 5, "1" * 12: 5}})
        with pytest.raises(InputError, match=cause):
            torchgst.fit(odd, noise="pauli")


def test_a_wrong_bit_order_is_named():
    pytest.importorskip("stim")
    edges, random = mirrors.grid(1, 8), np.random.default_rng(0)
    circuits = [mirrors.mirror(8, edges, 2, random) for _ in range(20)]
    data = mirrors.run(mirrors.device(8, edges, 0, noise="depolarizing"), circuits, 100, 0)
    with pytest.warns(InputWarning, match="bits reversed"):
        result = torchgst.fit(data.with_reversed_bits(), noise="depolarizing", share=True)
    assert torchgst.analyze(result).summary["verdict"] == "poor"


def uniform_chip(n_qubits, zz=0.0):
    design = torchgst.design(f"{n_qubits}q-xyi-cz", 100, lengths=[1, 2, 4, 8, 16], model="local")
    device = noise.misread(noise.depolarize(design.target, 0.008), 0.01, 0.03)
    return design, device.with_crosstalk({(None, (1, 2), "ZZ"): zz})


def test_the_clusters_serve_other_circuits_and_fit_zz_if_asked(cli, tmp_path):
    design, device = uniform_chip(4, zz=0.05)
    path = saved(torchgst.simulate(device, design.circuits, 1000), tmp_path / "counts.txt")
    flags = "fit", path, "--noise", "depolarizing", "--no-report", "--out"
    assert cli(*flags, tmp_path / "without")[0] == 0
    assert (
        summary_of(tmp_path / "without")["verdict"] == "poor" and not summary_of(tmp_path / "without")["all_crosstalk"]
    )
    assert cli(*flags, tmp_path / "with", "--coupling", "line")[0] == 0
    assert cli("fit", "--out", tmp_path / "with", "--resume")[0] == 0
    summary = summary_of(tmp_path / "with")
    assert summary["verdict"] == "good" and summary["approximation"]["exact"]
    assert [(term["qubits"], round(term["angle"], 2)) for term in summary["crosstalk"]] == [([1, 2], 0.05)]
    assert summary["gates"]["Gcphase:0:1"]["process_infidelity"] == pytest.approx(0.0075, abs=3e-3)


@pytest.mark.parametrize("form", ["free", "pauli", "depolarizing"])
def test_sharing_gives_one_figure_per_name_with_smaller_bars(form):
    design, device = uniform_chip(8)
    data = torchgst.simulate(device, design.circuits, 1000)
    options = {"noise": form} | ({"rank": 16} if form == "free" else {})
    apart, shared = (
        torchgst.analyze(torchgst.fit(data, model="local", share=on, **options)).summary for on in (False, True)
    )
    assert shared["verdict"] == "good" and shared["parameters"] < apart["parameters"] / 4
    for name, truth in ("Gcphase", 0.008 * 15 / 16), ("Gxpi2", 0.008 * 3 / 4):
        gates = [gate for label, gate in shared["gates"].items() if label.startswith(name)]
        error = gates[0]["standard_errors"]["process_infidelity"]
        assert np.ptp([gate["process_infidelity"] for gate in gates]) < 1e-9
        assert abs(gates[0]["bias_corrected"]["process_infidelity"] - truth) < 3 * error
        bars = (gate["standard_errors"] for label, gate in apart["gates"].items() if name in label)
        others = [own.get("process_infidelity", np.inf) for own in bars]
        assert error < 0.6 * min(others)


def test_an_underdetermined_chip_is_told_of_the_smaller_models():
    design, device = uniform_chip(4)
    data = torchgst.simulate(device, design.circuits.select(range(12)), 100)
    text = torchgst.analyze(torchgst.fit(data, model="local")).summary["verdict_text"]
    assert text.startswith("Underdetermined") and "--share" in text and "--noise pauli or depolarizing" in text


def test_the_engine_serves_the_paths(cli, tmp_path):
    pytest.importorskip("stim")
    edges, random = mirrors.grid(3, 4), np.random.default_rng(0)
    circuits = [mirrors.mirror(12, edges, depth, random) for depth in (0, 2, 4, 8) * 10]
    device = mirrors.device(12, edges, 0, noise="depolarizing", share=True)
    path = saved(mirrors.run(device, circuits, 300, 0), tmp_path / "mirror.txt")
    flags = "fit", path, "--noise", "depolarizing", "--share", "--out"
    assert cli(*flags, tmp_path / "a")[0] == 0
    assert cli(*flags, tmp_path / "b", "--init", tmp_path / "a", "--bootstrap", 12, "--no-report")[0] == 0
    first, second = (summary_of(tmp_path / name) for name in "ab")
    assert second["deviance"] == pytest.approx(first["deviance"], abs=0.1) and second["error_bars"]["failed"] == 0
    errors = [each["gates"]["Gcphase:0:1"]["standard_errors"]["process_infidelity"] for each in (first, second)]
    assert errors[0] <= errors[1] * 1.01 < 1.7 * errors[0]
    assert "0 figure(s) differ" in cli("compare", tmp_path / "a", tmp_path / "b")[1]
    status, output, _ = cli("predict", tmp_path / "a", path, "--keep-qubits", 0, 5)
    rows = [dict(field.split(":") for field in line.split()[1:]) for line in output.splitlines()[1:]]
    observed = Marginals(torchgst.read_dataset(path)).of([0, 5]) / 300
    assert status == 0
    close([[float(row.get(name, 0)) for name in ("00", "01", "10", "11")] for row in rows], observed, 0.1)
    assert "1,000 simulated shots" in cli("predict", tmp_path / "a", path)[1]


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"noise": "thermal"}, "expected one of free, pauli, depolarizing"),
        ({"noise": "pauli", "rank": 2}, "no rank to choose"),
        ({"share": True, "model": "physical"}, "belong to --model local"),
    ],
)
def test_bad_options(options, cause):
    design, device = uniform_chip(3)
    with pytest.raises(InputError, match=cause):
        torchgst.fit(torchgst.simulate(device, design.circuits, 10), **options)


def test_the_words_of_the_clifford_group():
    def placed(name, *qubits):
        return cliffords.PlacedGate(qubits, channels.unitary_to_ptm(torch.from_numpy(UNITARIES[name])).numpy())

    names = "Gxpi2", "Gxmpi2", "Gypi2", "Gympi2", "Gxpi", "Gypi"
    one = cliffords.compiler_for([placed(name, "a") for name in names], "a", False)
    # The usual table has 45 gates for the 24 Cliffords, one of which is its idle.
    assert one.words.is_whole_group and one.mean_counts(6).sum() == pytest.approx(44 / 24)
    gates = [placed("Gxpi2", "a"), placed("Gxpi2", "b"), placed("Gcnot", "b", "a")]
    two = cliffords.compiler_for(gates, "ab", True)
    assert two.mean_counts(3)[2] == pytest.approx(1.5)
    swap = placed("Gswap", "a", "b").transfer
    product = np.linalg.multi_dot([two.transfers[index] for index in two.words.word(swap)[::-1]])
    close(product, swap)
    assert not cliffords.compiler_for(gates, "ab", False).words.is_whole_group


def test_the_error_per_clifford_is_what_benchmarking_finds():
    device = noise.depolarize(torchgst.builtin("1q-xyi"), 0.004)
    data = torchgst.simulate(device, torchgst.random_circuits(device.labels, 150, range(40)), 10**6, exact=True)
    rates = torchgst.analyze(torchgst.fit(data)).summary["randomized_benchmarking"]["error_per_clifford"]
    # In X(π/2) and Y(π/2), so many Cliffords have words of 0, 1, 2, ... gates.
    decay = np.average(0.996 ** np.arange(6), weights=[1, 2, 4, 7, 7, 3])
    assert rates == {"0": pytest.approx((1 - decay) / 2, rel=0.01)}


@needs_shared
@pytest.mark.parametrize("suffix", ["txt", "json"])
def test_the_published_error_of_an_ion_trap(suffix):
    pytest.importorskip("qiskit")
    data = torchgst.read_dataset(SHARED / f"data/measured/quantinuum-h2/two-qubit-rb.{suffix}")
    fixed = {text.partition(":")[0] for label in data.labels for text in torchgst.data.grammar.gate_texts(label)}
    fixed = sorted({"Gi", *(name.partition(";")[0] for name in fixed)} - {"Gzz"})
    summary = torchgst.analyze(torchgst.fit(data, noise="depolarizing", share=True, fix=fixed)).summary
    assert summary["gates"]["Gzz:2:3"]["average_infidelity"] == pytest.approx(1.28e-3, abs=8e-5)
    assert summary["randomized_benchmarking"]["error_per_clifford"]["2:3"] == pytest.approx(1.92e-3, abs=1.2e-4)


def test_circuits_that_all_end_in_zero_do_not_trade_a_rate_for_an_unseen_readout_error():
    edges, random = mirrors.grid(1, 12), np.random.default_rng(0)
    layers = [[f"[{''.join(f'Gcphase:{a}:{b}' for a, b in edges[half::2])}]"] for half in (0, 1)]
    ideal = torchgst.LocalGateSet.ideal([f"Gcphase:{a}:{b}" for a, b in edges] + [f"Gh:{q}" for q in range(12)])
    circuits = []
    for depth in [0, 2, 4, 8] * 5:
        half = [
            layer
            for index in range(depth)
            for layer in (f"[{''.join(f'Gh:{q}' for q in sorted(random.permutation(12)[:6]))}]", *layers[index % 2])
        ]
        circuits.append(half + half[::-1])
    paulis = [channels.pauli(first + second) for first in "IXYZ" for second in "IXYZ"]
    chances = [1 - 0.0075, *[0.0005] * 15]
    device = noise.apply_channel(ideal, np.sqrt(chances)[:, None, None] * np.array(paulis))
    data = torchgst.simulate(device, circuits, 300)
    result = torchgst.fit(data, noise="depolarizing", share=True, fix=["Gh", "Gi"])
    gate = torchgst.analyze(result).summary["gates"]["Gcphase:0:1"]
    assert gate["process_infidelity"] == pytest.approx(0.0075, rel=0.12)


def test_rates_that_are_gauge_leave_the_diamond_distance_known():
    design = torchgst.design("2q-xyi-cz", 200, model="local")
    data = torchgst.simulate(noise.noisy_chip(design.target, gamma=0, zz=0), design.circuits, 1000)
    analysis = torchgst.analyze(torchgst.fit(data, model="local", noise="pauli"))
    figures = analysis.sections.gates.gates[-1].figures
    assert "only sums" in figures.stochastic["XI"].undetermined
    assert figures.diamond_distance.interval[1] < 0.02
    exact = torchgst.diamond_distance(analysis.model.channel("Gcphase:0:1"), design.target.channel("Gcphase:0:1"))
    close(exact, figures.diamond_distance.value, 1e-5)
