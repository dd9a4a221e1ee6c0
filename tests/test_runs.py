"""Runs that are interrupted, damaged or spread over processes."""

import errno
import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, events_of, measure, pair, qubit, saved, summary_of

import torchgst
from torchgst.io.stored.checkpoints import load_checkpoint
from torchgst.training import display

TRAIN = [sys.executable, ROOT / "scripts/train.py"]
TORCHRUN = [
    sys.executable,
    "-m",
    "torch.distributed.run",
    "--standalone",
    "--local-addr=127.0.0.1",
    "--nproc-per-node=2",
    TRAIN[1],
]
SEARCH = ["--init", "random", "--bootstrap", "6", "--checkpoint-seconds", "0", "--no-report"]


@pytest.fixture
def data(tmp_path):
    return saved(qubit()[0], tmp_path / "data.txt")


def start(*command):
    return subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def wait_for(path, process):
    deadline = time.monotonic() + 120
    while not path.exists():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.01)


def interrupt_in(monkeypatch, stage, error=KeyboardInterrupt):
    seen = []

    def advance(self, step):
        seen.append(step.stage)
        if seen.count(stage) == 2:
            raise error

    monkeypatch.setattr(display.Lines, "__call__", advance)


@pytest.mark.parametrize("stage", ["search", "likelihood", "bootstrap"])
def test_resuming_gives_the_same_result_and_continuous_curves(tmp_path, data, cli, monkeypatch, stage):
    cli("fit", data, "--out", tmp_path / "whole", *SEARCH)
    with monkeypatch.context() as patch:
        interrupt_in(patch, stage)
        assert cli("fit", data, "--out", tmp_path / "run", *SEARCH)[0] == 130
    assert not (tmp_path / "run/estimate.npz").exists()
    time.sleep(1)  # event files are ordered by the second in their name
    assert cli("fit", "--out", tmp_path / "run", "--resume")[0] == 0
    whole, resumed = summary_of(tmp_path / "whole"), summary_of(tmp_path / "run")
    for label, gate in whole["gates"].items():
        assert resumed["gates"][label]["intervals"]["process_infidelity"] == pytest.approx(
            gate["intervals"]["process_infidelity"], abs=1e-7
        )
    steps = [event.step for event in events_of(tmp_path / "run").Scalars("fit/stage")]
    assert steps == list(range(len(steps)))
    assert len(steps) <= len(events_of(tmp_path / "whole").Scalars("fit/stage")) + 2 * (stage == "search")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_saves_and_exits(tmp_path, data, cli, number):
    process = start(*TRAIN, data, "--out", tmp_path / "run", "--bootstrap", 100_000, "--checkpoint-seconds", 0)
    wait_for(tmp_path / "run/checkpoint.previous.npz", process)
    assert events_of(tmp_path / "run").Scalars("fit/loss"), "curves are readable while the fit runs"
    process.send_signal(number)
    error = process.communicate(timeout=60)[1]
    assert process.returncode == 128 + number and "--resume" in error and "Traceback" not in error
    assert cli("fit", data, "--out", tmp_path / "run", "--resume", "--bootstrap", 0)[0] == 0


def test_a_repeated_signal_spoils_neither_the_checkpoint_nor_the_message(tmp_path, data):
    process = start(*TRAIN, data, "--out", tmp_path / "run", "--bootstrap", 100_000, "--checkpoint-seconds", 0)
    wait_for(tmp_path / "run/checkpoint.previous.npz", process)
    deadline = time.monotonic() + 60
    while process.poll() is None and time.monotonic() < deadline:
        process.send_signal(signal.SIGINT)
        time.sleep(0.01)
    process.kill()
    error = process.communicate()[1]
    assert process.returncode == 130 and "--resume" in error and "Traceback" not in error
    assert load_checkpoint(tmp_path / "run").history


