"""pyGSTi, Qiskit and Cirq: as destinations, and as independent simulators."""

from dataclasses import replace

import numpy as np
import pytest
from support import close, measure, pair

import torchgst
from torchgst import Circuits, Dataset, GateSet, noise
from torchgst.io import cirq as to_cirq
from torchgst.io import pygsti as to_pygsti
from torchgst.io import qiskit as to_qiskit
from torchgst.io.toolkits.qasm import to_qasm
from torchgst.quantum.gates import UNITARIES, layer_unitary


def noisy_pair():
    return noise.misread(noise.amplitude_damp(noise.noisy_device("2q-xyi-cnot", gamma=0.1), 0.95), 0.02, 0.07)


def assorted_design():
    """Every way in which a layer can be exported, one circuit each."""
    labels = [
        "[]",
        "Gxpi:0",
        "[Gn:0Gh:2]",
        "Gzpi4:1",
        "Gcnot:2:0",
        "Gcphase:0:1",
        "Gxx:0:2",
        "Gzz:1:2",
        "Gswap:0:1",
        "Giswap:1:2",
        "Gecr:0:1",
        "Gecr:2:1",
        "Gcres:1:0",
    ]
    gates = {label: layer_unitary(label, ["0", "1", "2"], {}) for label in labels}
    target = GateSet.from_unitaries(gates | {"x; reset q;": GateSet.random("a", 8).kraus()[0, 0]})
    return replace(
        torchgst.design("1q-xyi"), target=target, circuits=Circuits([[label] for label in target.labels], target.labels)
    )


def assert_equal_up_to_phase(matrices, target):
    close(
        [abs(np.vdot(a, b)) for a, b in zip(matrices, target.kraus()[:, 0].detach().numpy(), strict=True)],
        target.dim,
        1e-6,
    )


def test_standard_names_match_pygsti():
    pygsti = pytest.importorskip("pygsti")
    theirs = pygsti.tools.internalgates.standard_gatename_unitaries()
    pairs = [(UNITARIES[name], theirs[name]) for name in UNITARIES.keys() & theirs.keys()]
    pairs += [
        (layer_unitary("Gzr;0.3", ["0"], {}), theirs["Gzr"]([0.3])),
        (layer_unitary("Gczr;0.3", ["0", "1"], {}), theirs["Gczr"]([0.3])),
    ]
    pairs += [(layer_unitary("Gu3;0.3;0.5;0.9", ["0"], {}), theirs["Gu3"]([0.3, 0.5, 0.9]))]
    assert len(pairs) > 50 and all(abs(np.vdot(a, b)) == pytest.approx(len(a)) for a, b in pairs)


def test_probabilities_match_a_noisy_pygsti_model_and_it_loads_our_files(tmp_path):
    pygsti = pytest.importorskip("pygsti")
    from pygsti.modelpacks import smq2Q_XYICNOT

    theirs = smq2Q_XYICNOT.target_model().rotate(max_rotate=0.1, seed=1).depolarize(op_noise=0.02, spam_noise=0.03)
    ours, data = to_pygsti.from_pygsti(theirs), pair()[0].select(range(0, 400, 10))
    torchgst.write_dataset(data, tmp_path / "data.txt")
    loaded = pygsti.io.StdInputParser().parse_datafile(str(tmp_path / "data.txt"), show_progress=False)
    close([[loaded[circuit][outcome] for outcome in data.outcomes] for circuit in loaded], data.counts)
    for model, expected in (theirs, ours), (to_pygsti.to_pygsti(noisy_pair()), noisy_pair()):
        predicted = np.array(
            [[model.probabilities(circuit)[outcome] for outcome in expected.outcomes] for circuit in loaded]
        )
        close(predicted, expected(data.circuits))
    close(
        to_pygsti.from_pygsti(to_pygsti.to_pygsti(noisy_pair())).select(noisy_pair().labels).ptm(), noisy_pair().ptm()
    )


