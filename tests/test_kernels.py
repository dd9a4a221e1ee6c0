"""Structured linear algebra gives what the dense kind does."""

from functools import reduce

import pytest
import torch
from support import close, kraus_probabilities, measure, objective_of, pair

import torchgst
from torchgst import noise, random_circuits
from torchgst.contraction import Layout, layout
from torchgst.contraction.real_form import to_transfer
from torchgst.fitting.curvature.low_rank import LowRankCurvature
from torchgst.fitting.losses import Deviance
from torchgst.fitting.tree import frozen
from torchgst.models.chip.clusters.products import product, product_adjoint
from torchgst.models.register.errors.tangent import crossings
from torchgst.models.register.kraus_tangent import KrausCoordinates
from torchgst.models.register.parametrisation import KrausParametrisation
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
    state, matrices, inputs = normal(4**n_qubits, 1, 2), normal(2, 4, n_qubits, 2), []

    def reference(state, matrices):
        whole = torch.stack([reduce(torch.kron, own) for own in matrices.permute(3, 2, 0, 1).contiguous()])
        return torch.einsum("cab,brc->arc", whole, state)

    close(product(state, matrices, inputs), reference(state, matrices))
    adjoints = normal(2**n_qubits, 3, 2)
    by_matrices = matrices.new_full((2, 4, 3, n_qubits, 2), torch.nan)
    by_state = product_adjoint(adjoints, matrices, inputs, by_matrices)
    _, pull = torch.func.vjp(reference, state, matrices)
    for row in range(3):
        expected = pull(adjoints[:, row, None])
        close(by_state[:, row], expected[0][:, 0])
        close(by_matrices[:, :, row], expected[1])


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
