import numpy as np
import pytest
import torch
from support import assert_physical, close, device_with, events_of, measure, pair, qubit
from torch.utils.tensorboard import SummaryWriter

import torchgst
from torchgst import Circuits, Dataset, GateSet, InputError, InputWarning, fit, mean_variation_error, noise
from torchgst.fitting.minimise import minimise
from torchgst.fitting.runtime.session import Session
from torchgst.models.register.kraus.objective import KrausExpansion, KrausObjective
from torchgst.models.register.model import KrausModel


def deviance(model, data):
    return float(torchgst.deviance(model(data.circuits).detach(), data.counts))


@pytest.mark.parametrize("experiment", [qubit, pair])
@pytest.mark.parametrize("init", ["target", "random"])
def test_beats_the_truth_on_the_data_and_generalises(experiment, init):
    data, truth = experiment()
    result = fit(data, init=init)
    assert result.status == "converged" and "converged" in repr(result)
    assert result.deviance == pytest.approx(deviance(result.model, data)) and result.deviance < deviance(truth, data)
    assert mean_variation_error(result.model, truth) < 0.015
    assert_physical(result.model, 1e-13)


def test_a_seed_reproduces_a_search():
    first, second, other = (fit(qubit()[0], init="random", seed=seed).model.kraus() for seed in (3, 3, 4))
    assert torch.equal(first, second) and not torch.allclose(first, other)


def test_search_uses_no_gate_name_and_solves_haar_gates():
    truth = noise.depolarize(noise.haar_two_qubit(seed=2), 0.001, measurement=0.01)
    data = measure(truth, 500, lengths=7)
    names = [f"pulse {i}" for i in range(6)]
    result = fit(Dataset(Circuits.from_codes(data.circuits.codes, names), data.counts), init="random", rank=2)
    assert result.target is None and result.status == "converged"
    assert mean_variation_error(GateSet(result.model.factors(), truth.labels, truth.outcomes), truth) < 0.015


def test_search_recovers_when_the_frequencies_suggest_the_wrong_initial_state():
    x, y, z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    half_turns = {"a": x, "b": (4 * y + 3 * x) / 5, "c": (24 * y + 7 * z) / 25}
    truth = noise.rotate_randomly(GateSet.from_unitaries(half_turns), 0.05)
    data = measure(truth, lengths=7)
    assert data.counts[:, 1].sum() > 2 * data.counts[:, 0].sum()
    assert mean_variation_error(fit(data, init="random", rank=2).model, truth) < 0.015


def test_search_admits_failure_but_accepts_a_poor_fit_that_starts_agree_on():
    data, _ = qubit()
    ones = np.random.default_rng(0).integers(1000, size=len(data))
    assert (
        fit(Dataset(data.circuits, np.stack([ones, 1000 - ones], 1)), init="random", search_rounds=2).status
        == "search_failed"
    )
    poor = fit(measure(noise.noisy_device("1q-xyi", depolarizing=0.01), shots=10**5), init="random", rank=1)
    assert poor.status == "converged" and "agree" in poor.reason and poor.deviance > 1000


@pytest.mark.parametrize(("dim", "n_outcomes"), [(3, 3), (3, 2), (2, 3)])
def test_any_dimension_and_number_of_outcomes(dim, n_outcomes):
    ideal = GateSet.random(["a", "b"], dim, outcomes=list("xyz"[:n_outcomes])).with_rank(1, state_rank=1, povm_rank=2)
    truth = noise.rotate_randomly(ideal, 0.02)
    assert mean_variation_error(fit(measure(truth, 200, 10**5), ideal, rank=1).model, truth) < 2e-3


@pytest.mark.parametrize("method", ["paper", "paper-per-gate", "paper-gd"])
def test_the_papers_algorithms_approach_the_same_optimum(method):
    data = qubit()[0].select(range(60))
    result = fit(data, rank=1, method=method, max_steps=40)
    assert result.deviance == pytest.approx(fit(data, rank=1).deviance, abs=3)


def test_the_papers_search_restarts_until_it_is_below_delta():
    data = measure(noise.random_channels(["a", "b"], 2), 60, lengths=range(7))
    result = fit(data, init="random", method="paper", max_steps=25, loss="least-squares")
    assert result.reason.startswith("the loss fell below δ") and result.deviance < 100


def test_only_the_default_method_bends_its_steps(monkeypatch):
    bends = []
    monkeypatch.setattr(KrausExpansion, "bent", lambda _, vectors: bends.append(vectors) or vectors)
    fit(qubit()[0], rank=2, method="paper", max_steps=2)
    assert not bends
    fit(qubit()[0], rank=2, max_steps=2)
    assert bends


def test_circuits_count_by_their_own_shots():
    ideal = torchgst.builtin("1q-xyi")
    data = Dataset(["{}", "[]"], [[900, 100], [5, 5]])
    for loss in "likelihood", "least-squares":
        result = fit(data, ideal, fix=["[]", "povm"], loss=loss, tolerance=1e-9)
        close(result.model(["{}"])[0, 0], 905 / 1010, 1e-5)


def test_noiseless_data_with_zero_counts():
    result = fit(measure(torchgst.builtin("1q-xyi"), exact=True))
    assert result.status == "converged" and abs(result.deviance) < 0.05


