"""Every feature works with every kind of model."""

import copy
import gc
import math
import shutil
import subprocess
import sys
import weakref
from functools import cache

import numpy as np
import pytest
import torch
from kinds import KINDS, OVER_ROTATION, kind, with_virtual_z
from support import SHARED, close, saved, summary_of

import torchgst
from torchgst import LocalGateSet, builtin, extend, noise
from torchgst.analysis.bootstrap import refit_resamples
from torchgst.analysis.linear import LinearEstimate
from torchgst.analysis.options import DEFAULT_WEIGHTS, AnalysisOptions
from torchgst.analysis.posterior import ANGLE, Posterior
from torchgst.contraction.real_form import to_transfer
from torchgst.data.simulator import resample
from torchgst.fitting.runtime.session import Session
from torchgst.io.stored.checkpoints import load_checkpoint
from torchgst.models.chip.fitting.objective import LocalExpansion
from torchgst.models.kinds import estimate_of
from torchgst.models.register.extended.figures import ExtraFigures, Name
from torchgst.models.register.kraus.objective import KrausExpansion
from torchgst.optim import DenseSystem
from torchgst.planning.extended import draw_circuits
from torchgst.quantum.gates import rotation

every_kind = pytest.mark.parametrize("name", KINDS)


@cache
def fitted(name):
    result = kind(name).fit()
    return result, torchgst.analyze(result)


def assert_finds_the_over_rotation(summary):
    gate = summary["gates"]["Gxpi2:0"]
    error = gate["standard_errors"]["over_rotation"]
    assert summary["status"] == "converged" and summary["verdict"] == "good"
    assert abs(gate["over_rotation"] - OVER_ROTATION) < 4 * error < 0.6 * OVER_ROTATION


def run(cli, tmp_path, name, out, *flags, **changes):
    case = kind(name, **changes)
    path = tmp_path / f"{out}.txt"
    if not path.exists():
        saved(case.data, path)
    status, printed, error = cli("fit", path, "--out", tmp_path / out, "--no-report", *case.flags(), *flags)
    assert status == 0, error
    return summary_of(tmp_path / out), printed


@every_kind
def test_the_fit_is_good_and_names_the_fault(name):
    _, analysis = fitted(name)
    assert_finds_the_over_rotation(analysis.summary)
    assert "Gxpi2:0 over-rotates" in str(analysis)
    assert analysis.summary["gates"]["Gxpi2:0"]["diamond_distance"] == pytest.approx(OVER_ROTATION / 2, abs=0.02)


@every_kind
def test_fix(cli, tmp_path, name):
    case = kind(name)
    idle = "Gi" if "chip" in name else "[]"
    summary, _ = run(cli, tmp_path, name, "run", "--fix", *case.options.get("fix", ()), idle, "rho")
    assert_finds_the_over_rotation(summary)
    assert summary["parameters"] < fitted(name)[1].summary["parameters"]
    held = [gate for label, gate in summary["gates"].items() if label.startswith(idle)]
    assert held and all(gate["fixed"] and abs(gate["process_infidelity"]) < 1e-12 for gate in held)
    estimate = torchgst.load_estimate(tmp_path / "run")
    assert "rho" in estimate.fixed
    close(estimate.rho()[..., 0, 0], 1, 1e-12)

    # The device's X gate is not its target, so holding it there must spoil the fit.
    wrong = case.fit(fix=[*case.options.get("fix", ()), "Gxpi2"])
    assert wrong.deviance > fitted(name)[0].deviance + 30


@every_kind
def test_rank_auto(cli, tmp_path, name):
    summary, printed = run(cli, tmp_path, name, "run", "--rank", "auto")
    assert_finds_the_over_rotation(summary)
    best = min(summary["rank_comparison"], key=lambda row: row["aic"])
    assert summary["rank"] == best["rank"] and len(summary["rank_comparison"]) > 2 and "AIC" in printed


@every_kind
@pytest.mark.parametrize("parametric", [True, False])
def test_bootstrap(name, parametric):
    result, linear = fitted(name)
    count = 6 if "chip" in name else 24
    summary = torchgst.analyze(result, bootstrap=count, parametric=parametric).summary
    assert summary["error_bars"] == {"method": "bootstrap", "parametric": parametric, "resamples": count, "failed": 0}
    errors = [each["gates"]["Gxpi2:0"]["standard_errors"]["over_rotation"] for each in (summary, linear.summary)]
    assert 0.99 < errors[0] / errors[1] < 2


