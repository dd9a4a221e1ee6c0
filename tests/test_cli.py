import json
import re
import subprocess
import sys

import numpy as np
import pytest
from support import events_of, measure, pair, qubit, saved, summary_of

import torchgst
from torchgst import Dataset, noise
from torchgst.quantum.gates import rotation


@pytest.fixture
def data(tmp_path):
    return saved(qubit()[0], tmp_path / "data.txt")


def contents(directory):
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}


def test_a_run_keeps_the_contract(tmp_path, data, cli):
    status, out, _ = cli("fit", data, "--out", tmp_path / "run", "--rank", 2, "--seed", 5)
    assert status == 0 and "Gxpi2:0" in out
    with np.load(tmp_path / "run/estimate.npz", allow_pickle=False) as estimate:
        assert (
            estimate["format_version"],
            estimate["kraus"].shape,
            estimate["rho"].shape,
            estimate["effects"].shape,
        ) == (1, (3, 2, 2, 2), (2, 2), (2, 2, 2))
        assert set(estimate["labels"]) == {"[]", "Gxpi2:0", "Gypi2:0"} and list(estimate["outcomes"]) == ["0", "1"]
    summary, model = summary_of(tmp_path / "run"), torchgst.load_estimate(tmp_path / "run")
    assert summary.keys() >= {
        "format_version",
        "status",
        "n_circuits",
        "n_shots",
        "dof",
        "n_sigma",
        "fit_seconds",
        "versions",
    }
    assert (summary["seed"], summary["options"]["rank"], summary["options"]["init"]) == (5, 2, "target")
    assert summary["deviance"] == pytest.approx(torchgst.deviance(model(qubit()[0].circuits), qubit()[0].counts).item())
    assert json.loads(cli("inspect", data, "--json")[1]).keys() == {
        "n_circuits",
        "n_shots",
        "max_length",
        "gates",
        "outcomes",
    }

    events = events_of(tmp_path / "run")
    curves = ["loss", "deviance", "gradient_norm", "damping", "step_size", "min_curvature", "max_curvature", "stage"]
    for tag in [*(f"fit/{name}" for name in curves), "average_infidelity/Gxpi2:0"]:
        assert [event.step for event in events.Scalars(tag)] == list(range(len(summary["history"])))
    assert events.Scalars("average_infidelity/[]")[-1].value == pytest.approx(
        summary["gates"]["[]"]["average_infidelity"], rel=0.05
    )
    assert len(events.Tags()["images"]) == 6 and "report/gates/text_summary" in events.Tags()["tensors"]
    assert events.PluginTagToContent("hparams")


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        ("Gx 1 2\nGy 1\n", [], "line 3: expected 2 values"),
        ("Gmystery 1 2\n", [], "'Gmystery' has no standard meaning"),
        ("Gx 1 2\n", ["--rank", 5], "rank 5 is impossible"),
        ("Gx 1 2\n", ["--device", "cuda:63"], "not available"),
        ("Gx 1 2\n", ["--target", "nothing"], "no such file"),
        ("Gx 1 2\n", ["--target", "2q-xyi"], "no gate 'Gx'"),
        ("Gx 1 2\n", ["--init", "nowhere"], "no such file"),
        ("Gx 1 2\n", ["--fix", "Gy"], "cannot fix"),
        ("Gx 1 2\n", ["--bootstrap", -1], "bootstrap"),
        ("Gx 1 2\n", ["--memory", "lots"], "memory"),
    ],
)
def test_bad_input_exits_2_with_one_message_and_writes_nothing(tmp_path, cli, text, arguments, message):
    (tmp_path / "data.txt").write_text("## Columns = 0 count, 1 count\n" + text)
    status, out, error = cli("fit", tmp_path / "data.txt", "--out", tmp_path / "run", *arguments)
    assert (status, out, error.count("\n")) == (2, "", 1) and message in error
    assert not (tmp_path / "run").exists()


def test_five_qubits_are_refused_with_an_estimate(tmp_path, cli):
    (tmp_path / "data.txt").write_text("".join(f"Gx:{q}Gy:{q} 00000:5\n" for q in range(5)))
    status, _, error = cli("fit", tmp_path / "data.txt", "--out", tmp_path / "run")
    assert status == 2 and re.search(r"needs about \d\.\d GB", error)


