"""The manual's code runs, and the scripts do what it says."""

import csv
import re
import shlex
import subprocess
import sys

import pytest
import torch
from studies import devices
from support import ROOT, qubit, saved

import torchgst

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w+)(?: title=(\S+))?\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if {"python", "console"} & {b[0] for b in blocks(page)}], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch, cli, quick_designs):
    """Titled blocks are written to files; `python` blocks and the torchgst lines of `console` blocks run."""
    for extra in set(
        re.findall(r"^(?:import|from) (qiskit\w*|cirq|pygsti|stim|pymatching)", page.read_text(), re.MULTILINE)
    ):
        pytest.importorskip(extra)
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, title, code in blocks(page):
        if title:
            (tmp_path / title).write_text(code)
        elif language == "python":
            exec(compile(code, str(page), "exec"), names)
        elif language == "console":
            for command in re.findall(r"^\$ torchgst (.*)", code, re.MULTILINE):
                status, _, error = cli(*shlex.split(command, comments=True))
                assert status == 0, error


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_links_resolve_and_the_api_is_documented():
    for page in PAGES:
        for link, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", page.read_text()):
            linked = page.parent / link if link else page
            assert linked.exists(), (page.name, link)
            assert not anchor or anchor in anchors(linked), (page.name, link, anchor)
    reference = (ROOT / "docs/api.md").read_text()
    assert [
        name for name in torchgst.__all__ if not re.search(rf"`{name}\b", reference) or getattr(torchgst, name) is None
    ] == []


def script(name, *arguments):
    done = subprocess.run(
        [sys.executable, ROOT / "scripts" / name, *map(str, arguments)], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_benchmark_takes_any_data(tmp_path):
    path = saved(qubit()[0], tmp_path / "data.txt")
    script("benchmark.py", path, "--peer", "none", "--out", tmp_path)
    (row,) = csv.DictReader((tmp_path / "target.csv").read_text().splitlines())
    assert float(row["deviance"]) == pytest.approx(torchgst.fit(torchgst.read_dataset(path)).deviance, abs=0.01)


@pytest.mark.parametrize("only", [["--only", "likelihood"], pytest.param([], marks=pytest.mark.slow)])
def test_reproduce_resumes(tmp_path, only):
    pytest.importorskip("matplotlib")
    first = script("reproduce.py", "--quick", "--out", tmp_path, *only)
    written = (tmp_path / "likelihood.trials.json").stat().st_mtime_ns
    assert script("reproduce.py", "--quick", "--out", tmp_path, *only) == first
    assert (tmp_path / "likelihood.trials.json").stat().st_mtime_ns == written and (
        tmp_path / "likelihood.png"
    ).exists()


def test_the_table_of_devices_compares_like_with_like(monkeypatch):
    monkeypatch.setattr(devices, "KINDS", {"one qubit": devices.KINDS["one qubit"]})
    monkeypatch.setattr(devices, "LARGE", {})
    (row,), (counted,) = devices.against_cpu("cpu"), devices.calls_per_step("cpu")
    assert abs(row["change of deviance"]) < 1e-6 and row["speed-up"] > 0
    assert 100 < counted["calls"] < 1500 and 10 <= counted["waits"] <= 12


@pytest.mark.parametrize("is_inference", [False, True])
def test_waits_are_counted_inside_composite_operators(is_inference):
    matrix = torch.eye(3)
    with torch.inference_mode(is_inference), devices._Calls() as calls:
        torch.linalg.svd(matrix)
        bool(torch.linalg.eigh(matrix).eigenvalues[0])
    assert calls.counts["waits"] == 3
