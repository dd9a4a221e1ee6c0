"""Whole chips, from the design to the report."""

import json
import re
import shutil
import subprocess
import sys
from functools import cache

import geoopt
import numpy as np
import pytest
from chips import LINE, any_circuits, ideal_chip, rough_chip
from hypothesis import given
from hypothesis import strategies as st
from support import SHARED, close, events_of, needs_shared, saved, summary_of

import torchgst
from torchgst import Dataset, InputError, LocalGateSet, noise
from torchgst.planning.local import colours
from torchgst.quantum.gates import rotation

CROSSTALK = {(None, (3, 4), "ZZ"): 0.05, ("Gxpi2:1", (0,), "Y"): -0.06}
SHORT = [1, 2, 4, 8, 12]


def measured(chip, count=200, shots=400, seed=0):
    return torchgst.simulate(
        chip, torchgst.design(chip, count, lengths=SHORT, model="local", seed=seed).circuits, shots
    )


def summary_for(data, **options):
    return torchgst.analyze(torchgst.fit(data, model="local", coupling="line", **options)).summary


def healthy(n_qubits):
    return noise.noisy_chip(ideal_chip(LINE[: n_qubits - 1]), zz=0.001, spam=0.03)


@cache
def faulty():
    chip = noise.apply_channel(healthy(11).with_crosstalk(CROSSTALK), rotation("X", 0.07)[None], ["Gxpi2:6"])
    chip = noise.apply_channel(
        chip, np.stack([0.92**0.5 * np.eye(4), 0.08**0.5 * rotation("IZ", np.pi)]), ["Gcphase:8:9"]
    )
    return chip, measured(chip, 300)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("chip")
    torchgst.train(saved(faulty()[1], folder / "data.txt"), folder / "run", model="local", coupling="line", quiet=True)
    return folder / "run"


def test_planted_faults_are_found_and_no_others(run):
    summary = summary_of(run)
    assert summary["verdict"] == "good" and summary["approximation"]["merged"] == [[3, 4]]
    found = {(term["gate"], tuple(term["qubits"]), term["term"]): term for term in summary["crosstalk"]}
    assert found.keys() == CROSSTALK.keys()
    for name, angle in CROSSTALK.items():
        assert abs(found[name]["angle"] - angle) < 3 * found[name]["standard_error"] < 0.03
    assert {finding["gate"] for finding in summary["findings"]} == {"Gcphase:8:9", "Gxpi2:6", "Gxpi2:1", "qubits 3, 4"}
    assert summary["gates"]["Gxpi2:6"]["over_rotation"] == pytest.approx(0.07, abs=0.025)
    assert summary["gates"]["Gcphase:8:9"]["stochastic"]["IZ"] == pytest.approx(0.08, abs=0.015)
    true = faulty()[0].crosstalk()
    terms = [
        (true[term["gate"], tuple(term["qubits"]), term["term"]], *term["interval"])
        for term in summary["all_crosstalk"]
    ]
    assert 0.9 < np.mean([low < angle < high for angle, low, high in terms]) < 1


def test_the_run_has_a_map_curves_and_a_model(run, cli):
    page = (run / "report.html").read_text()
    assert page.index("The chip") < page.index("What to recalibrate") and (run / "figures/chip_map.svg").exists()
    assert {"fit/deviance", "fit/largest_zz"} <= set(events_of(run).Tags()["scalars"])
    assert cli("report", run)[0] == 0 and (run / "report.html").read_text() == page
    analysis = torchgst.load_analysis(run)
    assert len(repr(analysis).splitlines()) < 30 and torchgst.plots.error_maps(analysis) is None
    assert analysis.model.deviance(faulty()[1]).item() == pytest.approx(summary_of(run)["deviance"], abs=0.5)


def test_compare_shows_only_what_changed(run, tmp_path, cli):
    today = measured(faulty()[0].with_crosstalk({(None, (7, 8), "ZZ"): 0.04}), 300, seed=1)
    arguments = saved(today, tmp_path / "today.txt"), "--model", "local", "--init", run, "--no-report"
    assert cli("fit", *arguments, "--out", tmp_path / "today")[0] == 0
    status, out, _ = cli("compare", run, tmp_path / "today")
    assert status == 0 and "qubits 7, 8" in out and "1 figure(s) differ" in out


