import geoopt
import pytest
import torch
from support import close, qubit

import torchgst
from torchgst import ComplexStiefel, SaddleFreeNewton
from torchgst.geometry import gue, seeded

SOLVERS = pytest.mark.parametrize("solver", ["dense", "krylov"])


def saddle(point):
    return point[0] ** 2 - point[1] ** 2 + point[1] ** 4 / 2


@SOLVERS
def test_leaves_the_saddle_that_attracts_newton(solver):
    newton = torch.tensor([0.5, 0.01], dtype=torch.float64)
    point = newton.clone().requires_grad_()
    optimizer = SaddleFreeNewton([point], solver=solver)
    for _ in range(25):
        newton = newton - torch.linalg.solve(torch.func.hessian(saddle)(newton), torch.func.grad(saddle)(newton))
        optimizer.step(saddle)
    close(newton, 0)
    close(point, [0, 1], 1e-6)


@SOLVERS
def test_one_step_gets_clear_of_a_saddle(solver):
    point = torch.tensor([1e-6, 1e-6], dtype=torch.float64, requires_grad=True)
    SaddleFreeNewton([point], solver=solver).step(saddle)
    assert saddle(point) < -1e-3


@pytest.mark.parametrize(("size", "options"), [(6, {}), (6, {"damping": 1e-3}), (40, {})])
def test_solves_a_complex_eigenvalue_problem(size, options):
    matrix = gue(size, size, generator=seeded(0))
    frame = geoopt.ManifoldParameter(ComplexStiefel().random(size, 2, generator=seeded(1)))
    optimizer = SaddleFreeNewton([frame], **options)
    for _ in range(20):
        optimizer.step(lambda x: (x.mH @ matrix @ x).trace().real)
    close(torch.linalg.eigvalsh(frame.mH @ matrix @ frame), torch.linalg.eigvalsh(matrix)[:2], 1e-9)
    close(frame.mH @ frame, torch.eye(2), 1e-13)


@SOLVERS
def test_product_of_manifolds_with_an_ordinary_closure(solver):
    matrix = torch.randn(4, 3, dtype=torch.float64)
    left = geoopt.ManifoldParameter(geoopt.Stiefel().random(4, 1, dtype=torch.float64))
    right = geoopt.ManifoldParameter(ComplexStiefel().random(3, 1))
    scale = torch.nn.Parameter(torch.tensor(1 + 1j, dtype=torch.complex128))
    optimizer = SaddleFreeNewton([left, right, scale], solver=solver)

    def closure():
        optimizer.zero_grad()
        loss = torch.view_as_real(scale * left * right.mH - matrix).square().sum()
        loss.backward()
        return loss

    losses = [float(optimizer.step(closure)) for _ in range(30)]
    assert losses == sorted(losses, reverse=True)
    close(scale.abs(), torch.linalg.svdvals(matrix)[0], 1e-6)


def test_trains_a_gate_set_to_the_optimum_of_fit():
    data, _ = qubit()
    model = torchgst.builtin("1q-xyi").with_rank(1, povm_rank=2, state_rank=2, padding=0.01)
    optimizer = SaddleFreeNewton(model.parameters())
    for _ in range(15):
        loss = optimizer.step(lambda: torchgst.deviance(model(data.circuits), data.counts))
    assert float(loss) == pytest.approx(torchgst.fit(data, rank=1).deviance, abs=0.05)


@SOLVERS
@pytest.mark.parametrize("loss", [lambda x: torch.where(x == 1, x, torch.nan).sum(), lambda x: (x * torch.nan).sum()])
def test_a_step_that_is_not_finite_is_rejected(loss, solver):
    point = torch.ones(2, dtype=torch.float64, requires_grad=True)
    optimizer = SaddleFreeNewton([point], solver=solver)
    optimizer.step(loss)
    assert point.tolist() == [1, 1] and optimizer.info.step_size == 0


def test_state_dict_continues_the_same_path():
    first = torch.tensor([3.0, 0.2], dtype=torch.float64, requires_grad=True)
    optimizer = SaddleFreeNewton([first])
    optimizer.step(saddle)
    second = first.detach().clone().requires_grad_()
    restored = SaddleFreeNewton([second])
    restored.load_state_dict(optimizer.state_dict())
    optimizer.step(saddle)
    restored.step(saddle)
    close(first, second, 0)