@every_kind
def test_init_resume_and_compare(cli, tmp_path, name):
    before, _ = run(cli, tmp_path, name, "before")
    after, _ = run(cli, tmp_path, name, "after", "--init", tmp_path / "before", seed=1, angle=0.0)
    assert after["verdict"] == "good" and abs(after["gates"]["Gxpi2:0"]["over_rotation"]) < OVER_ROTATION / 3
    status, printed, _ = cli("compare", tmp_path / "before", tmp_path / "after")
    changed = [line for line in printed.splitlines() if line.rstrip().endswith("changed")]
    assert status == 0 and any("Gxpi2:0" in line and "over rotation" in line for line in changed)

    class Interrupted(Exception):
        pass

    def interrupt(self, step):
        if step.index == len(before["history"]) - 2:
            raise Interrupted

    shutil.copy(tmp_path / "before.txt", tmp_path / "again.txt")
    with pytest.MonkeyPatch.context() as patch, pytest.raises(Interrupted):
        patch.setattr("torchgst.monitoring.TensorBoardLog.__call__", interrupt)
        torchgst.train(tmp_path / "again.txt", tmp_path / "again", quiet=True, report=False, **kind(name).options)
    assert len(load_checkpoint(tmp_path / "again").history) == len(before["history"]) - 1
    resumed, _ = run(cli, tmp_path, name, "again", "--resume")
    deviances = [[step["deviance"] for step in each["history"]] for each in (resumed, before)]
    assert deviances[0] == pytest.approx(deviances[1], rel=1e-7)
    angles = [each["gates"]["Gxpi2:0"]["hamiltonian"] for each in (resumed, before)]
    assert angles[0] == pytest.approx(angles[1], abs=1e-5)


@pytest.mark.parametrize("name", ["instrument", "three levels", "family"])
def test_plain_data_start_from_a_larger_run(cli, tmp_path, name):
    run(cli, tmp_path, name, "larger")
    if name == "three levels":
        path = saved(kind("plain").data, tmp_path / "plain.txt")
        status, _, error = cli("fit", path, "--out", tmp_path / "two", "--init", tmp_path / "larger", "--levels", 2)
        assert status == 2 and "three levels" in error
    assert_finds_the_over_rotation(run(cli, tmp_path, "plain", "plain", "--init", tmp_path / "larger")[0])


@every_kind
def test_every_function_that_takes_a_model(tmp_path, name):
    case, (result, analysis) = kind(name), fitted(name)
    model, circuits = result.model, case.data.circuits.select(range(40))
    probabilities = model(circuits).detach()

    in_gauge = torchgst.fix_gauge(model, result.target)
    close(in_gauge(circuits), probabilities, 1e-6)
    torchgst.save_estimate(model, tmp_path / "estimate.npz")
    close(torchgst.load_estimate(tmp_path / "estimate.npz")(circuits), probabilities, 1e-12)
    close(copy.deepcopy(model)(circuits), probabilities, 0)
    close(torchgst.simulate(model, circuits, 1, exact=True).counts, probabilities, 1e-7)
    torchgst.write_report(analysis, tmp_path / "report.html")
    assert "Gxpi2:0" in (tmp_path / "report.html").read_text()

    def distance(other):
        return torchgst.mean_variation_error(model, other, samples=200)

    assert distance(in_gauge) < 1e-6 < distance(case.device) < distance(result.target)
    assert 0 < torchgst.mean_squared_error(model, case.device, circuits) < 1e-3
    noisier = [noise.depolarize(model, 0.01), noise.rotate_randomly(model, 0.02), noise.noisy_device(model)]
    if "levels" not in case.options:
        noisier += [noise.amplitude_damp(model, 0.99), noise.misread(model, 0.02, 0.02)]
    assert all(2e-3 < distance(other) < 0.2 for other in noisier)
    for add in (noise.leak, noise.misreport, noise.scale_angles):
        try:
            assert distance(add(model, 0.3)) > 1e-3
        except torchgst.InputError as error:
            assert "torchgst.extend" in str(error)


