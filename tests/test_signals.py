"""A signal may arrive between any two instructions. These tests choose the worst moments."""

import errno
import queue
import signal
import sys
import threading
import weakref

import pytest
from support import qubit

import torchgst
from torchgst.io.stored.checkpoints import load_checkpoint
from torchgst.signals import Interrupted, interruptible, raise_if_interrupted, uninterrupted

OPTIONS = {"quiet": True, "report": False}


class SignalAmongLocks:
    """A callback. After a run's first step, it sends SIGTERM at the main thread's n-th call in the code of locks."""

    def __init__(self, n):
        self.calls_left = n
        self.is_watching = self.has_raised_at_once = False

    def __call__(self, step):
        self.is_watching = True

    def watch(self, frame, event, _):
        if self.is_watching and event == "call" and frame.f_code.co_filename in (queue.__file__, threading.__file__):
            # These two only say which thread this is.
            self.calls_left -= frame.f_code.co_name not in ("current_thread", "main_thread")
            if self.calls_left == 0:
                sys.setprofile(None)
                try:
                    signal.raise_signal(signal.SIGTERM)
                except Interrupted:  # kept from the locks, so that a fault fails the test and does not hang it
                    self.has_raised_at_once = True


@pytest.mark.parametrize("n_runs", [1, 2])
@pytest.mark.parametrize("moment", [1, 2, 3, 5, 8, 13, 21, 34, 55])
def test_a_signal_waits_while_locks_are_held(tmp_path, n_runs, moment):
    sender = SignalAmongLocks(moment)
    sys.setprofile(sender.watch)
    try:
        with pytest.raises(Interrupted, match="SIGTERM"):
            torchgst.train([qubit()[0]] * n_runs, tmp_path, callbacks=[sender], **OPTIONS)
    finally:
        sys.setprofile(None)
    assert not sender.has_raised_at_once
    assert any(load_checkpoint(path.parent).history for path in tmp_path.rglob("checkpoint.npz"))


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_a_signal_in_a_finalizer_ends_the_run_at_its_next_step(tmp_path):
    def finalise(step):
        if step.index == 2:
            weakref.finalize(set(), signal.raise_signal, signal.SIGTERM)

    with pytest.raises(Interrupted):
        torchgst.train(qubit()[0], tmp_path, callbacks=[finalise], **OPTIONS)
    assert len(load_checkpoint(tmp_path).history) == 4
    (summary,) = torchgst.train(qubit()[0], tmp_path, resume=True, **OPTIONS).values()
    assert summary["status"] == "converged"


@pytest.mark.parametrize(
    ("failure", "reported"), [(ValueError("a handle is open"), Interrupted), (OSError(errno.ENOSPC, "full"), OSError)]
)
def test_a_failure_after_a_signal_is_reported_only_if_it_is_the_disks(failure, reported):
    with pytest.raises(reported), interruptible():
        try:
            signal.raise_signal(signal.SIGTERM)
        finally:
            raise failure


def test_only_the_first_signal_counts():
    with pytest.raises(Interrupted, match="SIGTERM"), interruptible():
        try:
            signal.raise_signal(signal.SIGTERM)
        finally:
            signal.raise_signal(signal.SIGINT)


def test_ctrl_c_waits_for_the_outermost_block_and_leaves_nothing_behind():
    before, reached = signal.signal(signal.SIGINT, signal.default_int_handler), []
    try:
        with pytest.raises(KeyboardInterrupt), uninterrupted():
            with uninterrupted():
                signal.raise_signal(signal.SIGINT)
            reached.append("end")
        assert reached == ["end"] and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        raise_if_interrupted()
    finally:
        signal.signal(signal.SIGINT, before)
