import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import assert_physical, close

import torchgst
from torchgst import Circuits, Dataset, GateSet, InputError, noise
from torchgst.quantum.gates import rotation


@given(st.integers(2, 4), st.integers(1, 4), st.integers(0, 99))
def test_representations_round_trip(dim, rank, seed):
    model = GateSet.random(["a", "b"], dim, rank=rank, outcomes=list("uvwxy"), seed=seed)
    spam = {"rho": model.rho(), "effects": model.effects(), "outcomes": model.outcomes}
    for build, form in (
        (GateSet.from_kraus, model.kraus()),
        (GateSet.from_choi, model.choi()),
        (GateSet.from_ptm, model.ptm()),
    ):
        again = build(dict(zip(model.labels, form, strict=True)), **spam)
        assert again.rank == rank
        close(again([(), "a b b"]), model([(), "a b b"]))
    close(model.with_rank(dim**2).choi(), model.choi())
    assert_physical(model.with_rank(1, povm_rank=1, state_rank=1))


def test_transfer_matrix_and_time_order_match_closed_forms():
    model = torchgst.builtin("2q-xyi-cnot")
    close(torchgst.builtin("1q-xyi").ptm()[1], [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, -1], [0, 0, 1, 0]])
    close(model(["Gxpi2:0^2", "Gxpi2:0^2Gcnot:0:1", "Gcnot:0:1Gxpi2:0^2", "{}"]), torch.eye(4)[[2, 3, 2, 0]])
    close((model.unitaries()[1].mH @ torch.from_numpy(rotation("XI", math.pi / 2))).trace().abs(), 4)


def test_truncation_keeps_the_heaviest_operator_and_growth_can_pad():
    ideal = torchgst.builtin("1q-xyi")
    close(noise.depolarize(ideal, 0.1).with_rank(1).ptm(), ideal.ptm())
    weights = torch.linalg.eigvalsh(ideal.with_rank(4, padding=1e-3).choi())
    assert weights.min() > 1e-9 and weights[:, :3].sum(1).max() < 3e-3


def test_noise_has_its_closed_form():
    ideal = torchgst.builtin("1q-xyi")
    close(noise.depolarize(ideal, 0.1, state=0.2, measurement=0.5)(["[][]"])[0, 0], 0.5 + 0.5 * 0.81 * 0.8 * 0.5)
    close(
        noise.amplitude_damp(ideal, -0.6).ptm()[0],
        np.array([[1, 0, 0, 0], [0, -0.6, 0, 0], [0, 0, -0.6, 0], [0.64, 0, 0, 0.36]]),
    )
    close(noise.misread(ideal, 0.1, 0.15)(["{}", "Gxpi2:0^2"]), np.array([[0.9, 0.1], [0.15, 0.85]]))
    frequencies = torchgst.simulate(ideal, ["Gxpi2:0"], 10**6).counts / 10**6
    close(frequencies, 0.5, 2e-3)


def test_data_from_tensors_and_dicts_agree_and_pool():
    indices = torch.tensor([[0, 1, -1], [-1, -1, -1], [0, 1, -1]])
    tensors = Dataset(Circuits.from_indices(indices, ["Gx", "Gy"]), torch.tensor([[1, 2], [5, 0], [3, 4]]))
    assert tensors.fingerprint() == Dataset.from_dict({"GxGy": {"1": 6, "0": 4}, (): {0: 5}}).fingerprint()


def test_old_two_qubit_names_do_not_entangle():
    data = Dataset(["Gxx", "Gxx:0:1", "GixGix"], np.ones((3, 4)))
    close(torchgst.standard_target(data)(data.circuits), np.array([[0.25] * 4, [0.5, 0, 0, 0.5], [0, 1, 0, 0]]))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: GateSet.from_unitaries({"a": [[1, 1], [0, 1]]}), "not unitary"),
        (lambda: GateSet.from_unitaries({"a": np.eye(2), "b": np.eye(3)}), "shape"),
        (lambda: GateSet.from_ptm({"a": np.diag([1, 1, -1, 1])}), "not positive"),
        (lambda: GateSet.random(["a"], 2, rank=5), "rank 5 is impossible"),
        (lambda: torchgst.builtin("1q-xyi")(["Gq"]), "unknown gate 'Gq'"),
        (lambda: torchgst.builtin("1q-xyi").fix("Gq"), "cannot fix"),
        (lambda: Dataset(["Gx"], [[1, -1]]), "negative"),
        (lambda: Dataset(["Gx"], [[1, 1], [1, 1]]), "shape"),
        (lambda: torchgst.random_circuits("ab", 9, 3), "only 8 distinct"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(InputError, match=message):
        build()
