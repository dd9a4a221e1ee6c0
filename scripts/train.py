#!/usr/bin/env python3
"""`torchgst fit`, as a script for torchrun: torchrun --nproc-per-node 4 scripts/train.py DATA --out RUN_DIR"""

import sys

from torchgst.__main__ import run

if __name__ == "__main__":
    run(["fit", *sys.argv[1:]])
