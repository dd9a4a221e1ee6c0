"""The commands and their flags. A flag that is not given is left out, so the API's default applies."""

from __future__ import annotations

import argparse
import re
from pathlib import Path
from typing import Any

from torchgst import __version__
from torchgst.cli.examples import examples
from torchgst.fitting.options import CHOICES, MODELS

_GATE_SETS = (
    "1q-xyi, or 2q-, 3q- or 4q- with xyi, xyi-cnot or xyi-cz, each also with -measure or -reset; or a JSON or TOML file"
)
_DEVICE: dict[str, Any] = {"metavar": "auto|cpu|cuda[:k]", "help": "default: a GPU if there is one"}
_QUBITS: dict[str, Any] = {"type": int, "metavar": "N", "help": "for a chip, the length of a line"}
_SEVERAL: dict[str, Any] = {"action": "extend", "nargs": "+"}
_BIT_ORDER: dict[str, Any] = {"choices": ("pygsti", "qiskit"), "help": "qiskit if qubit 0 is the right outcome bit"}


def rank(text: str) -> int | str:
    return text if text == "auto" else int(text)


def natural(text: str) -> int:
    if int(text) < 0:
        raise ValueError(text)
    return int(text)


def lengths(text: str) -> list[int]:
    if not re.fullmatch(r"\d{1,4}(-\d{1,4})?(,\d{1,4}(-\d{1,4})?)*", text):
        raise argparse.ArgumentTypeError(f"expected lengths such as 7, 0-14 or 2,4,8, got {text!r}")
    bounds = [list(map(int, part.split("-"))) for part in text.split(",")]
    return [length for bound in bounds for length in range(bound[0], bound[-1] + 1)]


def _command(commands: Any, name: str, summary: str, parent: str = "") -> argparse.ArgumentParser:
    return commands.add_parser(
        name,
        help=summary,
        description=summary,
        epilog=examples(f"{parent} {name}".strip()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        argument_default=argparse.SUPPRESS,
        # Without abbreviations, a later flag can never make a working command ambiguous.
        allow_abbrev=False,
    )


def _reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading").add_argument
    add("--dataset", metavar="NAME", help="which set, or sheet, to take from a file with several")
    add("--bit-order", **_BIT_ORDER)
    add("--encoding", help="for labels in a legacy code page, such as cp1252")
    add("--select", metavar="COLUMN=VALUE", help="take only these rows of a table", **_SEVERAL)
    add("--shots", type=int, metavar="N", help="the shots behind a table of probabilities or percentages")
    add("--pool", action="store_true", help="add up several files, or rows that a column such as 'run' tells apart")
    add("--merge", metavar="FROM=TO", help="relabel outcomes; 2=1 applies to each qubit's digit", **_SEVERAL)
    add("--drop", metavar="OUTCOME", help="leave outcomes out; 2 applies to each qubit's digit", **_SEVERAL)
    add("--keep-qubits", metavar="Q", help="the marginal counts of these qubits, and the gates on them", **_SEVERAL)


def _extensions(parser: argparse.ArgumentParser, levels_help: str, *, takes_files: bool = False) -> None:
    add = parser.add_argument
    add("--levels", type=int, choices=(2, 3), help=levels_help)
    add("--family", metavar="NAME", help="Gxr, Gyr, Gzr, Gczr or Gzzr: one model for all angles", **_SEVERAL)
    kinds = "local for a whole chip: small channels on a graph of qubits; physical for one in seconds and hertz"
    if takes_files:
        add("--model", metavar="|".join([*MODELS, "FILE.py:NAME"]), help=f"{kinds}; or a torch module of your own")
    else:
        add("--model", choices=MODELS, help=kinds)
    add("--coupling", metavar="line|FILE", help="that graph; FILE is a JSON list of pairs")
    add(
        "--durations",
        metavar="NAME=TIME",
        help="of a chip's gates, as in Gxpi2=30ns Gcphase:3:4=82ns Gzr=0",
        **_SEVERAL,
    )


def _fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "data",
        nargs="*",
        type=Path,
        default=[],
        metavar="DATA",
        help="a counts file or directory; several give one run each, or one in all with --pool",
    )
    add("--out", type=Path, required=True, metavar="RUN_DIR")
    add("--target", metavar="NAME|FILE", help=f"{_GATE_SETS} (default: from the gate names)")
    add("--rank", type=rank, metavar="R|auto", help="Kraus operators per gate (default: 4)")
    add("--init", metavar="target|random|RUN_DIR", help="where to start (default: target)")
    add("--fix", metavar="LABEL", help="hold gates, rho or povm at the target", **_SEVERAL)
    add("--shrink", action="store_true", help="pull the noise towards depolarising, as far as the data favour it")
    add("--seed", type=int, metavar="N")
    add("--device", **_DEVICE)
    add("--config", type=Path, metavar="FILE", help="a TOML file of these options; flags override it")
    add("--resume", action="store_true", help="continue the run in RUN_DIR, if there is one")
    add("--no-report", dest="report", action="store_false", help="draw no figures and write no report.html")
    add("--quiet", action="store_true", help="show no progress")
    _extensions(parser, "3 models leakage (default: 3 if an outcome holds a 2)", takes_files=True)
    add("--noise", choices=CHOICES["noise"], help="of a chip; the last two fit Clifford circuits of any width")
    add("--share", action="store_true", help="a chip's gates of one name have the same noise; so have its readouts")
    _reading(parser)
    add = parser.add_argument_group("analysis").add_argument
    add("--diagnose", action="store_true", help="test for a higher rank, drift, context and leakage")
    add("--bootstrap", type=int, metavar="N", help="error bars from N resamples, not from the Hessian")
    add("--nonparametric", dest="parametric", action="store_false", help="resample the counts, not the model")
    add("--gauge-weights", type=float, nargs=3, metavar=("GATES", "STATE", "POVM"), help="default: 1 1e-3 1e-6")
    add = parser.add_argument_group("solver").add_argument
    add("--method", choices=CHOICES["method"], help="the paper's algorithms are for comparison")
    add("--loss", choices=CHOICES["loss"], help="of the last stage")
    add("--precision", choices=CHOICES["precision"], help="mixed searches in complex64 and finishes in float64")
    add("--povm-rank", type=int, metavar="R", help="default: full")
    add("--state-rank", type=int, metavar="R", help="default: full")
    add("--dim", type=int, metavar="D", help="with no target (default: the number of outcomes)")
    add("--max-steps", type=int, metavar="N", help="per stage (default: 300)")
    add("--tolerance", type=float, metavar="X", help="deviance gain at which to stop (default: 1e-3 per parameter)")
    add("--search-rounds", type=int, metavar="N", help="the budget of --init random (default: 24)")
    add("--memory", metavar="SIZE", help="for work arrays (default: 2G, or half of a GPU's free memory)")
    add("--checkpoint-seconds", type=float, metavar="S", help="default: 5")


