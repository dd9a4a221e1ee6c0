"""What each release promised. The files in fixtures/v1 and v2 are frozen: every later release must pass these tests."""

import argparse
import hashlib
import importlib
import inspect
import json
import shutil
from functools import reduce

import numpy as np
import pytest
import torch
from support import ROOT, close, summary_of

import torchgst
from torchgst import InputError
from torchgst.cli.arguments import build_parser
from torchgst.io.shadows import load_calibration
from torchgst.io.stored.checkpoints import load_checkpoint

VERSION_1 = ROOT / "tests/fixtures/v1"
VERSION_2 = ROOT / "tests/fixtures/v2"
API, API_2 = (json.loads((version / "api.json").read_text()) for version in (VERSION_1, VERSION_2))
PREDICTIONS = json.loads((VERSION_2 / "predictions.json").read_text())
RUNS_2 = sorted(str(file.parent.relative_to(VERSION_2)) for file in VERSION_2.glob("*/*/run.json"))
each_release = pytest.mark.parametrize("api", [API, API_2], ids=["2b03b98", "34466ed"])
UNINTERRUPTED = json.loads((VERSION_1 / "stages/uninterrupted.json").read_text())


def described(parameter):
    default = tuple(parameter.default) if isinstance(parameter.default, tuple) else parameter.default
    return [parameter.name, parameter.kind.name, None if default is parameter.empty else repr(default)]


@each_release
def test_names_and_arguments_stay(api):
    for name, released in api["names"].items():
        module, path = name.split(":")
        member = reduce(getattr, path.split("."), importlib.import_module(module))
        if released is None:
            continue
        current = [described(parameter) for parameter in inspect.signature(member).parameters.values()]
        # An argument that was required may gain a default: every released call still passes it.
        required = {argument[0] for argument in released if argument[2] is None}
        current = [[each, kind, None if each in required else default] for each, kind, default in current]
        positional = [argument for argument in released if argument[1] == "POSITIONAL_OR_KEYWORD"]
        assert current[: len(positional)] == positional, name
        assert [argument for argument in released if argument not in current] == [], name
        assert all(argument[2] is not None for argument in current if argument not in released), name


@each_release
def test_flags_stay(api):
    for command, released in api["flags"].items():
        parser = build_parser()
        for word in command.split()[1:]:
            (subcommands,) = (action for action in parser._actions if isinstance(action, argparse._SubParsersAction))
            parser = subcommands.choices[word]
        assert set(released) <= set(parser._option_string_actions), command


def test_the_state_dict_stays():
    state = torchgst.builtin("2q-xyi").with_rank(2).state_dict()
    assert {name: list(tensor.shape) for name, tensor in state.items()} == API["state_dict"]


@each_release
def test_seeded_circuits_stay(api):
    def digest(circuits):
        return hashlib.sha256("\n".join(map(" ".join, circuits)).encode()).hexdigest()[:16]

    for case in api["designs"]:
        assert digest(torchgst.design(**case["arguments"]).circuits) == case["sha256"], case
    for case in api.get("random_circuits", ()):
        assert digest(torchgst.random_circuits(**case["arguments"])) == case["sha256"], case


def test_estimates_designs_and_calibrations_open_whole():
    model = torchgst.load_estimate(VERSION_1 / "finished")
    with np.load(VERSION_1 / "finished/estimate.npz") as arrays:
        for name, value in ("kraus", model.kraus()), ("rho", model.rho()), ("effects", model.effects()):
            close(value, arrays[name], 1e-15)
    assert model.fixed == ("rho",)
    design = torchgst.load_design(VERSION_1 / "design")
    assert set(design.circuits) == set(torchgst.read_dataset(VERSION_1 / "data.txt").circuits)
    assert load_calibration(VERSION_1 / "calibration.npz").n_qubits == 1


def key_paths(value, path=()):
    if isinstance(value, dict):
        return {path}.union(*(key_paths(member, (*path, key)) for key, member in value.items()))
    return {path}.union(*(key_paths(member, path) for member in value)) if isinstance(value, list) else {path}


def test_a_finished_run_is_reported_and_its_summary_keys_stay(tmp_path, cli):
    shutil.copytree(VERSION_1, tmp_path, dirs_exist_ok=True)
    stored = load_checkpoint(tmp_path / "interrupted").history
    assert cli("fit", tmp_path / "data.txt", "--out", tmp_path / "interrupted", "--resume")[0] == 0
    assert stored and load_checkpoint(tmp_path / "interrupted").history[: len(stored)] == stored
    resumed, finished = summary_of(tmp_path / "interrupted"), summary_of(tmp_path / "finished")
    assert resumed["deviance"] == pytest.approx(finished["deviance"], abs=0.1)
    assert len(resumed["history"]) <= len(finished["history"]) + 2
    assert key_paths(finished) - key_paths(resumed) == set()
    assert cli("report", tmp_path / "finished")[0] == 0
    assert cli("compare", tmp_path / "finished", tmp_path / "interrupted")[0] == 0


