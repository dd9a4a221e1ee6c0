"""One experiment saved in many ways: every column and cell is understood, or the file is refused."""

import gzip
import json
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import analysed, measure, qubit, saved, summary_of

import torchgst
from torchgst import InputError, read_dataset

COUNTS = {"Gx": {"0": 480, "1": 520}, "GxGy": {"0": 250, "1": 750}, "GyGy": {"0": 0, "1": 1000}}


def counts_of(data):
    rows = zip(data.circuits, data.counts.tolist(), strict=True)
    return {"".join(circuit): dict(zip(data.outcomes, row, strict=True)) for circuit, row in rows}


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, name="data.csv", **options):
        (tmp_path / name).write_text(text.replace(" / ", "\n") + "\n")
        return read_dataset(tmp_path / name, **options)

    return write_and_read


def long_table(header, row):
    return " / ".join([header, *(row(c, o, n) for c, counts in COUNTS.items() for o, n in counts.items())])


SAME = {
    "probabilities": ("sequence,p0,p1,N / Gx,0.48,0.52,1000 / GxGy,0.25,0.75,1000 / GyGy,0,1,1000", {}),
    "percentages": ("circuit,0,1,reps / Gx,48%,52%,1000 / GxGy,25%,75%,1000 / GyGy,0%,100%,1000", {}),
    "--shots": ("circuit,0,1 / Gx,48,52 / GxGy,25.0,75.0 / GyGy,0,100", {"shots": 1000}),
    "a total": ("circuit,0,1,Sum / Gx,480,520,1000 / GxGy,250,750,1000 / GyGy,0,1000,1000", {}),
    "an unnamed kind of total": ("circuit,0,1,acquired / Gx,480,520,1000 / GxGy,250,750,1000 / GyGy,0,1000,1000", {}),
    "an empty zero": ("circuit,0,1,total / Gx,480,520,1000 / GxGy,250,750,1000 / GyGy,,1000,1000", {}),
    "a note": ("circuit,0,1,comment / Gx,480,520,fine / GxGy,250,750, / GyGy,0,1000,again?", {}),
    "a second header": ("circuit,0,1 / Gx,480,520 / 1,circuit,0 / 750,GxGy,250 / 1000,GyGy,0", {}),
    "long probabilities": (long_table("circuit,state,freq,num_shots", lambda c, o, n: f"{c},{o},{n / 1e3},1000"), {}),
    "a constant column": (long_table("circuit,outcome,count,chip", lambda c, o, n: f"{c},{o},{n},A"), {}),
    "--select": (
        long_table("bench,circuit,outcome,count", lambda c, o, n: f"A,{c},{o},{n} / B,{c},{o},7"),
        {"select": ["bench=A"]},
    ),
    "--pool": (
        long_table("run,circuit,outcome,count", lambda c, o, n: f"1,{c},{o},{n // 2} / 2,{c},{o},{n // 2}"),
        {"pool": True},
    ),
}


@pytest.mark.parametrize("case", SAME)
def test_a_table_gives_the_same_counts(read, case):
    text, options = SAME[case]
    assert counts_of(read(text, **options)) == COUNTS


REFUSED = [
    ("circuit,0,1 / Gx,0.48,0.52 / Gy,0.25,0.75", r"line 2.*--shots"),
    (long_table("circuit,outcome,probability", lambda c, o, n: f"{c},{o},{n / 1e3}"), r"line \d.*--shots"),
    ("circuit,00,01,,11 / Gx,1,20,300,4 / Gy,5,6,70,8 / GxGy,1,2,3,4", "line 1.*outcome 10"),
    ("circuit,outcome,count / Gx,0,480 / Gx,NaN,520", "line 3.*expected an outcome"),
    ("circuit,level,count / Gx,0,480 / Gx,1,520", "line 1.*'outcome'"),
    ("circuit,0,1 / Gx,480,520 / Gy,,700", "line 3.*empty"),
    ("circuit,0,1,total / Gx,480,520,1000 / Gy,,700,1000", "line 3"),
    ("circuit,0,1,total / Gx,480,520,1000 / Gy,200,700,1000", "line 3"),
    ("circuit,0,1,shots / Gx,0.48,0.52,1000 / Gy,0.2,0.7,1000", "line 3"),
    ("device,circuit,0,1 / a,Gx,480,520 / b,Gx,400,600", r"line 3.*'device'.*--select.*--pool"),
    ("qubit,circuit,0,1 / 0,Gx,480,520 / 1,Gx,400,600", r"line 3.*'qubit'.*--select.*--pool"),
]


