"""Many data sets at once."""

import csv
import os
import signal
from functools import cache, partial

import pytest
import torch
from modules import TRUTH, Qubit
from support import events_of, measure, qubit, saved, summary_of
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData
from torch.utils.tensorboard import SummaryWriter

import torchgst
from torchgst import InputError, InputWarning, lockstep, noise
from torchgst.caching import cached_property
from torchgst.lockstep import along_batch, in_lockstep
from torchgst.models.register.kraus.objective import KrausObjective
from torchgst.vectorise import everywhere, uniform, vectorised


@cache
def days():
    circuits = qubit()[0].circuits
    devices = [noise.noisy_device("1q-xyi", gamma=0.02, seed=seed) for seed in range(6)]
    return [torchgst.simulate(device, circuits, 1000, seed=seed) for seed, device in enumerate(devices)]


def test_tasks_share_calls_branch_and_fail_alone():
    sizes = []

    @along_batch(0)
    def scaled(values, factor):
        sizes.append(len(values))
        if (values < 0).any():
            raise ValueError("negative")
        return values * factor

    def work(number):
        values = torch.tensor([number])
        if number == 2:
            values = scaled(values, 5)  # a detour, after which it catches up
        return int(scaled(values, 10))

    assert in_lockstep([partial(work, number) for number in (1, 2, 3)]) == [10, 100, 30] and sizes == [1, 3]
    good, bad = in_lockstep([partial(work, number) for number in (1, -1)])
    assert good == 10 and isinstance(bad, ValueError)


def test_vectorised_calls_are_stacked_and_split_where_they_differ():
    calls = []

    @vectorised
    def halved(values, target, name):
        calls.append(name)
        scale = float(target.sum())  # equal in all tasks, so it can be read
        if uniform(values[0] < 0):
            return {"negative": -values}
        while not everywhere(values < 1):
            values = torch.where(values < 1, values, values / 2)
        return {name: scale * values, "shared": target}

    cases = [(8.0, "a"), (3.0, "a"), (-1.0, "a"), (5.0, "b")]
    works = [partial(halved, torch.tensor([value]), torch.ones(2), name) for value, name in cases]
    alone = [work() for work in works]
    calls.clear()
    together = in_lockstep(works)
    torch.testing.assert_close(together, alone)
    # Once for all of one name, again for each side of the branch, and once for the other name.
    assert calls == ["a", "a", "a", "b"]
    together[0]["shared"].zero_()
    assert together[1]["shared"].tolist() == [1, 1]


def test_tasks_may_wait_inside_a_cached_property():
    class Lazy:
        def __init__(self, number):
            self.number = torch.tensor(number)

        @cached_property
        def doubled(self):
            return vectorised(torch.mul)(self.number, 2)

    assert in_lockstep([partial(getattr, Lazy(number), "doubled") for number in (1, 2)]) == [2, 4]


def test_no_shared_call_of_an_analysis_falls_back_on_a_loop(monkeypatch):
    """A batch that fails is served one by one, which would show only in the time."""
    pair = [measure(noise.noisy_device("2q-xyi-cnot", seed=seed), 250, seed=0) for seed in range(2)]
    results = torchgst.fit([*days()[:3], *pair], rank=2)
    monkeypatch.setattr(lockstep, "_results", lambda function, requests: function(requests))
    for found, result in zip(torchgst.analyze(results), results, strict=True):
        expected = torchgst.analyze(result)
        assert found.summary["effective_parameters"] == pytest.approx(expected.summary["effective_parameters"], abs=0.3)
        for ours, theirs in zip(found.sections.gates.gates, expected.sections.gates.gates, strict=True):
            a, b = ours.figures.process_infidelity, theirs.figures.process_infidelity
            assert a.best == pytest.approx(b.best, abs=0.02 * b.error) and a.error == pytest.approx(b.error, rel=0.02)


def test_a_list_gives_the_results_of_the_loop_in_shared_steps(monkeypatch):
    sets = [*days(), measure(qubit()[1], 90, seed=7)]
    alone = [torchgst.analyze(torchgst.fit(data)) for data in sets]
    sizes, expand = [], KrausObjective.expand
    monkeypatch.setattr(
        KrausObjective, "expand", lambda self, points: sizes.append(len(points[0])) or expand(self, points)
    )
    results = torchgst.fit(sets)
    assert max(sizes) == 6 and len(sizes) < sum(len(result.history) for result in results) / 2
    for result, found, expected in zip(results, torchgst.analyze(results), alone, strict=True):
        assert result.status == "converged" and result.history[-1]["deviance"] == result.deviance
        assert result.deviance == pytest.approx(expected.summary["fit_deviance"], abs=0.1)
        for ours, theirs in zip(found.sections.gates.gates, expected.sections.gates.gates, strict=True):
            for name in "process_infidelity", "over_rotation", "diamond_distance":
                a, b = getattr(ours.figures, name), getattr(theirs.figures, name)
                assert a.best == pytest.approx(b.best, abs=0.1 * b.error) and a.error == pytest.approx(b.error, rel=0.1)


