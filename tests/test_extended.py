"""Mid-circuit measurements, leakage and families of gates: the model, its files and its derivatives."""

import itertools
import json
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close, saved

import torchgst
from torchgst import Circuits, Dataset, InputError, SaddleFreeNewton, builtin, extend, noise
from torchgst.fitting.losses import Deviance
from torchgst.fitting.tree.transfer_loss import TransferLoss
from torchgst.models.register.extended.model import ExtendedModel
from torchgst.models.register.gateset import movable_parts
from torchgst.models.register.kraus.objective import KrausObjective
from torchgst.models.register.kraus.parametrisation import KrausParametrisation
from torchgst.quantum.factors import STIEFEL
from torchgst.quantum.gates import rotation

CIRCUITS = ["{}", "Iz:0", "Gxpi2:0Iz:0Gxr;0.7:0", "Gxr;-2.5:0Izr:0Gypi2:0Iz:0Gxr;1.1:0", "Gypi2:0Iz:0Iz:0Gxpi2:0"]


def everything(seed=0):
    ideal = extend(builtin("1q-xyi"), instruments=["Iz:0", "Izr:0"], family=["Gxr"])
    noisy = noise.noisy_device(noise.misreport(noise.scale_angles(ideal, 1.05), 0.1), gamma=0.1, seed=seed)
    return noisy.with_rank(3, povm_rank=2, state_rank=2, padding=0.05)


def slow_probabilities(model, text, record):
    """One layer at a time, on the density matrix."""
    rho, results = model.rho(), iter(record.split(":"))
    for label in Circuits([text])[0]:
        if label.startswith("I"):
            kraus = model.instrument(label)[next(results)]
        elif ";" in label:
            angle = float(label[4:-2])
            side, turn = model.roster.slots_of("Gxr:0")[2 if angle > 0 else 0], abs(angle) / math.pi
            middle = model.roster.slots_of("Gxr:0")[1]
            kraus = torch.cat([turn**0.5 * model.kraus()[side], (1 - turn) ** 0.5 * model.kraus()[middle]])
            kraus = kraus @ torch.from_numpy(rotation("X", 1.05 * angle))
        else:
            kraus = model.kraus()[model.labels.index(label)]
        rho = (kraus @ rho @ kraus.mH).sum(0)
    return (model.effects() @ rho).diagonal(dim1=1, dim2=2).sum(1).real


def all_records(text):
    return [":".join(results) for results in itertools.product(["p0", "p1"], repeat=text.count("I"))]


@settings(max_examples=4)
@given(st.integers(0, 99))
def test_probabilities_match_a_plain_loop(seed):
    model = everything(seed)
    for text, final in zip(CIRCUITS, model(CIRCUITS), strict=True):
        records = all_records(text)
        expected = torch.stack([slow_probabilities(model, text, record) for record in records])
        close(model([text] * len(records), records), expected, 1e-12)
        close(final, expected.sum(0), 1e-12)
        close(final.sum(), 1)


@pytest.mark.parametrize("memory", [1 << 30, 3000])
def test_derivatives_of_records_and_angles_match_torch_func(memory):
    model = everything().fix("Gypi2:0")
    data = torchgst.simulate(model, CIRCUITS, 6, seed=1)
    circuits, records, counts = data.by_record()
    assert len(records) < sum(map(len, map(all_records, CIRCUITS))), "some records were not seen"
    problem = ExtendedModel.around(model).likelihood([data], torch.device("cpu"))
    loss = TransferLoss(
        problem.circuits, problem.counts, Deviance, dim=2, n_models=1, memory=memory, shots=problem.shots
    )
    free = KrausParametrisation(model.double_factors().take(None), movable_parts(model))
    points = free.parameters()
    expansion = KrausObjective(loss, free).expand(points)
    hessian, gradient, lift, _ = expansion.dense()
    basis = expansion.tangents(lift(torch.eye(free.dimension, dtype=torch.float64)[None]))
    model(circuits, records)
    steps, coded = circuits._plans[model.roster, tuple(records)]

    def predicted(x):
        moved = [
            STIEFEL.expmap_taylor(p.detach(), torch.tensordot(x + 0j, b, 1)) for p, b in zip(points, basis, strict=True)
        ]
        kraus, povm, state = free.factors(moved).take(0)
        return torchgst.contraction.probabilities(coded, model._kraus_of(steps, kraus), povm, state)

    def value(x):
        return torchgst.deviance(predicted(x), counts, problem.shots[0, :, 0])

    origin = torch.zeros(free.dimension, dtype=torch.float64)
    close(expansion.value, 2 * torch.xlogy(counts, counts / 6 / predicted(origin)).sum())
    close(gradient[0], torch.func.grad(value)(origin), 1e-8)
    close(hessian[0], torch.func.hessian(value)(origin), 1e-7)
    rows = (torch.func.jacfwd(predicted)(origin) * ((2 * counts).sqrt() / predicted(origin))[..., None]).flatten(0, 1)
    close(expansion.gauss_newton()[0], rows.T @ rows, 1e-7)


