"""Real and independently simulated data, scored by a script that shares no code with torchgst."""

import runpy

import numpy as np
import pytest
import torch
from support import SHARED, needs_shared, summary_of

import torchgst

pytestmark = [needs_shared, pytest.mark.filterwarnings("ignore::torchgst.InputWarning")]
DATA = SHARED / "data"
SANDIA = "measured/sandia-ion-1q/2015_03_30-GST_BB1_XYXY_8192_condensed.txt"


@pytest.fixture
def scored(tmp_path, cli):
    def run(name, *arguments):
        path = DATA / name if "/" in name else DATA / f"simulated/{name}.txt"
        assert cli("fit", path, "--out", tmp_path, *arguments)[0] == 0
        truth = path.with_suffix(".truth.npz")
        score = runpy.run_path(str(SHARED / "tools/score.py"))["score"]
        result = score(
            tmp_path / "estimate.npz", path / "data/dataset.txt" if path.is_dir() else path, truth.exists() and truth
        )
        summary = summary_of(tmp_path)
        assert result["unphysical"] < 1e-10 and summary["deviance"] == pytest.approx(result["deviance"], abs=1e-4)
        return summary | result

    return run


@pytest.mark.parametrize(
    ("name", "rank", "limit"),
    [
        ("measured/ionq-forte-2q", 1, 6492),
        ("measured/ionq-forte-2q", 4, 6119),
        ("1q-len7", 4, 65),
        ("2q-mixed", 1, 6776),
        ("2q-mixed", 4, 2430),
        ("2q-mixed", 16, 2410),
        pytest.param("3q-mixed", 4, 12480, marks=pytest.mark.slow),
    ],
)
def test_deviance(scored, name, rank, limit):
    assert scored(name, "--rank", rank)["deviance"] <= limit


@pytest.mark.parametrize(
    ("name", "rank"), [("1q-len7-30", 1), ("1q-damped", 4), ("1q-channels", 4), ("2q-len7-200", 2), ("2q-haar", 2)]
)
def test_from_no_prior(scored, name, rank):
    assert scored(name, "--rank", rank, "--init", "random")["mve"] < 0.03


def test_three_qubit_unitaries(scored, tmp_path):
    assert scored("3q-len7-256", "--rank", 1)["deviance"] <= 790
    with np.load(DATA / "simulated/3q-len7-256.truth.npz") as arrays:
        truth = torchgst.GateSet.from_unitaries(dict(zip(arrays["labels"].tolist(), arrays["unitaries"], strict=True)))
    model = torchgst.fix_gauge(torchgst.load_estimate(tmp_path), truth).select(truth.labels)
    assert torch.mean(torchgst.diamond_distance(model.kraus(), truth.kraus())) <= 0.007


def test_rigetti_is_not_markovian_and_reads_asymmetrically(scored, tmp_path):
    summary = scored("measured/rigetti-aspen11-1q")
    assert summary["deviance"] <= 4012 and "not Markovian" in summary["verdict_text"]
    assert "(asymmetric)" in (tmp_path / "report.html").read_text()


def test_sandia_reproduces_the_published_figures(scored):
    summary = scored(SANDIA)
    assert summary["deviance"] <= 5042 and summary["n_sigma_uncorrected"] == pytest.approx(4.3, abs=0.1)
    assert summary["undetermined"] == []
    published = {"Gi": (6.94, 0.60, 1.58, 0.15), "Gx": (6.13, 0.74, 1.40, 0.22), "Gy": (7.15, 0.69, 1.62, 0.26)}
    for label, (infidelity, width, norm, norm_width) in published.items():
        assert 1e5 * summary["gates"][label]["process_infidelity"] == pytest.approx(infidelity, abs=width)
        assert 2e4 * summary["gates"][label]["diamond_distance"] == pytest.approx(norm, abs=norm_width)


