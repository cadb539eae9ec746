"""Tells systemd how a service is doing, as sd_notify(3) describes. Does nothing elsewhere."""

import os
import socket
import time
from contextlib import suppress


def _notify(*lines: str) -> None:
    address = os.environ.get("NOTIFY_SOCKET", "")
    if not address.startswith(("/", "@")):
        return
    if address.startswith("@"):
        address = "\0" + address[1:]
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.settimeout(1)
        channel.sendto("\n".join(lines).encode(errors="replace"), address)


def ready(status: str = "") -> None:
    """Start-up, or a reload, is over."""
    _notify("READY=1", f"STATUS={' '.join(status.split())}")


def reloading() -> None:
    """Must be followed by `ready`, also if the reload fails."""
    _notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")


def stopping() -> None:
    _notify("STOPPING=1")


class Watchdog:
    """Call `pet` from the loop whose stalling should restart the service, as often as you like."""

    def __init__(self) -> None:
        timeout_us = os.environ.get("WATCHDOG_USEC", "")
        ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self._period_s = int(timeout_us) / 3e6 if ours and timeout_us.isdecimal() else None
        self._due = 0.0

    def pet(self) -> None:
        if self._period_s is not None and time.monotonic() >= self._due:
            self._due = time.monotonic() + self._period_s
            _notify("WATCHDOG=1")