def test_noise_on_a_small_chip_is_that_of_a_register():
    chip = LocalGateSet.ideal(["Gxpi2:0", "Gypi2:0"])
    dense = builtin("1q-xyi").select(["Gxpi2:0", "Gypi2:0"])
    circuits = torchgst.random_circuits(dense.labels, 20, range(6))
    for add in (
        lambda x: noise.depolarize(x, 0.02, state=0.05, measurement=0.1),
        lambda x: noise.amplitude_damp(x, 0.9),
    ):
        close(add(chip)(circuits), add(dense)(circuits))


def test_distances_see_families_and_mid_circuit_results():
    family = extend(builtin("1q-xyi"), family="Gxr")
    noisy = noise.apply_channel(family, np.stack([0.9**0.5 * np.eye(2), 0.1**0.5 * rotation("X", np.pi)]), ["Gxr:0"])
    assert torchgst.mean_variation_error(family, noisy, samples=500) > 0.03
    measuring, circuits = builtin("1q-xyi-measure"), torchgst.Circuits(["Iz:0"])
    assert torchgst.mean_variation_error(measuring, noise.misreport(measuring, 0.1), circuits) == pytest.approx(0.1)


def test_the_gauge_of_a_chip_is_a_turn_about_z():
    from torchgst.models.chip.gauge import _turned

    ideal = torchgst.design("7q-xyi-cz", 20, lengths=[4], model="local")
    chip = noise.noisy_chip(ideal.target, gamma=0.01).with_crosstalk({("Gxpi2:1", (0,), "Y"): 0.05})
    turned = chip.with_points(_turned(chip, chip.double_points(), torch.linspace(-3, 3, 7, dtype=torch.float64)))
    close(turned(ideal.circuits, [0, 1, 2]), chip(ideal.circuits, [0, 1, 2]))
    first, second = (torchgst.fix_gauge(each, ideal.target).points().channels().flat() for each in (chip, turned))
    close(first, second, 1e-9)
    close(first, chip.points().channels().flat(), 0.05)


def test_virtual_z_on_a_chip_is_a_perfect_gate_that_takes_no_time():
    design = torchgst.design("3q-xyi-cz", 20, lengths=[0, 1, 3], model="local")
    circuits = with_virtual_z(design.circuits, 3, seed=1)
    dense = torchgst.standard_target(torchgst.Dataset(circuits, np.ones((len(circuits), 8))))
    close(extend(design.target, family="Gzr")(circuits), dense(circuits))
    noisy = extend(noise.noisy_chip(design.target, depolarizing=0.05, zz=0.1), family="Gzr")
    close(noisy(["Gxpi2:0Gzr;0.4:0Gzr;-0.4:0Gzr;1:2Gxpi2:0"]), noisy(["Gxpi2:0Gxpi2:0"]), 1e-5)
    with pytest.raises(torchgst.InputError, match="--family Gzr --fix Gzr"):
        kind("chip with virtual Z").fit(fix=[])


def test_virtual_z_in_clusters_reaches_the_level_of_shot_noise():
    design = torchgst.design("8q-xyi-cz", 150, lengths=[1, 2, 4, 8], model="local")
    device = extend(noise.noisy_chip(design.target, gamma=0.005), family="Gzr")
    data = torchgst.simulate(device, with_virtual_z(design.circuits, 8, seed=2), 500)
    result = torchgst.fit(data, model="local", family="Gzr", fix="Gzr")
    assert result.deviance < device.deviance(data).item()
    assert torchgst.analyze(result).summary["verdict"] == "good"


def test_a_chip_gets_the_z_rotations_that_correct_its_cz():
    case = kind("chip")
    device = noise.apply_channel(case.device, (rotation("ZI", 0.1) @ rotation("IZ", -0.05))[None], ["Gcphase:1:2"])
    data = torchgst.simulate(device, case.data.circuits, 20_000)
    gate = torchgst.analyze(torchgst.fit(data, model="local")).summary["gates"]["Gcphase:1:2"]
    assert gate["virtual_z"] == pytest.approx({"1": -0.1, "2": 0.05}, abs=0.012)
    assert gate["infidelity_after_virtual_z"] == pytest.approx(gate["process_infidelity"] - 0.0031, abs=8e-4)


def test_a_family_with_a_third_level():
    gates = fitted("leaky family")[1].summary["gates"]
    assert gates["Gyr:0"]["angle_scale"] == pytest.approx(1, abs=0.01)
    assert gates["Gyr:0"]["bias_corrected"]["leakage"] < 3 * gates["Gyr:0"]["standard_errors"]["leakage"] < 0.005
    assert gates["Gypi2:0"]["leakage"] == pytest.approx(0.005, abs=0.0015)


