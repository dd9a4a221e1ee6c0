"""Join the processes that torchrun started, and fail together."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch

from torchgst.errors import InputError
from torchgst.fitting.runtime.group import Group
from torchgst.fitting.runtime.resources import resolve_device

# A process waits while another finishes a search round or a whole fit, so the wait must outlast any job. A process
# that dies needs no timeout: torchrun then ends the others.
TIMEOUT = timedelta(days=14)


@contextmanager
def process_group(device_name: str) -> Iterator[Group]:
    """Over NCCL with one GPU per process, or over gloo. Nothing may touch CUDA before, or it would take GPU 0."""
    device = resolve_device(device_name)
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or torch.distributed.is_initialized():
        yield Group.world()
        return
    if device.type == "cuda":
        if device.index is not None:
            raise InputError("under torchrun each process takes its own GPU; use --device cuda")
        torch.cuda.set_device(resolve_device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}"))
    torch.distributed.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=TIMEOUT)
    try:
        yield Group.world()
    except InputError:
        torch.distributed.destroy_process_group()
        raise
    except RuntimeError as error:
        if not isinstance(error, torch.distributed.DistError) and "gloo" not in str(error):
            raise
        raise ConnectionError("lost contact with another process; continue with --resume") from error
    torch.distributed.destroy_process_group()


@contextmanager
def together(group: Group) -> Iterator[None]:
    """Wait for all processes at the end of the block. If one has refused its input, all do."""
    try:
        yield
    except InputError:
        group.numbers(1)
        raise
    refusals = group.numbers(0)
    if any(refusals):
        raise InputError(f"process {refusals.index(1)} refused its input; its own message has the cause")
