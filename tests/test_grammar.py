import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchgst import Circuits, InputError
from torchgst.data.grammar import CircuitParser, canonical, gate_texts, layer_gates

LAYERS = st.sampled_from(
    ["Gx:0", "Gy:1", "Gcnot:0:1", "[]", "[Gx:0Gy:1]", "[Gy:1Gx:0]", "[Gx:0]", "Gzr;0.5:1", "Gx_2:0!1.5"]
)
GROUPS = st.recursive(
    LAYERS,
    lambda items: st.tuples(st.lists(items, min_size=1, max_size=4), st.sampled_from(["", "^0", "^2", "^5"])).map(
        lambda group: f"({''.join(group[0])}){group[1]}"
    ),
    max_leaves=10,
)
TEXTS = st.lists(GROUPS, max_size=5).map(lambda items: ("".join(items) or "{}") + "@(0,1)")


@settings(max_examples=150)
@given(TEXTS)
def test_printing_and_parsing_round_trip(text):
    circuits = Circuits([text])
    again = Circuits([circuits.text(0)])
    assert again[0] == circuits[0] and again.lines == ("0", "1")


def test_agrees_with_pygsti_on_generated_circuits():
    pygsti = pytest.importorskip("pygsti")

    @settings(max_examples=150)
    @given(TEXTS | st.sampled_from(["[Gx:0(Gy:1)^2]", "[[Gx:0Gy:1]Gz:2]", "Gx*Gy|Gi", "({})^4", "Gx:Q0Gy:Q1"]))
    def check(text):
        theirs = pygsti.circuits.Circuit(text, expand_subcircuits=True)
        layers = [f"[{''.join(map(str, layer.components))}]" for layer in theirs.layertup]
        assert list(map(canonical, Circuits([text])[0])) == list(map(canonical, layers))

    check()


@settings(max_examples=300)
@given(st.text("Gxy:01()[]{}^@,;|I ", max_size=14))
def test_any_text_is_parsed_or_refused(text):
    try:
        assert isinstance(CircuitParser().parse(text), str)
    except InputError as error:
        assert str(error)


def test_meaning():
    circuits = Circuits(["GxGy^2", "([])^2", "Gx^0", "rho0GxMdefault", "[Gy:1Gx:0][Gx:0Gy:1]", "X90 {idle}"])
    assert list(circuits) == [("Gx", "Gy", "Gy"), ("[]", "[]"), (), ("Gx",), ("[Gy:1Gx:0]",) * 2, ("X90", "{idle}")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Gx^999999999999", "expands to more than"),
        ("((Gx^1000)^1000)^1000", "expands to more than"),
        ("Gx^900000" * 2000, "expands to more than"),
        ("(" * 10_000 + "Gx" + ")" * 10_000, "nested"),
        ("Gx^" + "9" * 5000, "expands to more than"),
        ("Gx^2^3", "exponent"),
        ("(Gx]", "unmatched"),
        ("(Gx", "unclosed"),
        ("GCZ", "unexpected"),
        ("[Gx:0Gy:0]", "twice"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_need_little_memory(text, message):
    tracemalloc.start()
    with pytest.raises(InputError, match=message):
        CircuitParser().parse(text)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 << 20


@given(st.lists(st.sampled_from(["[", "]", "Gx", ":0", ":Q1", ";0.5", "!2", " ", "Iz", "x"]), max_size=7).map("".join))
def test_the_quick_split_of_a_layer_is_the_grammars(label):
    gates = layer_gates(label)
    assert gate_texts(label) == (gates and list(map(str, gates)))