@pytest.mark.parametrize(("text", "message"), REFUSED)
def test_an_ambiguous_table_is_refused_with_its_line_and_remedy(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("cell", "meant"),
    [("sx q0", [1]), ('"x,y,x"', [3]), ("x#2", [1]), ("sx q0; sx q0", [2])],
)
def test_odd_gate_names_are_read_as_meant_or_refused(read, cell, meant):
    try:
        data = read(f"circuit,0,1 / {cell},480,520")
    except InputError as error:
        assert "line 2" in str(error)
    else:
        assert data.circuits.lengths.tolist() == meant and data.counts.tolist() == [[480, 520]]


def test_gate_names_that_differ_only_in_case_are_pointed_out(read):
    with pytest.warns(torchgst.InputWarning, match="line 3.*'sx' and 'SX'"):
        read("circuit,0,1 / sx,1,2 / SX,3,4")


@given(st.lists(st.lists(st.integers(0, 5000), min_size=4, max_size=4).filter(sum), min_size=1, max_size=5))
def test_probabilities_with_their_shots_give_back_the_counts(tmp_path_factory, rows):
    path = tmp_path_factory.mktemp("table") / "data.csv"
    lines = [f"Gx^{i + 1},{','.join(repr(n / sum(row)) for n in row)},{sum(row)}" for i, row in enumerate(rows)]
    path.write_text("\n".join(["circuit,00,01,10,11,shots", *lines]))
    assert read_dataset(path).counts.tolist() == rows


def test_json_with_metadata_and_qiskits_keys(read):
    assert counts_of(read(json.dumps({"backend": "a", "shots": 1000, "counts": COUNTS}), "data.json")) == COUNTS
    for keys in (["0x0", "0x1", "0x2"], ["0 0", "0 1", "1 0"]):
        text = json.dumps({"Gx:0Gx:1": dict(zip(keys, [1, 2, 4], strict=True))})
        (counts,) = counts_of(read(text, "data.json", bit_order="qiskit")).values()
        assert {outcome: n for outcome, n in counts.items() if n} == {"00": 1, "10": 2, "01": 4}
        with pytest.raises(InputError, match="--bit-order qiskit"):
            read(text, "data.json")


@pytest.mark.parametrize("orient", ["columns", "index", "records", "split", "table"])
@pytest.mark.parametrize("circuits_are_the_index", [False, True])
def test_the_json_layouts_of_pandas(read, orient, circuits_are_the_index):
    frame = pytest.importorskip("pandas").DataFrame.from_dict(COUNTS, orient="index").rename_axis("circuit")
    if orient == "records" or not circuits_are_the_index:
        frame = frame.reset_index()
    assert counts_of(read(frame.to_json(orient=orient), "data.json")) == COUNTS


def test_gzip_workbooks_and_pooled_files(tmp_path):
    rows = [["circuit", "0", "1"], *([circuit, *counts.values()] for circuit, counts in COUNTS.items())]
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress("\n".join(",".join(map(str, row)) for row in rows).encode()))
    assert counts_of(read_dataset(tmp_path / "a.csv.gz")) == COUNTS

    workbook = pytest.importorskip("openpyxl").Workbook()
    for row in rows:
        workbook.active.append([row[2], row[0], row[1]])
    workbook.save(tmp_path / "b.xlsx")
    assert counts_of(read_dataset(tmp_path / "b.xlsx")) == COUNTS
    pooled = read_dataset([tmp_path / "a.csv.gz", tmp_path / "b.xlsx"], pool=True)
    assert counts_of(pooled) == {c: {o: 2 * n for o, n in counts.items()} for c, counts in COUNTS.items()}


def test_fit_pools_several_files_into_one_run(tmp_path, cli):
    data, device = qubit()
    paths = [saved(part, tmp_path / f"{i}.txt") for i, part in enumerate([data, measure(device, seed=1)])]
    assert cli("fit", *paths, "--pool", "--out", tmp_path / "run", "--no-report")[0] == 0
    assert summary_of(tmp_path / "run")["n_shots"] == 2 * data.n_shots
    assert cli("fit", "--out", tmp_path / "run", "--resume")[0] == 0


