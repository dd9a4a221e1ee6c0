"""Every module must behave in other people's pipelines. All are tested from one table."""

import copy
import io
import warnings
from functools import cache

import geoopt
import numpy as np
import pytest
import torch
from chips import LINE, rough_chip
from support import close, qubit

import torchgst
from torchgst import GateSet, InputError, InputWarning, LocalGateSet, noise
from torchgst.fitting.runtime.group import Group, devices_of


def extended(reverse=False, **features):
    ideal = torchgst.builtin("1q-xyi")
    if reverse:
        ideal = ideal.select(ideal.labels[::-1], ideal.outcomes[::-1])
        features = {name: value[::-1] if isinstance(value, list) else value for name, value in features.items()}
    return torchgst.extend(ideal, **features) if features else ideal


def dense(**features):
    """A noisy device, and an ideal one with everything in another order."""
    device = noise.noisy_device(extended(**features), depolarizing=0.02, gamma=0.1).with_rank(2, padding=0.01)
    ranks = device.factors().ranks
    other = extended(reverse=True, **features).with_rank(2, povm_rank=ranks.povm, state_rank=ranks.state)
    return device, other, torchgst.design(extended(**features), 8, lengths=[2, 3]).circuits.select(range(4, 8))


def chip(n_qubits):
    device = rough_chip(LINE[: n_qubits - 1], zz=0.05)
    labels = [label for label in device.labels if not label.startswith("Gi")]
    other = noise.noisy_chip(LocalGateSet.ideal(labels, device.coupling, device.qubits[::-1]))
    return device, other, torchgst.design(device, 3, lengths=[2], model="local").circuits


KINDS = {
    "plain": dense,
    "instrument": lambda: dense(instruments=["Iz:0", "Izr:0"]),
    "three levels": lambda: dense(levels=3),
    "family": lambda: dense(family=["Gxr", "Gzr"]),
    "small chip": lambda: chip(2),
    "chip of clusters": lambda: chip(7),
}


@cache
def built(kind):
    return KINDS[kind]()


@pytest.fixture(params=KINDS)
def case(request):
    """The device, the one in another order, and the arguments of `forward`."""
    device, other, circuits = built(request.param)
    circuits = circuits.select(range(len(circuits)))  # without a plan
    arguments = (circuits, device.qubits[:3]) if isinstance(device, LocalGateSet) else (circuits,)
    return copy.deepcopy(device), copy.deepcopy(other), arguments


def along_a_line(model, arguments):
    """A loss as a function of one real number, which moves all parameters."""
    start = {name: each.detach() for name, each in model.named_parameters()}
    direction = {name: 0.1 * torch.randn_like(each) for name, each in start.items()}

    def loss(distance):
        moved = {name: each + distance * direction[name] for name, each in start.items()}
        return torch.func.functional_call(model, moved, arguments).square().sum()

    return loss


def test_state_dicts_are_matched_by_name(case):
    device, other, arguments = case
    file = io.BytesIO()
    torch.save(torch.nn.ModuleDict({"inner": device}).state_dict(), file)
    torch.nn.ModuleDict({"inner": other}).load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    if isinstance(other, GateSet):
        close(other(*arguments)[:, [other.outcomes.index(each) for each in device.outcomes]], device(*arguments))
    else:
        assert all(torch.equal(other.channel(label), device.channel(label)) for label in device.labels)
        assert other.with_crosstalk(device.crosstalk()).crosstalk() == other.crosstalk()
        close(other.effects().flip(0), device.effects(), 0)


def test_a_state_dict_of_other_gates_is_refused():
    with pytest.raises(RuntimeError, match=r"only it has \[gate Gb\].*\[gate Gc\]"):
        GateSet.random(["Ga", "Gc"], 2).load_state_dict(GateSet.random(["Ga", "Gb"], 2).state_dict())


def test_copies_and_changes_of_precision(case):
    device, _, arguments = case
    close(copy.deepcopy(device)(*arguments), device(*arguments), 0)
    single = copy.deepcopy(device).float()
    assert single(*arguments).dtype == torch.float32
    assert all(isinstance(each, geoopt.ManifoldParameter) for each in single.parameters() if each.is_complex())
    close(single(*arguments), device(*arguments), 1e-5)


def test_derivatives_in_every_mode_match_finite_differences(case):
    device, _, arguments = case
    loss, zero, step = along_a_line(device, arguments), torch.zeros((), dtype=torch.float64), 1e-5
    first, second = torch.func.jacfwd(loss)(zero), torch.func.hessian(loss)(zero)
    before, here, after = (loss(zero + offset) for offset in (-step, 0, step))
    assert abs(second) > 0.05
    close(first, (after - before) / (2 * step), 1e-5)
    close(torch.func.grad(loss)(zero), first)
    close(second, (after - 2 * here + before) / step**2, 1e-3)
    close(torch.func.grad(torch.func.grad(loss))(zero), second, 1e-9)


