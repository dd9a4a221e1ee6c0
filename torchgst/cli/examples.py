"""The examples with which each command's `--help` ends. A test runs them all, in this order."""

from __future__ import annotations

EXAMPLES = {
    "demo": ["demo"],
    "design": [
        "design --target 2q-xyi-cz --rank 2 --out design",
        "design --target 1q-xyi --infidelity 1e-3 --shots 500 --out long-design",
        "design --model local --coupling line --qubits 8 --circuits 100 --out chip-design",
        "design --model physical --qubits 2 --durations Gxpi2=30ns Gcphase=70ns Gzr=0 --out timed-design",
    ],
    "simulate": [
        "simulate --target 1q-xyi --circuits 200 --out counts.txt",
        "simulate --design design --shots 500 --out pair.txt",
    ],
    "inspect": [
        "inspect counts.txt",
        "inspect pair.txt --keep-qubits 0 --json",
    ],
    "fit": [
        "fit counts.txt --out runs/first",
        "fit counts.txt --init random --rank auto --out runs/blind",
        "fit --out runs/first --resume --bootstrap 100 --diagnose",
    ],
    "predict": ["predict runs/first counts.txt --out expected.txt"],
    "report": ["report runs/first"],
    "compare": ["compare runs/first runs/blind"],
    "shadows design": ["shadows design --qubits 4 --out calibration"],
    "shadows calibrate": ["shadows calibrate calibration --out calibration.npz"],
    "shadows estimate": ["shadows estimate shots.csv --observable energy.txt --calibration calibration.npz"],
}
_FIRST_STEPS = ("demo", "simulate", "fit")


def examples(command: str) -> str:
    """For a command, such as "shadows design"; for a group of them; or, given "", for the program."""
    if command in EXAMPLES:
        lines = EXAMPLES[command]
    else:
        members = [name for name in EXAMPLES if name.startswith(f"{command} ")] or _FIRST_STEPS
        lines = [EXAMPLES[name][0] for name in members]
    return "\n".join(["examples:", *(f"  torchgst {line}" for line in lines)])
