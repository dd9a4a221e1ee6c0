"""GateSet inside other people's pipelines."""

import ast
import copy
import graphlib
import re
import shutil
import subprocess
import sys

import geoopt
import pytest
import torch
from support import ROOT, assert_physical, close, qubit

import torchgst
from torchgst import Circuits, GateSet

CIRCUITS = Circuits(["{}", "GaGb", "GbGbGa"])


def model(seed=0):
    return GateSet.random(["Ga", "Gb"], 2, rank=2, seed=seed)


def test_state_dict_and_deepcopy():
    first, second = model().fix("rho"), model(1)
    second.load_state_dict(first.state_dict())
    twin = copy.deepcopy(first)
    close(second(CIRCUITS), first(CIRCUITS), 0)
    close(twin(CIRCUITS), first(CIRCUITS), 0)
    assert twin.fixed == ("rho",) and twin.gate_isometries.data_ptr() != first.gate_isometries.data_ptr()
    assert all(isinstance(parameter, geoopt.ManifoldParameter) for parameter in twin.parameters())


@pytest.mark.parametrize(
    "convert", [lambda m: m.to(torch.complex64), lambda m: m.float(), lambda m: m.to(torch.float32)]
)
def test_to_changes_precision_and_keeps_imaginary_parts(convert):
    single = convert(model())
    assert single(CIRCUITS).dtype == torch.float32 and isinstance(single.gate_isometries, geoopt.ManifoldParameter)
    close(single(CIRCUITS), model()(CIRCUITS), 1e-6)
    assert single.double().gate_isometries.dtype == torch.complex128
    assert isinstance(single.to("meta").gate_isometries, geoopt.ManifoldParameter)


def test_functional_call_and_vmap():
    models = [model(seed) for seed in range(3)]
    stacked, _ = torch.func.stack_module_state(models)
    batched = torch.func.vmap(lambda weights: torch.func.functional_call(models[0], weights, (CIRCUITS,)))(stacked)
    close(batched, torch.stack([each(CIRCUITS) for each in models]))


@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_compile(backend):
    if backend == "inductor" and not shutil.which("g++"):
        pytest.skip("no compiler")
    plain, circuits = model(), Circuits(["{}", "GaGb", "GbGbGa"])
    results = [call(circuits) for call in (torch.compile(plain, backend=backend), plain)]
    close(*results)
    close(torch.compile(plain, backend=backend)(["GbGa"]), plain(["GbGa"]))
    close(*(torch.autograd.grad(result[:, 0].sum(), plain.gate_isometries)[0] for result in results))


def test_own_loop_with_a_data_loader_respects_fixed_parts():
    data, _ = qubit()
    trained = torchgst.builtin("1q-xyi").with_rank(2, padding=0.05).fix("[]", "povm")
    before = copy.deepcopy(trained)
    optimizer = geoopt.optim.RiemannianAdam(trained.parameters(), lr=0.01)
    for _ in range(5):
        for circuits, counts in torch.utils.data.DataLoader(data, batch_size=30, shuffle=True):
            optimizer.zero_grad()
            torchgst.deviance(trained(circuits), counts).backward()
            optimizer.step()
    deviances = [torchgst.deviance(each(data.circuits), data.counts) for each in (before, trained)]
    assert deviances[1] < deviances[0] / 2
    close(trained.kraus()[0], before.kraus()[0], 1e-13)
    close(trained.effects(), before.effects(), 0)
    assert_physical(trained)


def test_importing_and_fitting_change_no_global_state():
    script = """
import logging, random, sys, numpy, torch
def state():
    return (torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist(), torch.is_grad_enabled(),
            random.getstate(), numpy.random.get_state()[1].tolist(), logging.root.level, list(logging.root.handlers))
before = state()
from torchgst import *
device = noise.noisy_device("1q-xyi")
analyze(fit(simulate(device, random_circuits(device.labels, 60, range(8)), 100), init="random"))
assert state() == before
assert not {"torch._dynamo", "matplotlib", "qiskit", "pygsti", "cirq"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


LAYERS = [
    "errors",
    "caching",
    "heap",
    "memory",
    "threads",
    "signals",
    "lockstep",
    "vectorise",
    "geometry",
    "data",
    "quantum",
    "contraction",
    "optim",
    "fitting",
    "analysis",
    "models",
    "monitoring",
    "api",
    "planning",
    "shadows",
    "io",
    "reporting",
    "training",
    "cli",
]


def imports():
    """Each module's imports from the package, wherever in the file they stand."""
    package = ROOT / "torchgst"
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in package.rglob("*.py")}
    found = {}
    for name, path in modules.items():
        nodes = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        named = {node.module for node in nodes} | {
            f"{node.module}.{each.name}" for node in nodes for each in node.names
        }
        if not name.endswith("__"):
            found[name] = named & modules.keys()
    return found


def test_imports_point_downward_and_never_in_a_circle():
    graph = imports()
    layer = {name: LAYERS.index(name.split(".")[1]) for name in graph}
    assert [(name, other) for name in graph for other in graph[name] if layer.get(other, 0) > layer[name]] == []
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(graph) > 200


def test_the_engine_never_asks_for_the_kind_of_model():
    sources = [path for folder in ("fitting", "analysis") for path in (ROOT / "torchgst" / folder).rglob("*.py")]
    tested = [
        ast.unparse(node.args[1])
        for path in sources
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance"
    ]
    assert tested and not [
        kind for kind in tested if re.search("GateSet|Model|Likelihood|Factors|Points|Sections", kind)
    ]