@pytest.mark.parametrize("kills", [3, pytest.param(25, marks=pytest.mark.slow)])
def test_kill_9_at_random_moments(tmp_path, data, cli, kills):
    delays = random.Random(0)
    cli("fit", data, "--out", tmp_path / "whole", *SEARCH)
    for attempt in range(kills):
        out = tmp_path / f"run{attempt}"
        process = start(*TRAIN, data, "--out", out, *SEARCH)
        wait_for(out, process)
        time.sleep(delays.uniform(0, 2) * bool(attempt))
        process.kill()
        process.communicate()
        assert cli("fit", data, "--out", out, "--resume", *SEARCH)[0] == 0
        assert summary_of(out)["deviance"] == pytest.approx(summary_of(tmp_path / "whole")["deviance"], abs=1e-6)


def test_a_full_disk_keeps_the_last_checkpoint(tmp_path, data, cli, monkeypatch):
    def full(_):
        if (tmp_path / "run/checkpoint.previous.npz").exists():
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        status, _, error = cli("fit", data, "--out", tmp_path / "run", "--checkpoint-seconds", 0)
    assert status == 1 and "checkpoint.npz: No space left" in error
    assert len(load_checkpoint(tmp_path / "run").history) == 2 and not list((tmp_path / "run").glob(".*"))
    assert cli("fit", "--out", tmp_path / "run", "--resume")[0] == 0


def test_damaged_checkpoints(tmp_path, data, cli):
    out = tmp_path / "run"
    cli("fit", data, "--out", out, "--checkpoint-seconds", 0, "--no-report")
    (out / "checkpoint.npz").write_bytes((out / "checkpoint.npz").read_bytes()[:500])
    status, _, error = cli("fit", "--out", out, "--resume")
    assert status == 0 and "damaged" in error and "resuming from checkpoint.previous.npz" in error
    for path in out.glob("checkpoint*"):
        np.savez(path, format_version=1, header=np.array([{}], dtype=object))
    status, _, error = cli("fit", "--out", out, "--resume")
    assert status == 2 and "pickle" in error


def test_resuming_with_other_data_or_options_is_refused(tmp_path, data, cli):
    cli("fit", data, "--out", tmp_path / "run", "--no-report")
    other = saved(measure(qubit()[1], seed=1), tmp_path / "other.txt")
    for arguments, message in ([other], "is not the data"), ([data, "--rank", 2], "started with rank = 4"):
        status, _, error = cli("fit", *arguments, "--out", tmp_path / "run", "--resume")
        assert status == 2 and message in error


def run_on_two(*arguments):
    process = start(*TORCHRUN, *arguments)
    out, error = process.communicate(timeout=300)
    assert process.returncode == 0, error
    return out


def test_a_sharded_fit_and_bootstrap_equal_the_single_process_ones(tmp_path, cli):
    path = saved(pair()[0], tmp_path / "data.txt")
    options = "--rank", 1, "--precision", "double", "--tolerance", 1e-7, "--bootstrap", 3, "--no-report"
    assert run_on_two(path, "--out", tmp_path / "two", *options).count("Wrote") == 1
    cli("fit", path, "--out", tmp_path / "one", *options)
    one, two = summary_of(tmp_path / "one"), summary_of(tmp_path / "two")
    assert two["deviance"] == pytest.approx(one["deviance"], abs=1e-5)
    assert two["gates"]["[]"]["intervals"]["process_infidelity"] == pytest.approx(
        one["gates"]["[]"]["intervals"]["process_infidelity"], rel=1e-3
    )
    assert len(list((tmp_path / "two").glob("events.*"))) == 1


def test_random_starts_are_spread(tmp_path, data):
    run_on_two(data, "--out", tmp_path / "run", "--init", "random", "--no-report")
    summary = summary_of(tmp_path / "run")
    assert summary["search_rounds"] == 2 and summary["deviance"] == pytest.approx(
        torchgst.fit(qubit()[0]).deviance, abs=0.6
    )


def test_data_sets_are_spread_and_listed(tmp_path):
    sets = [measure(qubit()[1], seed=seed) for seed in range(3)]
    run_on_two(*(saved(data, tmp_path / f"={i}.txt") for i, data in enumerate(sets)), "--out", tmp_path / "chip")
    assert [line.split(",")[0] for line in (tmp_path / "chip/overview.csv").read_text().splitlines()] == [
        "run",
        "'=0",
        "'=1",
        "'=2",
    ]
    for i in range(len(sets)):
        alone = torchgst.fit(torchgst.read_dataset(tmp_path / f"={i}.txt"))
        assert summary_of(tmp_path / f"chip/={i}")["fit_deviance"] == pytest.approx(alone.deviance)
        assert events_of(tmp_path / f"chip/={i}").Scalars("fit/loss")
        assert torchgst.mean_variation_error(torchgst.load_estimate(tmp_path / f"chip/={i}"), alone.model) < 2e-3