@pytest.mark.parametrize("route", ["circuits", "qasm2", "qasm3"])
def test_qiskit_and_qasm_circuits_have_the_targets_unitaries(route):
    qiskit = pytest.importorskip("qiskit")
    design = assorted_design()
    if route == "circuits":
        circuits = to_qiskit.to_circuits(design)
    else:
        pytest.importorskip("qiskit_qasm3_import")
        programs = to_qasm(design.circuits, design.target, int(route[-1]))
        assert "reset" not in "".join(programs) and programs[0].count("id q") == 3
        circuits = list(map(pytest.importorskip(f"qiskit.{route}").loads, programs))
    operators = [qiskit.quantum_info.Operator(circuit.remove_final_measurements(False)) for circuit in circuits]
    assert_equal_up_to_phase([operator.reverse_qargs().data for operator in operators], design.target)


def test_transpilers_keep_gates_and_idles():
    qiskit = pytest.importorskip("qiskit")
    design = torchgst.design("1q-xyi")
    design = replace(design, circuits=Circuits(["Gxpi2:0^4[][]"], design.target.labels))
    for level, idle, options in (0, "id", {}), (3, "delay", {"idle_ns": 40}):
        (circuit,) = qiskit.transpile(
            to_qiskit.to_circuits(design, **options), basis_gates=["id", "sx", "rz"], optimization_level=level
        )
        assert circuit.count_ops()[idle] == 2 and circuit.count_ops()["sx"] >= 4


@pytest.mark.parametrize("interface", ["Result", "Sampler", "counts"])
def test_an_error_on_qubit_0_shows_on_qubit_0(interface):
    qiskit, aer = pytest.importorskip("qiskit"), pytest.importorskip("qiskit_aer")
    from qiskit_aer.primitives import SamplerV2

    errors = aer.noise.NoiseModel(basis_gates=["id", "rx", "ry", "cx"])
    errors.add_quantum_error(
        aer.noise.coherent_unitary_error(qiskit.circuit.library.RXGate(0.05).to_matrix()), "rx", [0]
    )
    errors.add_readout_error([[0.95, 0.05], [0.1, 0.9]], [0])
    backend, design = (
        aer.AerSimulator(noise_model=errors, seed_simulator=1),
        torchgst.design("2q-xyi-cnot", 150, rank=1),
    )
    circuits = qiskit.transpile(to_qiskit.to_circuits(design), basis_gates=errors.basis_gates, optimization_level=0)
    if interface == "Sampler":
        results = SamplerV2.from_backend(backend, seed=1).run(circuits, shots=2000).result()
    else:
        results = backend.run(circuits, shots=2000).result()
    data = to_qiskit.from_results(design, results.get_counts() if interface == "counts" else results)
    summary = torchgst.analyze(torchgst.fit(data, rank=1)).summary
    assert summary["findings"][0]["text"].startswith("Gxpi2:0 over-rotates")
    assert [summary["gates"][f"Gxpi2:{q}"]["over_rotation"] for q in (0, 1)] == pytest.approx([0.05, 0], abs=0.008)
    assert [qubit["one_as_zero"] for qubit in summary["spam"]["readout"]] == pytest.approx([0.1, 0], abs=0.01)


def test_exported_channels_and_noise_model_reproduce_our_probabilities():
    qiskit, aer = pytest.importorskip("qiskit"), pytest.importorskip("qiskit_aer")
    model = noise.depolarize(noisy_pair(), state=0.1)
    circuits = measure(model, 8).circuits
    noise_model, programs = to_qiskit.to_noise_model(model, circuits)
    for program in programs:
        program.remove_final_measurements()
        program.save_probabilities([1, 0])
    result = aer.AerSimulator(method="density_matrix", noise_model=noise_model).run(programs, shots=1).result()
    close(np.array([result.data(i)["probabilities"] for i in range(len(programs))]), model(circuits), 1e-8)
    evolved = qiskit.quantum_info.DensityMatrix.from_label("00").evolve(to_qiskit.to_channels(model)["Gxpi2:0"])
    kraus = model.kraus()[model.labels.index("Gxpi2:0"), :, :, 0]
    close(evolved.reverse_qargs().data, kraus.mT @ kraus.conj())


