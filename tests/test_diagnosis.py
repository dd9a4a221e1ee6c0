"""Times, the test of stability, the larger models and the wildcard budget."""

import json
from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from studies import diagnosis as devices
from support import SHARED, analysed, close, events_of, needs_shared, qubit, saved, summary_of

import torchgst
from torchgst import Dataset, InputWarning, noise
from torchgst.analysis.stability import Entries, instability
from torchgst.data.timeline import Timeline
from torchgst.fitting.runtime.session import Session
from torchgst.models.register.diagnosis.bench import Bench, points_of
from torchgst.models.register.diagnosis.leakage import HiddenLevel
from torchgst.models.register.diagnosis.objective import EnlargedObjective
from torchgst.models.register.diagnosis.sinusoids import Series
from torchgst.models.register.diagnosis.terms import ExtraErrors, Generators, Term
from torchgst.models.register.diagnosis.wildcard import Reconciliation
from torchgst.models.register.model import KrausModel
from torchgst.optim.manifolds import follow_geodesics


def by_time(data):
    return Timeline.of(data).counts(data).tolist()


@pytest.mark.parametrize(
    ("name", "text", "times"),
    [
        ("blocks.txt", "Gx\ntimes: 0 0 5 5\noutcomes: 0 1 0 1\nrepetitions: 3 7 6 4\n", [0, 5]),
        ("passes.txt", "Gx 0:3 1:7\nGx 0:6 1:4\n", [0, 1]),
        ("wide.csv", "circuit,time,0,1\nGx,2.5,6,4\nGx,1,3,7\n", [1, 2.5]),
        ("clock.csv", "circuit,Time,1 count,shots\nGx,10:00,7,10\nGx,10:01:30,4,10\n", [36000, 36090]),
        ("long.csv", "time (s),circuit,outcome,count\n0,Gx,0,3\n0,Gx,1,7\n9,Gx,1,4\n9,Gx,0,6\n", [0, 9]),
        ("ones.csv", "time,circuit,outcome,count,shots\n0,Gx,1,7,10\n9,Gx,1,4,10\n", [0, 9]),
        (
            "dates.json",
            json.dumps(
                [
                    {"circuit": "Gx", "timestamp": f"1970-01-0{day}T00:00:00Z", "counts": {"0": k, "1": 10 - k}}
                    for day, k in ((1, 3), (2, 6))
                ]
            ),
            [0, 86400],
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 12 else "",
)
def test_times_are_read_and_written(tmp_path, name, text, times):
    (tmp_path / name).write_text(text)
    data = torchgst.read_dataset(tmp_path / name)
    copies = [torchgst.read_dataset(saved(data, tmp_path / copy)) for copy in ("copy.txt", "copy.csv")]
    for each in data, *copies:
        assert (
            each.times.tolist() == times and by_time(each) == [[[3, 7]], [[6, 4]]] and each.counts.tolist() == [[9, 11]]
        )


def test_pooled_files_are_passes(tmp_path):
    def pooled(*files):
        for name, text in files:
            (tmp_path / name).write_text(text)
        return torchgst.read_dataset([tmp_path / name for name, _ in files], pool=True).times.tolist()

    assert pooled(("a.txt", "Gx 0:3 1:7\n"), ("b.txt", "Gx 0:6 1:4\n")) == [0, 1]
    assert pooled(("x_1730933705.5.txt", "Gx 0:3 1:7\n"), ("x_1730933000.txt", "Gx 0:6 1:4\n")) == [
        1730933000,
        1730933705.5,
    ]
    series = "## 0 = 0\n## 1 = 1\nGx 011\n"
    assert pooled(("c.txt", series), ("d.txt", series)) == [0, 1, 2, 3, 4, 5]


def test_times_that_say_nothing_raise_no_alarm(tmp_path):
    (tmp_path / "runs.txt").write_text("Gx\ntimes: 0 1\noutcomes: 0 1\nrepetitions: 500 500\n")
    assert Timeline.of(torchgst.read_dataset(tmp_path / "runs.txt")) is None
    (tmp_path / "words.txt").write_text("Gx\ntimes: early late\noutcomes: 0 1\n")
    with pytest.warns(InputWarning, match="left aside"):
        assert torchgst.read_dataset(tmp_path / "words.txt").times is None


@pytest.mark.parametrize("cell", ["", "n/a", '"1,200.5"', "05/01/2024"])
def test_a_time_that_cannot_be_read_is_named(tmp_path, cell):
    (tmp_path / "data.csv").write_text(f"circuit,time,0,1\nGx,1,3,7\nGx,{cell},6,4\nGx,9,5,5\n")
    with pytest.warns(InputWarning, match="line 3.*not read as a time"):
        assert torchgst.read_dataset(tmp_path / "data.csv").counts.tolist() == [[14, 16]]


def test_memory_follows_the_data(tmp_path):
    """Each of 3,000 rows has a time of its own."""
    rows = (f"(Gx)^{row % 1000},{row},4,6\n" for row in range(3000))
    (tmp_path / "data.csv").write_text("circuit,time,0,1\n" + "".join(rows))
    data = torchgst.read_dataset(tmp_path / "data.csv")
    assert len(data.times) == 3000 and Timeline.of(data).counts(data).shape == (16, 1000, 2)


def entries_of(counts):
    bins, circuit, outcome = np.nonzero(counts)
    return Entries(circuit, outcome, bins, *[counts[bins, circuit, outcome] + 0.0] * 2)


def test_two_passes_give_pearsons_test():
    counts = np.array([[[30, 50, 20]], [[45, 40, 15]]])
    statistic = stats.chi2_contingency(counts[:, 0]).statistic * 199 / 200
    assert instability(entries_of(counts)).p_value == pytest.approx(2 * stats.chi2.sf(statistic, 2))


@pytest.mark.parametrize(("n_times", "shots"), [(3, 300), (40, 25), (200, 1)])
def test_false_alarms_are_controlled_and_a_fast_wobble_is_seen(n_times, shots):
    random = np.random.default_rng(n_times)
    chances = random.dirichlet([0.4] * 4, 30)

    def p_value(wobble):
        tilted = chances * (1 + wobble * np.cos(2.1 * np.arange(n_times))[:, None, None] * [1, -1, 1, -1])
        return instability(entries_of(random.multinomial(shots, tilted / tilted.sum(2, keepdims=True)))).p_value

    assert np.mean([p_value(0) < 0.1 for _ in range(200)]) < 0.13 and p_value(0.4) < 1e-4


def test_sinusoids_are_recovered():
    random = np.random.default_rng(0)
    times = np.sort(random.random(120))
    values = (
        5 + np.sin(2 * np.pi * 1.3 * times) + 0.5 * np.cos(2 * np.pi * 17.6 * times) + 0.1 * random.normal(size=120)
    )
    close(Series(times, values, np.full(120, 100.0)).frequencies(25), [1.3, 17.6], 0.06)


@given(st.integers(0, 1000), st.floats(0.001, 0.3))
def test_water_filling_is_the_best_move(seed, budget):
    random = np.random.default_rng(seed)
    predicted, counts = random.dirichlet([2] * 4), random.multinomial(20, random.dirichlet([1] * 4)) + 0.0

    def deviance(moves):
        moved = (predicted + moves[:4] - moves[4:]).clip(1e-12)
        return 2 * stats.entropy(counts, moved) * 20

    limits = [
        {"type": "eq", "fun": lambda m: m[:4].sum() - m[4:].sum()},
        {"type": "ineq", "fun": lambda m: budget - m[:4].sum()},
    ]
    best = optimize.minimize(
        deviance, np.zeros(8), bounds=[(0, 1)] * 4 + [(0, p) for p in predicted], constraints=limits, tol=1e-10
    )
    circuits = Reconciliation(predicted[None], counts[None])
    (left,), (slope,) = circuits.left(np.array([budget]))
    assert left == pytest.approx(best.fun, abs=2e-3)
    assert slope == pytest.approx((circuits.left(np.array([budget + 1e-7]))[0][0] - left) / 1e-7, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("kind", ["rotations", "leakage"])
def test_the_gradient_of_a_larger_model(kind):
    device = noise.noisy_device("2q-xyi-cnot", depolarizing=0.02, gamma=0.03)
    data = torchgst.simulate(device, torchgst.random_circuits(device.labels, 150, range(7)), 100)
    result = torchgst.fit(data, rank=2, max_steps=1)
    model, session = KrausModel.around(result.model), Session(result.options)
    bench = Bench(session, model, model.likelihood([data], session.device))
    factors = result.model.double_factors()
    enlargement = HiddenLevel(bench, 1)
    values = 0.1 * torch.rand(26, dtype=torch.float64)
    if kind == "rotations":
        generators = Generators.of(result.model, bench.likelihood.counts, factors)
        enlargement, values = ExtraErrors(data.circuits, range(6), generators, [Term(0, 4), Term(2, 15)]), values[:2]
    objective = EnlargedObjective(bench.likelihood, enlargement, bench.padded(factors), bench.movable, 1 << 30)
    points = [*objective.parametrisation.parameters(), values[None]]
    expansion = objective.expand(points_of(objective, values))
    direction = torch.randn_like(expansion.gradient)
    steps = expansion.tangents(1e-6 * torch.stack([direction, -direction], 1))
    ahead, behind = objective.values(follow_geodesics(points, steps)).detach()
    assert float(ahead - behind) / 2e-6 == pytest.approx(float(expansion.gradient[0] @ direction[0]), rel=1e-5)


def diagnosed(data, **options):
    return analysed(data, diagnose=True, **options).summary


@cache
def drifting():
    return devices.drifting(1, seed=3, n_passes=20)


def test_an_unstable_device_is_not_good_and_a_stable_one_is():
    summary = analysed(drifting()[0]).summary
    assert summary["n_sigma"] < 3 and summary["verdict"] == "poor" and "Unstable" in summary["verdict_text"]
    summary = diagnosed(devices.drifting(1, seed=3, swing=0.0, n_passes=10)[0])
    assert summary["verdict"] == "good" and summary["stability"]["stable"] and summary["diagnosis"]["cause"] is None
    assert not any(summary["diagnosis"]["wildcard"].values())


def test_drift_on_the_command_line_resumes(tmp_path, cli):
    data, truth = drifting()
    run = tmp_path / "run"
    status, out, _ = cli("fit", saved(data, tmp_path / "data.txt"), "--out", run, "--no-report")
    assert status == 0 and "--diagnose" in out
    status, out, progress = cli("fit", "--out", run, "--resume", "--diagnose")
    first = summary_of(run)["diagnosis"]
    assert status == 0 and "Diagnosis: drift. Gxpi2:0" in out and "diagnosis, deviance" in progress
    assert list(first["drift"]["frequencies"]) == ["Gxpi2:0"] and first["drift"]["times"] == data.times.tolist()
    errors = np.subtract(first["drift"]["extra_rotation"]["Gxpi2:0"], truth["extra_rotation"]["Gxpi2:0"])
    assert errors.std() < min(0.004, 2.5 * np.mean(first["drift"]["trajectories"][0]["standard_errors"]))
    n_steps = len(events_of(run).Scalars("diagnosis/deviance"))
    torchgst.train([], run, resume=True, report=True, quiet=True)
    assert summary_of(run)["diagnosis"] == first and len(events_of(run).Scalars("diagnosis/deviance")) == n_steps
    page = (run / "report.html").read_text()
    assert page.index("Diagnosis: drift") < page.index("Unstable device") and (run / "figures/drift.svg").exists()


def test_drift_in_circuits_that_ran_once_each():
    device = noise.noisy_device("1q-xyi")
    circuits = torchgst.random_circuits(device.labels, 320, range(4, 40))
    order, angles = np.random.default_rng(0).permutation(320).reshape(16, 20), np.linspace(-0.03, 0.03, 16)
    moments = (noise.apply_channel(device, devices.rotation("Z", angle)[None], ["[]"]) for angle in angles)
    passes = [torchgst.simulate(now, circuits.select(own), 1000) for now, own in zip(moments, order, strict=True)]
    diagnosis = diagnosed(Dataset.from_passes(passes))["diagnosis"]
    assert diagnosis["cause"] == "drift"
    close(diagnosis["drift"]["extra_rotation"]["[]"], angles, 0.006)


def test_context():
    diagnosis = diagnosed(devices.remembering(1, seed=1, angle=0.08)[0])["diagnosis"]
    (term,) = diagnosis["context"]
    assert diagnosis["cause"] == "context" and (term["gate"], term["after"], term["term"]) == (
        "Gypi2:0",
        "Gxpi2:0",
        "Z",
    )
    assert abs(term["angle"] - 0.08) < 3 * term["standard_error"] < 0.025
    assert "when it follows Gxpi2:0" in diagnosis["text"] and diagnosis["candidates"]["leakage"]["p_value"] > 0.01


def test_leakage():
    diagnosis = diagnosed(devices.leaky(1, seed=1)[0])["diagnosis"]
    assert diagnosis["cause"] == "leakage" and diagnosis["gates"]["Gxpi2:0"]["leakage"] == pytest.approx(3e-3, rel=0.4)


def test_a_low_rank_is_not_taken_for_leakage_and_does_not_hide_context():
    assert diagnosed(devices.steady(1, seed=2)[0], rank=1)["diagnosis"]["cause"] == "rank"
    assert diagnosed(devices.remembering(1, seed=2, angle=0.15)[0], rank=1)["diagnosis"]["cause"] == "context"


def test_a_misfit_that_no_model_explains_is_unknown():
    """Each circuit is off by 3% in a direction of its own."""
    data, device = qubit()
    shifts = 0.03 * np.random.default_rng(0).choice([-1, 1], len(data))
    chances = (device(data.circuits)[:, 0].detach().numpy() + shifts).clip(0.001, 0.999)
    zeros = np.random.default_rng(1).binomial(5000, chances)
    diagnosis = diagnosed(Dataset(data.circuits, np.stack([zeros, 5000 - zeros], 1)))["diagnosis"]
    assert (
        diagnosis["cause"] == "unknown"
        and diagnosis["wildcard"]["spam"] + 6 * sum(diagnosis["wildcard"].values()) > 0.01
    )


@pytest.mark.parametrize("options", [{"instruments": ["Iz:0"]}, {"levels": 3}, {"family": ["Gxr"]}], ids=str)
def test_extended_models_are_diagnosed_too(options):
    ideal = torchgst.extend(torchgst.builtin("1q-xyi"), **options)
    device, circuits = noise.noisy_device(ideal), torchgst.design(ideal, 120, infidelity=0.02).circuits
    if "levels" in options:
        device = noise.leak(device, 0.003, 0.01)
    turned = (
        noise.apply_channel(
            device,
            np.pad(devices.rotation("X", angle), (0, device.dim - 2))[None] + np.diag([0, 0, 1][: device.dim]),
            ["Gxpi2:0"],
        )
        for angle in (-0.04, 0.0, 0.04)
    )
    passes = [torchgst.simulate(now, circuits, 500, seed=seed) for seed, now in enumerate(turned)]
    diagnosis = diagnosed(Dataset.from_passes(passes), family=options.get("family", ()))["diagnosis"]
    if "family" in options:
        assert diagnosis["cause"] == "unknown" and "--family" in diagnosis["not_tried"]["drift"]
        return
    largest = diagnosis["drift"]["trajectories"][0]
    assert diagnosis["cause"] == "drift" and (largest["gate"], largest["term"]) == ("Gxpi2:0", "X")
    assert largest["values"][-1] - largest["values"][0] == pytest.approx(0.08, abs=0.015)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "cause"), [(devices.drifting, "drift"), (devices.remembering, "context"), (devices.leaky, "leakage")]
)
def test_two_qubits(make, cause):
    assert diagnosed(make(2, seed=5)[0])["diagnosis"]["cause"] == cause


@needs_shared
def test_the_wildcard_of_a_real_device_is_pygstis():
    diagnosis = diagnosed(torchgst.read_dataset(SHARED / "data/measured/rigetti-aspen11-1q"))["diagnosis"]
    assert diagnosis["wildcard"] == pytest.approx({"Gxpi2:0": 6.95e-3, "Gzpi2:0": 3.82e-3, "spam": 0}, abs=3e-4)


@needs_shared
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The data match")
def test_pygstis_time_series():
    drift = diagnosed(torchgst.read_dataset(SHARED / "data/formats/pygsti/timeseries_data.txt"))["diagnosis"]["drift"]
    assert drift["frequencies"].keys() == {"Gi", "Gx"} and max(drift["frequencies"]["Gi"]) < 0.02
    assert drift["frequencies"]["Gx"][0] == pytest.approx(0.2, abs=0.002)


def test_drift_in_ramsey_scans():
    # Ramsey fringes see some rotations of their pulses only in the square.
    device = noise.noisy_device("1q-xyi", gamma=0.01)
    rows = [["Gxpi2:0", *["[]"] * wait, last] for wait in range(0, 40, 2) for last in ("Gxpi2:0", "Gypi2:0")]
    angles = 0.02 * np.sin(np.arange(12))
    moments = (noise.apply_channel(device, devices.rotation("Z", angle)[None], ["[]"]) for angle in angles)
    passes = [torchgst.simulate(now, torchgst.Circuits(rows), 1000, seed=seed) for seed, now in enumerate(moments)]
    drift = diagnosed(Dataset.from_passes(passes))["diagnosis"]["drift"]
    close(drift["extra_rotation"]["[]"], angles - angles.mean(), 0.004)
    assert max(abs(value) for each in drift["trajectories"] for value in each["values"]) < 0.1


@pytest.mark.slow
@needs_shared
def test_rotations_that_a_cz_scan_barely_sees_get_no_large_drift():
    passes = sorted((SHARED / "data/measured/transmons-three-level/cz-passes").iterdir())
    diagnosis = diagnosed(torchgst.read_dataset(passes, pool=True))["diagnosis"]
    swings = {
        (each["gate"], each["term"]): max(map(abs, each["values"])) for each in diagnosis["drift"]["trajectories"]
    }
    assert diagnosis["cause"] == "drift" and "other terms may drift" in diagnosis["text"]
    assert swings["Gcz:Q1:Q2", "IZ"] == pytest.approx(0.028, abs=0.008)
    assert max(swings.values()) < 0.3
