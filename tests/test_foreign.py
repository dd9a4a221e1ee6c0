"""Circuits that we did not design come in, and the estimate's noise goes out into other toolkits' circuits."""

import json

import numpy as np
import pytest
import torch
from chips import LINE, ideal_chip, rough_chip
from support import close

import torchgst
from torchgst import InputError, InputWarning, LocalGateSet, noise
from torchgst.quantum import channels
from torchgst.quantum.gates import layer_unitary, rotation

qiskit = pytest.importorskip("qiskit")
aer = pytest.importorskip("qiskit_aer")
stim = pytest.importorskip("stim")

from qiskit import QuantumCircuit, qasm2, qasm3  # noqa: E402

from torchgst.io import stim as our_stim  # noqa: E402
from torchgst.io.qiskit import add_noise, from_circuits, to_circuits, to_pauli_lindblad  # noqa: E402

DURATIONS = {"Gxpi2": "30ns", "Gypi2": "30ns", "Gcphase": "70ns", "Gi": "30ns", "Gzr": 0}


def random_circuit(qubits, width, seed):
    random, circuit = np.random.default_rng(seed), QuantumCircuit(width, len(qubits))
    angles = {"rz": 1, "p": 1, "rx": 1, "ry": 1, "u": 3, "r": 2, "rzz": 1, "cp": 1}
    pairs = "cx", "cz", "ecr", "iswap", "swap", "rzz", "cp"
    for name in random.choice([*angles, *pairs, "h", "sx", "sxdg", "x", "y", "z", "s", "sdg", "t", "tdg", "id"], 60):
        arguments = random.uniform(-7, 7, angles.get(name, 0)).tolist()
        getattr(circuit, name)(*arguments, *random.permutation(qubits)[: 1 + (name in pairs)].tolist())
        if random.random() < 0.1:
            circuit.barrier(random.permutation(qubits)[:2].tolist())
    return circuit


@pytest.mark.parametrize("route", ["objects", "qasm2", "qasm3"])
def test_any_circuit_keeps_its_probabilities(route, tmp_path):
    qubits, circuits, results = [2, 5, 11], [], []
    for seed in range(4):
        circuit, order = random_circuit(qubits, 12, seed), np.random.default_rng(seed).permutation(qubits).tolist()
        exact = qiskit.quantum_info.Statevector(circuit).probabilities_dict(order)
        circuit.measure(order, range(3))
        circuits.append(circuit)
        results.append({str(key): 1e6 * float(chance) for key, chance in exact.items()})
    if route == "objects":
        data = from_circuits(circuits, results)
    else:
        dumps = qasm2.dumps if route == "qasm2" else qasm3.dumps
        records = [
            {"qasm": dumps(circuit), "counts": counts} for circuit, counts in zip(circuits, results, strict=True)
        ]
        (tmp_path / "run.json").write_text(json.dumps({"backend": "ours", "records": records}))
        data = torchgst.read_dataset(tmp_path / "run.json")
        close(torchgst.read_dataset(tmp_path / "run.json", bit_order="qiskit").counts, data.counts)
    assert data.circuits.lines == ("2", "5", "11")
    for circuit, counts in zip(data.circuits, data.counts, strict=True):
        state = np.eye(8)[0]
        for layer in circuit:
            state = layer_unitary(layer, data.circuits.lines, {}) @ state
        close(counts / 1e6, abs(state) ** 2, 1e-8)


def test_how_layers_are_formed(cli, tmp_path):
    circuit = QuantumCircuit(4, 5)
    circuit.reset(0)
    circuit.sx(0)
    circuit.rz(0.25, 0)
    circuit.rz(0.5, 0)
    circuit.x(2)
    circuit.cz(2, 0)
    circuit.barrier()
    circuit.delay(160, range(4))
    circuit.barrier()
    circuit.measure(2, 4)
    circuit.measure(0, 0)
    circuit.reset(0)
    circuit.measure([2, 0], [1, 3])
    data = from_circuits(circuit, [["10010", "10010", "01001"]], dt=0.5e-9)
    layers = "[Gxpi2:0Gxpi:2]", "Gzr;0.75:0", "Gcphase:0:2", "[Gdelay;80:0Gdelay;80:2]", "[Izr:0Iz:2]"
    assert list(data.circuits) == [layers]
    _, records, counts = data.by_record()
    assert (records, counts.tolist()) == (["p0:p1", "p1:p0"], [[0, 2, 0, 0], [0, 0, 1, 0]])

    record = {"qasm": qasm3.dumps(circuit), "memory": ["0x12", "0x12", "0x9"], "dt": 0.5e-9}
    (tmp_path / "one.json").write_text(json.dumps(record))
    assert torchgst.read_dataset(tmp_path / "one.json").fingerprint() == data.fingerprint()
    output = cli("inspect", tmp_path / "one.json")[1]
    assert "7 gates form 4 layers" in output and "\n  Gzr;0.75:0\n  Gcphase:0:2\n" in output


