import json
import pickle

import pytest

from torchgst import Dataset, InputError, InputWarning, read_dataset, read_target, write_dataset
from torchgst.io import text as text_module

ONE = {"{}": {"0": 9, "1": 1}, "GxGx": {"0": 0, "1": 10}, "GxGy": {"0": 4, "1": 6}}
TWO = {"{}": {"00": 8, "01": 2}, "[Gx:0Gy:1]": {"00": 1, "01": 2, "10": 3, "11": 4.5}}
COLUMNS = "## Columns = 0 count, 1 count\n"
WIDE = "circuit,00,01,10,11\n{},8,2,0,0\n[Gx:0Gy:1],1,2,3,4.5\n"
DIALECTS = {
    "columns": (COLUMNS + "{} 9 1\nGx^2 0 10  # note\nGxGy 4 6\n", ONE),
    "pooled": ("## Columns = 1 count, 0 count\n{} 1 9\nGxGx 4 --\n(Gx)^2 6 0\nGy BAD 0\nGxGy 6 4\n", ONE),
    "old": ("## Columns = plus count, count total, ti\n{} 1.0 10 5 0\nGx^1^2 10 10 5\nGx Gy 6 10 5\n", ONE),
    "frequency": ("## Columns = 1 frequency, count total\n{} 0.1 10\nGxGx 1 10\nGxGy 0.6 10\n", ONE),
    "sparse": ("{} 1:1 0:9\nGxGx 1:10\nGy BAD\nGxGy 0:4 1:6\n", ONE),
    "stamps": (
        "## Outcomes = 0, 1\n{}\ntimes: 0 1\noutcomes: 0 1\nrepetitions: 9 1\n\n"
        "GxGx\ntimes: 0\noutcomes: 1\nrepetitions: 10\n\n"
        "GxGy\ntimes: 0 1 2 3 4 5 6 7 8 9\noutcomes: 0 0 0 0 1 1 1 1 1 1\naux: {'a': 1}",
        ONE,
    ),
    "shots": ("## a = 0\n## b = 1\n{} aaaaabaaaa\nGxGx bbbbbbbbbb\nGxGy ababababbb\n", ONE),
    "shots that look like a chip's bits": (
        "## 0 = 0\n## 1 = 1\n{} 0000010000\nGxGx 1111111111\nGxGy 0101010111\n",
        ONE,
    ),
    "titled": ("Fridge 3, Tuesday\n\n## columns = 0 Count, 1 COUNT\n\n{} 9 1\nGxGx 0 10\n\nGxGy 4 6", ONE),
    "layers": (
        "## StdOutcomeQubits = 2\n{}@(0,1) 00:8 01:2\n[Gx:0Gy:1]@(0,1) 00:1 01:2\n[Gy:1Gx:0]@(0,1) 10:3 11:4.5\n",
        TWO,
    ),
    "wide": (WIDE, TWO),
    "tsv": (WIDE.replace(",", "\t"), TWO),
    "european": ("Title;;;;\n;;;;\n" + WIDE.replace(",", ";").replace(".", ",").replace("circuit", " Circuit "), TWO),
    "total": ("circuit,shots,1 frequency,0 frequency\n{},10,0.1,0.9\nGx Gx,10,1,\nGxGy,10,0.6,0.4\n", ONE),
    "long": ("Count,Outcome,Circuit\n9,0,{}\n1,1,{}\n10,1,GxGx\n4,0,GxGy\n6,1,GxGy\n", ONE),
    "floats": (WIDE.replace("10,11", "1.0E+01,11.0"), TWO),
    "json lines": ("\n".join(json.dumps({"counts": n, "circuit": c}) for c, n in ONE.items()), ONE),
    "json": (json.dumps(TWO, indent=1), TWO),
    "json records": (json.dumps({"circuits": [{"circuit": c, "counts": n} for c, n in ONE.items()]}), ONE),
    "json wide": (json.dumps([{"circuit": c, **n} for c, n in ONE.items()], indent=1), ONE),
    "json long": (
        "\n".join(json.dumps({"circuit": c, "outcome": o, "count": k}) for c, n in ONE.items() for o, k in n.items()),
        ONE,
    ),
}


def read(tmp_path, content, name="data", **options):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_dataset(tmp_path / name, **options)


def same(data, expected):
    return data.fingerprint() == Dataset.from_dict(expected).fingerprint()