def _design(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--target", metavar="NAME|FILE", help=f"{_GATE_SETS}. With --model local, such as 20q-xyi-cnot (default: CZ)")
    add("--qubits", **_QUBITS)
    add("--out", type=Path, required=True, metavar="DIR")
    add("--circuits", dest="n_circuits", type=int, metavar="N", help="default: as recommended for the rank")
    add("--rank", type=int, metavar="R", help="the rank that you will fit (default: 4)")
    add("--infidelity", type=float, metavar="X", help="the rough infidelity to resolve; half of the circuits get long")
    add("--optimize", action="store_true", help="with --infidelity: the circuits with the smallest error bars")
    add("--longest", type=int, metavar="N", help="layers in an optimised circuit, at most (default: 0.6/X)")
    add("--shots", type=int, metavar="N", help="per circuit, for the predicted error bars (default: 1000)")
    add("--shot-time", metavar="TIME", help="of a shot's reset and readout (default: 250us)")
    add("--gate-time", metavar="TIME", help="of one layer (default: 50ns)")
    add("--total-time", metavar="TIME", help="on the device, as in 10min; it sets the shots")
    add("--lengths", type=lengths, help="of the short circuits (default: 0-14; for a chip, 1 to 24)")
    add("--fisher", action="store_true", help="pick the most informative circuits from a larger pool")
    add("--germs", type=natural, metavar="LENGTH", help="append repeated germs up to this length")
    _extensions(parser, "3 plans circuits that resolve leakage", takes_files=True)
    add("--seed", type=natural, metavar="N")


def _simulate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="FILE", help="the true gate set goes beside it, as .truth.npz")
    source = parser.add_mutually_exclusive_group().add_argument
    source(
        "--target", metavar="NAME|FILE", help=f"{_GATE_SETS}; or 1q-haar, 2q-haar, 1q-channels (default: 2q-xyi-cnot)"
    )
    source("--design", type=Path, metavar="DIR", help="take the gates and circuits of a design")
    add("--qubits", **_QUBITS)
    add("--circuits", type=natural, metavar="N", help="default: 400; for a chip, as `design` recommends")
    add("--lengths", type=lengths, help="default: 0-14; for a chip, 1 to 24")
    add("--shots", type=natural, default=1000, metavar="N", help="default: 1000")
    add("--depolarizing", type=float, default=0.001, metavar="P", help="per gate (default: 0.001)")
    add("--gamma", type=float, default=0.01, help="random rotations exp(iγH) (default: 0.01)")
    add("--spam", type=float, default=0.01, metavar="P", help="depolarising before measurement (default: 0.01)")
    add("--damping", type=float, metavar="AMPLITUDE", help="amplitude damping per gate; 1 is none")
    _extensions(parser, "3 gives each qubit a level to leak to")
    add(
        "--leakage",
        type=float,
        default=0.002,
        metavar="P",
        help="per gate, with --levels 3; as much seeps back (default: 0.002)",
    )
    add("--zz", type=float, default=0.002, metavar="RAD", help="on a chip's edges, per layer (default: 0.002)")
    add("--misreport", type=float, default=0.02, metavar="P", help="wrong mid-circuit results (default: 0.02)")
    add("--angle-scale", type=float, default=1.01, metavar="S", help="of every family (default: 1.01)")
    add("--seed", type=natural, default=0, metavar="N")