def test_two_qutrits():
    ideal = extend(builtin("2q-xyi-cz").select(["Gxpi2:0", "Gxpi2:1", "Gcphase:0:1"]), levels=3)
    device = noise.leak(ideal, 0.01, gates=["Gcphase:0:1"])
    data = torchgst.simulate(device, draw_circuits(ideal, 150, range(10), 0), 500)
    result = torchgst.fit(data, rank=3, povm_rank=2, state_rank=1)
    summary = torchgst.analyze(result).summary
    assert summary["dim"] == 9 and summary["verdict"] == "good"
    assert summary["gates"]["Gcphase:0:1"]["leakage"] == pytest.approx(1 - 0.99**2, abs=0.005)
    assert summary["gates"]["Gxpi2:0"]["leakage"] < 0.002


def test_resamples_hold_records_that_the_data_never_showed():
    device = noise.misreport(builtin("1q-xyi-measure"), 0.03)
    circuits = [*draw_circuits(device, 60, range(8), 0), *(["Iz:0"] * count for count in range(10, 14))]
    data = torchgst.simulate(device, circuits, 40)
    result = torchgst.fit(data, rank=2)
    with torch.no_grad():
        estimate = estimate_of(Session(result.options), result, AnalysisOptions.checked(12, True, DEFAULT_WEIGHTS))
        refits = refit_resamples(estimate).point
    fidelity = ExtraFigures(estimate.module, estimate.target).functions[Name("Iz:0", "readout_fidelity")]
    mean, own = (float(fidelity(to_transfer(points).gates).mean()) for points in (refits, estimate.point))
    assert mean == pytest.approx(own, abs=0.004) and own == pytest.approx(0.97, abs=0.01)


def test_resampling_the_frequencies_keeps_the_shots_and_the_mean():
    data = kind("instrument").data
    again = resample(data, np.random.default_rng(0).spawn(50))
    assert all(torch.equal(each.counts.sum(1), data.counts.sum(1)) for each in again)
    assert 0 < (torch.stack([each.counts for each in again]).mean(0) - data.counts).abs().max() < 10


def test_a_users_loss_counts_the_mid_circuit_results():
    case = kind("instrument")
    circuits, records, counts = case.data.by_record()
    shots = case.data.counts.sum(1)[case.data.all_events().rows()[0]]
    expected = torchgst.deviance(case.device(circuits, records), counts, shots)
    gates, effects, state = case.device.double_factors().pauli()
    loss = torchgst.CircuitLoss(case.data, lambda x: (x * gates[order], effects, state))
    order = [case.device.labels.index(label) for label in loss.labels]
    close(loss.values([torch.ones(1, dtype=torch.float64)]), expected.detach(), 1e-6)

    marginal = torch.stack([gates[list(case.device.roster.slots_of(label))].sum(0) for label in case.data.labels])
    with pytest.warns(torchgst.InputWarning, match="results are not used.*Iz:0=p1"):
        torchgst.CircuitLoss(case.data, lambda x: (x * marginal, effects, state)).values([torch.ones(1).double()])


def test_the_posterior_propagates_through_any_function():
    point = torch.tensor([1.2, -0.4], dtype=torch.float64)
    deviations = torch.tensor([[0.01, 0.0], [0.0, 0.02]], dtype=torch.float64)
    linear = LinearEstimate(deviations[:1], deviations, deviations[:0])
    posterior = Posterior(channels=point, linear=linear, open_errors=50 * deviations[1:])
    product, first = posterior.measure(lambda rows: [rows.prod(-1), rows[..., 0].sin()])
    close(product.error, math.hypot(0.4 * 0.01, 1.2 * 0.02), 1e-8)
    close(product.corrected, -0.48 - 0.4 * 0.01, 1e-8)
    assert product.figures(ANGLE, "open").undetermined == "open"
    assert first.figures(ANGLE, "open").value == pytest.approx(math.sin(1.2))


def _nan_hessian(patch):
    for kind_of_expansion in KrausExpansion, LocalExpansion:
        product = kind_of_expansion.hessian_product
        patch.setattr(kind_of_expansion, "hessian_product", lambda *given, own=product: own(*given) * math.nan)
    dense = KrausExpansion.dense
    patch.setattr(KrausExpansion, "dense", lambda self: DenseSystem(dense(self).hessian * math.nan, *dense(self)[1:3]))