@pytest.mark.parametrize("init", ["target", "random"])
def test_fixed_parts_keep_their_values(init):
    data, _ = qubit()
    target = torchgst.standard_target(data)
    model = fit(data, target, init=init, fix=["Gxpi2:0", "rho"]).model
    close(model.choi()[1], target.choi()[1], 1e-15)
    close(model.rho(), target.rho(), 0)
    assert model.fixed == ("Gxpi2:0", "rho") and target.fixed == ()


def test_long_circuits_stay_in_the_right_basin_however_they_are_spelled():
    truth = noise.noisy_device("1q-xyi", depolarizing=1e-4, gamma=0.02)
    data = torchgst.simulate(truth, torchgst.design("1q-xyi", germs=1024).circuits, 200)
    spelled = Dataset(["".join(circuit) or "{}" for circuit in data.circuits], data.counts)
    powers = Dataset([data.circuits.text(i) for i in range(len(data))], data.counts)
    assert "^1024" in "".join(map(powers.circuits.text, range(len(data))))
    result = fit(powers)
    assert result.deviance == fit(spelled).deviance < deviance(truth, data)


def test_two_qubit_germs():
    truth = noise.noisy_device("2q-xyi-cnot", depolarizing=0, gamma=0.01)
    data = torchgst.simulate(truth, torchgst.design("2q-xyi-cnot", 150, rank=1, germs=128).circuits, 200)
    assert fit(data, rank=1).deviance < deviance(truth, data)


def test_rank_auto_finds_the_true_rank():
    ideal = torchgst.builtin("1q-xyi")
    for truth, rank in (noise.rotate_randomly(ideal, 0.05), 1), (noise.amplitude_damp(ideal, 0.97), 2):
        result = fit(measure(noise.misread(truth, 0.02, 0.03), 200, 10**4), rank="auto")
        assert result.model.rank == rank == min(result.rank_comparison, key=lambda row: row["aic"])["rank"]


def test_chunks_and_precision_do_not_change_the_optimum():
    data, _ = pair()
    expected = fit(data, rank=1).deviance
    assert fit(data, rank=1, memory="4M").deviance == pytest.approx(expected, abs=0.05)
    assert fit(data, rank=1, precision="double").deviance == pytest.approx(expected, abs=0.05)


def test_running_out_of_memory_halves_the_chunks(monkeypatch):
    expand, sizes = KrausObjective.expand, []

    def scarce(self, points):
        sizes.append(len(self.loss.chunks))
        if len(self.loss.chunks) < 3:
            raise torch.OutOfMemoryError
        return expand(self, points)

    expected = fit(pair()[0], rank=1).deviance
    monkeypatch.setattr(KrausObjective, "expand", scarce)
    assert fit(pair()[0], rank=1).deviance == pytest.approx(expected, abs=0.05) and sizes[0] == 1


def test_callbacks_and_a_users_writer(tmp_path):
    def stop(step):
        if step.index == 3:
            raise StopIteration

    with SummaryWriter(tmp_path) as writer:
        result = fit(qubit()[0], writer=writer, callbacks=[stop])
    assert result.status == "stopped" and len(result.history) == 4
    assert result.deviance == pytest.approx(result.history[-1]["deviance"])
    assert [event.step for event in events_of(tmp_path).Scalars("fit/deviance")][:3] == [0, 1, 2]
    assert fit(qubit()[0], max_steps=1).status == "not_converged"


def test_warns_of_reversed_bits_and_swapped_outcomes():
    with pytest.warns(InputWarning, match="bits reversed"):
        fit(pair()[0].with_reversed_bits(), rank=1, max_steps=1)
    with pytest.warns(InputWarning, match="swapped"):
        fit(Dataset(qubit()[0].circuits, qubit()[0].counts.flip(1)), max_steps=1)
    assert fit(pair()[0], rank=1, max_steps=1).warnings == ()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 0}, "rank"),
        ({"rank": 2.5}, "whole number"),
        ({"rnak": 2}, "unknown option"),
        ({"init": "best"}, "init"),
        ({"memory": "1k"}, "needs about"),
        ({"dim": 3}, "dimension"),
        ({"fix": ["[]", "Gxpi2:0", "Gypi2:0", "rho", "povm"]}, "nothing to fit"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        fit(qubit()[0], **options)


@pytest.mark.parametrize("part", ["kraus", "povm"])
@pytest.mark.parametrize("amplitude", [1e-4, 1e-7])
def test_noise_that_has_shrunk_to_nothing_grows_back(part, amplitude):
    data = measure(device_with("1q-xyi", {}, depolarizing=0.01, misread=0.05), 200, lengths=range(30))
    best = torchgst.fit(data)
    optimum = best.model.double_factors().take(None)
    optimum = optimum.resized(optimum.ranks)
    getattr(optimum, part)[0, 1, 1:] *= amplitude
    session = Session(best.options)
    model = KrausModel.around(best.model)
    likelihood = model.likelihood([data], session.device)
    with torch.no_grad():
        solution = minimise(session, "final", model, likelihood, optimum.normalized(), model.final_stage(session))
    assert float(solution.deviance) == pytest.approx(best.deviance, abs=0.5)
