"""`design --optimize`, the forecast for every kind of model, and the time on the device."""

import math

import numpy as np
import pytest
import torch
from support import close

import torchgst
from torchgst import noise
from torchgst.models.chip.analysis.pair import layers_of_pair
from torchgst.planning import exchange
from torchgst.planning.devices import Quality, drawn_device

X, Y, Z, LOWER = torch.tensor([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]], [[0, 1], [0, 0]]]).cdouble()


class Qubit(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.detuning = torch.nn.Parameter(torch.tensor(0.0))
        self.t1 = torch.nn.Parameter(torch.tensor(4e-6))

    def forward(self):
        static, jumps = -math.pi * self.detuning * Z, [LOWER / self.t1.sqrt()]
        drives = {"[]": 0 * X, "Gxpi2:0": X, "Gypi2:0": Y}
        return {
            label: torchgst.evolve(static + math.pi / 120e-9 * each, jumps, 30e-9) for label, each in drives.items()
        }


def worst(errors):
    return max(errors.values())


def random_problem(seed):
    """Sixty candidates, in coordinates in which the first twenty and a weak prior have the information 1."""
    generator = torch.Generator().manual_seed(seed)
    rows = torch.randn(60, 2, 8, generator=generator).double() * torch.rand(60, 1, 1, generator=generator)
    first = rows[:20].flatten(0, 1)
    whitening = torch.linalg.inv(torch.linalg.cholesky(first.T @ first + 0.1 * torch.eye(8))).T
    rows, prior, figures = (
        rows @ whitening,
        0.1 * whitening.T @ whitening,
        torch.randn(3, 8, generator=generator).double(),
    )

    def variance(chosen):
        own = rows[list(chosen)].flatten(0, 1)
        return float((figures @ torch.linalg.inv(prior + own.T @ own) @ figures.T).trace())

    return exchange.Sensitivity(rows.float(), figures.float(), torch.zeros(1, 3)), variance


def test_stakes_are_the_changes_of_the_variance_after_any_exchange():
    device, variance = random_problem(0)
    state = exchange._Uncertainty(device)
    state.change(torch.tensor([30, 41]), 1)
    state.change(torch.tensor([2, 3, 30]), -1)
    taken = {*range(20), 41} - {2, 3}
    stakes = state.stakes(torch.tensor([index in taken for index in range(60)]), torch.ones(1))
    assert stakes.tolist() == pytest.approx(
        [variance(taken - {i}) - variance(taken | {i}) for i in range(60)], rel=2e-3
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_exchange_keeps_to_its_budget_and_beats_chance(seed):
    device, variance = random_problem(seed)
    random = np.random.default_rng(seed)
    costs = random.uniform(1, 2, 60)
    chosen = exchange.exchanged([device], 20, np.arange(60) < 3, costs, costs[:20].sum())
    assert costs[chosen].sum() <= costs[:20].sum() and {0, 1, 2} <= set(chosen)
    assert variance(chosen) < min(variance(random.permutation(60)[:20]) for _ in range(100))


@pytest.mark.parametrize("name", ["1q-xyi", "2q-xyi-cz"])
def test_a_drawn_device_has_the_infidelity_that_was_asked_for(name):
    target = torchgst.builtin(name)
    device = drawn_device(target, Quality(1e-3, coherent_share=0.3), np.random.default_rng(0))
    infidelities = 1 - (device.ptm() * target.ptm()).sum((1, 2)) / target.dim**2
    assert infidelities.tolist() == pytest.approx([1e-3] * len(target.labels), rel=0.01)


def test_the_layers_of_a_pair_give_the_chips_probabilities():
    ideal = torchgst.design(model="local", qubits=2, n_circuits=30)
    chip = noise.noisy_chip(ideal.target, gamma=0.05, zz=0.1)
    chip = chip.with_crosstalk({("Gxpi2:0", (1,), "Y"): 0.2, ("Gypi2:1", (0,), "Z"): 0.1})
    layers = layers_of_pair(chip.chip, chip.double_points().channels(), ideal.circuits.labels)
    for code, expected in zip(ideal.circuits.codes, chip(ideal.circuits), strict=True):
        state = layers.state
        for symbol in code:
            state = layers.gates[ord(symbol)] @ state
        close(layers.effects @ state, expected, 1e-9)


def test_an_optimised_design_is_more_precise_and_its_forecast_holds(quick_designs):
    plain, best = (torchgst.design("1q-xyi", infidelity=4e-3, optimize=optimize) for optimize in (False, True))
    assert len(best.circuits) == 100 and best.circuits.lengths.max() <= 0.6 / 4e-3
    assert worst(best.forecast.infidelity_errors) < 0.65 * worst(plain.forecast.infidelity_errors)
    assert worst(best.forecast.angle_errors) < worst(plain.forecast.angle_errors)
    device = drawn_device(best.target, Quality(4e-3), np.random.default_rng(7))
    summary = torchgst.analyze(torchgst.fit(torchgst.simulate(device, best.circuits, 1000))).summary
    for label, gate in summary["gates"].items():
        error = gate["standard_errors"]["process_infidelity"]
        assert error == pytest.approx(best.forecast.infidelity_errors[label], rel=0.25)
        assert abs(gate["process_infidelity"] - 4e-3) < 4 * error


@pytest.mark.parametrize(
    ("target", "options", "figure"),
    [
        ("1q-xyi-measure", {}, "qnd_fidelity"),
        ("1q-xyi", {"levels": 3}, "leakage"),
        ("1q-xyi", {"family": ["Gxr"]}, "angle_scale"),
        (Qubit(), {}, "t1"),
    ],
    ids=["instrument", "leakage", "family", "module"],
)
def test_every_kind_of_model_gains(quick_designs, target, options, figure):
    designs = (torchgst.design(target, 100, infidelity=0.015, optimize=each, **options) for each in (False, True))
    plain, best = (design.forecast for design in designs)
    assert 0 < worst(best.other_errors[figure]) < worst(plain.other_errors[figure]) < 1
    assert figure in "".join(best.lines())


def test_a_chip_gains_from_long_circuits_that_leave_a_resting_qubit_between_pairs(quick_designs):
    design = torchgst.design(model="local", qubits=6, n_circuits=240, infidelity=0.008, optimize=True, lengths=[1, 4])
    plain = torchgst.design(model="local", qubits=6, n_circuits=240, infidelity=0.008, lengths=[1, 4])
    assert worst(design.forecast.infidelity_errors) < worst(plain.forecast.infidelity_errors)
    entangled = set()
    for circuit in design.circuits.select(np.arange(120, len(design.circuits))):
        gates = [gate for layer in circuit for gate in torchgst.data.grammar.layer_gates(layer)]
        active = {int(qubit) for gate in gates for qubit in gate.targets}
        assert not any({qubit, qubit + 1, qubit + 2} <= active for qubit in active)
        entangled |= {gate.targets for gate in gates if len(gate.targets) == 2}
    assert len(entangled) == 5


def test_chips_in_physical_time_and_with_measurements_have_forecasts():
    timed = torchgst.design(model="physical", qubits=12, n_circuits=150, durations="Gxpi2=30ns Gcphase=70ns Gzr=0")
    assert 1e-7 < worst(timed.forecast.other_errors["t1"]) < 1e-5 and " Hz" in str(timed)
    measuring = torchgst.design("5q-xyi-cz-measure", 100, model="local", lengths=[1, 4])
    assert 1e-4 < worst(measuring.forecast.other_errors["qnd_fidelity"]) < 1e-2


def test_a_total_time_sets_the_shots_and_makes_long_circuits_dear(quick_designs, tmp_path):
    def planned(gate_time):
        times = {"shot_time": "100us", "gate_time": gate_time, "total_time": "1min"}
        return torchgst.design("1q-xyi", infidelity=4e-3, optimize=True, **times)

    fast, slow = planned("10ns"), planned("10us")
    assert slow.seconds == pytest.approx(slow.shots * (1e-4 * len(slow.circuits) + 1e-5 * slow.circuits.lengths.sum()))
    assert 59 < fast.seconds <= 60 and 59 < slow.seconds <= 60
    assert slow.circuits.lengths.mean() < 0.7 * fast.circuits.lengths.mean()
    torchgst.save_design(slow, tmp_path / "design")
    assert torchgst.load_design(tmp_path / "design").seconds == slow.seconds


def test_the_command_plans_for_a_module(quick_designs, cli, tmp_path):
    model = f"{__file__}:Qubit"
    status, printed, _ = cli("design", "--model", model, "--infidelity", 0.01, "--optimize", "--out", tmp_path / "plan")
    assert status == 0 and "t1 " in printed and f"--model {model}" in printed and " s in all" in printed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimize": True}, "needs the rough infidelity"),
        ({"optimize": True, "infidelity": 1e-3, "germs": 64}, "chooses its own circuits"),
        ({"optimize": True, "infidelity": 1e-3, "longest": 5}, "longest"),
        ({"longest": 100}, "belongs to --optimize"),
        ({"shot_time": "250"}, "with its unit"),
        ({"shot_time": 0}, "take some time"),
        ({"total_time": "1ms"}, "one shot of each"),
        ({"total_time": "1h", "shots": 10}, "only one of the two"),
        ({"target": "3q-xyi-cz", "rank": 1, "optimize": True, "infidelity": 0.01}, "--model local"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(torchgst.InputError, match=message):
        torchgst.design(**{"target": "1q-xyi"} | options)


def test_a_group_of_figures_with_little_weight_gets_no_worse():
    """Thirty candidates measure the first of two parameters, and thirty the second."""
    rows = torch.eye(2).repeat(30, 1)[:, None] * torch.tensor([0.1] * 20 + [0.2] * 40).sqrt()[:, None, None]
    figures = torch.tensor([1.0, 0.1]).diag()
    for groups, is_bounded in (torch.zeros(1, 2), False), (torch.tensor([[0.0, 1]]), True):
        chosen = exchange.exchanged(
            [exchange.Sensitivity(rows, figures, groups)], 20, np.zeros(60, bool), np.ones(60), 20
        )
        assert bool(rows[chosen, 0, 1].square().sum() >= 1) == is_bounded
