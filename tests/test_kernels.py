"""Structured linear algebra gives what the dense kind does."""

from functools import reduce

import pytest
import torch
from support import close, kraus_probabilities, measure, objective_of, pair

import torchgst
from torchgst import noise, random_circuits
from torchgst.contraction import Layout, layout
from torchgst.contraction.jacobian import outer_products
from torchgst.contraction.real_form import to_transfer
from torchgst.fitting.curvature.base import GaussianPrior
from torchgst.fitting.curvature.low_rank import LowRankCurvature
from torchgst.fitting.curvature.matrix_free import Block, MatrixFreeCurvature
from torchgst.fitting.losses import Deviance
from torchgst.fitting.runtime.group import ALONE
from torchgst.fitting.tree import frozen
from torchgst.fitting.tree.likelihood import TreeLikelihood
from torchgst.fitting.tree.transfer_loss import TransferExpansion
from torchgst.geometry.batched import add_gram, mirrored
from torchgst.models.chip.clusters.products import Bond, product, product_adjoint
from torchgst.models.register.errors import linear, tangent
from torchgst.models.register.errors.tangent import crossings
from torchgst.models.register.kraus.parametrisation import KrausParametrisation
from torchgst.models.register.kraus.tangent import KrausCoordinates
from torchgst.quantum import channels
from torchgst.quantum.factors import Movable


