#!/usr/bin/env python3
"""Regenerate the paper's numerical results as figures and tables. Needs the `paper` extra.

Finished trials are stored, so running it again continues where it stopped.
"""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

STUDIES = ("models", "shots", "transition", "haar", "diamond", "restarts", "likelihood", "runtime", "heisenberg")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=STUDIES)
    parser.add_argument("--quick", action="store_true", help="one repetition on a coarse grid, in a few minutes")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="default: runs/paper, or runs/paper-quick")
    options = parser.parse_args()
    try:
        from matplotlib.figure import Figure
    except ImportError:
        sys.exit("reproduce: error: this needs matplotlib; run: pip install '.[paper]'")

    from studies import heisenberg, tables, tomography
    from studies.ledger import Ledger

    out = options.out or Path("runs/paper-quick" if options.quick else "runs/paper")
    out.mkdir(parents=True, exist_ok=True)
    for name in options.only:
        study = heisenberg.heisenberg if name == "heisenberg" else getattr(tomography, name)
        figure = Figure((11, 4), layout="constrained")
        try:
            rows = study(Ledger(out / f"{name}.trials.json", options.seed, options.quick), figure)
        except KeyboardInterrupt:
            sys.exit("reproduce: interrupted; run the same command to continue")
        tables.show(f"{name}: {study.__doc__}", rows, out / f"{name}.csv")
        figure.savefig(out / f"{name}.png", dpi=120)


if __name__ == "__main__":
    main()