@pytest.mark.skipif(not Path("/proc/self/environ").exists(), reason="finds the worker through /proc")
def test_a_killed_worker_ends_the_job_and_leaves_it_resumable(tmp_path, data, cli):
    process = start(*TORCHRUN, data, "--out", tmp_path / "run", "--bootstrap", 100_000, "--checkpoint-seconds", 0)
    wait_for(tmp_path / "run/checkpoint.previous.npz", process)
    children = [
        status.parent for status in Path("/proc").glob("[0-9]*/status") if f"PPid:\t{process.pid}\n" in _text(status)
    ]
    (worker,) = [child for child in children if "\0RANK=1\0" in "\0" + _text(child / "environ")]
    os.kill(int(worker.name), signal.SIGKILL)
    process.communicate(timeout=90)
    assert process.returncode != 0
    assert cli("fit", "--out", tmp_path / "run", "--resume", "--bootstrap", 0)[0] == 0


def _text(path):
    try:
        return path.read_text()
    except OSError:  # the process has ended
        return ""


@pytest.mark.parametrize("method", ["paper", "paper-per-gate", "paper-gd"])
def test_the_papers_methods_write_checkpoints(tmp_path, data, cli, method):
    arguments = "fit", data, "--out", tmp_path / "run", "--method", method, "--rank", 1, "--max-steps", 3
    assert cli(*arguments, "--checkpoint-seconds", 0, "--no-report")[0] == 0
    first = summary_of(tmp_path / "run")["fit_deviance"]
    (tmp_path / "run/checkpoint.npz").unlink()
    assert cli(*arguments, "--resume")[0] == 0
    assert summary_of(tmp_path / "run")["fit_deviance"] == pytest.approx(first)


# Each process reads its own arguments from a file, as if its node differed from the other's.
PER_RANK = """
import os, pathlib, sys
from torchgst.cli import main
sys.exit(main(pathlib.Path(sys.argv[1], os.environ["RANK"]).read_text().splitlines()))
"""


def run_unequal(tmp_path, script, *argument_lists):
    (tmp_path / "per_rank.py").write_text(script)
    for rank, arguments in enumerate(argument_lists):
        (tmp_path / str(rank)).write_text("\n".join(map(str, ["fit", "--out", tmp_path / "two", *arguments])))
    process = start(*TORCHRUN[:-1], tmp_path / "per_rank.py", tmp_path)
    _, error = process.communicate(timeout=300)
    return process.returncode, error


def test_unequal_budgets_and_unequal_rounding_count_every_circuit_once(tmp_path):
    rounds_differently = """
import os
from torchgst.models.register.kraus import parametrisation as kraus
if os.environ["RANK"] == "1":
    exact = kraus.KrausParametrisation.__call__
    kraus.KrausParametrisation.__call__ = lambda *points: exact(*points).map(lambda part: part * (1 + 1e-13))
"""
    path = saved(pair()[0], tmp_path / "data.txt")
    budgets = ([path, "--no-report", "--memory", size] for size in ("2G", "4M"))
    status, error = run_unequal(tmp_path, rounds_differently + PER_RANK, *budgets)
    assert status == 0, error
    assert summary_of(tmp_path / "two")["fit_deviance"] == pytest.approx(torchgst.fit(pair()[0]).deviance, abs=0.5)


@pytest.mark.parametrize("differs", ["data", "options"])
def test_processes_with_different_inputs_refuse_to_start(tmp_path, data, differs):
    other = [saved(measure(qubit()[1], seed=5), tmp_path / "other.txt")] if differs == "data" else [data, "--rank", 2]
    status, error = run_unequal(tmp_path, PER_RANK, [data], other)
    assert status != 0 and "differ in their data or options" in error and not (tmp_path / "two").exists()
