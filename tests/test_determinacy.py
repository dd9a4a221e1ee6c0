"""Only what the data determine is reported, and outcomes are taken as they come."""

import numpy as np
import pytest
from support import analysed, device_with, measure, qubit, saved, summary_of

import torchgst
from torchgst import Circuits, Dataset


def open_figures(summary):
    return [entry["figure"] for entry in summary["undetermined"]]


def spectator_data():
    device = device_with("2q-xyi", {}).select(["[]", "Gxpi2:0", "Gypi2:0"])
    return measure(device, 300, lengths=range(15))


def test_a_qubit_that_no_gate_turns_leaves_the_infidelities_open(tmp_path, cli):
    path = saved(spectator_data(), tmp_path / "data.txt")
    _, out, _ = cli("fit", path, "--out", tmp_path / "both", "--no-report")
    summary = summary_of(tmp_path / "both")
    for label, gate in summary["gates"].items():
        assert gate["process_infidelity"] is None
        assert f"gates.{label}.process_infidelity" in open_figures(summary)
    assert [finding for finding in summary["findings"] if finding["gate"] in summary["gates"]] == []
    assert "not determined" in out and "--keep-qubits 0" in out
    assert summary["spam"]["assignment"][0][0] == pytest.approx(0.98, abs=0.005)

    cli("fit", path, "--out", tmp_path / "one", "--no-report", "--keep-qubits", 0)
    summary = summary_of(tmp_path / "one")
    assert summary["undetermined"] == []
    for gate in summary["gates"].values():
        low, high = gate["intervals"]["process_infidelity"]
        assert low <= 0.75e-3 <= high < 4e-3


def test_circuits_that_compose_to_the_identity_do_not_give_a_wrong_readout():
    device = device_with("1q-xyi", {})
    forward = torchgst.random_circuits(["Gxpi2:0", "Gypi2:0", "[]"], 150, range(1, 12))
    echoes = [(*circuit, *(gate for gate in circuit[::-1] for _ in range(3))) for circuit in forward]
    summary = analysed(torchgst.simulate(device, Circuits(echoes), 1000)).summary
    (zero_as_zero, _), (_, one_as_one) = summary["spam"]["assignment"]
    assert one_as_one is None and "spam.assignment.1.1" in open_figures(summary)
    assert zero_as_zero is None or zero_as_zero == pytest.approx(0.99, abs=0.01)
    # Four quarter turns undo each other about any axis, so the axis is open, but the angle and the noise are not.
    gate = summary["gates"]["Gxpi2:0"]
    assert gate["hamiltonian"]["Z"] is None and gate["over_rotation"] == pytest.approx(0, abs=3e-3)
    assert gate["stochastic_rate"] == pytest.approx(0.75e-3, abs=5e-4)


@pytest.mark.parametrize(("name", "n_circuits", "rank"), [("1q-xyi", 30, 4), ("2q-xyi-cnot", 200, 4)])
def test_the_papers_small_experiments_determine_every_figure(name, n_circuits, rank):
    data = measure(torchgst.noise.noisy_device(name), n_circuits, lengths=[7])
    assert analysed(data, rank=rank).summary["undetermined"] == []


def with_outcome(data, name, counts):
    column = np.zeros((len(data), 1))
    column[: len(counts), 0] = counts
    return Dataset(data.circuits, np.hstack([data.counts.numpy(), column]), (*data.outcomes, name))


@pytest.mark.parametrize("init", ["target", "random"])
def test_an_outcome_that_never_occurs_changes_nothing(init):
    data = qubit()[0]
    jitter = np.random.default_rng(0).integers(0, 25, data.counts.shape)
    poor = Dataset(data.circuits, data.counts.numpy() + jitter, data.outcomes)
    plain, padded = (analysed(d, init=init).summary for d in (poor, with_outcome(poor, "2", [])))
    assert plain["verdict"] == padded["verdict"] == "poor"
    assert plain["dof"] == padded["dof"] and plain["deviance"] == pytest.approx(padded["deviance"], abs=0.01)


