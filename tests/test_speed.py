"""What makes long circuits fast must change no result. Nothing here is timed."""

import os
import subprocess
import sys
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import close, kraus_probabilities, measure, pair, qubit

import torchgst
from torchgst import Circuits, GateSet, heap, noise, random_circuits, threads
from torchgst.analysis.figures.merit import Merit
from torchgst.analysis.figures.spectrum import _best_matches
from torchgst.analysis.posterior import slopes_of
from torchgst.contraction import Layout, Sweep, final_probabilities, jacobian
from torchgst.contraction.real_form import to_transfer
from torchgst.fitting.driver import run_fit
from torchgst.fitting.options import FitOptions
from torchgst.fitting.runtime.records import Progress
from torchgst.fitting.tree import frozen
from torchgst.fitting.tree.expansion import Expansion
from torchgst.io.stored.checkpoints import progress_arrays, progress_from_arrays
from torchgst.models.chip.clusters.loss import ClusterLoss
from torchgst.models.kinds import checked_setup
from torchgst.models.register.errors import count as information
from torchgst.models.register.errors import linear
from torchgst.models.register.gauge import group, physical
from torchgst.models.register.gauge.pinning import is_pinned
from torchgst.models.register.kraus.blocks import KrausBlocks, block_layouts
from torchgst.models.register.kraus.parametrisation import KrausParametrisation
from torchgst.quantum.factors import Factors, Movable

CPU = torch.device("cpu")
LABELS = ["Ga", "Gb"]


def two_models(dim):
    members = [GateSet.random(LABELS, dim, seed=seed).with_rank(2, padding=1e-3).double_factors() for seed in (0, 1)]
    return Factors.stack(members)


@given(st.lists(st.integers(0, 400), min_size=1, max_size=6), st.integers(2, 3))
def test_words_and_the_streamed_pass_match_kraus_evolution(lengths, dim):
    random = np.random.default_rng(lengths)
    circuits = Circuits.from_indices([random.integers(2, size=length).tolist() for length in lengths], LABELS)
    models = two_models(dim)
    plan = Layout(circuits.codes, 2, dim).plan(2, CPU)
    expected = kraus_probabilities(circuits, *models.take(1))
    close(Sweep(plan, to_transfer(models)).probabilities[1], expected, 1e-11)
    close(final_probabilities(plan, to_transfer(models))[1], expected, 1e-11)


def test_long_random_circuits_take_few_levels():
    few, many = (Layout(random_circuits(LABELS, count, 2000).codes, 2, 2) for count in (2, 300))
    assert few.lengths.max() <= 32 and many.lengths.max() <= 500


@pytest.mark.parametrize("by_chain_rule", [True, False])
@pytest.mark.parametrize("slab_bytes", [2000, 1 << 24])
@pytest.mark.parametrize("kind", ["random", "powers"])
def test_every_route_to_the_jacobian_matches_autograd(monkeypatch, by_chain_rule, slab_bytes, kind):
    monkeypatch.setattr(jacobian, "_is_chain_rule_cheaper", lambda *_: by_chain_rule)
    circuits = random_circuits(LABELS, 40, [0, 3, 90])
    if kind == "powers":
        circuits = Circuits(["{}", "Gb(GaGb)^33Ga", "Ga^70Gb", "GaGb"])
    layout, transfer = Layout(circuits.codes, 2, 3), to_transfer(two_models(3))
    assert layout.products
    mixing = torch.randn(2, len(circuits), 2, 2, dtype=torch.float64)
    found = torch.zeros(2, len(circuits), 2, transfer.flat().shape[1], dtype=torch.float64)
    for rows, slab in jacobian.jacobian_slabs(layout, transfer, mixing, slab_bytes):
        found[:, rows] = slab.flat()

    def mixed(flat):
        probabilities = Sweep(layout.plan(2, CPU), transfer.like(flat)).probabilities
        return (mixing @ probabilities[..., :2, None])[1, :, :, 0]

    close(found[1], torch.func.jacrev(mixed)(transfer.flat())[:, :, 1], 1e-10)