def normal(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def test_few_rows_beside_blocks_solve_sample_and_count_as_the_dense_matrix():
    rows, roots = normal(5, 17), [normal(1, 3, 4, 6), normal(1, 1, 5, 6)]
    blocks = [root @ root.mT for root in roots]
    information = rows.mT @ rows
    dense = information + torch.block_diag(*blocks[0][0], *blocks[1][0])
    curvature, identity = LowRankCurvature(rows, blocks), torch.eye(17, dtype=torch.float64)
    close(curvature.solve(identity), dense.inverse(), 1e-6)
    _, samples = curvature.solve_and_sample(identity[:1])
    close(samples.mT @ samples / len(samples), dense.inverse(), 1e-6)
    shares = torch.linalg.solve(dense, information)
    close(curvature.count(), [shares.trace(), (2 * shares - shares @ shares).trace()], 1e-6)


@pytest.mark.parametrize("n_qubits", [1, 3, 4, 5])
def test_products_on_a_cluster_are_the_kronecker_product(n_qubits):
    state, matrices, inputs = normal(1, 4**n_qubits, 2), normal(2, 4, n_qubits, 2), []

    def reference(state, matrices):
        whole = torch.stack([reduce(torch.kron, own) for own in matrices.permute(3, 2, 0, 1).contiguous()])
        return torch.einsum("cab,rbc->rac", whole, state)

    close(product(state, matrices, inputs), reference(state, matrices))
    adjoints = normal(3, 2**n_qubits, 2)
    by_matrices = matrices.new_full((2, 4, 3, n_qubits, 2), torch.nan)
    by_state = product_adjoint(adjoints, matrices, inputs, by_matrices)
    _, pull = torch.func.vjp(reference, state, matrices)
    for row in range(3):
        expected = pull(adjoints[row, None])
        close(by_state[row], expected[0][0])
        close(by_matrices[:, :, row], expected[1])


@pytest.mark.parametrize(("places", "word"), [((0, 1), "ZZI"), ((1, 2), "IZZ"), ((0, 2), "ZIZ")])
def test_a_bond_is_a_rotation_about_zz(places, word):
    angles, adjoint, state = normal(5), normal(3, 64, 5), normal(1, 64, 5)

    def rotated(angles, state):
        unitaries = torch.linalg.matrix_exp(-0.5j * angles[:, None, None] * torch.from_numpy(channels.pauli(word)))
        return torch.einsum("cab,rbc->rac", channels.unitary_to_ptm(unitaries), state)

    ahead, behind = (rotated(torch.full_like(angles, step), state) for step in (1e-6, -1e-6))
    bond = Bond.of(places, angles)
    with torch.inference_mode():
        close(bond.applied(state.clone(), 1), rotated(angles, state))
        close(bond.applied(adjoint.clone(), -1), rotated(-angles, adjoint))
        close(bond.slope(adjoint, state), (adjoint * (ahead - behind) / 2e-6).sum(1), 1e-7)


@pytest.mark.parametrize("size", [1, 256, 300, 750])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_gram_matrix_in_panels_is_the_whole_one(size, dtype):
    rows, total = normal(1, 9, size).to(dtype), torch.zeros(1, size, size, dtype=dtype)
    for own in rows.split(5, 1):
        add_gram(total, own)
    close(mirrored(total), rows.mT @ rows, 1e-4)


def test_a_section_for_each_level_changes_no_derivative(monkeypatch):
    device, found = noise.random_channels(["a", "b", "c"], 8, rank=1), []
    for section_cost in 0, 1e12:
        monkeypatch.setattr(layout, "_SECTION_COST", section_cost)
        circuits = random_circuits(device.labels, 40, range(6))
        assert Layout(circuits.codes, 3, 8)._blocks.is_complete == (section_cost == 0)
        close(device(circuits), kraus_probabilities(circuits, *device.factors()), 1e-12)
        counts, factors = torchgst.simulate(device, circuits, 100).counts[None], device.double_factors().take(None)
        objective = objective_of(circuits, counts, factors, Movable.everything(3), Deviance)
        expansion = objective.expand(objective.parametrisation.parameters())
        found.append([expansion.gradient, expansion.hessian_product(expansion.gradient), expansion.gauss_newton()])
    for by_levels, by_blocks in zip(*found, strict=True):
        close(by_levels, by_blocks, 1e-9 * float(by_blocks.abs().max()))


def test_the_sampled_count_solves_with_a_positive_matrix():
    """A fit of too low a rank ends where some new Kraus operator would still lower the deviance."""
    data, factors = pair()[0], torchgst.fit(pair()[0], rank=2, max_steps=3).model.double_factors().take(None)
    objective = objective_of(data.circuits, data.counts[None], factors, Movable.everything(factors.n_gates), Deviance)
    objective.exact_hessian = False
    expansion = objective.expand(objective.parametrisation.parameters())
    basis = expansion.lift(torch.eye(expansion.dimension, dtype=torch.float64)[None])

    def lowest_curvature():
        images = expansion.blocks.hessian_product(basis, lambda change: change.map(torch.zeros_like))
        return float(torch.linalg.eigvalsh(basis @ images.mT).min())

    assert lowest_curvature() < -100
    expansion.blocks.drop_negative_curvature()
    assert lowest_curvature() > -1e-6


def test_a_matrix_that_stands_in_for_the_circuits_finds_their_optimum(monkeypatch):
    plain = torchgst.fit(pair()[0], rank=16, tolerance=0.02)
    anchors, at = [], frozen.FrozenCurvature.at
    monkeypatch.setattr(frozen, "saves_time", lambda *_: True)
    monkeypatch.setattr(frozen.FrozenCurvature, "at", lambda *arguments: anchors.append(0) or at(*arguments))
    result = torchgst.fit(pair()[0], rank=16, tolerance=0.02)
    assert anchors and result.status == "converged"
    assert result.deviance == pytest.approx(plain.deviance, abs=0.2)


def test_steps_are_steered_by_the_curvature_along_an_unseen_amplitude():
    loss, amplitude = Deviance(torch.tensor([[1000.0, 0.0]]).double()), torch.tensor(0.1).double()

    def probabilities(amplitude):
        return torch.stack([torch.ones_like(amplitude), amplitude**2])[None]

    curvature = torch.func.hessian(lambda amplitude: loss.value(probabilities(amplitude)))(amplitude)
    here = probabilities(amplitude)
    close(loss.steering(here, loss.derivatives(here)[1])[0, 1] * (2 * amplitude) ** 2, curvature)


@pytest.mark.parametrize("dim", [3, 5])
@pytest.mark.parametrize("movable", [Movable.everything(3), Movable((1, 2), state=False), Movable((), povm=False)])
def test_blocks_give_the_dense_gauss_newton_matrix(dim, movable):
    # The larger dimension keeps its parts in separate batches.
    device = noise.random_channels(["a", "b", "c"], dim, rank=2)
    data = measure(device, 20)
    objective = objective_of(data.circuits, data.counts[None], device.double_factors().take(None), movable, Deviance)
    objective.exact_hessian = False
    expansion = objective.expand(objective.parametrisation.parameters())
    coordinates = torch.randn(1, 1, expansion.dimension, dtype=torch.float64)
    matrix = expansion.gauss_newton() + expansion.coordinates.curvature(lambda values: values)
    product = expansion.hessian_product(expansion.lift(coordinates)[:, 0])
    close(expansion._in_coordinates(product[:, None]), coordinates @ matrix, 1e-9 * float(matrix.abs().max()))


@pytest.mark.parametrize("dim", [3, 6])
def test_the_metric_and_the_pull_back_are_those_of_the_jacobian(dim):
    factors = noise.random_channels(["a"], dim, rank=2).double_factors().take(None)
    free = KrausParametrisation(factors, Movable.everything(1))
    like = to_transfer(factors)
    coordinates = KrausCoordinates(free, free.parameters(), like)
    is_inside = torch.arange(dim) < 2
    sides = (is_inside[:, None] == is_inside).flatten(), is_inside, is_inside
    for space, is_even, mask in zip(coordinates.spaces, sides, crossings(like, is_inside), strict=True):
        masked = space.jacobian * mask.flatten()
        close(space.metric(), space.jacobian @ space.jacobian.mT, 1e-10)
        close(space.metric(is_even), masked @ masked.mT, 1e-10)
    gradients = like.like(torch.randn(1, 2, like.n_entries, dtype=torch.float64))
    close(coordinates.pulled(gradients), free.in_coordinates(coordinates.jacobians, gradients), 1e-10)
    rows = torch.randn(1, 2, free.dimension, dtype=torch.float64)
    close(coordinates.changes(rows).flat(), free.changes(coordinates.jacobians, rows).flat(), 1e-10)


@pytest.mark.parametrize("movable", [Movable.everything(3), Movable((1, 2), state=False)])
@pytest.mark.parametrize("lengths", [range(6), [3, 200]], ids=["short", "with-words"])
def test_rows_by_kraus_operators_are_those_by_transfer_matrices(movable, lengths):
    device = noise.random_channels(["a", "b", "c"], 6, rank=2)
    data = torchgst.simulate(device, random_circuits(device.labels, 12, lengths), 100)
    objective = objective_of(data.circuits, data.counts[None], device.double_factors().take(None), movable, Deviance)
    expansion = objective.expand(objective.parametrisation.parameters())
    coordinates, expected = expansion.coordinates, expansion.gauss_newton()
    assert coordinates.pairing is not outer_products
    found = expansion.in_transfer_space.gauss_newton(coordinates.pulled, len(expected[0]), pairing=coordinates.pairing)
    close(found, expected, 1e-10 * float(expected.abs().max()))


@pytest.mark.parametrize("rank", [1, 4])
def test_the_loose_block_is_that_of_the_fisher_information(rank, monkeypatch):
    monkeypatch.setattr(linear, "_SINGLE_UP_TO", 0)
    device = noise.random_channels(["a", "b"], 4, rank=rank)
    data = measure(device, 30)
    likelihood = TreeLikelihood(data.circuits, data.counts[None])
    model = linear.PlainLinearisation(likelihood, device.double_factors(), Movable.everything(2), 1 << 28)
    places, block = model._loose_block(torch.ones_like(model.score))
    assert len(places) == 2 * (16 + 30 * (rank > 1)) + 5 * 16
    close(block, model.fisher[places][:, places], 1e-10 * float(block.abs().max()))


def test_conjugate_gradients_with_a_loose_block_need_few_products():
    rows, products = normal(60, 90), []
    information, precisions = rows.mT @ rows, torch.cat([torch.full((40,), 1e-3), torch.full((50,), 1e4)]).double()
    curvature = MatrixFreeCurvature(
        times_information=lambda vectors: products.append(0) or vectors @ information,
        prior=GaussianPrior(precisions, torch.zeros_like(precisions)),
        shot_noise=normal(2, 60) @ rows,
        loose=Block(torch.arange(40), information[:40, :40].clone()),
        group=ALONE,
    )
    right_side, total = 100 * normal(1, 60) @ rows, information + precisions.diag()
    error = curvature.solve_and_sample(right_side)[0] - torch.linalg.solve(total, right_side, left=False)
    assert float(error @ total @ error.mT) < 5 and len(products) <= 6


def test_a_prior_in_blocks_multiplies_adds_and_samples_as_its_matrix():
    roots, precisions = [normal(1, 2, 3, 3), normal(1, 1, 2, 2)], normal(8).exp()
    prior, root = (
        GaussianPrior(precisions, torch.zeros_like(precisions), roots),
        torch.block_diag(*roots[0][0], *roots[1][0]),
    )
    matrix, identity = root * precisions @ root.mT, torch.eye(8, dtype=torch.float64)
    close(prior.times(identity), matrix)
    close(prior.added_to(identity), matrix + identity)
    samples = prior.noise(40_000)
    close(samples.mT @ samples / len(samples), matrix, 0.03 * float(matrix.abs().max()))


@pytest.mark.parametrize("size", [1e-3, 10.0])
def test_a_strength_is_freed_only_if_its_prior_is_narrow(size):
    root, slopes = torch.linalg.cholesky(torch.cov(normal(4, 50)))[None, None], size * normal(1, 1, 4)
    variances = [
        float(slopes[0] @ torch.linalg.solve(each[0, 0] @ each[0, 0].mT, slopes[0].mT))
        for each in (root, tangent._with_free_strength(root, slopes))
    ]
    assert variances[1] == pytest.approx(max(variances[0], 0.1**2))


def test_large_unitary_gates_get_their_information_without_a_matrix_of_all_entries(monkeypatch):
    device = noise.random_channels(["a", "b"], 5, rank=1)
    data = measure(device, 30)
    arguments = (
        TreeLikelihood(data.circuits, data.counts[None]),
        device.double_factors(),
        Movable.everything(2),
        1 << 28,
    )
    monkeypatch.setattr(linear, "_SINGLE_UP_TO", 0)
    by_entries = linear.PlainLinearisation(*arguments)
    monkeypatch.setattr(linear, "_DENSE_LIMIT", len(by_entries.score))
    monkeypatch.delattr(TransferExpansion, "curvature_by_entry")
    direct = linear.PlainLinearisation(*arguments)
    close(direct.fisher, by_entries.fisher, 1e-10 * float(by_entries.fisher.abs().max()))
    close(direct.score, by_entries.score, 1e-8)
