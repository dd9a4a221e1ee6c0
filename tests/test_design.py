import numpy as np
import pytest
import torch
from support import close, kraus_probabilities, objective_of, summary_of

import torchgst
from torchgst import GateSet, InputWarning, design, noise
from torchgst.fitting.losses import LeastSquares
from torchgst.planning.identifiability import jacobian
from torchgst.quantum.factors import Movable


def test_the_kraus_jacobian_matches_the_transfer_one():
    model = GateSet.random(["a", "b"], 3, rank=2)
    circuits, factors = torchgst.random_circuits(model.labels, 12, range(5)), model.double_factors()
    ((probabilities, derivatives),) = jacobian(factors, circuits)
    counts = torch.full((1, 12, 3), 1 / 18, dtype=torch.float64)
    objective = objective_of(circuits, counts, factors.take(None), Movable.everything(2), LeastSquares)
    expansion = objective.expand(objective.parametrisation.parameters())
    expected = expansion.gauss_newton()
    close(probabilities, kraus_probabilities(circuits, *factors))
    close(derivatives.flatten(0, 1).mT @ derivatives.flatten(0, 1), expected[0])


def test_designs_are_seeded_distinct_and_checked():
    first = design("1q-xyi")
    assert first.circuits.codes == design("1q-xyi").circuits.codes != design("1q-xyi", seed=1).circuits.codes
    assert len(set(first.circuits.codes)) == first.recommended and len(set(first.circuits.lengths)) == 15
    assert first.complete and first.determined == 31
    assert (design("1q-xyi", 20).determined, design("1q-xyi", 20).determinable) == (20, 31)
    assert "NOT complete" in repr(design("1q-xyi", 20)) and "single length" in repr(design("1q-xyi", lengths=7))


def test_fisher_selection_lowers_the_error():
    truth, errors = noise.noisy_device("1q-xyi", gamma=0.02), {}
    for fisher in False, True:
        circuits = design("1q-xyi", 50, fisher=fisher).circuits
        fits = [torchgst.fit(torchgst.simulate(truth, circuits, 1000, seed=seed)) for seed in range(8)]
        errors[fisher] = np.mean([torchgst.mean_variation_error(result.model, truth) for result in fits])
    assert errors[True] < errors[False]


def test_three_steps_from_a_qutrit_file_to_a_report(tmp_path, cli):
    target = tmp_path / "qutrit.toml"
    target.write_text(
        '[gates]\n"=shift" = [[0, 0, 1], [1, 0, 0], [0, 1, 0]]\n'
        '"<script>" = [[0.6, "0.8j", 0], ["0.8j", 0.6, 0], [0, 0, "1j"]]\n'
    )
    status, _, notes = cli("design", "--target", target, "--rank", 1, "--out", tmp_path / "design")
    assert status == 0 and "no OpenQASM" in notes
    assert "unfilled template" in cli("fit", tmp_path / "design", "--out", tmp_path / "run")[2]
    assert (
        cli("simulate", "--design", tmp_path / "design", "--depolarizing", 0, "--out", tmp_path / "filled.csv")[0] == 0
    )
    (tmp_path / "filled.csv").replace(tmp_path / "design/counts.csv")
    assert cli("fit", tmp_path / "design", "--rank", 1, "--out", tmp_path / "run")[0] == 0
    assert summary_of(tmp_path / "run")["verdict"] == "good" and summary_of(tmp_path / "run")["reference"] == "target"
    page = (tmp_path / "run/report.html").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page


def test_a_saved_design_loads_whole(tmp_path):
    original = design("2q-xyi-cz", 60, rank=1, germs=32)
    torchgst.save_design(original, tmp_path)
    loaded = torchgst.load_design(tmp_path)
    assert list(loaded.circuits) == list(original.circuits) and repr(loaded) == repr(original)
    close(loaded.target.ptm(), original.target.ptm())
    assert len(list(tmp_path.glob("qasm[23]/*.qasm"))) == 2 * len(original.circuits)
    assert (tmp_path / "qasm2/0001.qasm").read_text().count("barrier") == len(original.circuits[1])


def test_qudits_get_no_qasm(tmp_path):
    with pytest.warns(InputWarning, match="only qubits"):
        torchgst.save_design(design(GateSet.from_unitaries({"Gs": np.roll(np.eye(3), 1, 0)}), rank=1), tmp_path)
