"""Circuits for IBM's hardware: what runs must be the gate that the user thinks is measured."""

import pytest
from support import analysed

import torchgst
from torchgst.io import qiskit as to_qiskit
from torchgst.model.standard import named_gate_set

qiskit = pytest.importorskip("qiskit")
aer = pytest.importorskip("qiskit_aer")


def backend_with(entangler):
    from qiskit.providers.fake_provider import GenericBackendV2

    one_way = [[0, 1], [2, 1], [2, 3], [4, 3]]
    return GenericBackendV2(5, ["id", "rz", "sx", "x", entangler], coupling_map=one_way, seed=0, noise_info=False)


def assert_runs_as_it_is(circuits, backend, qubits):
    for circuit in circuits:
        for instruction in circuit.data:
            place = tuple(circuit.find_bit(qubit).index for qubit in instruction.qubits)
            assert set(place) <= set(qubits)
            assert instruction.name == "barrier" or backend.target.instruction_supported(instruction.name, place)


def assert_ideal(design, circuits, backend):
    data = to_qiskit.from_results(design, backend.run(circuits, shots=2000, seed_simulator=0).result())
    ideal = design.target(design.circuits).detach()
    assert (data.counts / 2000 - ideal).abs().max() < 0.05


@pytest.mark.parametrize("entangler", ["cz", "ecr", "cx"])
@pytest.mark.parametrize("qubits", [[1, 2], [3, 2]], ids=str)
def test_any_gates_run_on_the_chosen_qubits_in_either_direction(entangler, qubits):
    backend = backend_with(entangler)
    labels = ["[]", "Gxpi2:0", "Gypi2:0", "Gxpi2:1", "Gypi2:1", "Gcnot:0:1", "Gswap:0:1"]
    design = torchgst.design(named_gate_set(labels, 2), n_circuits=25, rank=1)
    circuits = to_qiskit.to_circuits(design, backend=backend, qubits=qubits)
    assert_runs_as_it_is(circuits, backend, qubits)
    assert_ideal(design, circuits, backend)
    pulses = to_qiskit.pulses(design, backend=backend, qubits=qubits)
    assert pulses["Gxpi2:0"] == f"sx {qubits[0]}" and pulses["Gypi2:1"].count("sx") == 1
    assert pulses["Gcnot:0:1"].count(entangler) == 1 and pulses["Gswap:0:1"].count(entangler) == 3


@pytest.mark.parametrize("entangler", ["cz", "ecr", "cx"])
def test_a_design_takes_the_native_gates(entangler):
    backend = backend_with(entangler)
    design = torchgst.design(backend, qubits=[1, 2], n_circuits=25, rank=1)
    pulses = to_qiskit.pulses(design, backend=backend)
    assert f"{entangler} 2 1" in pulses.values() and pulses["Gxpi2:1"] == "sx 1"
    assert all("," not in text for label, text in pulses.items() if label != "[]")
    circuits = to_qiskit.to_circuits(design, backend=backend)
    assert_runs_as_it_is(circuits, backend, [1, 2])
    assert_ideal(design, circuits, backend)


def test_delays_lie_on_the_timing_grid_and_uncoupled_qubits_are_refused():
    backend = backend_with("cz")
    backend.target.granularity = backend.target.acquire_alignment = 16
    design = torchgst.design("1q-xyi", n_circuits=20)
    circuits = to_qiskit.to_circuits(design, backend=backend, qubits=[3], idle_ns=50)
    (duration,) = {step.operation.duration for circuit in circuits for step in circuit.data if step.name == "delay"}
    assert duration % 16 == 0 and abs(duration - 50e-9 / backend.target.dt) <= 8
    with pytest.raises(torchgst.InputError, match="coupled"):
        to_qiskit.to_circuits(torchgst.design("2q-xyi-cz", n_circuits=20, rank=1), backend=backend, qubits=[0, 4])


def test_a_fault_in_sx_is_found_at_its_true_size():
    from qiskit_aer.noise import NoiseModel, coherent_unitary_error

    faults = NoiseModel()
    faults.add_quantum_error(coherent_unitary_error(qiskit.circuit.library.RXGate(0.05).to_matrix()), "sx", [3])
    design = torchgst.design("1q-xyi")
    circuits = to_qiskit.to_circuits(design, backend=backend_with("ecr"), qubits=[3])
    result = aer.AerSimulator(noise_model=faults).run(circuits, shots=10_000, seed_simulator=0).result()
    gates = analysed(to_qiskit.from_results(design, result), rank=1).summary["gates"]
    for label in "Gxpi2:0", "Gypi2:0":
        assert gates[label]["over_rotation"] == pytest.approx(0.05, abs=3e-3)
