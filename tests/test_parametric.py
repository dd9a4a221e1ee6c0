"""A user's own module, as a model of the engine."""

import math
import re
import shutil
import subprocess
import sys
from functools import cache

import geoopt
import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from modules import LOWER, ONE, TRUTH, Pair, Qubit, X, Y, Z, counts_of, parameter
from support import ROOT, SHARED, close, events_of, saved, summary_of

import torchgst
from torchgst import InputError, InputWarning, Parametric, evolve
from torchgst.quantum import channels

IDEAL = dict(zip(("[]", "Gxpi2:0", "Gypi2:0"), torchgst.builtin("1q-xyi").unitaries().detach(), strict=True))


@cache
def data():
    return counts_of(Qubit(**TRUTH), seed=1)


@cache
def fitted():
    result = torchgst.fit(data(), model=Parametric(Qubit()))
    return result, torchgst.analyze(result)


def pulls(analysis, truth):
    figures = analysis.summary["named_parameters"]
    return np.concatenate(
        [
            np.ravel((figures[name]["value"] - np.array(true)) / figures[name]["standard_error"])
            for name, true in truth.items()
        ]
    )


class Function(torch.nn.Module):
    """Its gates are `function` of itself."""

    def __init__(self, function, **values):
        super().__init__()
        self.function = function
        for name, value in values.items():
            setattr(self, name, value if isinstance(value, torch.Tensor) else parameter(value))

    def forward(self):
        return self.function(self)


def with_x(gate):
    return lambda m: {
        **{label: evolve(m.idle * Z) @ channels.unitary_to_ptm(u) for label, u in IDEAL.items()},
        "Gxpi2:0": gate(m),
    }


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(2, 4), st.integers(0, 3), st.integers(0, 1000))
def test_evolve_agrees_with_the_superoperator(dim, n_jumps, seed):
    random = np.random.default_rng(seed)
    h, *jumps = random.normal(size=(n_jumps + 1, dim, dim, 2)) @ [1, 1j]
    h, one = h + h.conj().T, np.eye(dim)
    generator = -1j * (np.kron(h, one) - np.kron(one, h.T))
    for jump in jumps:
        decay = jump.conj().T @ jump
        generator += np.kron(jump, jump.conj()) - (np.kron(decay, one) + np.kron(one, decay.T)) / 2
    expected = channels.choi_to_ptm(channels.reshuffle(torch.from_numpy(scipy.linalg.expm(0.3 * generator))))
    close(evolve(h, jumps, 0.3), expected, 1e-11)


def test_evolve_is_differentiable_batched_and_checked():
    def gate(rate, time):
        return evolve(X, [LOWER * rate.sqrt()], time)

    assert torch.autograd.gradcheck(gate, (parameter(0.3), parameter([0.1, 2.0])))
    assert evolve(X.cfloat()).dtype == torch.float32 and gate(parameter(-1.0), 1.0).isnan().all()
    with pytest.raises(InputError, match="not Hermitian"):
        evolve(LOWER)
    with pytest.raises(InputError, match="shape"):
        evolve(X, LOWER)


def test_parameters_have_bars_and_a_covariance():
    result, analysis = fitted()
    summary = analysis.summary
    assert summary["verdict"] == "good" and summary["parameters"] == 4 + 4 + 3
    assert np.abs(pulls(analysis, TRUTH)).max() < 3.5
    figures = [summary["named_parameters"][name] for name in TRUTH]
    assert analysis.covariance.diagonal().sqrt().tolist() == pytest.approx([each["standard_error"] for each in figures])
    assert result.model.module.t1.item() == figures[2]["value"] and "t1  " in str(analysis)
    low, high = figures[2]["interval"]
    assert 2 / figures[2]["value"] == pytest.approx(1 / low + 1 / high, rel=1e-2)  # symmetric in the rate
    assert torchgst.deviance(result.model(data().circuits), data().counts).item() == pytest.approx(result.deviance)
    assert torchgst.mean_variation_error(result.model.gate_set(), analysis.model) < 1e-9


