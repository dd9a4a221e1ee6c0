"""Run directories: one job at a time, nothing of the user's replaced, and nothing stale."""

import shlex
import subprocess
import sys

import pytest
from support import qubit, saved

import torchgst
from torchgst import shadows
from torchgst.cli.examples import EXAMPLES

HOLD = """
import pathlib, sys, time
from torchgst.training.lock import locked
with locked(pathlib.Path(sys.argv[1])):
    print("held", flush=True)
    time.sleep(300)
"""


@pytest.fixture
def data(tmp_path):
    return saved(qubit()[0], tmp_path / "data.txt")


def test_a_second_job_is_refused_until_the_first_is_killed(tmp_path, data, cli):
    out = tmp_path / "run"
    with subprocess.Popen([sys.executable, "-c", HOLD, out], stdout=subprocess.PIPE, text=True) as holder:
        try:
            assert holder.stdout.readline() == "held\n"
            status, _, error = cli("fit", data, "--out", out, "--resume")
        finally:
            holder.kill()
    assert status == 2 and f"in use by another job (process {holder.pid}" in error
    assert not (out / "run.json").exists()
    assert cli("fit", data, "--out", out, "--no-report")[0] == 0


@pytest.mark.parametrize("name", ["overview.csv", "report.html", "summary.json", "figures/misfit.svg"])
@pytest.mark.parametrize("resume", [[], ["--resume"]])
def test_a_file_of_the_users_is_never_replaced(tmp_path, data, cli, name, resume):
    mine = tmp_path / "run" / name
    mine.parent.mkdir(parents=True)
    mine.write_text("mine")
    inputs = [data, saved(qubit()[0], tmp_path / "other.txt")] if name == "overview.csv" else [data]
    status, _, error = cli("fit", *inputs, "--out", tmp_path / "run", *resume)
    assert status == 2 and mine.name in error and mine.read_text() == "mine"


def test_a_report_does_not_outlive_its_figures(tmp_path, data, cli):
    out = tmp_path / "run"
    cli("fit", data, "--out", out)
    assert "image/svg+xml" in (out / "report.html").read_text() and (out / "figures/misfit.pdf").exists()
    assert cli("fit", "--out", out, "--resume", "--bootstrap", 4, "--no-report")[0] == 0
    assert not (out / "report.html").exists() and not (out / "figures").exists()


def test_a_redirected_stream_gets_plain_lines(tmp_path, data, cli):
    _, _, error = cli("fit", data, "--out", tmp_path / "run", "--no-report")
    assert error.startswith("step 0:") and "\r" not in error and "\x1b" not in error


@pytest.mark.parametrize("command", ["", "shadows", *EXAMPLES])
def test_help_ends_with_examples(command):
    done = subprocess.run([sys.executable, "-m", "torchgst", *command.split(), "-h"], capture_output=True, text=True)
    examples = done.stdout.split("\nexamples:\n")[1].splitlines()
    assert examples and all(line.startswith(f"  torchgst {command}") for line in examples)


def test_the_examples_in_the_help_run(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "shots.csv").write_text("basis,outcome,count\nZZZZ,0000,9\nXZYZ,0110,9\n")
    (tmp_path / "energy.txt").write_text("1.0 ZZII\n")
    block = torchgst.simulate(shadows.calibration_target(2), shadows.calibration_circuits(2)[0], 1000)
    for command, lines in EXAMPLES.items():
        if command == "shadows calibrate":
            for template in (tmp_path / "calibration").iterdir():
                torchgst.write_dataset(block, template, overwrite=True)
        for line in lines:
            status, _, error = cli(*shlex.split(line))
            assert status == 0, (line, error)
