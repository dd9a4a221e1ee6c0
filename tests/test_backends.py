"""Circuits for IBM's hardware: what runs must be the gate that the user thinks is measured."""

import pytest
from support import analysed

import torchgst
from torchgst.io import qiskit as to_qiskit
from torchgst.models.register.standard import named_gate_set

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


def test_dead_couplers_are_left_out_unless_they_are_chosen():
    backend = backend_with("ecr")
    backend.target.update_instruction_properties("ecr", (2, 1), qiskit.transpiler.InstructionProperties(error=1.0))
    for options in {"model": "local"}, {"qubits": [1, 2], "rank": 1}:
        with pytest.warns(torchgst.InputWarning, match="left out 1 coupler.*1-2"):
            design = torchgst.design(backend, 10, **options)
        assert not any("Gecr:1:2" in label for label in design.circuits.labels)
    chosen = torchgst.design(backend, 10, model="local", coupling=[(1, 2), (3, 2)])
    assert chosen.target.coupling == (("1", "2"), ("2", "3"))
    with pytest.warns(torchgst.InputWarning, match=r"ecr \(2, 1\)"):
        to_qiskit.to_circuits(chosen, backend=backend)
    with pytest.raises(torchgst.InputError, match="no two-qubit gate on 0 and 4"):
        torchgst.design(backend, model="local", coupling=[(0, 4)])


def test_the_mid_circuit_instruction_can_be_chosen():
    backend = backend_with("cz")
    backend.target.add_instruction(qiskit.circuit.Instruction("measure_2", 1, 1, []), {(3,): None})
    design = torchgst.design("1q-xyi-measure", 20)
    circuits = to_qiskit.to_circuits(design, backend=backend, qubits=[3], mid_circuit="measure_2")
    assert [each.count_ops().get("measure_2", 0) for each in circuits] == [
        each.count("Iz:0") for each in design.circuits
    ]
    assert {each.count_ops()["measure"] for each in circuits} == {1}
    with pytest.raises(torchgst.InputError, match="on qubit 2"):
        to_qiskit.to_circuits(design, backend=backend, qubits=[2], mid_circuit="measure_2")


@pytest.mark.parametrize("interface", ["run", "sampler"])
def test_several_jobs_in_any_order(interface):
    from qiskit.primitives import StatevectorSampler

    design = torchgst.design("1q-xyi", 20)
    circuits = to_qiskit.to_circuits(design)
    runner = aer.AerSimulator(seed_simulator=0) if interface == "run" else StatevectorSampler(seed=0)
    first, second = (runner.run(part, shots=4000).result() for part in (circuits[:10], circuits[10:]))
    data = to_qiskit.from_results(design, [second, first])
    assert (data.counts / 4000 - design.target(design.circuits)).abs().max() < 0.04
    twice = to_qiskit.from_results(design, [first, second, second, first])
    assert (twice.counts == 2 * data.counts).all() and twice.times.tolist() == [0, 1]
    with pytest.raises(torchgst.InputError, match="given twice"):
        to_qiskit.from_results(design, [first, first])


def test_programs_say_that_they_renumber_qubits(tmp_path):
    with pytest.warns(torchgst.InputWarning, match=r"3 is q\[0\], 4 is q\[1\]"):
        torchgst.save_design(torchgst.design(backend_with("ecr"), 5, qubits=[3, 4], rank=1), tmp_path)
    program = (tmp_path / "qasm2/0004.qasm").read_text()
    assert "// q[1] is the qubit 4" in program and qiskit.qasm2.loads(program).num_qubits == 2