def _predict(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("run", type=Path, metavar="RUN", help="a run directory, or an estimate.npz")
    add("circuits", type=Path, metavar="CIRCUITS", help="one in each row, OpenQASM, a counts file or a design")
    add("--keep-qubits", metavar="Q", help="the marginal of these qubits", **_SEVERAL)
    add("--shots", type=natural, metavar="N", help="draw counts (default: probabilities, if a chip's can be listed)")
    add("--seed", type=natural, metavar="N")
    add("--out", type=Path, metavar="FILE")
    add("--json", dest="as_json", action="store_true")


def _shadows(parser: argparse.ArgumentParser) -> None:
    steps = parser.add_subparsers(required=True, metavar="STEP")
    parsers = {
        "design": _command(steps, "design", "write a calibration template for each pair of qubits", "shadows"),
        "calibrate": _command(steps, "calibrate", "fit the filled templates", "shadows"),
        "estimate": _command(steps, "estimate", "estimate an observable, plain and mitigated", "shadows"),
    }
    for name, step in parsers.items():
        step.set_defaults(command=f"shadows_{name}")
    y_gate: dict[str, Any] = {"choices": ("HS", "HSdg"), "help": "the gate that measures Y (default: HS)"}
    add = parsers["design"].add_argument
    add("--qubits", dest="n_qubits", type=int, required=True, metavar="N")
    add("--out", type=Path, required=True, metavar="DIR")
    add("--circuits", dest="n_circuits", type=natural, metavar="N", help="default: 400")
    add("--y-gate", **y_gate)
    add("--seed", type=natural, metavar="N")
    add = parsers["calibrate"].add_argument
    add("directory", type=Path, metavar="DIR")
    add("--out", type=Path, required=True, metavar="FILE.npz")
    add("--rank", type=int, metavar="R", help="default: 2")
    add("--bit-order", **_BIT_ORDER)
    add("--seed", type=natural, metavar="N")
    add("--device", **_DEVICE)
    add = parsers["estimate"].add_argument
    add("records", type=Path, metavar="RECORDS", help="CSV or NPZ of settings and bits")
    add("--observable", type=Path, required=True, metavar="FILE", help="lines such as: -0.5 X0 X1")
    add("--calibration", type=Path, metavar="FILE.npz")
    add("--readout", action="store_true", help="also remove the estimated readout error")
    add("--groups", type=int, metavar="K", help="take the median of K means")
    add("--y-gate", **y_gate)
    add("--device", **_DEVICE)
    add("--json", dest="as_json", action="store_true")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchgst",
        description="Compressive gate set tomography.",
        epilog=examples(""),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"torchgst {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _design(_command(commands, "design", "choose circuits, and write a template and OpenQASM"))
    _fit(_command(commands, "fit", "estimate gates, state and measurement from counts"))
    inspect = _command(commands, "inspect", "show what a data set holds")
    inspect.add_argument("data", nargs="+", type=Path, metavar="DATA")
    inspect.add_argument("--json", dest="as_json", action="store_true")
    _reading(inspect)
    _predict(_command(commands, "predict", "the outcomes that an estimate expects"))
    _command(commands, "report", "rebuild a run's report.html").add_argument("run", type=Path, metavar="RUN_DIR")
    compare = _command(commands, "compare", "show what changed between two runs")
    compare.add_argument("before", type=Path, metavar="RUN_A")
    compare.add_argument("after", type=Path, metavar="RUN_B")
    _simulate(_command(commands, "simulate", "write counts from a simulated noisy device"))
    _shadows(_command(commands, "shadows", "noise-mitigated shadow estimation"))
    demo = _command(commands, "demo", "fit a simulated two-qubit device with known faults")
    demo.add_argument("--out", type=Path, default=None, metavar="RUN_DIR", help="default: runs/demo")
    demo.add_argument(
        "--chip", action="store_true", default=False, help="a grid of 16 transmons: measure, correct, measure again"
    )
    demo.add_argument("--seed", type=natural, default=0, metavar="N")
    return parser