def test_cirq_round_trip():
    cirq = pytest.importorskip("cirq")
    design = assorted_design()
    unitaries = [
        circuit[:-1].unitary(qubit_order=cirq.LineQubit.range(3), qubits_that_should_be_present=cirq.LineQubit.range(3))
        for circuit in to_cirq.to_circuits(design)
    ]
    assert_equal_up_to_phase(unitaries, design.target)
    data = to_cirq.from_results(design, cirq.Simulator(seed=0).run_batch(to_cirq.to_circuits(design), repetitions=2000))
    assert isinstance(data, Dataset)
    close(data.counts / 2000, design.target(design.circuits), 0.05)


def assert_pygsti_agrees(theirs, model, circuits, lines):
    import pygsti

    for index, row in enumerate(model(circuits).tolist()):
        probabilities = theirs.probabilities(pygsti.circuits.Circuit(f"{circuits.text(index, lines=False)}@({lines})"))
        assert [probabilities[outcome] for outcome in model.outcomes] == pytest.approx(row, abs=1e-9)


def test_a_pygsti_model_on_descending_qubits_keeps_each_qubits_gates():
    pygsti = pytest.importorskip("pygsti")
    processor = pygsti.processors.QubitProcessorSpec(
        2, ["Gxpi2", "Gypi2", "Gcnot"], qubit_labels=(7, 3), availability={"Gcnot": [(7, 3)]}
    )
    theirs = pygsti.models.create_explicit_model(processor, ideal_gate_type="full", ideal_spam_type="full")
    with pytest.warns(torchgst.InputWarning, match="here they are 3, 7"):
        model = to_pygsti.from_pygsti(theirs)
    assert model.outcomes == ("00", "01", "10", "11")
    close(model(["(Gxpi2:3)^2", "(Gxpi2:7)^2", "(Gxpi2:7)^2Gcnot:7:3"]), np.eye(4)[[2, 1, 3]])


def test_three_qubits_of_pygsti_in_a_cyclic_order():
    pygsti = pytest.importorskip("pygsti")
    processor = pygsti.processors.QubitProcessorSpec(3, ["Gxpi"], qubit_labels=(2, 0, 1), geometry="line")
    with pytest.warns(torchgst.InputWarning):
        model = to_pygsti.from_pygsti(pygsti.models.create_explicit_model(processor))
    close(model(["Gxpi:0", "Gxpi:1", "Gxpi:2"]), np.eye(8)[[4, 2, 1]])


@pytest.mark.parametrize("target", ["1q-xyi", "1q-xyi-measure", "2q-xyi-cz"])
def test_three_levels_go_to_pygsti_and_back(target):
    pytest.importorskip("pygsti")
    model = noise.leak(noise.noisy_device(torchgst.read_target(target, levels=3), gamma=0.1), 0.05)
    circuits = torchgst.random_circuits(model.roster.gates, 5, 6)
    theirs = to_pygsti.to_pygsti(model)
    assert_pygsti_agrees(theirs, model, circuits, ",".join(model.roster.space.qubits))
    again = to_pygsti.from_pygsti(theirs)
    close(again.select(again.operations, model.outcomes)(circuits), model(circuits))
    assert set(again.operations) == set(model.operations)


def test_a_chip_is_refused_by_pygsti_and_read_from_cirq():
    pytest.importorskip("pygsti")
    cirq = pytest.importorskip("cirq")
    design = torchgst.design(model="local", qubits=40, n_circuits=3, lengths=[2])
    with pytest.raises(torchgst.InputError, match="--keep-qubits"):
        to_pygsti.to_pygsti(design.target)
    data = to_cirq.from_results(design, cirq.Simulator(seed=0).run_batch(to_cirq.to_circuits(design), repetitions=100))
    # Shot noise gives about 3 for each of 20 pairs in each circuit. One wrong bit would give hundreds.
    assert data.n_shots == 300 and design.target.deviance(data) < 2 * 3 * 20 * 3


def test_a_noise_model_says_what_it_acts_on():
    pytest.importorskip("qiskit_aer")
    with pytest.warns(torchgst.InputWarning, match="only on the circuits that are returned"):
        to_qiskit.to_noise_model(noise.noisy_device("1q-xyi"), ["Gxpi2:0"])