def test_the_covariance_is_the_inverse_hessian():
    readout = torch.tensor([[0.99, 0.03], [0.01, 0.97]])

    class Known(Qubit):
        def forward(self):
            return super().forward() | {"state": torch.tensor([1.0, 0]), "readout": readout}

    counts = torchgst.simulate(Parametric(Known(**TRUTH)), data().circuits, 10**6, exact=True)
    result = torchgst.fit(counts, model=Known())
    model, values = result.model, torch.tensor(list(TRUTH.values()), dtype=torch.float64)

    def loss(factors):
        named = {f"module.{name}": value for name, value in zip(TRUTH, factors * values, strict=True)}
        return torchgst.deviance(torch.func.functional_call(model, named, (counts.circuits,)), counts.counts) / 2

    hessian = torch.autograd.functional.hessian(loss, torch.ones_like(values))
    relative = torchgst.analyze(result).covariance / values / values[:, None]
    close(relative @ hessian, torch.eye(4), 0.02)


@pytest.mark.parametrize("keywords", [{"unit": 1e-6}, {"dtype": torch.float32}])
def test_units_and_precision_do_not_matter(keywords):
    module = Qubit(**keywords)
    result, usual = torchgst.fit(data(), model=Parametric(module)), fitted()[0]
    assert (
        result.deviance == pytest.approx(usual.deviance, abs=1e-2)
        and abs(len(result.history) - len(usual.history)) <= 1
    )
    assert result.model.module.t1.item() * keywords.get("unit", 1) == pytest.approx(usual.model.module.t1.item(), 1e-3)
    assert result.model.module.t1.dtype == module.t1.dtype and module.amplitude_error == 0


@pytest.mark.parametrize(("t1", "t2"), [(1e-3, 1e-3), (5e-7, 9.9e-7)])
def test_far_starts_and_steps_into_nan(t1, t2):
    result = torchgst.fit(data(), model=Qubit(t1=t1, t2=t2))
    assert result.status == "converged" and result.deviance < fitted()[0].deviance + 0.3


def test_an_optimum_at_a_bound_does_not_hold_up_the_rest():
    def gates(m):
        return {
            label: evolve(0.5 * m.angle * Z, [m.rate.sqrt() * LOWER]) @ channels.unitary_to_ptm(u)
            for label, u in IDEAL.items()
        }

    for seed in range(4):
        counts = counts_of(Function(gates, angle=0.02, rate=0.0), seed=seed)
        analysis = torchgst.analyze(torchgst.fit(counts, model=Function(gates, angle=0.0, rate=1e-3)))
        assert (
            analysis.summary["status"] == "converged" and np.abs(pulls(analysis, {"angle": 0.02, "rate": 0})).max() < 4
        )


def test_two_qubits():
    device = Pair(seed=1)
    analysis = torchgst.analyze(torchgst.fit(counts_of(device, 200, range(15)), model=Pair()))
    truth = {name: value.tolist() for name, value in device.named_parameters()}
    assert analysis.summary["verdict"] == "good" and np.abs(pulls(analysis, truth)).max() < 4


def test_frozen_parameters_and_open_combinations():
    class Redundant(Qubit):
        def __init__(self):
            super().__init__(t2=TRUTH["t2"])
            self.t2.requires_grad_(False)
            self.drive, self.spare = parameter(0.0), parameter(1.0)

        def forward(self):
            total = {"detuning": self.detuning - 1e3 * self.drive}
            return torch.func.functional_call(Qubit(), dict(self.named_parameters(recurse=False)) | total, strict=False)

    with pytest.warns(InputWarning, match="depends on the parameter.s. spare"):
        analysis = torchgst.analyze(torchgst.fit(data(), model=Redundant()))
    figures = analysis.summary["named_parameters"]
    assert figures["detuning"] is None and figures["drive"] is None and figures["spare"] is None
    assert figures["t2"] == {"value": TRUTH["t2"], "standard_error": 0, "interval": [TRUTH["t2"]] * 2}
    assert abs(pulls(analysis, {"t1": TRUTH["t1"]})) < 3.5 and "detuning by +1, drive by +0.001" in str(analysis)
    assert analysis.summary["gates"]["[]"]["hamiltonian"]["Z"] == pytest.approx(-2 * math.pi * 1.5e5 * 30e-9, abs=0.008)


def test_what_the_circuits_cannot_show_is_withheld():
    ramsey = [["Gxpi2:0", *["[]"] * wait, "Gxpi2:0"] for wait in range(0, 120, 4)]
    device = torchgst.noise.misread(Parametric(Qubit(**TRUTH)).gate_set(), 0.01, 0.03)
    analysis = torchgst.analyze(
        torchgst.fit(torchgst.simulate(device, ramsey, 1000), model=Qubit(detuning=1e5), fix=["rho"])
    )
    assert analysis.summary["named_parameters"]["detuning"] is None
    weak = torchgst.analyze(torchgst.fit(counts_of(Qubit(t1=1e-3, t2=1e-4), shots=100), model=Qubit()))
    assert weak.summary["named_parameters"]["t1"] is None and weak.summary["named_parameters"]["amplitude_error"]


