"""Keep two jobs out of one directory.

The lock belongs to an open file, so the system releases it when a job is killed, and no stale lock can remain.
NFS and GPFS pass such locks between nodes, as does Lustre if it is mounted with `flock`.
"""

from __future__ import annotations

import errno
import os
import socket
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from torchgst.errors import InputError, InputWarning

LOCK_FILE = ".torchgst.lock"
_NOT_SUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


@contextmanager
def locked(directory: Path) -> Iterator[None]:
    """Create `directory` if need be, and hold it. If another job does, refuse at once."""
    path = directory / LOCK_FILE
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{directory}: {error.strerror}") from None
    descriptor = _acquire(path)
    try:
        yield
    finally:
        # It is removed while it is still held, so whoever opened it meanwhile notices and starts over.
        with suppress(OSError):
            path.unlink()
        os.close(descriptor)


def _acquire(path: Path) -> int:
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            _lock(descriptor)
        except (BlockingIOError, PermissionError):
            os.close(descriptor)
            raise InputError(
                f"{path.parent} is in use by another job{_holder(path)}; wait for it to end, or choose another --out"
            ) from None
        except OSError as error:
            if error.errno not in _NOT_SUPPORTED:
                os.close(descriptor)
                raise
            message = f"{path.parent} is on a file system without locks; make sure that no other job writes there"
            warnings.warn(message, InputWarning, stacklevel=2)
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                os.ftruncate(descriptor, 0)
                os.write(descriptor, f"process {os.getpid()} on {socket.gethostname()}".encode())
                return descriptor
        os.close(descriptor)


def _lock(descriptor: int) -> None:
    if os.name == "nt":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)  # type: ignore[attr-defined]
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _holder(path: Path) -> str:
    with suppress(OSError):
        if text := path.read_text(errors="replace")[:100]:
            return f" ({text})"
    return ""