def test_a_list_of_parametric_fits():
    circuits = torchgst.random_circuits(["[]", "Gxpi2:0", "Gypi2:0"], 100, [2, 8, 32])
    devices = [torchgst.Parametric(Qubit(**TRUTH | {"detuning": detuning})) for detuning in (-1e5, 0.0, 2e5)]
    results = torchgst.fit([torchgst.simulate(device, circuits, 3000) for device in devices], model=Qubit())
    found = [each.summary["named_parameters"]["detuning"]["value"] for each in torchgst.analyze(results)]
    assert found == pytest.approx([-1e5, 0.0, 2e5], abs=2e4)


def test_one_bad_set_fails_alone():
    unknown = torchgst.Dataset(["Gwhat", "GwhatGwhat"], [[1, 2], [3, 4]])
    with pytest.warns(InputWarning, match="data set 1 has failed"):
        results = torchgst.fit([days()[0], unknown, days()[1]])
        analyses = torchgst.analyze(results)
    assert [each.summary["status"] for each in analyses] == ["converged", "failed", "converged"]
    assert "Gwhat" in str(results[1]) and "Gwhat" in str(analyses[1]) and torchgst.fit([]) == []
    with pytest.raises(InputError, match="Gwhat"):
        torchgst.analyze(results[1])


@pytest.mark.filterwarnings("ignore::torchgst.InputWarning")
def test_a_set_with_one_outcome_and_open_errors_is_underdetermined():
    constant = torchgst.Dataset(["Gx"], [[0, 10]])
    bad, good = torchgst.analyze(torchgst.fit([constant, days()[0]]))
    assert "0 independent frequencies" in bad.summary["verdict_text"]
    assert bad.summary["gates"]["Gx"]["process_infidelity"] is None and good.summary["status"] == "converged"


def test_a_callback_stops_only_its_own_fit():
    seen = []

    def stop_once(step):
        if step.index == 2 and not seen:
            seen.append(step)
            raise StopIteration

    assert [result.status for result in torchgst.fit(days()[:3], callbacks=[stop_once])] == [
        "stopped",
        "converged",
        "converged",
    ]


def test_the_overview_of_different_qubits(cli, tmp_path):
    paths = [saved(data, tmp_path / f"q{index}.txt") for index, data in enumerate(days()[:2])]
    paths[1].write_text(paths[1].read_text().replace(":0", ":7").replace("@(0)", "@(7)"))
    (tmp_path / "<b>.txt").write_text("Gx 1 2\nGy 1\n")
    status, printed, error = cli("fit", *paths, tmp_path / "<b>.txt", "--out", tmp_path / "all")
    assert status == 2 and "line 2" in error and "failed" in printed
    first, second, failed = csv.DictReader((tmp_path / "all/overview.csv").read_text().splitlines())
    gate = summary_of(tmp_path / "all/q1")["gates"]["Gxpi2:7"]
    assert float(second["Gxpi2:0: over rotation"]) == gate["over_rotation"] and first["fit"] == "good"
    assert float(second["Gxpi2:0: over rotation, standard error"]) == gate["standard_errors"]["over_rotation"]
    page = (tmp_path / "all/overview.html").read_text()
    assert failed["status"] == "failed" and page.count("<img") > 8 and "<b>" not in page
    assert cli("fit", *paths, "--out", tmp_path / "all", "--resume", "--no-report")[0] == 0


def test_an_interrupted_batch_saves_every_run(tmp_path):
    sent = []

    def interrupt(step):
        if step.index == 4 and not sent:
            sent.append(os.kill(os.getpid(), signal.SIGINT))

    options = {"quiet": True, "report": False}
    with pytest.raises(KeyboardInterrupt):
        torchgst.train(days()[:3], tmp_path, callbacks=[interrupt], **options)
    assert len(list(tmp_path.glob("*/checkpoint.npz"))) == 3
    summaries = torchgst.train(days()[:3], tmp_path, resume=True, **options)
    expected = [result.deviance for result in torchgst.fit(days()[:3])]
    assert [summary["fit_deviance"] for summary in summaries.values()] == pytest.approx(expected, abs=0.1)


def hyperparameters(run):
    content = events_of(run).PluginTagToContent("hparams")["_hparams_/session_start_info"]
    return HParamsPluginData.FromString(content).session_start_info.hparams


def test_a_users_writer_gets_what_the_command_logs(cli, tmp_path):
    assert (
        cli("fit", saved(days()[0], tmp_path / "monday.txt"), "--out", tmp_path / "run", "--no-report", "--shrink")[0]
        == 0
    )
    shown = hyperparameters(tmp_path / "run")
    assert (shown["data"].string_value, shown["circuits"].number_value) == ("monday.txt", len(days()[0]))
    assert set(shown) == {"data", "circuits", "shots", "model", "rank", "init", "seed", "shrink"}

    with SummaryWriter(tmp_path / "mine") as writer:
        results = [torchgst.fit(data, writer=writer) for data in days()[:2]]
    events = events_of(tmp_path / "mine")
    assert set(events.Tags()["scalars"]) == set(events_of(tmp_path / "run").Tags()["scalars"])
    n_steps = sum(len(result.history) for result in results)
    assert [event.step for event in events.Scalars("average_infidelity/[]")] == list(range(n_steps))
    gate = torchgst.analyze(results[1]).summary["gates"]["Gxpi2:0"]
    assert events.Scalars("result/over_rotation_error/Gxpi2:0")[1].value == pytest.approx(
        gate["standard_errors"]["over_rotation"]
    )