def test_a_saddle_at_the_start_is_left():
    def gates(m):
        return {label: evolve(0 * Z, [m.root * Z]) @ channels.unitary_to_ptm(u) for label, u in IDEAL.items()}

    result = torchgst.fit(counts_of(Function(gates, root=0.05)), model=Function(gates, root=0.0))
    assert abs(result.model.module.root.item()) == pytest.approx(0.05, rel=0.1)


def test_stiefel_parameters_keep_their_gauge_out_of_the_gates():
    isometries = geoopt.ManifoldParameter(torch.stack(list(IDEAL.values())), torchgst.ComplexStiefel())
    module = Function(lambda m: dict(zip(IDEAL, m.unitaries, strict=True)), unitaries=isometries)
    counts = counts_of(Qubit(amplitude_error=0.02, t1=1.0, t2=1.0))
    result = torchgst.fit(counts, model=module)
    found, usual = (torchgst.analyze(each).summary for each in (result, torchgst.fit(counts, rank=1)))
    close(result.model.module.unitaries.mH @ result.model.module.unitaries, torch.eye(2).expand(3, 2, 2), 1e-12)
    assert result.deviance == pytest.approx(usual["fit_deviance"], abs=0.1)
    for key in "over_rotation", "standard_errors":
        assert found["gates"]["Gxpi2:0"][key] is not None
    errors = [each["gates"]["Gxpi2:0"]["standard_errors"]["over_rotation"] for each in (found, usual)]
    assert errors[0] == pytest.approx(errors[1], rel=0.15)


def test_a_module_that_fills_matrices_in_place_on_a_sphere():
    def gate(m):
        hamiltonian = torch.zeros(2, 2, dtype=torch.complex64)
        hamiltonian[0, 1], hamiltonian[1, 0] = m.axis[0] - 1j * m.axis[1], m.axis[0] + 1j * m.axis[1]
        return torch.linalg.matrix_exp(-0.25j * math.pi * hamiltonian) if m.idle < 1 else None

    def module(tilt):
        axis = geoopt.ManifoldParameter(torch.tensor([math.cos(tilt), math.sin(tilt)]), geoopt.Sphere())
        return Function(with_x(gate), idle=0.0, axis=axis)

    device = torchgst.Parametric(
        Function(with_x(lambda m: evolve(math.cos(0.05) * X + math.sin(0.05) * Y, [], math.pi / 4)), idle=0.0)
    )
    counts = torchgst.simulate(torchgst.noise.misread(device.gate_set(), 0.01, 0.02), data().circuits, 1000)
    analysis = torchgst.analyze(torchgst.fit(counts, model=module(0.0)))
    assert (
        abs(pulls(analysis, {"axis": [math.cos(0.05), math.sin(0.05)]})[1]) < 4 and analysis.summary["parameters"] == 8
    )


class Network(torch.nn.Module):
    """From a gate's angle to its error."""

    def __init__(self, angles):
        super().__init__()
        self.angles = angles
        layers = (
            torch.nn.Linear(1, 24),
            torch.nn.Tanh(),
            torch.nn.Linear(24, 16),
            torch.nn.Tanh(),
            torch.nn.Linear(16, 2),
        )
        self.layers = torch.nn.Sequential(*layers)

    def forward(self):
        angles = torch.tensor(self.angles)[:, None]
        x, z = (0.1 * self.layers(angles)).unbind(1)
        gates = torch.linalg.matrix_exp(-0.5j * ((angles[:, 0] + x)[:, None, None] * X + z[:, None, None] * Z))
        return {f"Gxr;{angle}:0": gate for angle, gate in zip(self.angles, gates, strict=True)} | {
            "Gypi2:0": IDEAL["Gypi2:0"]
        }