def test_a_run_is_never_overwritten(tmp_path, data, cli):
    cli("fit", data, "--out", tmp_path / "run", "--no-report")
    before = contents(tmp_path)
    assert not (tmp_path / "run/report.html").exists()
    for command in ("fit", data), ("design", "--target", "1q-xyi"), ("demo",):
        assert cli(*command, "--out", tmp_path / "run")[0] == 2
    assert cli("simulate", "--out", data)[0] == 2
    assert contents(tmp_path) == before


def test_a_failed_search_exits_3_and_saves_its_best(tmp_path, cli):
    ones = np.random.default_rng(0).integers(1000, size=120)
    path = saved(Dataset(qubit()[0].circuits, np.stack([ones, 1000 - ones], 1)), tmp_path / "noise.txt")
    assert cli("fit", path, "--out", tmp_path / "run", "--init", "random", "--search-rounds", 1)[0] == 3
    assert (
        summary_of(tmp_path / "run")["status"] == "search_failed" and torchgst.load_estimate(tmp_path / "run").rank == 4
    )


def test_flags_override_a_config_file_and_a_run_can_seed_another(tmp_path, data, cli):
    cli("fit", data, "--out", tmp_path / "first", "--rank", 1)
    (tmp_path / "options.toml").write_text('rank = 2\nseed = 7\ninit = "first"\nmax-steps = 50\nfix = ["[]"]\n')
    assert cli("fit", data, "--out", tmp_path / "second", "--config", tmp_path / "options.toml", "--rank", 3)[0] == 0
    options = json.loads((tmp_path / "second/run.json").read_text())["options"]
    assert (options["rank"], options["seed"], options["max_steps"], options["init"]) == (
        3,
        7,
        50,
        str(tmp_path / "first"),
    )
    (tmp_path / "options.toml").write_text("rnak = 2\n")
    assert (
        "options.toml: unknown option 'rnak'"
        in cli("fit", data, "--out", tmp_path / "third", "--config", tmp_path / "options.toml")[2]
    )


@pytest.mark.parametrize("case", ["noiseless", "no target", "two qubits"])
def test_reports_are_complete_offline_and_rebuilt_alike(tmp_path, cli, case):
    data, arguments = {
        "noiseless": (measure(torchgst.builtin("1q-xyi"), exact=True), []),
        "no target": (measure(noise.random_channels(["Ga", "Gb"], 2)), ["--init", "random"]),
        "two qubits": (pair()[0], ["--rank", "auto"]),
    }[case]
    assert cli("fit", saved(data, tmp_path / "data.txt"), "--out", tmp_path / "run", *arguments)[0] == 0
    report = tmp_path / "run/report.html"
    page = report.read_text()
    text = re.sub(r'src="data:[^"]*"', "", page)
    assert page.count("<img") >= 5 and not re.search(
        r"\b(nan|inf|none|null)\b|https?:|src=", re.sub("<meta.*", "", text).lower()
    )
    assert (
        text.index("verdict ") < text.index("<h2>Gates") < text.index("<h2>Error maps") < text.index("<h2>Conventions")
    )
    for gate in summary_of(tmp_path / "run")["gates"].values():
        assert all(
            0 <= gate[name] <= 1
            for name in ("average_infidelity", "process_infidelity", "diamond_distance", "unitarity")
        )
    report.unlink()
    assert cli("report", tmp_path / "run")[0] == 0
    assert re.sub(r'src="data:[^"]*"', "", report.read_text()) == text


def test_compare_marks_only_what_changed(tmp_path, cli):
    before = qubit()[1]
    after = noise.apply_channel(before, rotation("X", 0.03)[None], ["Gxpi2:0"])
    for seed, (name, device) in enumerate({"a": before, "b": after}.items()):
        cli(
            "fit",
            saved(measure(device, shots=10**4, seed=seed), tmp_path / f"{name}.txt"),
            "--out",
            tmp_path / name,
            "--no-report",
        )
    status, out, _ = cli("compare", tmp_path / "a", tmp_path / "b")
    changed = [line for line in out.splitlines() if line.endswith("changed")]
    assert (
        status == 0
        and any("over rotation" in line for line in changed)
        and all(line.startswith("Gxpi2:0") for line in changed)
    )
    assert cli("compare", tmp_path / "a", tmp_path)[0] == 2


def test_help_does_not_import_torch():
    script = """
import sys, torchgst.cli
try: torchgst.cli.main(["fit", "--help"])
finally: assert "torch" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0