@pytest.mark.parametrize("name", DIALECTS)
def test_every_format_in_every_encoding(tmp_path, name):
    text, expected = DIALECTS[name]
    for encoding in "utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32":
        for newline in "\n", "\r\n", "\r", "\r\r\n":
            assert same(read(tmp_path, text.replace("\n", newline).encode(encoding)), expected), (encoding, newline)


def test_assumptions_are_announced(tmp_path):
    with pytest.warns(InputWarning, match="no header"):
        assert same(read(tmp_path, "{} 1 10 0 0\nGxGx 10 10 0 0\nGxGy 6 10 0 0\n"), ONE)
    with pytest.warns(InputWarning, match="leading zeros"):
        assert same(read(tmp_path, WIDE.replace("00,01", "0,1")), TWO)
    with pytest.warns(InputWarning, match="line 3: left out 1 row"):
        assert len(read(tmp_path, COLUMNS + "Gx 1 2\nGy 0 0\n")) == 1


def test_options(tmp_path):
    several = "## Columns = A 0 count, A 1 count, B 1 frequency, B count total\n"
    several += "{} 1 1 0.1 10\nGxGx 1 1 1 10\nGxGy 1 1 0.6 10\n"
    assert same(read(tmp_path, several, dataset="B"), ONE)
    assert same(read(tmp_path, WIDE.replace("01,10", "10,01"), bit_order="qiskit"), TWO)
    assert read(tmp_path, "circuit,0,1\nXé,1,2\n".encode("cp1252"), encoding="cp1252").labels == ("Xé",)
    assert len(read(tmp_path, f"# Müller\n{COLUMNS}Gx 1 2\n".encode("cp1252"))) == 1
    (tmp_path / "names").write_text("s GiGxGy\n")
    assert (
        read(tmp_path, "## Lookup = names\n## Columns = plus count, count total\nS[s][1:3]^2 1 2\n").circuits[0]
        == ("Gx", "Gy") * 2
    )


def test_mgst_directory_and_a_target_file(tmp_path):
    for name, text in {
        "exp_design/s.csv": '\n"0","0"\n"0","1"\n',
        "exp_data/a.txt": "1: 0,0\n2: 1,1\n3: 0,1\n",
        "exp_data/b.txt": "1: 0\n2: 1\n3: 1\n",
    }.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    data = read_dataset(tmp_path)
    assert same(data, {(): {"0": 3}, "G0G0": {"1": 3}, "G0G1": {"0": 1, "1": 2}})
    (tmp_path / "t.toml").write_text('[gates]\nG0 = "Gxpi2"\nG1 = [[0.7071, "-0.7071i"], [[0, -0.7071], 0.7071]]\n')
    assert read_target(tmp_path / "t.toml", data)(["G0G1"])[0, 1].item() == pytest.approx(1)
    (tmp_path / "exp_data/b.txt").write_text("1: 0\n")
    with pytest.raises(InputError, match=r"b\.txt, line 1: 1 lines of shots, but 3"):
        read_dataset(tmp_path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (COLUMNS + "Gx 1 2\nGy -1 2\n", "line 3: .* negative"),
        ("circuit,00,01,n/a,11\nGx,1,2,3,4\n", "line 1: the outcome 10 has no column"),
        ("circuit,,1\nGx,1,2\n", "line 1: the outcome 0 has no column"),
        ("circuit,０,1\nGx,1,2\n", "line 1: .* digits 0 to 9"),
        ("circuit,0,1\n\u00e9,1,2\ne\u0301,1,2\n", "line 3: .* look alike"),
        (COLUMNS + "Gx nan 2\n", "line 2: .* not finite"),
        (COLUMNS + "Gx 1e999 2\n", "line 2: .* not finite"),
        (COLUMNS + "Gx 1_0 2\n", "line 2: expected a count"),
        (COLUMNS + "Gx 1\n", "line 2: expected 2 values"),
        (COLUMNS + "Gx 1 2 3\n", "line 2: expected 2 values"),
        (COLUMNS + "Gx 0 0\n", "line 2: .* unfilled template"),
        (COLUMNS + "Gx 0.4 0.6\n", "line 2: each row sums to 1"),
        (COLUMNS + "Gx 1,024 976\n", "line 2: .* thousands"),
        (COLUMNS + "Gx:0@(0,1) 1 2\nGx:0@(1,0) 1 2\n", "line 3: .* same qubits"),
        (COLUMNS + "Gx^999999999999 1 2\n", "line 2: .* expands"),
        ("## Columns = 0 count, p0:1 count\nGx 1 2\n", "line 2: .* mid-circuit"),
        ("## Columns = 0 count, 0 count\nGx 1 2\n", "line 1: .* once"),
        ("## Columns = A 0 count, A 1 count, B 0 count, B 1 count\nGx 1 2 3 4\n", "line 1: .* --dataset"),
        ("## Columns = plus count, count total\nGx 7 3\n", "line 2: .* exceeds the total"),
        ("Gx 0:1,1:2\n", "line 1: expected outcome:count"),
        ("Gx\ntimes: 0 1\noutcomes: 0\n", "line 1: .* differ in number"),
        ("circuit,0,1\nGx,1\n", "line 2: expected 3 cells"),
        ("circuit,0,1\n,1,2\n", "line 2: .* blank"),
        ("circuit;0;1\nGx;1.024;976\n", "line 2: .* thousands"),
        ("circuit,0,1,shots\nGx,1,2,9\n", "line 2: .* add up"),
        ("circuit,0,00,11\nGx,1,2,9\n", "line 1: .* leading zeros"),
        ("circuit,0,1\nXé,1,2\n".encode("cp1252"), "line 2: .* --encoding"),
        ('{"Gx": {"0": 1},\n "Gy": {"1": -2}}', "line 2: .* negative"),
        ('{"Gx": {"0": NaN}}', "line 1: .* not finite"),
        ('{"Gx": {"0": true}}', "line 1: expected a count"),
        ('{"Gx": {"0": 1},\n', "line 2: invalid JSON"),
        ('{"Gx": ' + "[" * 100_000, "line 1: .* nested"),
        ("", "line 1: .* no circuits"),
        *((pickle.dumps({"Gx": 1}, protocol), "line 1: .* pickle") for protocol in (0, 1, 2, 5)),
    ],
    ids=lambda value: repr(value[-25:]),
)
@pytest.mark.filterwarnings("ignore::torchgst.InputWarning")
def test_refusals_name_file_line_and_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=f"data, {message}"):
        read(tmp_path, content)