@pytest.mark.filterwarnings("ignore:The gate")
def test_a_neural_network():
    angles = [0.5, 1.0, 1.5, 2.0, 2.5]
    gates = {f"Gxr;{a}:0": torch.linalg.matrix_exp(-0.5j * ((a - 0.01 * a**3) * X + 0.01 * a**2 * Z)) for a in angles}
    device = torchgst.noise.misread(torchgst.GateSet.from_unitaries(gates | {"Gypi2:0": IDEAL["Gypi2:0"]}), 0.01, 0.02)
    counts = torchgst.simulate(device, torchgst.random_circuits(device.labels, 150, range(10)), 1000)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        result = torchgst.fit(counts, model=Network(angles))
    summary = torchgst.analyze(result).summary
    assert summary["status"] == "converged" and summary["verdict"] == "good" and summary["effective_parameters"] < 20
    gate = summary["gates"]["Gxr;2.0:0"]
    assert abs(gate["over_rotation"] + 0.08) < 4 * gate["standard_errors"]["over_rotation"] < 0.02
    assert summary["named_parameters"]["layers.2.weight"] is None


@pytest.mark.filterwarnings("ignore:The gate")
def test_three_levels_and_an_instrument():
    def qutrit(m):
        lower = torch.tensor([[0, 1, 0], [0, 0, 0], [0, 0, 0]]) + 0j
        leak = [m.leakage.sqrt() * torch.tensor([[0, 0, 0], [0, 0, 0], [0, 1.0, 0]])]
        gates = {
            "Gx": evolve(lower + lower.mH, leak, math.pi / 4),
            "Gy": evolve(1j * (lower.mH - lower), [], math.pi / 4),
        }
        return gates | {"readout": torch.tensor([[0.98, 0.02, 0.02], [0.02, 0.98, 0.98]]), "state": torch.eye(3)[0]}

    def measuring(m):
        kept = [
            torch.stack([(1 - m.wrong).sqrt() * right, m.wrong.sqrt() * other])
            for right, other in ((torch.eye(2) - ONE, ONE), (ONE, torch.eye(2) - ONE))
        ]
        return IDEAL | {"Iz:0=p0": kept[0], "Iz:0=p1": kept[1]}

    for function, name, labels in (qutrit, "leakage", ["Gx", "Gy"]), (measuring, "wrong", [*IDEAL, "Iz:0"]):
        circuits = torchgst.random_circuits(labels, 80, range(8))
        counts = torchgst.simulate(Parametric(Function(function, **{name: 0.03})), circuits, 1000)
        analysis = torchgst.analyze(torchgst.fit(counts, model=Function(function, **{name: 0.01})))
        assert analysis.summary["verdict"] == "good" and abs(pulls(analysis, {name: 0.03})) < 4


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda m: {"Gxpi2:0": evolve(m.idle * Z)}, r"circuits hold .*Gypi2:0.* returns only Gxpi2:0"),
        (with_x(lambda m: torch.eye(3)), r"'Gxpi2:0' is real with the shape \(3, 3\); expected"),
        (with_x(lambda m: 0.9 * evolve(X)), "'Gxpi2:0' is not trace preserving .off by 0.1"),
        (with_x(lambda m: (1 - m.idle) * evolve(X)), "not trace preserving once 'idle' changes"),
        (with_x(lambda m: evolve(X, [m.idle.sqrt() * Z])), "derivative by 'idle' is not finite"),
        (with_x(lambda m: evolve(X, [(m.idle - 1).sqrt() * Z])), "not finite. Is a rate negative"),
        (lambda m: {label: evolve(m.idle.item() * Z) for label in IDEAL}, "depends on no parameter"),
        (lambda m: [evolve(m.idle * Z)], "must return a dict"),
        (lambda m: m.missing, r"test_parametric.py, line \d+: AttributeError"),
    ],
)
def test_mistakes_in_a_module_are_named(function, message):
    with pytest.raises(InputError, match=message):
        torchgst.fit(data(), model=Parametric(Function(function, idle=0.0)))


def test_a_poor_model_and_unsupported_options():
    with pytest.warns(InputWarning, match="Gxpi2:0 depend on no parameter"):
        analysis = torchgst.analyze(torchgst.fit(data(), model=Function(with_x(lambda m: IDEAL["Gxpi2:0"]), idle=0.0)))
    assert "The module lacks a term" in str(analysis) and "--diagnose" not in str(analysis)
    for options in {"rank": 2}, {"init": "random"}, {"fix": ["Gxpi2"]}:
        with pytest.raises(InputError):
            torchgst.fit(data(), model=Qubit(), **options)


def test_the_bootstrap_agrees():
    result, linear = fitted()
    resampled = torchgst.analyze(result, bootstrap=40)
    assert resampled.summary["error_bars"]["failed"] == 0
    ratios = (resampled.covariance.diagonal() / linear.covariance.diagonal()).sqrt()
    assert ratios.min() > 0.99 and ratios.max() < 1.6


