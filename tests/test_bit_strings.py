"""No count is lost, and a wide register is read in all the ways in which a narrow one is."""

import json
from collections import Counter

import numpy as np
import pytest
from support import SHARED, needs_shared

import torchgst
from torchgst import Dataset, InputError, InputWarning, read_dataset


def shots_on(n_qubits, n_shots):
    random, lines = np.random.default_rng(n_qubits), ",".join(map(str, range(n_qubits)))
    bits = random.integers(2, size=(12, n_shots, n_qubits)).astype(str)
    return {f"(Gxpi2:0)^{length}@({lines})": list(map("".join, own)) for length, own in enumerate(bits, 1)}


SPELLINGS = {
    "plain": (str, "pygsti"),
    "zeros lost": (lambda bits: str(int(bits)), "pygsti"),
    "hexadecimal": (lambda bits: hex(int(bits[::-1], 2)), "qiskit"),
}
LAYOUTS = {
    "shots.txt": lambda shots: "\n".join(f"{circuit} {' '.join(own)}" for circuit, own in shots.items()),
    "two-a-row.txt": lambda shots: "\n".join(
        f"{c} {' '.join(own[k : k + 2])}" for c, own in shots.items() for k in (0, 2, 4)
    ),
    "commas.txt": lambda shots: "\n".join(f"{circuit} {', '.join(own)}," for circuit, own in shots.items()),
    "one-a-row.txt": lambda shots: "\n".join(f"{circuit} {shot}" for circuit, own in shots.items() for shot in own),
    "pairs.txt": lambda shots: "\n".join(
        f"{circuit} {' '.join(f'{bits}:{count}' for bits, count in Counter(own).items())}"
        for circuit, own in shots.items()
    ),
    "long.csv": lambda shots: (
        "circuit;outcome\n" + "\n".join(f"{c};{shot}" for c, own in shots.items() for shot in own)
    ),
    "counts.json": lambda shots: json.dumps({circuit: Counter(own) for circuit, own in shots.items()}),
    "memory.json": lambda shots: json.dumps([{"circuit": circuit, "memory": own} for circuit, own in shots.items()]),
}


@pytest.mark.filterwarnings("ignore:.*restored the leading zeros")
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("n_qubits", [2, 5, 12, 70])
def test_every_width_in_every_spelling(tmp_path, n_qubits, spelling, layout):
    shots, (spell, bit_order) = shots_on(n_qubits, 6), SPELLINGS[spelling]
    (tmp_path / layout).write_text(LAYOUTS[layout]({circuit: list(map(spell, own)) for circuit, own in shots.items()}))
    expected = Dataset.from_dict({circuit: Counter(own) for circuit, own in shots.items()})
    assert read_dataset(tmp_path / layout, bit_order=bit_order).fingerprint() == expected.fingerprint()


@pytest.mark.parametrize(
    ("n_qubits", "spell", "message"),
    [
        (12, lambda bits: f"{int(bits):.2E}", "line 2.*rounded"),
        (20, lambda bits: str(int(bits))[:15].ljust(len(str(int(bits))), "0"), "after the first 15"),
        (12, lambda bits: hex(int(bits, 2)), "--bit-order qiskit"),
        (3, lambda bits: f"{bits} {bits}", "several shots"),
    ],
)
def test_damaged_bit_strings_are_refused(tmp_path, n_qubits, spell, message):
    shots = {circuit: list(map(spell, ["1" * n_qubits, *own])) for circuit, own in shots_on(n_qubits, 6).items()}
    (tmp_path / "data.csv").write_text(LAYOUTS["long.csv"](shots))
    with pytest.raises(InputError, match=message):
        read_dataset(tmp_path / "data.csv")


@pytest.mark.parametrize("pool", [False, True])
@pytest.mark.parametrize(
    "text",
    [
        "circuit,0,1, / Gx,50,41,9 / Gy,50,38,2 / GxGy,70,23,7",
        "circuit,0,1,Unnamed: 3 / Gx,50,41,9 / Gy,50,38,2 / GxGy,70,23,7",
        "circuit,0,1, / Gx,50,41,3 / Gy,50,38,3",
        "circuit,dark,,bright / Gx,50,9,41 / Gy,50,2,38 / GxGy,70,7,23",
        "circuit,yes,no / Gx,59,41 / Gy,62,38 / GxGy,77,23",
        "circuit,0,1,leaked / Gx,50,41,9 / Gy,50,48,2 / GxGy,70,23,7",
        "circuit,outcome, / Gx,0,48 / Gx,1,52 / Gy,0,30 / Gy,1,60",
        ",circuit,outcome / 48,Gx,0 / 52,Gx,1 / 30,Gy,0 / 20,Gy,1",
        "circuit,first,second / Gx,0101,0110 / Gy,1100,0001",
    ],
)
def test_no_column_of_counts_is_dropped_or_misread(tmp_path, text, pool):
    (tmp_path / "data.csv").write_text(text.replace(" / ", "\n"))
    with pytest.raises(InputError, match=r"data.csv, line [12]"):
        read_dataset(tmp_path / "data.csv", pool=pool)


def test_pooling_names_the_numbers_that_it_leaves_aside(tmp_path):
    (tmp_path / "data.csv").write_text("circuit,0,1,leaked\nGx,50,41,9\nGy,50,38,2\nGxGy,70,20,7")
    with pytest.warns(InputWarning, match="'leaked count'"):
        read_dataset(tmp_path / "data.csv", pool=True)


@pytest.mark.parametrize("index", [(0, 1, 2), (7, 2, 40), (0, 1, 0)])
def test_the_index_of_pandas_is_left_aside(tmp_path, index):
    (tmp_path / "data.csv").write_text(",circuit,0,1\n{},Gx,5,4\n{},Gy,5,3\n{},GxGy,7,2".format(*index))
    assert read_dataset(tmp_path / "data.csv").n_shots == 26


def test_inspect_stays_within_a_screen(tmp_path, cli):
    design = torchgst.design(model="local", qubits=9, n_circuits=200)
    torchgst.write_dataset(torchgst.simulate(design.target, design.circuits, 5), tmp_path / "data.txt")
    _, out, _ = cli("inspect", tmp_path / "data.txt")
    assert len(design.circuits.labels) > 1000 and len(out) < 1000 and "Gcphase:q:q" in out and "492 more" in out
    assert len(repr(design.circuits)) < 1500


@needs_shared
@pytest.mark.filterwarnings("ignore:.*restored the leading zeros")
def test_the_reference_files():
    files = SHARED / "data/files/more"
    for name in "date-and-time.csv", "duration-and-timestamp.csv":
        assert len(read_dataset(files / name).times) == 24
    with pytest.raises(InputError, match="no name"):
        read_dataset(files / "blank-header.csv")
    assert read_dataset(files / "two-shots-a-row.txt").n_shots == 96
    hexadecimal = read_dataset(files / "hex-12.csv", bit_order="qiskit")
    assert hexadecimal.fingerprint() == read_dataset(files / "zeros-lost-12.csv").fingerprint()
