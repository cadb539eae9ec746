"""Numbers for the HOPs that were given none.

A number is a hash of the machine's identity and the interface's name, so that other routers and
other domains choose different ones. Its store remembers it, so that it outlasts that identity.
"""

import hashlib
import os
import socket
from contextlib import suppress
from pathlib import Path

from vpm.store.files import replacing

# In a store whose number was chosen: that number, and the interface.
CHOICE_FILE = "interface"
# Nine digits, and so clear of the numbers that people choose.
_CHOSEN = range(10**8, 10**9)
_MACHINE_ID = Path("/etc/machine-id")


def _remembered(iface: str, folder: Path) -> int | None:
    for file in folder / CHOICE_FILE, *sorted(folder.glob(f"hop-*/{CHOICE_FILE}")):
        with suppress(OSError, ValueError), file.open("rb") as held:
            number, name = held.read(256).split()
            if name == os.fsencode(iface) and int(number) in _CHOSEN:
                return int(number)
    return None


def choose_number(iface: str, folder: Path) -> int:
    """`folder` is the HOP's store, or holds its store. Writes nothing."""
    with suppress(OSError):
        if number := _remembered(iface, folder):
            return number
    # Cloned machines may share an id, and containers may have none.
    identity = [b"VPM HOP number", os.fsencode(socket.gethostname()), os.fsencode(iface)]
    with suppress(OSError):
        identity.append(_MACHINE_ID.read_bytes())
    return _CHOSEN[int.from_bytes(hashlib.sha256(b"\0".join(identity)).digest()) % len(_CHOSEN)]


def remember_number(iface: str, number: int, store: Path) -> None:
    if _remembered(iface, store) != number:
        with replacing(store / CHOICE_FILE, inherit_owner=True) as file:
            file.write(b"%d %s\n" % (number, os.fsencode(iface)))