def test_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(text_module, "MAX_FILE_BYTES", 10)
    with pytest.raises(InputError, match="larger than"):
        read(tmp_path, WIDE)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[gates]\nGa = "Gh"\nGb = [[1, 1], [0, 1]]\n', "line 3: gate 'Gb' is not unitary"),
        ('{"gates": {\n"Ga": [[1, 0], [0]]}}', "line 2: gate 'Ga' must be a square"),
        ('[gates]\nGa = "Gnothing"\n', "line 2: gate 'Gnothing' has no standard"),
        ('qbits = 2\n[gates]\nGa = "Gh"\n', "line 1: unknown key"),
        ('format_version = 3\n[gates]\nGa = "Gh"\n', "upgrade"),
    ],
)
def test_bad_targets(tmp_path, text, message):
    (tmp_path / "target").write_text(text)
    with pytest.raises(InputError, match=message):
        read_target(tmp_path / "target")


def test_a_processor_spec_overrides_standard_names(tmp_path, cli):
    (tmp_path / "data").mkdir(), (tmp_path / "edesign").mkdir()
    (tmp_path / "data/dataset.txt").write_text(COLUMNS + "{}@(0) 10 0\nGx:0@(0) 0 10\n")
    spec = {"gate_names": ["Gx"], "nonstd_gate_unitaries": {"Gx": [["0j", "-1j"], ["(-0-1j)", "0j"]]}}
    (tmp_path / "edesign/processor_spec.json").write_text(json.dumps(spec))
    assert cli("fit", tmp_path, "--out", tmp_path / "run", "--no-report")[0] == 0
    assert read_target(tmp_path / "run/target.npz")(["Gx:0"])[0, 1].item() == pytest.approx(1)


def test_written_files_read_back_and_keep_text_as_text(tmp_path):
    data = Dataset.from_dict({("=cmd()", "@x"): {"00": 123456789, "11": 100.125}, (): {"01": 3}})
    write_dataset(data, tmp_path / "a.csv")
    assert "\n=" not in (tmp_path / "a.csv").read_text()
    assert read_dataset(tmp_path / "a.csv").fingerprint() == data.fingerprint()
    with pytest.raises(InputError, match="exists"):
        write_dataset(data, tmp_path / "a.csv")
    write_dataset(Dataset.from_dict(TWO), tmp_path / "b.txt")
    assert same(read_dataset(tmp_path / "b.txt"), TWO)
