"""The local model's contraction, derivatives and linear algebra."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from chips import LINE, any_circuits, at_fixed_traces, ideal_chip, rough_chip, slow_probabilities
from hypothesis import given
from hypothesis import strategies as st
from support import close

import torchgst
from torchgst.data.marginals import Marginals
from torchgst.fitting.curvature.elimination import Elimination
from torchgst.fitting.runtime.group import ALONE
from torchgst.models.chip.clusters.loss import ClusterLoss
from torchgst.models.chip.clusters.network import Tables
from torchgst.models.chip.clusters.plan import schedule_of
from torchgst.models.chip.clusters.rows import Mixer

CPU = torch.device("cpu")


@pytest.mark.parametrize(
    ("edges", "entangler"), [(LINE[:1], "Gcphase"), ([(1, 0), (1, 2), (2, 0), (3, 2)], "Gcnot"), (LINE[:4], "Gxx")]
)
def test_a_small_chip_is_exact(edges, entangler):
    chip = rough_chip(edges, entangler=entangler)
    circuits = any_circuits(chip, 8, 5)
    close(chip(circuits), np.stack([slow_probabilities(chip, circuit) for circuit in circuits]))
    whole = chip(circuits).view(len(circuits), 2, 2, -1)
    close(chip(circuits, [1, 0]), whole.sum(3).mT.flatten(1))


def loss_for(chip, circuits, merged=(), memory=1 << 30):
    data = torchgst.simulate(chip, circuits, 200)
    schedule = schedule_of(chip.chip, data.circuits)
    options = {"device": CPU, "dtype": torch.float64, "memory": memory, "group": ALONE}
    loss = ClusterLoss(schedule, Marginals(data), schedule.partition(merged), np.ones(len(data), bool), **options)
    loss.hold_fields(chip.double_points().channels())
    return loss


@pytest.mark.parametrize(("n_qubits", "merged", "memory"), [(3, (), 1 << 30), (7, (), 1 << 30), (8, (3,), 1 << 20)])
def test_derivatives_agree_with_autograd(n_qubits, merged, memory):
    chip = rough_chip(LINE[: n_qubits - 1], drive=0.0, entangler="Gcnot")
    circuits = torchgst.design(chip, 12, lengths=[0, 1, 5], model="local").circuits
    loss, channels = loss_for(chip, circuits, merged, memory), chip.double_points().channels()

    def probabilities(flat):
        tables = Tables.of(channels.like(flat), loss.schedule)
        return torch.cat([own.flatten() for own in loss.network.probabilities(tables, loss.fields)])

    flat = channels.flat().clone().requires_grad_()
    (expected,) = torch.autograd.grad(loss.value(channels.like(flat)), flat)
    close(loss.value_and_gradient(channels)[1].flat(), at_fixed_traces(channels.like(expected)).flat(), 1e-5)

    # Along a direction that keeps every trace.
    direction = channels.like(torch.randn_like(flat).detach())
    direction.single[:, 0] = direction.double[:, 0] = direction.states[:, 0] = 0
    direction.effects[:, 1] = -direction.effects[:, 0]
    step = 1e-6 * direction.flat()
    change = (probabilities(channels.flat() + step) - probabilities(channels.flat() - step)) / 2e-6
    stiffness = [
        own.derivatives(p)[1].flatten() for own, p in zip(loss.losses, loss.probabilities(channels), strict=True)
    ]
    parts = (direction.flat()[places] for places in loss.places(channels))
    form = sum(part @ matrix @ part for part, matrix in zip(parts, loss.curvature(channels, 64).matrices, strict=True))
    assert float(form) == pytest.approx(float(torch.cat(stiffness) @ change.square()), rel=1e-6)


@pytest.mark.parametrize("most_rows", [4, 64])
def test_a_gradient_from_earlier_work_is_the_same(most_rows):
    chip = rough_chip(LINE[:2])
    loss = loss_for(chip, torchgst.design(chip, 12, lengths=[0, 1, 5], model="local").circuits)
    channels = chip.double_points().channels()
    elsewhere = channels._replace(zz=channels.zz + 0.1)

    def gradient(at):
        # The mixtures leave out changes of the trace, which no step makes.
        own = loss.value_and_gradient(at)[1]
        effects = own.effects - own.effects.mean(1, keepdim=True)
        gates = {"single": own.single[:, 1:], "double": own.double[:, 1:]}
        return own._replace(**gates, states=own.states[:, 1:], effects=effects).flat()

    expected, other = gradient(channels), gradient(elsewhere)
    for earlier_work in loss.value, lambda at: loss.curvature(at, most_rows):
        for at, wanted in (channels, expected), (elsewhere, other):
            earlier_work(channels)
            close(gradient(at), wanted, 1e-6)


@pytest.mark.parametrize("shots", [3, 3000])
def test_marginals_that_are_counted_together_are_those_of_each_region(shots):
    chip = rough_chip([(qubit, qubit + 1) for qubit in range(11)])
    data = torchgst.simulate(chip, torchgst.design(chip, 6, lengths=[5], model="local").circuits, shots)
    regions = np.array([[0, 1], [1, 2], [3, 2], [2, 7], [10, 11], [11, 0]])
    cells, marginals = np.arange(len(regions)) % len(data), Marginals(data)
    expected = [marginals.of(region)[cell] for cell, region in zip(cells, regions, strict=True)]
    close(marginals.of_clusters(cells, regions), np.stack(expected))


def test_a_sketch_of_the_outcomes_is_right_on_average():
    count, generator = 20_000, torch.Generator().manual_seed(0)
    stiffness, slope, change = torch.rand(3, 1, 8, dtype=torch.float64, generator=generator) + 0.05
    change -= change.mean()
    mixer = Mixer(SimpleNamespace(circuit=range(count), size=3, record=None, device=CPU), 3, generator)
    weights, residuals = mixer(slope.expand(count, -1), stiffness.expand(count, -1))
    mixed = weights @ change[0]
    close((residuals * mixed).sum(1), (slope @ change[0]).expand(count))
    assert float(mixed.square().sum(1).mean()) == pytest.approx(float(stiffness @ change[0] ** 2), rel=0.02)


@given(st.integers(0, 10_000), st.integers(1, 9))
def test_the_sparse_factorisation_is_the_dense_one(seed, n_groups):
    random = np.random.default_rng(seed)
    group_of = random.permutation(np.arange(n_groups).repeat(3))
    supports = [random.choice(len(group_of), min(4, len(group_of)), replace=False) for _ in range(n_groups // 2 + 1)]
    roots = [torch.from_numpy(random.normal(size=(len(support), 2))) for support in supports]
    whole = torch.eye(len(group_of), dtype=torch.float64)
    for support, root in zip(supports, roots, strict=True):
        whole[np.ix_(support, support)] += root @ root.mT
    ones = torch.ones_like(whole[0])
    factor = Elimination(supports, group_of, CPU).factorised([root @ root.mT for root in roots], ones)
    close(factor.solve(ones.diag()), whole.inverse())
    root = factor.backward(ones.diag())
    close(root @ root.mT, whole.inverse())


def test_merging_removes_the_error_of_a_strong_edge():
    weak = torchgst.noise.noisy_chip(ideal_chip(LINE[:6]), zz=0.002)
    strong = weak.with_crosstalk({(None, (1, 2), "ZZ"): 0.06})
    circuits = torchgst.design(weak, 6, lengths=[12], model="local").circuits

    def error(chip, merge_above):
        exact = np.stack([slow_probabilities(chip, circuit) for circuit in circuits]).reshape(-1, 2, 4, 16).sum((1, 3))
        network, probabilities = chip.contracted(circuits, merge_above)
        # Each qubit alone, since the two may lie in different clusters.
        alone = [network.marginals(probabilities, np.full((len(circuits), 1), q)).detach().numpy() for q in (1, 2)]
        return max(abs(alone[k] - exact.reshape(-1, 2, 2).sum(2 - k)).max() for k in (0, 1))

    assert error(weak, None) < 5e-5 and error(strong, None) < 1e-4 < 2e-3 < error(strong, 1.0)