def test_the_module_trains_in_a_loop_of_ones_own():
    ideal = extend(builtin("1q-xyi").select(["Gypi2:0"]), instruments=["Iz:0"], family=["Gxr"])
    device = noise.scale_angles(noise.noisy_device(noise.misreport(ideal, 0.05), gamma=0), 1.04).with_rank(
        4, padding=1e-3
    )
    texts = [f"Gxr;{a}:0Iz:0Gxr;{a / 2}:0" for a in (-3, -1.2, 0.4, 2, 2.9)]
    circuits, records, counts = torchgst.simulate(device, texts, 10**6, exact=True).by_record()
    model = device.with_factors(device.factors(), torch.ones(1))
    optimizer = SaddleFreeNewton([model.angle_scales])
    for _ in range(12):
        optimizer.step(lambda: torchgst.deviance(model(circuits, records), counts, torch.full((len(counts),), 1e6)))
    close(model.angle_scales, 1.04, 1e-6)
    torchgst.deviance(model(circuits, records), counts.roll(1, 0)).backward()
    assert model.instrument_isometry_0.grad.abs().max() > 0
    assert model.float()(texts).dtype == torch.float32 and model.angle_scales.dtype == torch.float32


def test_work_follows_the_records_that_were_seen():
    device = noise.noisy_device(noise.misreport(builtin("1q-xyi-measure"), 0.01))
    data = torchgst.simulate(device, ["Gxpi2:0" + "Iz:0" * 60, "Gxpi2:0Iz:0" * 40], 50)
    assert 50 < len(data.by_record()[1]) <= 100 and data.n_shots == 100 and data.n_independent == 100
    assert len(ExtendedModel.around(device.select(data.labels)).likelihood([data], torch.device("cpu")).circuits) <= 100


@pytest.mark.parametrize("suffix", ["txt", "csv"])
def test_records_survive_writing_and_reading(tmp_path, suffix):
    data = torchgst.simulate(everything(), CIRCUITS, 50)
    again = torchgst.read_dataset(saved(data, tmp_path / f"data.{suffix}"))
    assert again.by_record()[1] == data.by_record()[1] and torch.equal(again.by_record()[2], data.by_record()[2])
    assert again.select([4, 2]).by_record()[1] == [*data.select([4]).by_record()[1], *data.select([2]).by_record()[1]]