def _scaled_gradient(factor):
    def inject(patch):
        for kind_of_expansion in KrausExpansion, LocalExpansion:

            def distorted(self, *given, build=kind_of_expansion.__init__):
                build(self, *given)
                self.gradient = factor * self.gradient

            patch.setattr(kind_of_expansion, "__init__", distorted)

    return inject


@every_kind
@pytest.mark.parametrize("inject", [_nan_hessian, _scaled_gradient(math.nan), _scaled_gradient(-1)])
def test_a_broken_step_is_no_convergence(monkeypatch, name, inject):
    inject(monkeypatch)
    result = kind(name).fit(max_steps=20)
    monkeypatch.undo()
    assert result.status == "not_converged" and fitted(name)[0].deviance + 10 < result.deviance < math.inf
    assert "says nothing about the device" in torchgst.analyze(result).summary["verdict_text"]


ON_SECOND_DEVICE = """
import sys
sys.path[:0] = sys.argv[1:]
import second_device
second_device.install()
import torchgst
from kinds import KINDS, kind
from torchgst.fitting import minimise

def advance(batch, step=minimise._Batch.advance):
    before = second_device.counts["uploads"]
    is_routine = batch.state.steps.any() and not batch.state.small_steps.any()  # neither the first, nor a confirmation
    info = step(batch)
    uploads.append((second_device.counts["uploads"] - before) if is_routine else 0)
    return info
minimise._Batch.advance = advance

for name in KINDS:
    case, uploads = kind(name), []
    idle = "Gi" if "chip" in name else "[]"
    result = case.fit(device="cuda", rank=2, fix=[*case.options.get("fix", ()), idle])
    assert uploads and not any(uploads), (name, uploads)
    assert next(result.model.parameters()).is_cuda and result.status == "converged"
    torchgst.fix_gauge(result.model, result.target)
    assert torchgst.analyze(result, bootstrap=2).summary["verdict"] == "good", name

from torchgst import noise
design = torchgst.design("8q-xyi-cz-reset", 30, lengths=[1, 2], model="local")
device = noise.misreport(noise.misread(noise.depolarize(design.target, 0.01), 0.01, 0.02), 0.02)
chain = ["Gypi2:0", *(f"Gypi2:{q + 1} Gcphase:{q}:{q + 1} Gypi2:{q + 1}" for q in range(7))]
wide = [" ".join(chain + ["Izr:7", "Iz:3"] * repeats + ["Gxpi2:5"] * n) for repeats in range(3) for n in range(8)]
for circuits, form in (design.circuits, "free"), (design.circuits, "pauli"), (wide, "depolarizing"):
    uploads = []
    result = torchgst.fit(torchgst.simulate(device, circuits, 300), noise=form, share=True, device="cuda")
    assert uploads and not any(uploads), (form, uploads)
    assert next(result.model.parameters()).is_cuda and result.status == "converged"
    assert torchgst.analyze(result).summary["verdict"] == "good", form
    result.model(circuits, [0, 1])
"""


@pytest.mark.skipif(not (SHARED / "tools/second_device.py").exists(), reason="the stand-in for a GPU is absent")
@pytest.mark.skipif(not torch.__version__.startswith("2.13") or torch.cuda.is_available(), reason="needs torch 2.13")
def test_every_kind_on_a_second_device(tmp_path, request):
    (tmp_path / "fits.py").write_text(ON_SECOND_DEVICE)
    command = [sys.executable, tmp_path / "fits.py", request.path.parent, SHARED / "tools"]
    finished = subprocess.run(command, capture_output=True, text=True, check=False)
    assert finished.returncode == 0, finished.stdout[-2000:] + finished.stderr[-3000:]


@every_kind
def test_an_analysis_frees_its_matrices_without_the_collector(monkeypatch, name):
    result, made = fitted(name)[0], []

    def remembered(*arguments):
        estimate = estimate_of(*arguments)
        made.extend(weakref.ref(each) for each in (estimate, estimate.linearisation))
        return estimate

    monkeypatch.setattr("torchgst.models.kinds.estimate_of", remembered)
    gc.disable()
    try:
        torchgst.analyze(result)
        assert made and all(reference() is None for reference in made)
    finally:
        gc.enable()
