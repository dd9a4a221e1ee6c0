import itertools
import json
from functools import reduce

import numpy as np
import pytest
from support import close

import torchgst
from torchgst import GateSet, InputError, noise, shadows
from torchgst.io.shadows import load_calibration, read_records, save_calibration
from torchgst.quantum.channels import pauli
from torchgst.shadows import Calibration, Records, calibration_target, estimate

OBSERVABLE = {"XYZ": 0.7, "IYI": -1.1, "ZIX": 0.4, "III": 2.0}


def expectation(devices, calibration, rho, observable, **options):
    """The estimator's exact mean: every setting and outcome, weighted by its probability."""
    events = []
    for device in devices:
        n = device.dim // 2
        effects = (
            np.einsum(
                "gkba,obc,gkcd->goad",
                device.kraus().detach().conj().resolve_conj(),
                device.effects().detach(),
                device.kraus().detach(),
            )
            / 3**n
        )
        labels = itertools.product(itertools.product(range(3), repeat=n), itertools.product(range(2), repeat=n))
        events.append(list(zip(labels, effects.reshape(-1, 2**n, 2**n), strict=True)))
    total = np.zeros(2)
    for event in itertools.product(*events):
        settings, bits = (sum((label[part] for label, _ in event), ()) for part in (0, 1))
        result = estimate(Records([settings] * 2, [bits] * 2), observable, calibration, **options)
        total += np.trace(reduce(np.kron, [effect for _, effect in event]) @ rho).real * np.array(
            [result.plain.value, result.mitigated.value]
        )
    return total


@pytest.mark.parametrize(("y_gate", "readout"), [("HS", False), ("HSdg", True)])
def test_exact_calibration_gives_an_unbiased_estimator(y_gate, readout):
    devices = [noise.amplitude_damp(noise.rotate_randomly(calibration_target(n, y_gate), 0.1), 0.95) for n in (2, 1)]
    devices = [noise.misread(device, 0.03, 0.08) for device in devices] if readout else devices
    rho = GateSet.random("a", 8).rho().detach().numpy()
    true = sum(weight * np.trace(pauli(word) @ rho).real for word, weight in OBSERVABLE.items())
    plain, mitigated = expectation(devices, Calibration(devices), rho, OBSERVABLE, readout=readout)
    assert abs(mitigated - true) < 1e-10 and abs(plain - true) > 1e-3


@pytest.mark.parametrize("y_gate", ["HS", "HSdg"])
def test_without_noise_it_is_the_standard_estimator(y_gate):
    random = np.random.default_rng(0)
    recipes, bits = random.integers(3, size=(3000, 7)), random.integers(2, size=(3000, 7))
    terms = {"X0 Y3 Z6": 0.5, "Y1": 2.0, "Z1 Z2": -1.0}
    shots = sum(
        weight
        * np.prod(
            [3 * (recipes[:, int(f[1])] == "XYZ".index(f[0])) * (1 - 2 * bits[:, int(f[1])]) for f in term.split()], 0
        )
        for term, weight in terms.items()
    )
    calibration = Calibration([calibration_target(n, y_gate) for n in (2, 2, 2, 1)])
    records = Records.from_pennylane(bits, recipes)
    result = estimate(records, terms, calibration)
    for found in result.plain, result.mitigated, estimate(records, terms).plain:
        assert found == pytest.approx((shots.mean(), shots.std(ddof=1) / 3000**0.5), abs=1e-10)
    assert estimate(records, terms, groups=5).plain.value == pytest.approx(np.median(shots.reshape(5, -1).mean(1)))


def test_a_nearly_singular_frame_is_refused():
    target = calibration_target(1)
    stuck = GateSet.from_unitaries(dict.fromkeys(target.labels, np.eye(2)))
    with pytest.raises(InputError, match=r"block 0: .* nearly singular"):
        estimate(Records([[0], [1]], [[0], [1]]), "X0", Calibration([stuck]))


def test_from_templates_to_a_mitigated_estimate(tmp_path, cli):
    assert cli("shadows", "design", "--qubits", 5, "--circuits", 250, "--out", tmp_path / "design")[0] == 0
    devices = [noise.rotate_randomly(calibration_target(n), 0.06, seed=i) for i, n in enumerate((2, 2, 1))]
    for i, device in enumerate(devices):
        path = tmp_path / f"design/block-{i:03}.txt"
        circuits = [line.split()[0] for line in path.read_text().splitlines()[1:]]
        torchgst.write_dataset(torchgst.simulate(device, circuits, 10_000, seed=i), path, overwrite=True)
    assert cli("shadows", "calibrate", tmp_path / "design", "--out", tmp_path / "cal.npz")[0] == 0
    calibration = load_calibration(tmp_path / "cal.npz")
    for block, device in zip(calibration.blocks, devices, strict=True):
        true, ideal = shadows.frame_operator(device), shadows.frame_operator(calibration_target(device.dim // 2))
        assert (shadows.frame_operator(block) - true).norm() < 0.6 * (ideal - true).norm()

    (tmp_path / "shots.csv").write_text("Setting;Bits;Count\nXYZZX;00101;3\nZZZZZ;00000;1\n")
    np.savez(tmp_path / "shots.npz", settings=[[0, 1, 2, 2, 0]] * 3 + [[2] * 5], bits=[[0, 0, 1, 0, 1]] * 3 + [[0] * 5])
    (tmp_path / "energy.txt").write_text("# comment\n0.5 Z2\n-1 IIIZI\n")
    arguments = "--observable", tmp_path / "energy.txt", "--calibration", tmp_path / "cal.npz", "--json"
    first, second = (
        json.loads(cli("shadows", "estimate", tmp_path / name, *arguments)[1]) for name in ("shots.csv", "shots.npz")
    )
    assert first["plain"]["value"] == pytest.approx(-0.75 - 3) and first["mitigated"] == pytest.approx(
        second["mitigated"]
    )


def test_calibration_files_round_trip_and_bad_records_are_named(tmp_path):
    original = Calibration([noise.rotate_randomly(calibration_target(2, "HSdg"), 0.1)])
    save_calibration(original, tmp_path / "cal.npz")
    close(load_calibration(tmp_path / "cal.npz").blocks[0].kraus(), original.blocks[0].kraus(), 0)
    (tmp_path / "shots.csv").write_text("setting,bits\nXY,10\nXY,1\n")
    with pytest.raises(InputError, match=r"shots\.csv, line 3: expected 2 bits"):
        read_records(tmp_path / "shots.csv")
    with pytest.raises(InputError, match="shot 1"):
        Records([[0], [3]], [[0], [0]])