def test_a_design_comes_back_as_it_went():
    design = torchgst.design("2q-xyi-cnot", 40, rank=1)
    data = from_circuits(to_circuits(design), [{"01": 3}] * 40)
    assert list(data.circuits) == list(design.circuits) and data.counts[:, 2].tolist() == [3] * 40


HEAD = 'OPENQASM 2.0;\ninclude "qelib1.inc";\nqreg q[3];\ncreg c[3];\n'


@pytest.mark.parametrize(
    "program, counts, cause",
    [
        (HEAD + "measure q[0] -> c[0]; if (c==1) x q[1]; measure q -> c;", {"000": 1}, "control flow, here 'if_else'"),
        (HEAD + "ccx q[0],q[1],q[2]; measure q -> c;", {"000": 1}, "the gate 'ccx' is unknown"),
        (HEAD + "gate ours a { h a; } ours q[0]; measure q -> c;", {"000": 1}, "the gate 'ours' is unknown"),
        (HEAD + "cx q[0],q[1]; measure q[0] -> c[0];", {"000": 1}, "measures the qubits 0, but those before"),
        (HEAD + "x q[0]; reset q[0]; measure q -> c;", {"000": 1}, "follows no measurement"),
        (HEAD + "measure q[0] -> c[0]; measure q -> c;", {"000": 1}, "bit 0 is written twice"),
        (HEAD + "measure q -> c;", {"00": 1}, "expected outcomes of 3 bit"),
        (HEAD + "measure q -> c;", {"000": -1}, "not negative"),
        (HEAD + "x q[0];", {"000": 1}, "ends in no measurement"),
        (HEAD + "x q[0] measure", {"000": 1}, "cannot be read"),
        (HEAD + 'include "run.json";', {"000": 1}, "cannot be read"),
        ("OPENQASM 3.0; qubit[", {"000": 1}, "cannot be read"),
        (7.5, {"000": 1}, "cannot be read"),
    ],
)
def test_bad_records_name_their_line(program, counts, cause, cli, tmp_path):
    good = {"qasm": HEAD + "measure q -> c;", "counts": {"000": 5}}
    (tmp_path / "run.json").write_text(f"[\n{json.dumps(good)},\n{json.dumps({'qasm': program, 'counts': counts})}\n]")
    status, _, error = cli("inspect", tmp_path / "run.json")
    assert status == 2 and "run.json, line 3: " in error and cause in error and error.count("\n") == 1


def test_what_only_objects_can_get_wrong():
    circuit = QuantumCircuit(2, 1)
    circuit.cx(0, 1)
    circuit.measure(0, 0)
    with pytest.raises(InputError, match="circuit 0: 'cx' acts on qubit 1, which is not measured"):
        from_circuits([circuit], [{"0": 1}])
    with pytest.raises(InputError, match="results for 1 circuits, got 2"):
        from_circuits([circuit], [{"0": 1}] * 2)
    for add, cause in (
        (lambda c: c.rz(qiskit.circuit.Parameter("a"), 0), "without a value"),
        (lambda c: c.delay(5, 0), "dt"),
    ):
        circuit = QuantumCircuit(1)
        add(circuit)
        circuit.measure_all()
        with pytest.raises(InputError, match=cause):
            from_circuits([circuit], [{"0": 1}])


def users_circuit(width, timed):
    circuit = QuantumCircuit(width)
    for _ in range(3):
        circuit.sx(0)
        circuit.ry(np.pi / 2, 1)
        circuit.rz(0.7, 1)
        circuit.cz(1, 0)
        circuit.sx(1)
        circuit.barrier()
        if timed:
            circuit.delay(1.5, 0, unit="us")
            circuit.barrier()
    return circuit


def exact_probabilities(noisy, qubits):
    bare = noisy.remove_final_measurements(inplace=False)
    bare.save_probabilities(qubits[::-1])
    return aer.AerSimulator(method="density_matrix").run(bare).result().data()["probabilities"]


@pytest.mark.parametrize("timed", [False, True])
def test_aer_reproduces_a_chip_on_a_users_circuit(timed, cli, tmp_path):
    chip = torchgst.extend(rough_chip(LINE[:2]), family="Gzr")
    if timed:
        chip = noise.noisy_transmons(ideal_chip(LINE[:2]).with_durations(DURATIONS))
    circuit = users_circuit(3, timed)
    circuit.sx(2)
    circuit.measure_all()
    layers = from_circuits(circuit, [{"000": 1}]).circuits
    close(exact_probabilities(add_noise(chip, circuit), [0, 1, 2]), chip(layers)[0], 1e-7)

    torchgst.save_estimate(chip, tmp_path / "chip.npz")
    (tmp_path / "mine.qasm").write_text(qasm3.dumps(circuit))
    (found,) = json.loads(cli("predict", tmp_path / "chip.npz", tmp_path / "mine.qasm", "--json")[1])["circuits"]
    close(list(found["probabilities"].values()), chip(layers)[0])