@cache
def long_pair():
    device = noise.noisy_device("2q-xyi-cnot", depolarizing=0.002, gamma=0.004)
    return measure(device, 330, lengths=[*range(9), 30, 70])


def test_a_frozen_matrix_finds_the_optimum_of_plain_steps():
    # With too little memory the matrix is not kept. Below rank 4, these data have several optima of equal merit.
    frozen, plain = (torchgst.fit(long_pair(), tolerance=0.02, memory=size) for size in ("2G", "60M"))
    assert frozen.status == plain.status == "converged"
    assert frozen.deviance == pytest.approx(plain.deviance, abs=0.05)
    assert len(frozen.history) <= len(plain.history) + 2


def test_a_bent_step_turns_the_noise_and_keeps_its_weight():
    factors = noise.depolarize(torchgst.builtin("2q-xyi"), 0.01).with_rank(4).double_factors().take(None)
    parametrisation = KrausParametrisation(factors, Movable.everything(5))
    (layout,) = block_layouts(parametrisation)
    points = [point.detach()[:, None] for point in parametrisation.parameters()]
    blocks = KrausBlocks([layout], Expansion.joined(points), None)
    (batch,) = blocks.batches
    # A step of each gate's weakest operator, at right angles to all four, and half as long as it is.
    weakest = batch.row_axes[..., :1]
    across = torch.linalg.svd(batch.rows).Vh[..., 4:5, :] * (weakest.mH @ batch.rows).norm(dim=-1, keepdim=True) / 2
    step = batch.as_tangent(weakest @ across)

    def weight_of_noise(vectors):
        tangent = layout.rows(vectors)[:, :, :5].reshape(points[0].shape)
        rows = torchgst.ComplexStiefel().expmap(points[0], tangent).view(5, 4, 16)
        return torch.linalg.svdvals(rows)[..., 1:].square().sum()

    before = weight_of_noise(0 * step)
    straight, bent = weight_of_noise(step) - before, weight_of_noise(blocks.without_added_noise(step)) - before
    assert straight > 0.02 * before and abs(bent) < 0.1 * straight


def test_a_fit_with_a_frozen_matrix_resumes_exactly():
    setup = checked_setup(long_pair(), None, "target", FitOptions(rank=2))
    whole, progress = run_fit(setup, [], Progress()), Progress()

    def interrupt(step):
        if step.index == len(whole.history) - 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_fit(setup, [interrupt], progress)
    assert any(name.endswith("/anchor") for name in progress.records)
    assert run_fit(setup, [], progress_from_arrays(progress_arrays(progress))).history == whole.history


def test_the_shortcuts_of_the_analysis_change_no_figure(monkeypatch):
    result = torchgst.fit(pair()[0])
    fast = torchgst.analyze(result).summary
    monkeypatch.setattr(physical, "is_pinned", lambda *_: False)
    monkeypatch.setattr(linear, "_SINGLE_UP_TO", 0)
    monkeypatch.setattr(information, "_EXACT_TRACES_UP_TO", 10**6)
    slow = torchgst.analyze(result).summary
    assert fast["dof"] == pytest.approx(slow["dof"], abs=6)
    for label, gate in slow["gates"].items():
        for key in "standard_errors", "bias_corrected":
            assert fast["gates"][label][key]["process_infidelity"] == pytest.approx(
                gate[key]["process_infidelity"], abs=0.02 * gate["standard_errors"]["process_infidelity"]
            )
        assert fast["gates"][label]["stochastic"] == pytest.approx(gate["stochastic"], abs=2e-5)


def test_only_a_gate_set_on_the_boundary_is_pinned():
    def pinned(model):
        transfer = model.double_factors().take(None).pauli()
        generators = group.all_generators(4, transfer.state)
        return is_pinned(transfer, model.rank, generators, Movable.everything(len(model.labels)))

    assert pinned(torchgst.fit(pair()[0], rank=16).model)
    assert not pinned(pair()[1]), "depolarised gates have room"
    assert not pinned(torchgst.builtin("2q-xyi").select(["Gxpi2:0", "Gypi2:0"])), "nothing holds the other qubit"


