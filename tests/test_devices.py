"""GPU readiness. All but the `cuda` tests run without a GPU."""

import contextlib
from collections import Counter

import numpy as np
import pytest
import torch
from studies import diagnosis as devices
from support import close, measure, objective_of, pair, qubit
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchgst
from torchgst import Circuits, ComplexStiefel, SaddleFreeNewton, noise
from torchgst.fitting.losses import Deviance
from torchgst.fitting.runtime.resources import memory_budget
from torchgst.geometry import seeded
from torchgst.models.register.gauge import group as gauge_group
from torchgst.models.register.search.explore import Minibatches, Schedule, descend
from torchgst.optim.directions import dense_directions, krylov_directions
from torchgst.optim.newton import move_to_best
from torchgst.quantum.factors import Factors, Movable

SYNCHRONISING = ("_local_scalar_dense", "nonzero", "linalg_eigh", "linalg_matrix_exp", "linalg_eig", "equal")


class PlainIndexing(TorchFunctionMode):
    """A CPU build refuses `x[...]` and copies on fake CUDA tensors, so spell them with operators that it accepts."""

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        name = getattr(function, "__name__", "")
        if name == "__getitem__":
            return self.indexed(*arguments)
        if name == "__setitem__":
            return torch.ops.aten.copy_(self.indexed(*arguments[:2]), arguments[2])
        if name == "copy_":
            return torch.ops.aten.copy_(*arguments)
        if name == "contiguous":
            return arguments[0].clone(memory_format=torch.contiguous_format)
        return function(*arguments, **(keywords or {}))

    @staticmethod
    def indexed(tensor, key):
        key, axis = key if isinstance(key, tuple) else (key,), 0
        for position, item in enumerate(key):
            if item is Ellipsis:
                axis = tensor.ndim - sum(later is not None for later in key[position + 1 :])
            elif isinstance(item, int):
                tensor = tensor.select(axis, item)
            elif item is None:
                tensor, axis = tensor.unsqueeze(axis), axis + 1
            elif isinstance(item, slice):
                tensor, axis = torch.ops.aten.slice(tensor, axis, item.start, item.stop, item.step or 1), axis + 1
            else:
                tensor, axis = torch.ops.aten.index(tensor, [None] * axis + [item]), axis + item.ndim
        return tensor


def batch(truth, count):
    return Factors.stack(
        [truth.with_rank(2, povm_rank=truth.dim, state_rank=truth.dim, padding=0.01).double_factors()] * count
    )


@pytest.mark.parametrize("texts", [["{}", "Gxpi2:0[]", "Gypi2:0"], ["Gxpi2:0^100Gypi2:0", "[]"]])
def test_kernels_run_on_fake_cuda_tensors(texts, monkeypatch):
    """Fake tensors hold no numbers, but raise when an operation mixes devices."""
    truth = qubit()[1]
    circuits, factors = Circuits(texts, truth.labels), batch(truth, 2)
    batches, real_draws = Minibatches(circuits, 2, 2, seeded(0)), torch.randint
    # The order of the minibatches is drawn on the host, and needs real numbers.
    monkeypatch.setattr(
        torch,
        "randint",
        lambda high, size, **options: real_draws(high, size, **options) if size[1:] else np.arange(2) % high,
    )
    with FakeTensorMode(allow_non_fake_inputs=True), PlainIndexing(), torch.no_grad():
        factors = factors.map(lambda x: torch.empty(x.shape, dtype=x.dtype, device="cuda"))
        counts = torch.empty(1, len(circuits), 2, dtype=torch.float64, device="cuda")
        with pytest.raises(RuntimeError, match="device"):
            counts + torch.empty(2, dtype=torch.float64)
        kraus, povm, state = factors.isometries()
        points = [kraus.narrow(1, 0, 2).clone(), povm.unsqueeze(1), state.unsqueeze(1)]
        objective = objective_of(circuits, counts, factors, Movable((0, 2)), Deviance, curvature_dtype=torch.float32)
        objective.exact_hessian = False
        for point in points:
            point.manifold = ComplexStiefel()
        model, dampings = objective.expand(points), counts.new_ones(2, 3)
        vectors = dense_directions(model, dampings).vectors + krylov_directions(model, dampings, 3, 0).vectors
        decrease, _ = move_to_best(points, model.tangents(vectors.double()), objective, model.value)
        explored = descend(factors, batches, counts, Schedule(2, 0.1, 0.1), seeded(0), print)
        gauge = gauge_group.action(factors.pauli(), gauge_group.all_generators(2, counts))
        assert {x.device.type for x in (decrease, model.dense().hessian, explored.kraus, gauge.gates)} == {"cuda"}