def test_an_unused_neighbour_rests_in_zero():
    chip = noise.noisy_transmons(ideal_chip(LINE[:2]).with_durations(DURATIONS))
    circuit = users_circuit(3, timed=True)
    circuit.add_register(qiskit.ClassicalRegister(2))
    circuit.measure([0, 1], [0, 1])
    layers = [list(from_circuits(circuit, [{"00": 1}]).circuits[0])]
    close(exact_probabilities(add_noise(chip, circuit), [0, 1]), chip(layers, [0, 1])[0], 5e-3)
    circuit.h(0)
    with pytest.raises(InputError, match="has no gate 'Gh:0'; transpile"):
        add_noise(chip, circuit)


def test_aer_reproduces_a_pair():
    device = noise.noisy_device("2q-xyi-cz", depolarizing=0.02, gamma=0.03, spam=0.05)
    circuit = QuantumCircuit(2)
    circuit.sx([0, 1])
    circuit.cz(1, 0)
    circuit.id([0, 1])
    circuit.ry(np.pi / 2, 1)
    circuit.measure_all()
    expected = device(["Gxpi2:0 Gxpi2:1 Gcphase:0:1 [] Gypi2:1"])[0]
    close(exact_probabilities(add_noise(device, circuit), [0, 1]), expected, 1e-7)


def test_measurements_and_resets_in_aer_and_stim():
    ideal = torchgst.extend(ideal_chip(LINE[:1]), instruments=["Iz", "Izr"])
    chip = noise.misreport(noise.misread(noise.depolarize(ideal, state=0.02), 0.02, 0.02), 0.05)
    chip = noise.apply_channel(chip, [0.97**0.5 * np.eye(2), 0.03**0.5 * channels.pauli("X")], ["Gxpi2:0", "Gi:1"])
    circuit = QuantumCircuit(2, 4)
    circuit.sx([0, 0])
    circuit.barrier()
    circuit.measure([0, 1], [2, 3])
    circuit.reset(0)
    circuit.barrier()
    circuit.measure([0, 1], [0, 1])
    counts = aer.AerSimulator(seed_simulator=1).run(add_noise(chip, circuit), shots=20_000).result()
    assert float(chip.deviance(from_circuits(circuit, counts))) < 60
    noisy = our_stim.add_noise(chip, stim.Circuit("SQRT_X 0\nTICK\nSQRT_X 0\nTICK\nMR 0\nM 1\nTICK\nM 0 1"))
    shots = noisy.compile_sampler(seed=1).sample(20_000)[:, [1, 0, 3, 2]]
    assert float(chip.deviance(from_circuits(circuit, [["".join(map(str, row)) for row in shots.astype(int)]]))) < 60


def pauli_noisy(ideal, seed=0):
    random = np.random.default_rng(seed)
    for site in ideal.chip.gates:
        names = channels.basis_names(2 ** len(site.qubits))
        chances = 0.05 * random.dirichlet(np.ones(len(names))) + 0.95 * (np.arange(len(names)) == 0)
        ideal = noise.apply_channel(
            ideal, np.sqrt(chances)[:, None, None] * [*map(channels.pauli, names)], [site.label]
        )
    return noise.misread(noise.depolarize(ideal, state=0.04), 0.03, 0.03)


def stim_frequencies(circuit, shots=200_000):
    bits = circuit.compile_sampler(seed=1).sample(shots)
    return np.bincount(bits @ (1 << np.arange(bits.shape[1])[::-1]), minlength=2 ** bits.shape[1]) / shots


def test_stim_reproduces_pauli_noise_on_physical_qubits():
    gates = ["Gxpi2:3", "Gypi2:4", "Gxpi2:7", "Gcnot:4:3", "Gcphase:4:7"]
    chip = pauli_noisy(LocalGateSet.ideal(gates))
    body = "SQRT_X 3\nSQRT_Y 4\nTICK\nCX 4 3\nTICK\nTICK\nCZ 7 4\nTICK\n"
    circuit = stim.Circuit(f"R 3 4 7\nTICK\nREPEAT 4 {{\n{body}}}\nSQRT_X 7 7\nM 3 4 7\nDETECTOR rec[-1]")
    noisy = our_stim.add_noise(chip, circuit)
    layers = "([Gxpi2:3Gypi2:4]Gcnot:4:3[]Gcphase:4:7)^4Gxpi2:7^2"
    # The last layer holds the measurements of two qubits, which do not idle in it.
    close(stim_frequencies(noisy).reshape(4, 2).sum(0), chip([layers], [7])[0], 4e-3)
    noisy = our_stim.add_noise(chip, stim.Circuit(f"REPEAT 4 {{\n{body}}}\nM 3 4 7"))
    close(stim_frequencies(noisy), chip([layers.rpartition("G")[0]])[0], 4e-3)
    for text, cause in (
        ("MX 3", "MX is not supported"),
        ("H 5", "qubit 5, which"),
        ("CZ 3 7", "are these qubits coupled"),
    ):
        with pytest.raises(InputError, match=cause):
            our_stim.add_noise(chip, stim.Circuit(text))