def test_a_few_stray_shots_are_named_and_many_need_a_decision(tmp_path, cli):
    few = saved(with_outcome(qubit()[0], "2", [1]), tmp_path / "few.txt")
    status, out, _ = cli("fit", few, "--levels", 2, "--out", tmp_path / "few", "--no-report")
    assert status == 0 and "--drop 2" in out and "--merge 2=1" in out

    many = saved(with_outcome(qubit()[0], "2", [40] * 100), tmp_path / "many.txt")
    status, _, error = cli("fit", many, "--levels", 2, "--out", tmp_path / "many")
    assert status == 2 and "--drop 2" in error and "--merge 2=1" in error


def test_merge_drop_and_marginals_apply_to_each_qubits_digit(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text('circuit,00,01,02,10,20,22\n"Gxpi2:0Gypi2:1@(0,1)",1,2,4,8,16,32\n')

    def counts(**options):
        data = torchgst.read_dataset(path, **options)
        return {name: count for name, count in zip(data.outcomes, data.counts[0].tolist(), strict=True) if count}

    assert counts(merge=["2=1"]) == {"00": 1, "01": 6, "10": 24, "11": 32}
    assert counts(drop=["2"]) == {"00": 1, "01": 2, "10": 8}
    assert counts(keep_qubits=["1"], merge=["2=1"]) == {"0": 25, "1": 38}
    assert torchgst.read_dataset(path, keep_qubits=["1"]).circuits[0] == ("[]", "Gypi2:1")


def test_keeping_one_qubit_of_an_entangling_gate_is_refused_or_leaves_those_circuits_out(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text('circuit,00,01,10,11\n"Gxpi2:0@(0,1)",5,0,5,0\n"Gxpi2:0Gcnot:0:1@(0,1)",5,0,0,5\n')
    with pytest.warns(torchgst.InputWarning, match="Gcnot:0:1"):
        assert len(torchgst.read_dataset(path, keep_qubits=["0"])) == 1


def test_rows_may_name_only_the_qubits_that_they_drive(tmp_path):
    path = tmp_path / "data.txt"
    header = "## Columns = 00 count, 01 count, 10 count, 11 count\n"
    path.write_text(header + "Gxpi2:0@(0) 5 0 5 0\nGxpi2:1@(1) 5 5 0 0\n{}@(*) 9 0 0 1\nGcnot:0:1@(0,1) 9 1 0 0\n")
    data = torchgst.read_dataset(path)
    predicted = torchgst.standard_target(data)(data.circuits).detach()
    assert (10 * predicted - data.counts).abs().max() <= 1 + 1e-9


@pytest.mark.parametrize(("pack", "driven"), [("smq2Q_XYI1", 0), ("smq2Q_XYI2", 1)])
@pytest.mark.parametrize("reads_both", [False, True])
def test_pygstis_packs_that_drive_one_of_two_qubits_fit(pack, driven, reads_both, tmp_path, cli):
    design = pytest.importorskip(f"pygsti.modelpacks.{pack}").create_gst_experiment_design(4)
    texts = [circuit.str for circuit in design.all_circuits_needing_data]
    counts = torchgst.simulate(device_with("2q-xyi", {}), texts, 1000).counts.long()
    outcomes = ["00", "01", "10", "11"]
    if not reads_both:
        counts, outcomes = counts.view(-1, 2, 2).sum(2 - driven), ["0", "1"]
    rows = [" ".join([text, *map(str, row)]) for text, row in zip(texts, counts.tolist(), strict=True)]
    header = "## Columns = " + ", ".join(f"{outcome} count" for outcome in outcomes)
    (tmp_path / "data.txt").write_text("\n".join([header, *rows]))
    status, _, error = cli("fit", tmp_path / "data.txt", "--out", tmp_path / "run", "--no-report")
    assert status == 0, error
    assert summary_of(tmp_path / "run")["verdict"] == "good"