@pytest.mark.parametrize("angle", [0.01, 1.0])
def test_eigenvalues_are_matched_as_scipy_does(angle):
    from scipy.optimize import linear_sum_assignment

    target = torchgst.builtin("2q-xyi-cnot")
    for gate, ideal in zip(noise.rotate_randomly(target, angle).ptm().detach(), target.ptm().detach(), strict=True):
        agreement = np.outer(np.linalg.eigvals(gate), np.linalg.eigvals(ideal).conj()).real
        close(_best_matches(agreement).sum(), agreement[linear_sum_assignment(agreement, maximize=True)].sum())


@pytest.fixture
def default_threads(monkeypatch):
    """As if nobody had chosen a count, on an idle machine of four cores."""
    monkeypatch.delenv("OMP_NUM_THREADS")
    monkeypatch.delenv("MKL_NUM_THREADS", raising=False)
    monkeypatch.setattr(threads, "_allowed_cores", lambda: set(range(4)))
    monkeypatch.setattr(threads, "free_cores", lambda: 4)
    monkeypatch.setattr(torch, "get_num_interop_threads", lambda: 4)
    torch.set_num_threads(4)
    yield
    torch.set_num_threads(1)


def threads_in_a_fit():
    seen = set()
    torchgst.fit(qubit()[0], max_steps=1, callbacks=[lambda _: seen.add(torch.get_num_threads())])
    return seen


def test_small_work_takes_one_thread_and_the_callers_count_returns(default_threads):
    assert threads_in_a_fit() == {1} and torch.get_num_threads() == 4
    with pytest.raises(ZeroDivisionError):
        torchgst.fit(qubit()[0], callbacks=[lambda _: 1 / 0])
    assert torch.get_num_threads() == 4


def test_an_explicit_count_is_respected(default_threads, monkeypatch):
    torch.set_num_threads(3)
    assert threads_in_a_fit() == {3}
    torch.set_num_threads(4)
    monkeypatch.setenv("OMP_NUM_THREADS", "4")
    with threads.managed():
        assert torch.get_num_threads() == 4


def test_large_work_follows_the_free_cores(default_threads, monkeypatch):
    with threads.managed(1e9):
        assert torch.get_num_threads() == 4
        monkeypatch.setattr(threads, "free_cores", lambda: 2)
        threads.adapt()
        assert torch.get_num_threads() == 2


@pytest.mark.parametrize(("load", "quota", "expected"), [(0.1, 8, 4), (1.0, 8, 3), (9, 8, 1), (0, 2, 2)])
def test_free_cores_are_those_that_others_and_the_quota_leave(default_threads, monkeypatch, load, quota, expected):
    readings = iter([threads._Reading(-10, 0), threads._Reading(0, 10 * load)])
    monkeypatch.setattr(threads, "_reading", lambda: next(readings))
    monkeypatch.setattr(threads, "quota", lambda: quota)
    assert threads._LoadMeter()() == expected


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"sys/fs/cgroup/cpu.max": "max 100000"}, np.inf),
        ({"proc/self/cgroup": "0::/a/b", "sys/fs/cgroup/a/cpu.max": "150000 100000"}, 1.5),
        ({"sys/fs/cgroup/cpu/cpu.cfs_quota_us": "200", "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100"}, 2),
        ({"sys/fs/cgroup/cpu/cpu.cfs_quota_us": "-1", "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100"}, np.inf),
    ],
)
def test_the_quota_of_control_groups(tmp_path, files, expected):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert threads.quota(tmp_path) == expected


def test_the_allocator_is_put_back_once_and_a_users_settings_stay(monkeypatch):
    settings = []
    monkeypatch.setenv("MALLOC_ARENA_MAX", "2")
    assert heap._glibc.__wrapped__() is None
    monkeypatch.setattr(heap, "_glibc", lambda: SimpleNamespace(mallopt=lambda *pair: settings.append(pair)))
    with pytest.raises(KeyError), heap.reusing_memory():
        with heap.reusing_memory():
            pass
        assert settings == list(heap._KEEPING.items())
        raise KeyError
    assert dict(settings) == heap._USUAL