def test_vmap_over_parameters(case):
    device, _, arguments = case
    loss, distances = along_a_line(device, arguments), torch.tensor([0, 1e-4, 2e-4], dtype=torch.float64)
    close(torch.func.vmap(loss)(distances), torch.stack(list(map(loss, distances))))


@pytest.mark.parametrize(
    "case",
    [pytest.param(kind, marks=[pytest.mark.slow] * (kind == "chip of clusters")) for kind in KINDS],
    indirect=True,
)
def test_compile(case):
    device, _, arguments = case
    torch.compiler.reset()
    results = [call(*arguments) for call in (torch.compile(device, backend="aot_eager"), device)]
    close(*results)
    close(*(torch.autograd.grad(result[:, 0].sum(), next(device.parameters()))[0] for result in results))


def test_newton_steps_on_a_closure(case):
    device, _, (circuits, *_) = case
    data = torchgst.simulate(device, circuits, 100)

    def loss():
        return (
            device.deviance(data)
            if isinstance(device, LocalGateSet)
            else torchgst.deviance(device(data.circuits), data.counts)
        )

    before = float(torchgst.SaddleFreeNewton(device.parameters(), solver="krylov", krylov_size=3).step(loss))
    assert float(loss().detach()) < before


BUILDERS = {
    "from_unitaries": lambda weight: GateSet.from_unitaries({"Gi": weight * torch.eye(2)}),
    "from_kraus": lambda weight: GateSet.from_kraus({"Gi": np.eye(2)[None]}, rho=weight * torch.eye(2) / 2),
    "from_ptm": lambda weight: GateSet.from_ptm({"Gi": weight * torch.eye(4)}),
    "from_choi": lambda weight: GateSet.from_choi({"Gi": weight * torch.eye(4) / 2}),
    "apply_channel": lambda weight: noise.apply_channel(built("plain")[0], weight * torch.eye(2)[None]),
    "depolarize": lambda weight: noise.depolarize(built("plain")[0], weight / 10),
    "misread": lambda weight: noise.misread(built("small chip")[0], weight / 10, 0),
    "ideal": lambda weight: LocalGateSet.ideal({"Gx:0": weight * torch.eye(2)}),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_a_cut_gradient_is_pointed_out(name):
    with pytest.warns(InputWarning, match=f"{name} returns.*no gradient") as caught:
        BUILDERS[name](torch.ones((), requires_grad=True))
    assert len(caught) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        BUILDERS[name](torch.ones(()))


def test_slices_sums_and_subsets_are_data_sets():
    data, _ = qubit()
    assert list(data[:10].circuits) == list(data.circuits)[:10] and len(data[data.circuits.lengths > 9]) < 20
    close(data[torch.tensor([5, -1])].counts, data.counts[[5, -1]])
    close((data + data).counts, 2 * data.counts)
    close(sum([data[:70], data[70:]]).counts, data.counts)

    training, _ = torch.utils.data.random_split(data, [80, 40])
    assert torchgst.fit(training).deviance == torchgst.fit(data[training.indices]).deviance
    twice = torch.utils.data.Subset(torch.utils.data.ConcatDataset([data, data]), range(60, 200))
    assert torchgst.fit(twice).data.n_shots == 140_000
    with pytest.raises(InputError, match="expected a Dataset"):
        torchgst.fit("counts.txt")


def test_train_takes_data_sets_and_their_runs_resume(tmp_path, cli):
    data, _ = qubit()
    (summary,) = torchgst.train(data, tmp_path / "one", report=False, quiet=True).values()
    assert summary["fit_deviance"] == pytest.approx(torchgst.fit(data).deviance, abs=0.1)
    assert cli("fit", "--out", tmp_path / "one", "--resume")[0] == 0
    summaries = torchgst.train([data, data[:90]], tmp_path / "two", report=False, quiet=True)
    assert [each["n_circuits"] for each in summaries.values()] == [120, 90]

    (tmp_path / "data.txt").write_text("mine")
    with pytest.raises(InputError, match="would be replaced"):
        torchgst.train(data, tmp_path)
    assert (tmp_path / "data.txt").read_text() == "mine"


@pytest.mark.parametrize(
    ("backend", "config", "device"),
    [
        ("nccl", "", "cuda"),
        ("cuda:nccl", "", "cuda"),
        ("undefined", "cuda:nccl", "cuda"),
        ("cpu:gloo,cuda:nccl", "", "cpu"),
        ("gloo", "", "cpu"),
    ],
)
def test_nccl_gets_no_tensor_from_the_cpu(monkeypatch, backend, config, device):
    answers = {
        "is_initialized": True,
        "get_rank": 0,
        "get_world_size": 2,
        "get_backend": backend,
        "get_backend_config": config,
    }
    for name, answer in answers.items():
        monkeypatch.setattr(torch.distributed, name, lambda answer=answer: answer)
    assert Group.world().device == device and "cuda" in devices_of(config or backend)
