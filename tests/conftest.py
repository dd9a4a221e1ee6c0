import os

import pytest
import torch
from hypothesis import settings

from torchgst.cli import main

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")
# Tests run in parallel processes, whose threads would only fight.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("no GPU")
    torch.manual_seed(0)


@pytest.fixture
def cli(capsys):
    """Run a command in this process; returns its exit status, output and error output."""

    def run(*arguments):
        capsys.readouterr()
        return main([str(argument) for argument in arguments]), *capsys.readouterr()

    return run


@pytest.fixture
def quick_designs(monkeypatch):
    """`--optimize` with few candidates and devices."""
    from torchgst.planning import exchange, optimal

    for name, value in {"_POOL": 300, "_POOL_OF_QUBIT": 300, "_MOST_DEVICES": 3, "_DEVICES_PER_STAGE": 1}.items():
        monkeypatch.setattr(optimal, name, value)
    monkeypatch.setattr(exchange, "_MOST_ROUNDS", 60)