@pytest.mark.parametrize(("gain", "n_failed", "is_stale"), [(900, 1, True), (90, 1, False), (900, 0, False)])
def test_a_rejected_step_rebuilds_only_a_matrix_from_far_away(gain, n_failed, is_stale):
    deviance = torch.tensor([5000.0])
    assert bool(frozen.is_stale(deviance + gain, deviance, torch.tensor([n_failed]), 600)) == is_stale


def test_a_fit_imports_no_scipy_and_geoopts_line_search_still_works(tmp_path):
    torchgst.write_dataset(qubit()[0], tmp_path / "data.txt")
    script = f"""
import sys
from torchgst.cli import main
assert main(["fit", r"{tmp_path / "data.txt"}", "--out", r"{tmp_path / "run"}", "--no-report"]) == 0
assert "scipy.optimize" not in sys.modules and "scipy.special" not in sys.modules
from geoopt.optim.rlinesearch import scalar_search_armijo
assert scalar_search_armijo(lambda t: (t - 1) ** 2, 1, -2) == (1, 0)
"""
    assert subprocess.run([sys.executable, "-c", script], stdout=subprocess.DEVNULL).returncode == 0


def test_the_callers_batched_solves_still_work_after_a_fit():
    script = """
import torch, torchgst
device = torchgst.noise.noisy_device("1q-xyi")
torchgst.fit(torchgst.simulate(device, torchgst.random_circuits(device.labels, 50, range(6)), 100), max_steps=1)
matrices = torch.randn(4, 300, 300, dtype=torch.float64)
assert torch.allclose(torch.linalg.inv(matrices) @ matrices, torch.eye(300).double(), atol=1e-6)
"""
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    assert subprocess.run([sys.executable, "-c", script], env=environment, timeout=120).returncode == 0


@pytest.mark.parametrize(("name", "angle"), [("1q-xyi", 0.02), ("2q-xyi-cz", 0.02), ("2q-xyi-cz", 0.9)])
def test_figures_to_first_order_have_the_values_and_slopes_of_the_exact_ones(name, angle):
    target = torchgst.builtin(name)
    device = noise.amplitude_damp(noise.rotate_randomly(target, angle), 1 - angle / 5)
    gates = device.ptm().detach()
    changes = torch.randn(5, gates.numel(), dtype=gates.dtype, generator=torch.Generator().manual_seed(0))

    def values_and_slopes(to_first_order):
        merit = Merit(
            target.unitaries().detach(), device.double_factors().kraus.detach(), to_first_order=to_first_order
        )

        def figures(rows):
            return torch.cat([own.reshape(len(rows), -1) for own in merit(rows.view(-1, *gates.shape))], 1)

        return figures(gates.view(1, -1)), slopes_of(figures, gates.flatten(), changes)

    (values, slopes), (exact_values, exact_slopes) = map(values_and_slopes, (True, False))
    assert torch.allclose(values, exact_values, atol=1e-12)
    assert torch.allclose(slopes, exact_slopes, rtol=1e-3, atol=1e-4)


def test_a_small_chip_needs_one_matrix_of_all_its_circuits(monkeypatch):
    design = torchgst.design("4q-xyi-cz", 400, lengths=[1, 2, 4, 8, 12], model="local")
    data = torchgst.simulate(noise.noisy_chip(design.target), design.circuits, 1000)
    build, n_circuits = ClusterLoss.curvature, []

    def counted(loss, *arguments):
        n_circuits.append(sum(len(batch.circuit) for batch in loss.batches))
        return build(loss, *arguments)

    monkeypatch.setattr(ClusterLoss, "curvature", counted)
    result = torchgst.fit(data, model="local", coupling="line")
    assert result.status == "converged" and n_circuits.count(len(data)) == 1
    # A second fit builds its matrix at this estimate, and finds far less than the deviance's scatter of about 110.
    again = torchgst.fit(data, model="local", coupling="line", init=result.model)
    assert again.deviance == pytest.approx(result.deviance, abs=15)