SPELLINGS = {
    "sparse.txt": "Gx:0  0:4 1:6\nGx:0Iz:0  p0:0:7 p1:0:1 p1:1:12\n",
    "columns.txt": "## Columns = 0 count, 1 count, p0:0 count, p0:1 count, p1:0 count, p1:1 count\n"
    "Gx:0  4 6 -- -- -- --\nGx:0Iz:0  -- -- 7 0 1 12\n",
    "wide.csv": "circuit,0,1,p0:0,p0:1,p1:0,p1:1\nGx:0,4,6,,,,\nGx:0 Iz:0,--,--,7,0,1,12\n",
    "long.csv": "circuit,outcome,count\nGx:0,0,4\nGx:0,1,6\nGx:0Iz:0,p0:0,7\nGx:0Iz:0,p1:0,1\nGx:0Iz:0,p1:1,12\n",
    "keys.json": '{"Gx:0": {"0": 4, "1": 6}, "Gx:0Iz:0": {"p0:0": 7, "p1:0": 1, "p1:1": 12}}',
    "records.json": '[{"circuit": "Gx:0", "counts": {"0": 4, "1": 6}},\n'
    '{"circuit": ["Gx:0", "Iz:0"], "counts": {"p0:0": 7, "p1:0": 1, "p1:1": 12}}]',
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_format_holds_records(tmp_path, name):
    (tmp_path / name).write_text(SPELLINGS[name])
    data = torchgst.read_dataset(tmp_path / name)
    assert data.by_record()[1] == ["", "p0", "p1"] and data.by_record()[2].tolist() == [[4, 6], [7, 0], [1, 12]]
    assert data.fingerprint() == Dataset.from_dict(json.loads(SPELLINGS["keys.json"])).fingerprint()


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("Gx:0  0:1 1:1\nIz:0Iz:0  p0:0:3 p1:1:2\n", [], "line 2: the circuit"),
        ("Gx:0Iz:0  0:1 1:1\n", [], "no outcome holds its result"),
        ("Gx:0Iz:0  up:0:1 down:1:1\n", [], "cannot give the results"),
        ("Gx:0Iq:0  p0:0:1 p1:1:1\n", [], "Define it under 'instruments'"),
        ("Gx:0[Iz:1Iz:0]  p0:p0:00:1 p1:p0:11:1\n", [], "ascending order"),
        ("Gx:0Iz:0  p0:0:1 p1:1:1\n", ["--init", "random"], "--init random is not supported"),
        ("Gx:0Iz:0  p0:0:1 p1:1:1\n", ["--shrink"], "--shrink is not supported"),
        ("Gxr;1:0  0:1 1:1\n", ["--family", "Gyr"], "no circuit holds Gyr"),
        ("Gxr;1:0  0:1 1:1\n", ["--family", "Gq"], "expected some of Gxr"),
        ("[Gxr;1:0Gx:1]  00:1 11:1\n", ["--family", "Gxr"], "--fix Gxr:0"),
        ("".join(f"Gxr;0.{k}:0  0:1 1:1\n" for k in range(10, 60)), [], "--family Gxr"),
    ],
)
def test_what_cannot_be_fitted_is_refused(tmp_path, cli, text, flags, message):
    (tmp_path / "data.txt").write_text(text)
    status, _, error = cli("fit", tmp_path / "data.txt", "--out", tmp_path / "run", *flags)
    assert status == 2 and message in error and not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("model", "version"), [(everything, 2), (lambda: noise.leak(extend(builtin("1q-xyi"), levels=3), 0.1), 1)]
)
def test_estimates_are_stored_whole(tmp_path, model, version):
    model = model().fix("Gypi2:0")
    torchgst.save_estimate(model, tmp_path / "model.npz")
    again = torchgst.load_estimate(tmp_path / "model.npz")
    assert (again.roster, again.fixed, np.load(tmp_path / "model.npz")["format_version"]) == (
        model.roster,
        model.fixed,
        version,
    )
    for name, value in model.state_dict().items():
        assert torch.equal(again.state_dict()[name], value)


def test_a_target_file_defines_an_instrument(tmp_path):
    plus, minus = [[0.5, 0.5], [0.5, 0.5]], [[0.5, -0.5], [-0.5, 0.5]]
    content = {"gates": {"Gy:0": "Gypi2:0"}, "instruments": {"Ix:0": {"plus": [plus], "minus": [minus]}}}
    (tmp_path / "target.json").write_text(json.dumps(content))
    target = torchgst.read_target(tmp_path / "target.json")
    close(target(["Gy:0Ix:0"] * 2, ["plus", "minus"]), [[0.5, 0.5], [0, 0]])
    content["instruments"]["Ix:0"]["minus"] = [plus]
    (tmp_path / "target.json").write_text(json.dumps(content))
    with pytest.raises(InputError, match="line 1: instrument 'Ix:0' is not unitary or trace preserving"):
        torchgst.read_target(tmp_path / "target.json")


