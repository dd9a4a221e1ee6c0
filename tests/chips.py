"""Small chips for the tests of the local model, and a slow reference on the whole register's density matrix."""

import numpy as np
import torch

import torchgst
from torchgst import LocalGateSet, noise
from torchgst.data.grammar import layer_gates
from torchgst.quantum.gates import embed, rotation

LINE = [(q, q + 1) for q in range(99)]


def ideal_chip(edges, entangler="Gcphase"):
    qubits = sorted({qubit for edge in edges for qubit in edge})
    gates = [f"G{axis}pi2:{qubit}" for qubit in qubits for axis in "xy"] + [f"{entangler}:{a}:{b}" for a, b in edges]
    return LocalGateSet.ideal(gates, edges)


def rough_chip(edges, zz=0.1, drive=0.05, entangler="Gcphase", seed=0):
    """Every kind of error is there, and large."""
    random = np.random.default_rng(seed)
    chip = noise.noisy_chip(ideal_chip(edges, entangler), depolarizing=0.01, gamma=0.05, zz=zz, seed=seed)
    decay = np.array([[[1, 0], [0, 0.98]], [[0, (1 - 0.98**2) ** 0.5], [0, 0]]])
    chip = noise.misread(noise.apply_channel(chip, decay), 0.01, 0.04)
    return chip.with_crosstalk({name: drive * random.normal() for name in chip.crosstalk() if name.gate})


def any_circuits(chip, count, longest, seed=0):
    """Each layer has a random choice of the gates that fit beside each other."""
    random, circuits = np.random.default_rng(seed), []
    gates = [site for site in chip.chip.gates if not site.is_idle]
    for length in random.integers(longest + 1, size=count):
        layers = []
        for _ in range(length):
            busy, layer = set(), []
            for index in random.permutation(len(gates))[: len(chip.qubits) + 1]:
                if busy.isdisjoint(gates[index].qubits):
                    busy |= set(gates[index].qubits)
                    layer.append(gates[index].label)
            # Measurements must be written in the order of their qubits.
            in_order = sorted(layer, key=lambda label: int(label[3:].strip(":r")) if label[0] == "I" else -1)
            layers.append(f"[{''.join(in_order)}]")
        circuits.append(("".join(layers) or "{}") + f"@({','.join(chip.qubits)})")
    return torchgst.Circuits(dict.fromkeys(circuits))


def slow_probabilities(chip, circuit, side_effects=None):
    """Qubits must be named 0, 1, 2, ... `side_effects` gives gates further Kraus operators, and their qubits."""
    n, crosstalk = len(chip.qubits), chip.crosstalk()
    rho = np.ones((1, 1))
    for own in chip.rho().detach().numpy():
        rho = np.kron(rho, own)

    def after(kraus, qubits):
        whole = np.stack([embed(operator, qubits, n) for operator in kraus if abs(operator).max() > 1e-14])
        return (whole @ rho @ whole.conj().swapaxes(1, 2)).sum(0)

    for layer in circuit:
        gates = {str(gate): list(map(int, gate.targets)) for gate in layer_gates(layer)}
        gates |= {f"Gi:{q}": [q] for q in range(n) if all(q not in qubits for qubits in gates.values())}
        for label, qubits in gates.items():
            rho = after(chip.channel(label).detach().numpy(), qubits)
        for label in gates.keys() & (side_effects or {}):
            rho = after(*side_effects[label])
        for q in range(n):
            angles = [sum(crosstalk.get((label, (q,), axis), 0) for label in gates) for axis in "XYZ"]
            generator = sum(
                angle * torchgst.quantum.channels.pauli(axis) for angle, axis in zip(angles, "XYZ", strict=True)
            )
            rho = after([torch.linalg.matrix_exp(torch.from_numpy(-0.5j * generator)).numpy()], [q])
        for name, angle in crosstalk.items():
            if name.gate is None:
                rho = after([rotation("ZZ", angle)], name.qubits)
    rho = rho.reshape(1, 2**n, 2**n)
    for effects in chip.effects().detach().numpy():
        split = rho.reshape(len(rho), 2, rho.shape[1] // 2, 2, -1)
        rho = np.einsum("oba,paibj->poij", effects, split).reshape(2 * len(rho), split.shape[2], -1)
    return rho.ravel().real


def at_fixed_traces(gradient):
    """With zeros for the numbers of each gate and state that its trace sets."""
    gradient = gradient.map(torch.clone)
    gradient.single[:, 0] = gradient.double[:, 0] = gradient.states[:, 0] = 0
    return gradient
