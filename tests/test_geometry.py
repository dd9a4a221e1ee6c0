import geoopt
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import close

import torchgst
from torchgst import ComplexStiefel
from torchgst.geometry import batched, gaussian, gue, gue_isometry, haar_isometry, seeded

STIEFEL = ComplexStiefel()


@st.composite
def tangents(draw):
    columns = draw(st.integers(1, 4))
    shape, generator = (2, columns * draw(st.integers(1, 3)), columns), seeded(draw(st.integers(0, 999)))
    point = haar_isometry(*shape, generator=generator)
    return point, STIEFEL.proju(point, gaussian(*shape, generator=generator)), gaussian(*shape, generator=generator)


@given(tangents())
def test_maps_stay_on_the_manifold(case):
    point, tangent, other = case
    for moved in STIEFEL.expmap(point, tangent), STIEFEL.retr(point, tangent), STIEFEL.projx(other):
        close(moved.mH @ moved, torch.eye(point.shape[-1]))
        assert STIEFEL.check_vector_on_tangent(moved, STIEFEL.transp(point, moved, tangent))
    close(STIEFEL.proju(point, tangent), tangent)
    assert not STIEFEL.check_point_on_manifold(2 * point)


@given(tangents())
def test_gradient_represents_the_derivative_in_the_canonical_metric(case):
    point, tangent, euclidean = case
    close(
        STIEFEL.inner(point, STIEFEL.egrad2rgrad(point, euclidean), tangent),
        (euclidean.conj() * tangent).real.sum((1, 2)),
    )


@given(tangents())
def test_geodesic_is_the_papers(case):
    point, tangent, _ = case
    rotation = point.mH @ tangent
    q, r = torch.linalg.qr(tangent - point @ rotation)
    generator = torch.cat([torch.cat([rotation, -r.mH], -1), torch.cat([r, 0 * r], -1)], -2)
    close(STIEFEL.expmap(point, tangent), torch.cat([point, q], -1) @ generator.matrix_exp()[..., : point.shape[-1]])
    close(STIEFEL.expmap(point, 1e-4 * tangent), STIEFEL.expmap_taylor(point, 1e-4 * tangent))
    close(STIEFEL.expmap(point, 0 * tangent), point)


def test_random_matrices_have_the_right_moments():
    generator = seeded(0)
    traces = haar_isometry(20_000, 3, 3, generator=generator).diagonal(dim1=1, dim2=2).sum(1)
    close(traces.mean(), 0, 0.03)
    close(traces.abs().square().mean(), 1, 0.03)
    close(gue(20_000, 3, 3, generator=generator).abs().square().mean(0), 1, 0.05)
    assert STIEFEL.check_point_on_manifold(gue_isometry(2, 6, 2, generator=generator))


@pytest.mark.parametrize("optimizer", [geoopt.optim.RiemannianAdam, geoopt.optim.RiemannianSGD])
def test_geoopt_optimizers_train_on_it(optimizer):
    goal = haar_isometry(6, 2, generator=seeded(1))
    point = geoopt.ManifoldParameter(STIEFEL.random(6, 2, generator=seeded(2)))
    steps = optimizer([point], lr=0.05, stabilize=10)
    for _ in range(400):
        steps.zero_grad()
        (point - goal).abs().square().sum().backward()
        steps.step()
    close(point, goal, 1e-3)
    assert STIEFEL.check_point_on_manifold(point)


def test_amsgrad_descends_and_random_takes_a_shape():
    manifold = torchgst.ComplexStiefel()
    goal = manifold.random((2, 6, 2))
    point = geoopt.ManifoldParameter(manifold.random(2, 6, 2), manifold)
    optimizer = geoopt.optim.RiemannianAdam([point], lr=0.05, amsgrad=True)
    for _ in range(300):
        optimizer.zero_grad()
        (point - goal).abs().square().sum().backward()
        optimizer.step()
    close(point, goal.detach(), 1e-2)
    close(point.mH @ point, torch.eye(2), 1e-8)


@pytest.mark.parametrize("complete", [False, True])
def test_the_qr_for_gpus_factorises_even_a_singular_matrix(complete):
    matrices = torch.randn(3, 7, 4, dtype=torch.complex128)
    matrices[1, :, 2] = 0
    frame, triangle = batched.householder_qr(matrices, complete=complete)
    close(frame @ triangle, matrices)
    close(frame.mH @ frame, torch.eye(7 if complete else 4))
    close(triangle.tril(-1), 0)
