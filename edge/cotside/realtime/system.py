"""What the service asks of the operating system, and tells it."""

from __future__ import annotations

import gc
import os
import resource
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def notify(message: str) -> None:
    """sd_notify(3): a datagram to systemd, when it is listening."""
    address = os.environ.get("NOTIFY_SOCKET", "")
    if address[:1] in ("/", "@"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as line:
            line.setblocking(False)
            line.sendto(message.encode(), "\0" + address[1:] if address[0] == "@" else address)


@contextmanager
def short_collections() -> Iterator[None]:
    """Hide what exists already from the garbage collector, whose walk through every module outlasts a frame."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


def memory_mb(peak: bool = False) -> float:
    """Resident memory. Without /proc, only the peak can be had."""
    with suppress(OSError, StopIteration):
        lines = Path("/proc/self/status").read_text().splitlines()
        return round(
            int(next(line for line in lines if line.startswith("VmHWM" if peak else "VmRSS")).split()[1]) / 1024, 1
        )
    return round(
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1 << 20 if sys.platform == "darwin" else 1 << 10), 1
    )