def test_a_table_on_qubits_3_and_7_reports_them(tmp_path):
    device = torchgst.noise.misread(torchgst.builtin("2q-xyi-cz"), 0.03, 0.05)
    data = measure(device, 300)
    lines = ["circuit,00,01,10,11"]
    for circuit, row in zip(data.circuits, data.counts.long().tolist(), strict=True):
        text = "".join(circuit).replace(":0", ":3").replace(":1", ":7") or "{}"
        lines.append(",".join([text, *map(str, row)]))
    (tmp_path / "data.csv").write_text("\n".join(lines))
    text = str(analysed(read_dataset(tmp_path / "data.csv"), rank=1))
    assert "qubit 3 reads" in text and "qubit 7 reads" in text and "qubit 0" not in text


@pytest.mark.parametrize("names", [("GPI2", "GY"), ("sx", "ry"), ("Gx", "GxGx")])
def test_fit_reads_what_design_writes_or_design_refuses(tmp_path, cli, names):
    half = np.sqrt(0.5)
    gates = {names[0]: [[half, f"-{half}j"], [f"-{half}j", half]], names[1]: [[half, -half], [half, half]]}
    (tmp_path / "target.json").write_text(json.dumps({"gates": gates}))
    assert cli("design", "--target", tmp_path / "target.json", "--out", tmp_path / "design")[0] == 0
    assert cli("simulate", "--design", tmp_path / "design", "--out", tmp_path / "filled.csv")[0] == 0
    (template,) = (tmp_path / "design").glob("counts.*")
    torchgst.write_dataset(read_dataset(tmp_path / "filled.csv"), tmp_path / template.name)
    (tmp_path / template.name).replace(template)
    assert cli("fit", tmp_path / "design", "--out", tmp_path / "run", "--no-report")[0] == 0
    summary = summary_of(tmp_path / "run")
    assert summary["verdict"] == "good" and set(summary["gates"]) == set(names)


def test_the_limit_on_outcomes_is_exact(read):
    def table(n_outcomes):
        return " / ".join(["circuit,outcome,count", *(f"Gx,s{index},5" for index in range(n_outcomes))])

    assert len(read(table(1024)).outcomes) == 1024
    with pytest.raises(InputError, match="1,024"):
        read(table(1025))


CAPPED = """
import resource, shlex, sys
import torch
from torchgst.cli import main
in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + (1 << 30),) * 2)
for command in sys.argv[1:]:
    print("status", main(shlex.split(command)), command)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_limits_hold_before_memory_is_spent(tmp_path):
    shots = (f"Gx^{index + 1},{index % 1024:010b}" for index in range(20_000))
    (tmp_path / "per-shot.csv").write_text("\n".join(["circuit,outcome", *(f"Gx,{s[-10:]}" for s in shots)] * 10))
    (tmp_path / "repeated.csv").write_text("circuit,outcome\n" + "Gx^1000000,0\nGx^1000000,1\n" * 1500)
    (tmp_path / "records.csv").write_text("basis,outcome,count\nXZ,01,2000000000\nZZ,00,2000000000\n")
    (tmp_path / "energy.txt").write_text("1.0 ZZ\n")
    saved(qubit()[0], tmp_path / "data.txt")
    commands = {
        "inspect per-shot.csv": 0,
        "inspect repeated.csv": 0,
        "shadows estimate records.csv --observable energy.txt": 2,
        "shadows design --qubits 1000000000 --out a": 2,
        "simulate --target 1q-xyi --circuits 100000000000 --out b.txt": 2,
        "design --target 1q-xyi --circuits 100000000000 --out c": 2,
        "fit data.txt --out d --bootstrap 100000000000": 2,
    }
    done = subprocess.run([sys.executable, "-c", CAPPED, *commands], cwd=tmp_path, capture_output=True, text=True)
    statuses = [line for line in done.stdout.splitlines() if line.startswith("status")]
    assert statuses == [f"status {status} {command}" for command, status in commands.items()], done.stderr
    assert "Traceback" not in done.stderr and "out of memory" not in done.stderr


def test_shadow_records_with_an_unknown_column_are_refused(tmp_path, cli):
    (tmp_path / "records.csv").write_text("basis,outcome,weight\nXZ,01,2\nZZ,00,3\n")
    (tmp_path / "energy.txt").write_text("1.0 ZZ\n")
    status, _, error = cli("shadows", "estimate", tmp_path / "records.csv", "--observable", tmp_path / "energy.txt")
    assert status == 2 and "'weight'" in error


def test_a_lost_header_beside_a_third_level_is_refused(tmp_path):
    (tmp_path / "data.csv").write_text("circuit,,1,2\nGx,90,9,1\nGy,50,48,2\n")
    with pytest.raises(InputError, match="the outcome 0 has no column"):
        torchgst.read_dataset(tmp_path / "data.csv")