@pytest.mark.parametrize(
    ("experiment", "options", "analysis"),
    [
        (qubit, {"init": "random", "fix": ["[]"]}, {"bootstrap": 3}),
        (pair, {"init": "random", "rank": 1, "precision": "double"}, {}),
    ],
)
def test_no_tensor_is_made_on_the_default_device(experiment, options, analysis):
    data, _ = experiment()
    summaries = []
    for context in torch.device("meta"), contextlib.nullcontext():
        with context:
            summaries.append(torchgst.analyze(torchgst.fit(data, device="cpu", **options), **analysis).summary)
    assert summaries[0]["gates"] == summaries[1]["gates"]


def small_chip():
    design = torchgst.design("8q-xyi-cz", 60, lengths=[1, 2, 4], model="local")
    return torchgst.simulate(noise.noisy_chip(design.target, zz=0.02), design.circuits, 300)


def leaky_measured_qubit():
    target = torchgst.extend(torchgst.builtin("1q-xyi"), instruments=["Iz:0"], levels=3)
    circuits = torchgst.design(target, 80, lengths=[1, 2, 4, 8]).circuits
    return torchgst.simulate(noise.leak(noise.noisy_device(target), 0.01, 0.02), circuits, 300)


LARGER_MODELS = {
    "chip": (small_chip, {"model": "local", "rank": 2}),
    "instrument": (leaky_measured_qubit, {}),
    "drift": (lambda: devices.drifting(1, seed=0)[0], {"diagnose": True}),
    "leakage": (lambda: devices.leaky(1, seed=1)[0], {"diagnose": True}),
    "context": (lambda: devices.remembering(1, seed=1)[0], {"diagnose": True}),
}


@pytest.mark.parametrize("name", LARGER_MODELS)
def test_larger_models_make_no_tensor_on_the_default_device(name):
    experiment, options = LARGER_MODELS[name]
    data = experiment()
    with torch.device("meta"):
        summary = torchgst.analyze(torchgst.fit(data, device="cpu", **options)).summary
    assert summary["status"] == "converged"
    assert summary["diagnosis"]["cause"] == name if "diagnose" in options else summary["verdict"] != "poor"


class Calls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        self.counts[function.overloadpacket.__name__] += 1
        return function(*arguments, **(keywords or {}))

    def totals(self):
        return self.counts.total(), sum(
            n for name, n in self.counts.items() if name.lstrip("_") in [s.lstrip("_") for s in SYNCHRONISING]
        )


@pytest.mark.parametrize("kind", ["dense", "krylov", "search"])
def test_calls_and_synchronisations_do_not_grow_with_circuits_or_starts(kind):
    truth = noise.noisy_device("1q-xyi")

    def calls(n_circuits, n_starts):
        data, factors = measure(truth, n_circuits, lengths=8), batch(truth, n_starts)
        objective = objective_of(data.circuits, data.counts[None], factors, Movable.everything(3), Deviance, 1 << 32)
        objective.loss.directions_at_once = 1000  # as on a GPU, whose slabs are not sized for a cache
        points = objective.parametrisation.parameters()
        optimizer = SaddleFreeNewton(points, solver=kind.replace("search", "auto"), krylov_size=9)
        batches = Minibatches(data.circuits, 2, n_circuits, seeded(0))
        for counter in contextlib.nullcontext(), Calls():  # the first pass makes the plans
            with counter, torch.no_grad():
                if kind == "search":
                    descend(factors, batches, data.counts[None], Schedule(5, 0.1, 0.1), seeded(0), print)
                else:
                    optimizer.step(objective)
        return counter.totals()

    small, large = calls(40, 2), calls(800, 12)
    assert large[0] <= 1.02 * small[0]
    assert large[1] == small[1] <= (0 if kind == "search" else 12)


def test_the_budget_follows_free_device_memory(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (6 << 30, 16 << 30))
    assert memory_budget(None, torch.device("cuda")) == 3 << 30


@pytest.mark.cuda
@pytest.mark.parametrize("precision", ["mixed", "double"])
@pytest.mark.parametrize("init", ["target", "random"])
@pytest.mark.parametrize("experiment", [qubit, pair])
def test_cuda_agrees_with_the_cpu(experiment, init, precision):
    data, _ = experiment()
    cpu, gpu = (
        torchgst.analyze(torchgst.fit(data, rank=1, init=init, precision=precision, device=d), bootstrap=4)
        for d in ("cpu", "cuda")
    )
    assert gpu.model.gate_isometries.is_cuda
    assert gpu.summary["deviance"] == pytest.approx(cpu.summary["deviance"], abs=0.5)
    close(gpu.model.ptm().cpu(), cpu.model.ptm(), 1e-3)


@pytest.mark.cuda
@pytest.mark.parametrize("name", LARGER_MODELS)
def test_cuda_agrees_with_the_cpu_on_larger_models(name):
    experiment, options = LARGER_MODELS[name]
    data = experiment()
    cpu, gpu = (torchgst.analyze(torchgst.fit(data, device=d, **options)).summary for d in ("cpu", "cuda"))
    assert gpu["deviance"] == pytest.approx(cpu["deviance"], rel=0.01) and gpu["verdict"] == cpu["verdict"]
