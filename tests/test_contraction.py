import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import close, kraus_probabilities, measure, objective_of

import torchgst
from torchgst import Circuits, GateSet, random_circuits
from torchgst.contraction import Layout, probabilities
from torchgst.contraction.einsum import contract
from torchgst.fitting.losses import Deviance, LeastSquares, circuit_deviances, deviance
from torchgst.fitting.tree.chunks import predict
from torchgst.quantum.factors import STIEFEL, Factors, Movable

LABELS = ["Ga", "Gb"]
SHORT = Circuits(["{}", "Ga", "GaGb", "GbGbGa", "GbGaGaGb", "GaGbGb"])
LONG = Circuits(["{}", "Gb(GaGb)^33Ga", "Ga^70Gb", "GaGb"])


def gate_set(dim=2, seed=0, outcomes=None):
    """Nearly unitary, so that long circuits still depend on everything."""
    return GateSet.random(LABELS, dim, outcomes=outcomes, seed=seed).with_rank(2, padding=0.01)


@given(
    st.lists(st.lists(st.sampled_from(LABELS), max_size=8), min_size=1, max_size=12),
    st.integers(2, 4),
    st.integers(2, 5),
)
def test_probabilities_match_kraus_evolution(rows, dim, n_outcomes):
    model, circuits = gate_set(dim, outcomes=list("vwxyz"[:n_outcomes])), Circuits(rows, LABELS)
    close(model(circuits), kraus_probabilities(circuits, *model.factors()), 1e-13)


@given(st.text("\0\1", min_size=1, max_size=7), st.integers(64, 300), st.text("\0\1", max_size=3))
def test_powers_match_kraus_evolution(germ, exponent, fiducial):
    circuits = Circuits.from_codes([fiducial + germ * exponent + fiducial, germ * (exponent // 2)], LABELS)
    assert Layout(circuits.codes, 2, 2).lengths.max() < 30
    close(gate_set()(circuits), kraus_probabilities(circuits, *gate_set().factors()), 1e-11)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.complex128, 1e-12), (torch.complex64, 2e-5)])
@pytest.mark.parametrize("circuits", [SHORT, LONG])
def test_batches_of_models_and_chunks(circuits, dtype, tolerance):
    members = [gate_set(3, seed).double_factors() for seed in range(3)]
    batch = Factors.stack(members).map(lambda factor: factor.to(dtype))
    expected = torch.stack([kraus_probabilities(circuits, *member) for member in members])
    assert probabilities(circuits, *batch).dtype == dtype.to_real()
    close(probabilities(circuits, *batch), expected, tolerance)
    close(predict(circuits, batch, memory=1), expected, tolerance)


@pytest.mark.parametrize(
    ("circuits", "dim", "loss", "movable", "memory"),
    [
        (SHORT, 2, Deviance, Movable((0, 1)), 1 << 30),
        (SHORT, 3, LeastSquares, Movable((1,), state=False), 1 << 30),
        (SHORT, 2, Deviance, Movable((0, 1), povm=False), 1000),
        (LONG, 2, Deviance, Movable((0, 1)), 1 << 30),
    ],
)
def test_structured_derivatives_match_torch_func_on_the_kraus_reference(circuits, dim, loss, movable, memory):
    counts = torch.randint(9, (2, len(circuits), dim)).double() + torch.eye(dim)[0]
    factors = Factors.stack([gate_set(dim, seed).double_factors() for seed in (0, 1)])
    objective = objective_of(circuits, counts, factors, movable, loss, memory)
    free = objective.parametrisation
    points = [point.detach() for point in free.parameters()]
    assert (len(objective.loss.chunks) > 1) == (memory == 1000)
    expansion = objective.expand(free.parameters())
    hessian, gradient, lift, _ = expansion.dense()
    vectors = lift(torch.eye(free.dimension, dtype=torch.float64).expand(2, -1, -1))
    basis = expansion.tangents(vectors)

    def predicted(coordinates):
        moved = [
            STIEFEL.expmap_taylor(x, torch.tensordot(coordinates + 0j, b, 1))
            for x, b in zip(points, basis, strict=True)
        ]
        return kraus_probabilities(circuits, *free.factors(moved).take(1))

    def value(coordinates):
        return loss(counts[1]).value(predicted(coordinates))

    origin = torch.zeros(free.dimension, dtype=torch.float64)
    expected = torch.func.hessian(value)(origin)
    tolerance = 1e-10 * float(expected.abs().max())
    close(expansion.value[1], value(origin))
    close(gradient[1], torch.func.grad(value)(origin), tolerance)
    close(hessian[1], expected, tolerance)
    close(vectors[1] @ expansion.hessian_product(vectors[:, 3])[1], expected[3], tolerance)
    jacobian = torch.func.jacrev(predicted)(origin).flatten(0, 1)
    stiffness = loss(counts[1]).derivatives(predicted(origin))[1].flatten()
    close(
        expansion.gauss_newton()[1],
        jacobian.T * stiffness @ jacobian,
        tolerance,
    )

    step = 1e-5
    ends = objective.values(
        [STIEFEL.expmap(x, torch.stack([step * b[3], -step * b[3]])) for x, b in zip(points, basis, strict=True)]
    )
    assert float((ends.sum(0) - 2 * expansion.value)[1] / step**2) == pytest.approx(
        float(expected[3, 3]), rel=1e-3, abs=1e-2
    )


def test_prefixes_are_shared():
    circuits = random_circuits(LABELS, 2**10, 10)
    assert len(Layout(circuits.codes, 2, 2).plan(1, torch.device("cpu")).inputs) < 3 * 2**10


def test_planned_einsum_matches_torch():
    operands = torch.randn(3, 4, 5), torch.randn(3, 5, 6), torch.randn(6, 2)
    close(contract("abc,acd,de->abe", *operands), torch.einsum("abc,acd,de->abe", *operands), 1e-4)


def test_deviance_is_safe_at_zero():
    counts = torch.tensor([[10.0, 0], [3, 7], [5, 5]], dtype=torch.float64)
    p = torch.tensor([[1.0, 0], [0.4, 0.6], [1, 0]], dtype=torch.float64, requires_grad=True)
    close(deviance(p[:2], counts[:2]), circuit_deviances(p[:2], counts[:2]).sum())
    (gradient,) = torch.autograd.grad(deviance(p, counts), p)
    assert gradient.isfinite().all() and gradient[2, 1] < 0
    close(gradient, Deviance(counts).derivatives(p)[0], 1e-6)


def test_the_cheap_hessian_holds_as_many_directions_as_the_exact_one():
    # Shot noise pulls on the spare Kraus operators, which only their curvature holds back.
    device = torchgst.noise.noisy_device("1q-xyi", depolarizing=0, gamma=0.1)
    result = torchgst.fit(measure(device), tolerance=1e-9)
    factors = result.model.double_factors().take(None)
    objective = objective_of(result.data.circuits, result.data.counts[None], factors, Movable.everything(3), Deviance)
    exact = objective.expand(objective.parametrisation.parameters()).dense().hessian
    objective.exact_hessian = False
    cheap = objective.expand(objective.parametrisation.parameters()).dense().hessian
    held_exactly, held_cheaply = (int((torch.linalg.eigvalsh(matrix) > 20).sum()) for matrix in (exact, cheap))
    assert held_cheaply >= held_exactly - 3 > 20