def test_pygsti_gives_the_same_probabilities_and_the_same_model_back():
    labels = ["Iz:1", "Izr:0"]
    pygsti = pytest.importorskip("pygsti")
    from torchgst.io.pygsti import from_pygsti, to_pygsti

    model = noise.noisy_device(noise.misreport(extend(builtin("2q-xyi-cnot"), instruments=labels), 0.05), gamma=0.05)
    text = f"Gxpi2:0Gcnot:0:1{labels[0]}Gypi2:1{labels[-1]}Gxpi2:0@(0,1)"
    theirs = to_pygsti(model).probabilities(pygsti.circuits.Circuit(text))
    assert len(theirs) == 16
    for (*results, final), expected in theirs.items():
        for ours in model, from_pygsti(to_pygsti(model)):
            close(ours([text], [":".join(results)])[0, int(final, 2)], expected)


@pytest.mark.parametrize("route", ["qiskit", "qasm", "backend"])
def test_programs_run_on_aer_as_the_target_says(tmp_path, route):
    qiskit, aer = pytest.importorskip("qiskit"), pytest.importorskip("qiskit_aer")
    from torchgst.io.qiskit import from_results, to_circuits

    target = extend(
        builtin("2q-xyi-cnot"), instruments=["Iz:1", "Izr:0", "[Iz:0Izr:1]"], family=["Gxr:0", "Gzzr", "Gczr"]
    )
    design = torchgst.design(target, 25, lengths=[7], rank=1)
    simulator = aer.AerSimulator(seed_simulator=1)
    programs = to_circuits(design, backend=simulator if route == "backend" else None)
    if route == "qasm":
        pytest.importorskip("qiskit_qasm3_import")
        torchgst.save_design(design, tmp_path / "design")
        design = torchgst.load_design(tmp_path / "design")
        programs = [
            qiskit.qasm3.load(path).decompose("gst_*") for path in sorted((tmp_path / "design/qasm3").iterdir())
        ]
    circuits, records, counts = from_results(design, simulator.run(programs, shots=1500).result()).by_record()
    assert max(record.count("p") for record in records) == 3
    close(counts / 1500, target(circuits, records), 0.055)


def test_one_qubit_of_a_measured_pair(tmp_path):
    (tmp_path / "data.txt").write_text("Gx:1[Iz:0Iz:1]Iz:0@(0,1)  p0:p1:p1:01:3 p1:p1:p0:11:4 p0:p0:p0:10:5\n")
    circuits, records, counts = torchgst.read_dataset(tmp_path / "data.txt", keep_qubits=[1]).by_record()
    assert (circuits[0], records, counts.tolist()) == (("Gx:1", "Iz:1", "[]"), ["p0", "p1"], [[5, 0], [0, 7]])


@pytest.mark.parametrize("levels", [2, 3])
@pytest.mark.parametrize(("results", "after_1"), [(("p0", "p1"), 0), (("g", "e"), 1)])
def test_a_design_keeps_a_custom_instrument_that_has_a_standard_name(tmp_path, cli, levels, results, after_1):
    kraus = np.zeros((2, 1, 2, 2))
    kraus[0, 0, 0, 0] = kraus[1, 0, after_1, 1] = 1
    own = "\n".join(f"{name} = {each.tolist()}" for name, each in zip(results, kraus, strict=True))
    (tmp_path / "own.toml").write_text(f'[gates]\n"Gxpi:0" = "Gxpi:0"\n[instruments."Iz:0"]\n{own}')
    status, _, error = cli(
        "design", "--target", tmp_path / "own.toml", "--levels", levels, "--out", tmp_path / "design"
    )
    assert (
        status == 0 and "no OpenQASM" in error and f"{results[1]}:0:0" in (tmp_path / "design/counts.txt").read_text()
    )
    target = torchgst.load_design(tmp_path / "design").target
    close(target(["Gxpi:0Iz:0"], [results[1]])[0, after_1], 1)