@pytest.mark.parametrize(
    ("name", "expected"),
    {
        "pygsti/Example_TinyDataset.txt": (4, 410),
        "pygsti/Example_Short_Dataset.txt": (5, 500),
        "pygsti/test_gst_dir_dataset.txt": (784, 784_000),
        "pygsti/Fake_Dataset_none_columns.txt": (43, 43_000),
        "pygsti/Fake_Dataset_none_outcomes.txt": (43, 43_000),
        "pygsti/DatasetWithTimestamps.txt": (3, 23),
        "pygsti/TDDataset.txt": (3, 23),
        "pygsti/DatasetWith2Passes.txt": (3, 600),
        "pygsti/vb_example_dataset.txt": (4, 4000),
        "mgst": (100, 100_000),
        "../measured/sandia-ion-1q/2014_12_02-GSTCompensatedDrift_randomized_condensed.txt": (2922, 818_160),
        "pygsti/TinyMultiDataset.txt": "--dataset",
        "pygsti/intermediate_meas_dataset.txt": (128, 128_000),
        "pygsti/dataTemplate_qutrit_maxL4.txt": "unfilled template",
        "pycqed/GST_template_short.txt": "unfilled template",
    }.items(),
)
def test_other_tools_files(name, expected):
    if isinstance(expected, str):
        with pytest.raises(torchgst.InputError, match=expected):
            torchgst.read_dataset(DATA / "formats" / name)
    else:
        data = torchgst.read_dataset(DATA / "formats" / name)
        assert (len(data), data.n_shots) == expected


def test_the_mgst_sample_fits_with_a_target_file(tmp_path, cli):
    (tmp_path / "gates.toml").write_text('[gates]\nG0 = "Gi"\nG1 = "Gxpi"\nG2 = "Gypi"\nG3 = "Gxpi2"\nG4 = "Gypi2"\n')
    assert cli("fit", DATA / "formats/mgst", "--target", tmp_path / "gates.toml", "--out", tmp_path / "run")[0] == 0
    summary = summary_of(tmp_path / "run")
    assert summary["verdict"] == "good" and max(gate["average_infidelity"] for gate in summary["gates"].values()) < 0.05


@pytest.mark.parametrize(
    ("run", "fidelity", "angles", "povm"),
    [
        (1132, 0.363, [1.03, -3.01], [0.85, 0.96, 0.75, 0.84]),
        (1319, 0.26, [0.75, -2.79], [0.96, 1.00, 0.86, 0.90]),
        (1313, 0.705, [0.32, 0.84], [1.00, 0.91, 0.92, 0.83]),
    ],
)
def test_an_uncalibrated_transmon_cz_is_shown_as_its_owners_see_it(scored, tmp_path, run, fidelity, angles, povm):
    summary = scored(f"measured/qw5q-2q/run-{run}.txt", "--no-report")
    (cz,) = (gate for label, gate in summary["gates"].items() if label.startswith(("Gcphase", "Gcz")))
    assert 1 - cz["average_infidelity"] == pytest.approx(fidelity, abs=0.01)
    assert [cz["hamiltonian"]["ZI"], cz["hamiltonian"]["IZ"]] == pytest.approx(angles, abs=0.1)
    effects = torchgst.load_estimate(tmp_path).effects().detach()
    assert torch.einsum("jjj->j", effects).real.tolist() == pytest.approx(povm, abs=0.035)


def test_a_transmon_with_its_third_level_dropped_gives_the_owners_angle():
    data = torchgst.read_dataset(DATA / "measured/transmons-three-level/Q2_xgate.txt", drop=["2"])
    summary = torchgst.analyze(torchgst.fit(data)).summary
    (gate,) = (gate for label, gate in summary["gates"].items() if label.startswith("Gxpi2"))
    assert summary["status"] == "converged" and gate["over_rotation"] == pytest.approx(14.7e-3, abs=0.5e-3)


def test_one_experiment_saved_in_many_ways():
    clean = torchgst.read_dataset(DATA / "files/clean.csv")
    for folder, bit_order in ("same", "pygsti"), ("qiskit-order", "qiskit"):
        for path in (DATA / "files" / folder).iterdir():
            assert torchgst.read_dataset(path, bit_order=bit_order).fingerprint() == clean.fingerprint(), path
    for path in (DATA / "files/refuse").iterdir():
        with pytest.raises(torchgst.InputError, match=r"line \d+: .* --\w+"):
            torchgst.read_dataset(path)