def test_a_fit_resumes_where_it_stopped(tmp_path, monkeypatch):
    path, options = (
        saved(measured(healthy(7), 120), tmp_path / "data.txt"),
        {"model": "local", "report": False, "rank": 2},
    )
    whole = torchgst.train(path, tmp_path / "whole", **options)[str(tmp_path / "whole")]

    def interrupt(self, step):
        if step.index == len(whole["history"]) - 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("torchgst.training.display.Lines.__call__", interrupt)
        torchgst.train(path, tmp_path / "cut", **options)
    resumed = torchgst.train([], tmp_path / "cut", resume=True)[str(tmp_path / "cut")]
    assert resumed["history"] == whole["history"] and resumed["deviance"] == whole["deviance"]

    command = [
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
        "--nproc-per-node",
        "2",
        "-m",
        "torchgst",
        "fit",
        path,
    ]
    flags = ["--model", "local", "--rank", "2", "--memory", "40M", "--no-report", "--out", tmp_path / "shared"]
    done = subprocess.run([sys.executable, *command, *flags], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert summary_of(tmp_path / "shared")["deviance"] == pytest.approx(whole["deviance"], abs=3)


def test_local_and_dense_agree_on_two_qubits():
    chip = noise.apply_channel(healthy(2), rotation("Y", 0.04)[None], ["Gypi2:1"]).with_crosstalk(
        {(None, (0, 1), "ZZ"): 0}
    )
    labels = ["[]", *(label for label in chip.labels if not label.startswith("Gi"))]
    data = torchgst.simulate(chip, torchgst.random_circuits(labels, 500, range(16)), 2000)
    local, dense = (torchgst.analyze(torchgst.fit(data, model=model)) for model in ("local", "dense"))
    close(local.model(data.circuits), dense.model(data.circuits), 0.015)
    for label, name, tolerance in ("Gypi2:1", "over_rotation", 0.004), ("Gcphase:0:1", "process_infidelity", 0.002):
        assert local.summary["gates"][label][name] == pytest.approx(dense.summary["gates"][label][name], abs=tolerance)


@pytest.mark.parametrize(("label", "term", "angle"), [("Gcphase:2:3", "ZI", 1.2), ("Gxpi2:4", "X", -0.7)])
def test_a_very_bad_gate_keeps_its_error(label, term, angle):
    summary = summary_for(measured(noise.apply_channel(healthy(7), rotation(term, angle)[None], [label])))
    assert summary["verdict"] == "good" and summary["findings"][0]["gate"] == label
    assert summary["gates"][label]["hamiltonian"][term] == pytest.approx(angle, abs=0.05)


def with_readout(chip, zero_as_one, one_as_zero):
    """Of qubit 3."""
    points = chip.points()
    povms = points.povms.detach().clone()
    chances = [[1 - zero_as_one, 0], [0, one_as_zero], [zero_as_one, 0], [0, 1 - one_as_zero]]
    povms[3] = povms.new_tensor(chances).sqrt()
    return LocalGateSet(chip.chip, points._replace(povms=povms))


def turned(chip, **angles):
    for axis, angle in angles.items():
        chip = noise.apply_channel(chip, rotation(axis.upper(), angle)[None], [f"G{axis}pi2:3"])
    return chip


def hot(chip):
    states = chip.state_isometries.detach().clone()
    states[3, :, 0] = states.new_tensor([0.8, 0, 0, 0.2]).sqrt()
    return LocalGateSet(chip.chip, chip.points()._replace(states=states))


@pytest.mark.parametrize(
    ("broken", "finding"),
    [
        (lambda chip: with_readout(chip, 0, 1), r"qubit 3 reads 1 as 0 in (100|99\.9)"),
        (lambda chip: with_readout(chip, 0.98, 0.96), r"qubit 3 reads 0 as 1 in 9[78]"),
        (lambda chip: turned(chip, x=-np.pi / 2, y=-np.pi / 2), r"G[xy]pi2:3 under-rotates by 1\.[4-7]"),
        (lambda chip: turned(chip, y=-np.pi), "G[xy]pi2:3 turns the wrong way"),
        (hot, r"qubit 3 starts in 1 in (19|20)"),
    ],
    ids=["stuck", "swapped", "dead", "wrong sign", "hot"],
)
def test_a_broken_qubit_is_named_and_spoils_no_other(broken, finding):
    summary = summary_for(measured(broken(healthy(7))), rank=2)
    assert summary["verdict"] == "good" and re.match(finding, summary["findings"][0]["text"])
    assert summary["crosstalk"] == [] and all(each["gate"].endswith("3") for each in summary["findings"])


def test_reversed_bits_are_noticed():
    data = measured(healthy(7), 60)
    counts = data.counts.view(-1, *[2] * 7).permute(0, *range(7, 0, -1)).flatten(1)
    with pytest.warns(torchgst.InputWarning, match="--bit-order"):
        torchgst.fit(Dataset(data.circuits, counts), model="local", rank=1, max_steps=1)


def test_crosstalk_is_spoken_of_by_the_qubits_names():
    chip = noise.noisy_chip(torchgst.design(model="local", coupling=[("Q2", "Q5"), ("Q5", "Q9")]).target)
    summary = summary_for(measured(chip.with_crosstalk({(None, (1, 2), "ZZ"): 0.1}), 100), rank=1)
    assert summary["findings"][0]["text"].startswith("qubits Q5 and Q9") and summary["crosstalk"][0]["qubits"] == [1, 2]


def flipped(chip, share):
    """Qubit 2 is flipped in this share of the shots of a tenth of the circuits, as by a stray pulse."""
    data = measured(chip)
    counts = data.counts.view(len(data), 4, 2, 16).clone()
    counts[::10] = (1 - share) * counts[::10] + share * counts[::10].flip(2)
    return Dataset(data.circuits, counts.flatten(1))


def test_a_misfit_on_one_qubit_is_named():
    summary = summary_for(flipped(healthy(7), 0.07))
    assert summary["verdict"] == "poor" and summary["misfit_qubits"][0] == "2" and "6" not in summary["misfit_qubits"]


def test_findings_are_doubtful_where_the_model_fails():
    chip = noise.apply_channel(healthy(7), rotation("X", 0.1)[None], ["Gxpi2:2", "Gxpi2:6"])
    texts = {each["gate"]: each["text"] for each in summary_for(flipped(chip, 0.2), rank=2)["findings"]}
    assert "doubtful" in texts["Gxpi2:2"] and "doubtful" not in texts["Gxpi2:6"]


def test_few_shots_an_unused_qubit_and_no_entangling_gates():
    chip = noise.noisy_chip(
        LocalGateSet.ideal([f"G{axis}pi2:Q{q}" for q in range(7) for axis in "xy"], "line", [f"Q{q}" for q in range(8)])
    )
    summary = summary_for(measured(chip, 150, shots=20))
    assert summary["verdict"] == "good" and summary["crosstalk"] == summary["findings"] == []
    assert (
        summary["gates"]["Gi:Q7"]["hamiltonian"]["Z"] is None
        and summary["gates"]["Gi:Q3"]["hamiltonian"]["Z"] is not None
    )
    assert summary["spam"]["readout"][7]["one_as_zero"] is None


def test_passes_of_a_chip_are_tested_for_stability():
    chip = healthy(11)
    circuits = torchgst.design(chip, 80, lengths=SHORT, model="local").circuits
    later = noise.apply_channel(chip, rotation("X", 0.2)[None], ["Gxpi2:5"])
    passes = [torchgst.simulate(now, circuits, 200, seed=seed) for seed, now in enumerate([chip, chip, later])]
    verdicts = [
        summary_for(Dataset.from_passes(own), max_steps=1)["stability"]["stable"] for own in (passes[:2], passes[1:])
    ]
    assert verdicts == [True, False]


def test_the_module_trains_in_a_users_loop(tmp_path):
    true = rough_chip(LINE[:7], zz=0.005, drive=0.0)
    data = measured(true, 40)
    model = noise.noisy_chip(ideal_chip(LINE[:7])).float()
    optimizer, losses = geoopt.optim.RiemannianSGD(model.parameters(), lr=2e-6), []
    for _ in range(4):
        optimizer.zero_grad()
        losses.append(model.deviance(data))
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < 0.8 * losses[0] and all(parameter.grad.abs().max() > 0 for parameter in model.parameters())
    torchgst.save_estimate(true, tmp_path / "chip.npz")
    close(torchgst.load_estimate(tmp_path / "chip.npz")(data.circuits, [2, 5]), true(data.circuits, [2, 5]), 0)
    arrays = dict(np.load(tmp_path / "chip.npz"))
    np.savez(tmp_path / "bad.npz", **arrays | {"double_kraus": 2 * arrays["double_kraus"]})
    with pytest.raises(InputError, match="damaged"):
        torchgst.load_estimate(tmp_path / "bad.npz")


def test_forty_qubits_in_every_layout(tmp_path):
    data = measured(healthy(40), 6, shots=30)
    events = data.events
    shots = {
        data.circuits.text(c): [
            data.outcomes[o]
            for o, k in zip(events.outcome[events.circuit == c], events.count[events.circuit == c], strict=True)
            for _ in range(int(k))
        ]
        for c in range(len(data))
    }
    files = {
        "shots.txt": "".join(f"{circuit} {' '.join(own)}\n" for circuit, own in shots.items()),
        "shots.json": json.dumps(shots),
        "memory.json": json.dumps([{"circuit": circuit, "memory": own} for circuit, own in shots.items()]),
        "shots.csv": "circuit,outcome\n"
        + "".join(f'"{circuit}",{shot}\n' for circuit, own in shots.items() for shot in own),
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    paths = [
        *(tmp_path / name for name in files),
        saved(data, tmp_path / "sparse.txt"),
        saved(data, tmp_path / "long.csv"),
    ]
    expected = torchgst.read_dataset(paths[-1]).fingerprint()
    assert {torchgst.read_dataset(path).fingerprint() for path in paths} == {expected}
    assert torchgst.read_dataset(paths[0], bit_order="qiskit").outcomes == tuple(sorted(o[::-1] for o in data.outcomes))
    with pytest.warns(torchgst.InputWarning, match="left out"):
        assert torchgst.read_dataset(paths[0], keep_qubits=[4, 5]).counts.shape[1] == 4


WIDE = "@(" + ",".join(map(str, range(12))) + ") " + "0" * 12 + ":5 " + "1" * 12 + ":5\n"


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (f"Gxpi2:0{WIDE}", [], "--model local"),
        (
            f"Gxpi2:0{WIDE}" + "".join(f"Gcphase:{a}:{b}" for a, b in LINE[:7]) + WIDE,
            ["--model", "local"],
            "line 2: this circuit entangles 8 qubits.*torchgst design",
        ),
        (f"Gcphase:0:2{WIDE}", ["--model", "local", "--coupling", "line"], "does not join"),
        (f"Gfoo:0{WIDE}", ["--model", "local"], "no standard meaning"),
        (f"Gxpi2:0{WIDE}Gypi2:0 0101:3\n", ["--model", "local"], "line 2: expected an outcome of 12 bits"),
        (f"Gxpi2:0{WIDE}", ["--model", "local", "--init", "random"], "not supported"),
        (f"Gxpi2:0{WIDE}", ["--model", "local", "--coupling", "pairs.json"], "pairs.json, line 1: pair 2"),
        (f"Gxpi2:0{WIDE}", ["--model", "local", "--memory", "1M"], "raise --memory"),
        (f"Gxpi2:0{WIDE}", ["--coupling", "line"], "--model local"),
    ],
    ids=range(9),
)
def test_refusals(tmp_path, cli, monkeypatch, text, flags, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data.txt").write_text(text)
    (tmp_path / "pairs.json").write_text("[[0, 1], [2, 2]]")
    status, _, error = cli("fit", "data.txt", *flags, "--out", "run")
    assert status == 2 and re.search(message, error) and not (tmp_path / "run").exists()


@given(st.sets(st.tuples(st.integers(0, 9), st.integers(0, 9)).filter(lambda pair: pair[0] < pair[1]), min_size=1))
def test_colours_are_disjoint_pairs_that_cover_every_edge(edges):
    for graph in sorted(edges), sorted((a, b) for a, b in edges if (a + b) % 2):
        matchings = colours(graph)
        assert {edge for own in matchings for edge in own} == set(graph)
        assert all(len({qubit for edge in own for qubit in edge}) == 2 * len(own) for own in matchings)
    # The second graph is bipartite.
    assert len(matchings) == max([1, *np.bincount(np.array(graph, int).ravel())])


def test_the_whole_loop_on_a_graph(tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "star.json").write_text("[[0, 1], [2, 1], [1, 3], [3, 4], [4, 5], [5, 6], [6, 4]]")
    flags = "--model", "local", "--coupling", "star.json", "--target", "2q-xyi-cnot"
    assert cli("design", *flags, "--circuits", 150, "--lengths", "1-8", "--out", "design")[0] == 0
    assert cli("simulate", "--design", "design", "--zz", 0.005, "--shots", 300, "--out", "counts.txt")[0] == 0
    shutil.copy("counts.txt", "design/counts.txt")
    status, out, _ = cli("fit", "design", "--model", "local", "--rank", 2, "--out", "run")
    assert status == 0 and "Good fit" in out and "Gcnot:2:1" in summary_of("run")["gates"]
    assert len(torchgst.design("100q-xyi-cz", model="local", lengths=[2]).circuits) == 800


def test_a_back_end_gives_the_graph_and_runs_the_design():
    fake = pytest.importorskip("qiskit.providers.fake_provider")
    aer = pytest.importorskip("qiskit_aer")
    from torchgst.io.qiskit import from_results, to_circuits

    edges = [[b, a] for a, b in LINE[:10]] + [[2, 11]]
    backend = fake.GenericBackendV2(12, ["ecr", "id", "rz", "sx", "x"], coupling_map=edges, seed=1)
    design = torchgst.design(backend, 9, lengths=[4], model="local")
    assert len(design.target.coupling) == 11 and design.n_colours == 3
    circuits = to_circuits(design, backend=backend)
    data = from_results(design, aer.AerSimulator(seed_simulator=1).run(circuits, shots=200).result())
    # Every outcome is either impossible or one of a few equally likely ones, so a wrong gate or bit order would show.
    bits = np.array([list(map(int, outcome)) for outcome in data.outcomes])
    observed = data.all_events()
    for qubit in range(12):
        ones = np.bincount(observed.circuit, observed.count * bits[observed.outcome, qubit]) / 200
        predicted = design.target(data.circuits, [qubit])[:, 1].detach().numpy()
        assert (np.abs(ones - predicted) <= 4 * np.sqrt(predicted * (1 - predicted) / 200 + 1e-12)).all()


@pytest.mark.parametrize("n_qubits", [3, 8])
def test_aer_reproduces_the_model(n_qubits):
    aer = pytest.importorskip("qiskit_aer")
    from torchgst.io.qiskit import to_noise_model

    is_exact = n_qubits == 3
    chip = rough_chip([(1, 0), *LINE[1 : n_qubits - 1]], zz=0.1 if is_exact else 0.003, entangler="Gcnot")
    circuits = any_circuits(chip, 4, 4) if is_exact else torchgst.design(chip, 3, lengths=[5], model="local").circuits
    noise_model, programs = to_noise_model(chip, circuits)
    for program in programs:
        program.remove_final_measurements()
        program.save_probabilities([2, 1, 0])
    result = aer.AerSimulator(method="density_matrix", noise_model=noise_model).run(programs).result()
    expected = np.stack([result.data(index)["probabilities"] for index in range(len(programs))])
    close(chip(circuits, [0, 1, 2]), expected, 1e-9 if is_exact else 2e-3)


@pytest.mark.slow
def test_the_chip_demo(tmp_path, cli):
    status, out, _ = cli("demo", "--chip", "--out", tmp_path / "demo")
    assert status == 0 and out.count("Good fit") == 2
    before, after = (summary_of(tmp_path / run)["corrections"]["virtual_z"] for run in ("demo", "demo/corrected"))
    largest = [max(abs(figure["value"]) for pair in own.values() for figure in pair) for own in (before, after)]
    assert largest[1] < 0.01 < 0.04 < largest[0]


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("n_qubits", [5, 20])
def test_the_independent_chip(tmp_path, n_qubits):
    from studies.chips import found

    subprocess.run(
        [sys.executable, SHARED / "tools/device.py", f"chip-{n_qubits}", tmp_path / "chip.txt", "--seed", "7"],
        check=True,
    )
    summary, truth = (
        summary_for(torchgst.read_dataset(tmp_path / "chip.txt")),
        json.loads((tmp_path / "chip.truth.json").read_text()),
    )
    assert summary["verdict"] == "good" and all(found(summary, truth, fault) for fault in truth["faults"])