@pytest.mark.parametrize("stage", UNINTERRUPTED)
def test_a_checkpoint_from_every_stage_resumes(tmp_path, cli, stage):
    shutil.copytree(VERSION_1 / "stages", tmp_path, dirs_exist_ok=True)
    expected, run = UNINTERRUPTED[stage], tmp_path / stage
    stored = load_checkpoint(run).history
    assert cli("fit", tmp_path / expected["data"], "--out", run, "--resume")[0] == 0
    history, summary = load_checkpoint(run).history, summary_of(run)
    assert history[: len(stored)] == stored
    repeated = 4 if stage == "search" else 0  # the round that was running descends again
    assert len(history) <= expected["steps"] + repeated + 1, "no finished work is done again"
    assert (summary["fit_deviance"], summary["rank"]) == pytest.approx(
        (expected["deviance"], expected["rank"]), abs=0.1
    )


def test_a_later_format_is_refused(tmp_path):
    with np.load(VERSION_1 / "finished/estimate.npz") as arrays:
        np.savez(tmp_path / "estimate.npz", **{**arrays, "format_version": 99})
    with pytest.raises(InputError, match="upgrade"):
        torchgst.load_estimate(tmp_path)


@pytest.mark.parametrize("kind", PREDICTIONS)
def test_every_kind_of_estimate_and_state_dict_predicts_what_it_did(kind):
    data = torchgst.read_dataset(VERSION_2 / kind / "data.txt")
    last = data.circuits.select(range(len(data) - 4, len(data)))
    model = torchgst.load_estimate(VERSION_2 / kind / "finished")
    close(model(last), PREDICTIONS[kind]["probabilities"], 1e-12)

    with np.load(VERSION_2 / kind / "state_dict.npz") as arrays:
        released = {name: torch.from_numpy(arrays[name]) for name in arrays.files}
    assert {name: each.shape for name, each in model.state_dict().items()} == {n: t.shape for n, t in released.items()}
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.zero_()
    model.load_state_dict(released)
    close(model(last), PREDICTIONS[kind]["probabilities"], 1e-12)


@pytest.mark.parametrize("kind", PREDICTIONS)
def test_every_kind_of_design_and_target_opens_whole(kind):
    design = torchgst.load_design(VERSION_2 / kind / "design")
    data = torchgst.read_dataset(VERSION_2 / kind / "data.txt")
    assert list(design.circuits) == list(data.circuits)
    # The run has its own copy of the target, in another format.
    close(design.target(data.circuits), torchgst.load_estimate(VERSION_2 / kind / "finished/target.npz")(data.circuits))


@pytest.mark.parametrize("run", RUNS_2)
def test_every_kind_of_run_resumes_to_the_same_fit(tmp_path, cli, run):
    kind = run.partition("/")[0]
    shutil.copytree(VERSION_2 / kind, tmp_path / kind)
    released, stored = summary_of(tmp_path / kind / "finished"), load_checkpoint(tmp_path / run).history
    status, _, error = cli("fit", tmp_path / kind / "data.txt", "--out", tmp_path / run, "--resume")
    assert status == 0, error
    resumed = summary_of(tmp_path / run)
    assert stored and load_checkpoint(tmp_path / run).history[: len(stored)] == stored
    assert resumed["status"] == "converged" and resumed["fit_deviance"] < released["fit_deviance"] + 1
    assert resumed["rank"] == released["rank"]
    # A figure has error bars only while it counts as determined, and these few circuits leave many at the limit.
    withheld = {part for entry in resumed["undetermined"] for part in entry["figure"].split(".")}
    lost = key_paths(released) - key_paths(resumed)
    assert [path for path in lost if path[0] != "undetermined" and withheld.isdisjoint(path[-2:])] == []
    if kind == "diagnosed":
        assert resumed["diagnosis"]["cause"] == "drift"


@pytest.mark.parametrize("kind", sorted({run.partition("/")[0] for run in RUNS_2}))
def test_every_kind_of_finished_run_is_reported_and_compared(tmp_path, cli, kind):
    shutil.copytree(VERSION_2 / kind / "finished", tmp_path / "run")
    released = summary_of(tmp_path / "run")
    assert f"{released['deviance']:.1f}" in str(torchgst.load_analysis(tmp_path / "run"))
    assert cli("report", tmp_path / "run")[0] == 0
    assert cli("compare", tmp_path / "run", VERSION_2 / kind / "finished")[0] == 0
    assert summary_of(tmp_path / "run") == released