def test_the_command_with_everything(cli, tmp_path):
    file = shutil.copy(ROOT / "tests/modules.py", tmp_path / "mine.py")
    first, later = (
        saved(data(), tmp_path / "a.txt"),
        saved(counts_of(Qubit(**TRUTH | {"t2": 2e-6})), tmp_path / "b.txt"),
    )
    status, printed, error = cli("fit", first, "--model", f"{file}:Qubit", "--out", tmp_path / "a")
    assert status == 0 and re.search(r"t1 +\(", printed), error
    events, summary = events_of(tmp_path / "a"), summary_of(tmp_path / "a")
    assert len(events.Scalars("parameters/t1")) == len(summary["history"])
    assert events.Scalars("result/t1_error/model")[0].value == pytest.approx(
        summary["named_parameters"]["t1"]["standard_error"]
    )

    flags = "--model", f"{file}:Qubit", "--no-report", "--init", tmp_path / "a"
    assert cli("fit", later, "--out", tmp_path / "b", *flags)[0] == 0
    assert cli("fit", "--out", tmp_path / "b", "--resume", "--bootstrap", 4)[0] == 0
    changed = [
        line.split()[1]
        for line in cli("compare", tmp_path / "a", tmp_path / "b")[1].splitlines()
        if re.match("model.*changed", line)
    ]
    assert changed == ["t2"]

    file.write_text(file.read_text().replace("t1=20e-6", "t1=30e-6"))
    assert "not the one that this run was started with" in cli("fit", "--out", tmp_path / "a", "--resume")[2]
    file.write_text("class Qubit:\n    1 +\n")
    status, _, error = cli("fit", first, "--model", f"{file}:Qubit", "--out", tmp_path / "c")
    assert status == 2 and "line 2" in error and not (tmp_path / "c").exists()
    file.unlink()
    assert (
        cli("report", tmp_path / "a")[0] == 0 and "Parameters of the model" in (tmp_path / "a/report.html").read_text()
    )
    close(torchgst.load_analysis(tmp_path / "a").covariance / fitted()[1].covariance, 1, 1e-2)


def test_train_resumes_with_the_same_steps(tmp_path):
    def interrupt(step):
        if step.index == 2:
            raise KeyboardInterrupt

    options = {"quiet": True, "report": False}
    with pytest.raises(KeyboardInterrupt):
        torchgst.train(data(), tmp_path, model=Parametric(Qubit()), callbacks=[interrupt], **options)
    with pytest.raises(InputError, match="resume it there"):
        torchgst.train([], tmp_path, resume=True, **options)
    (summary,) = torchgst.train([], tmp_path, resume=True, model=Parametric(Qubit()), **options).values()
    (whole,) = torchgst.train(data(), tmp_path / "whole", model=Parametric(Qubit()), **options).values()
    expected = [step["deviance"] for step in whole["history"]]
    assert [step["deviance"] for step in summary["history"]] == pytest.approx(expected, rel=1e-6)


def test_two_processes(tmp_path):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node", "2"]
    flags = ["--model", f"{ROOT}/tests/modules.py:Qubit", "--no-report", "--bootstrap", "4", "--out", tmp_path / "run"]
    done = subprocess.run(
        [*launcher, ROOT / "scripts/train.py", saved(data(), tmp_path / "a.txt"), *flags],
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stderr
    assert summary_of(tmp_path / "run")["deviance"] == pytest.approx(fitted()[0].deviance, abs=0.01)


@pytest.mark.skipif(not (SHARED / "tools/second_device.py").exists(), reason="needs the stand-in for a GPU")
@pytest.mark.skipif(not torch.__version__.startswith("2.13") or torch.cuda.is_available(), reason="needs torch 2.13")
def test_on_a_second_device(tmp_path):
    paths = [saved(counts_of(Qubit(**TRUTH), 60, shots=100 + index), tmp_path / f"{index}.txt") for index in range(2)]
    flags = ["--model", f"{ROOT}/tests/modules.py:Qubit", "--no-report", "--bootstrap", "2", "--device", "cuda"]
    command = [
        SHARED / "tools/second_device.py",
        "fit",
        *paths,
        *flags,
        "--out",
        tmp_path / "run",
    ]
    done = subprocess.run([sys.executable, *command], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