def test_gates_that_the_estimate_lacks_are_compiled():
    chip = noise.noisy_transmons(
        LocalGateSet.ideal(
            [*(f"Gxpi2:{q}" for q in range(5)), *(f"Gcphase:{a}:{b}" for a, b in LINE[:4])], durations=DURATIONS
        )
    )
    code = stim.Circuit.generated("repetition_code:memory", distance=3, rounds=3)
    with pytest.warns(InputWarning, match="has no CX"):
        noisy = our_stim.add_noise(chip, code, measurement="600ns")
    assert not noisy.without_noise().compile_detector_sampler().sample(10).any()
    gates = stim.Circuit("H 0\nCX 0 1\nS 1\nISWAP 1 2\nY 0")
    with pytest.warns(InputWarning):
        assert our_stim.add_noise(chip, gates).without_noise().to_tableau() == gates.to_tableau()
    with pytest.warns(InputWarning) as warned:
        brief = our_stim.add_noise(chip, code)
    assert any("measurement=" in str(each.message) for each in warned)
    rates = [each.compile_detector_sampler(seed=1).sample(100_000).mean() for each in (brief, noisy)]
    assert rates[0] + 0.002 < rates[1] < 0.15


def test_pauli_lindblad_rates_are_those_of_the_twirled_layer():
    chip = pauli_noisy(LocalGateSet.ideal(["Gcnot:5:2", "Gxpi2:6"], [(2, 5), (5, 6)]))
    chip = chip.with_crosstalk({(None, (5, 6), "ZZ"): 0.1})
    layer = QuantumCircuit(7)
    layer.cx(5, 2)
    rates = to_pauli_lindblad(chip, layer)
    assert rates == to_pauli_lindblad(chip, "Gcnot:5:2") and rates.num_qubits == 7
    gate, idle = (channels.kraus_to_ptm(chip.channel(label).detach()) for label in ("Gcnot:5:2", "Gi:6"))
    zz = channels.unitary_to_ptm(torch.from_numpy(rotation("ZIZ", 0.1)))
    expected = (zz @ torch.kron(gate.abs().sum(1), idle.diagonal()).diag()).diagonal()
    for word, fidelity in list(zip(channels.basis_names(8), expected.tolist(), strict=True))[1:]:
        support = [(letter, qubit) for letter, qubit in zip(word, (5, 2, 6), strict=True) if letter != "I"]
        letters, qubits = zip(*support, strict=True)
        string = qiskit.quantum_info.QubitSparsePauli.from_sparse_label(("".join(letters), qubits), 7)
        assert rates.pauli_fidelity(string) == pytest.approx(fidelity, abs=2e-3)


def test_predictions_of_a_dense_gate_set(cli, tmp_path):
    device = noise.misreport(torchgst.builtin("1q-xyi-measure"), 0.1)
    torchgst.save_estimate(device, tmp_path / "device.npz")
    (tmp_path / "mine.txt").write_text("# mine\nGxpi2:0^2\nGxpi2:0^2Iz:0  p0:0:3\n")
    rows = cli("predict", tmp_path / "device.npz", tmp_path / "mine.txt")[1].splitlines()[1:]
    assert [row.split()[1:] for row in rows] == [["1:1.000000"], ["p0:1:0.100000", "p1:1:0.900000"]]
    assert (
        cli("predict", tmp_path / "device.npz", tmp_path / "mine.txt", "--shots", 50, "--out", tmp_path / "d.txt")[0]
        == 0
    )
    assert torchgst.read_dataset(tmp_path / "d.txt").n_shots == 100
    assert (
        "exists already"
        in cli("predict", tmp_path / "device.npz", tmp_path / "mine.txt", "--out", tmp_path / "d.txt")[2]
    )
    (tmp_path / "odd.txt").write_text("Gxpi2:0\nGxpi2:0)\n")
    assert "odd.txt, line 2" in cli("predict", tmp_path / "device.npz", tmp_path / "odd.txt")[2]
