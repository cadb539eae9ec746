"""NAT and tunnels move packets to other paths: some vanish in a domain, and others appear.

A digest covers the addresses, so only the counts can show it.
"""

import numpy as np

from vpm.protocol.records import Array

# What vanished may be this many times what appeared, since some of it may have been lost too.
REWRITTEN_RATIO = 2
# Two counts within this share of each other are taken to be of the same packets.
_NEAR_SHARE = 0.1
# The two may be dated to either side of a boundary, so a count this high may be over by as many.
_MISDATED = 8


def paths_look_rewritten(vanished: int, appeared: int) -> bool:
    """Traffic may also begin and end in the domain, so neither count bounds the other."""
    return 0 < max(vanished, appeared) <= REWRITTEN_RATIO * min(vanished, appeared)


def loss_looks_rewritten(lost: int, vanished: int, appeared: int) -> bool:
    """Whether what paths that cross have lost is what appeared, beyond the paths that vanished."""
    return lost > 0 and bool(are_near(appeared - vanished, lost))


def are_near(gained: Array | int, lost: Array | int) -> Array:
    return np.asarray(np.abs(gained - lost) <= _NEAR_SHARE * lost)


def may_be_among(gained: Array, missing: Array | int) -> Array:
    """Each path's gain, or 0 if it is more than is missing, and so is other traffic."""
    return np.asarray(gained * (gained <= missing + _MISDATED * (gained >= _MISDATED)))


def maybe_rewritten(packets: Array, lost: Array, gained: Array) -> Array:
    """Where counts do not match, as beside real loss: how many of each row's lost packets may be
    those that some paths gained. The rows that lost the greatest share come first. Gains that
    together are more than is missing show traffic that starts in the domain, and no rewriting."""
    missing, found = int(lost.sum()), np.zeros(len(lost), "i8")
    room = may_be_among(may_be_among(gained, missing).sum(), missing)
    at = np.flatnonzero(lost * room)
    at = at[np.argsort(packets[at] / lost[at], kind="stable")]
    found[at] = np.diff(np.minimum(np.cumsum(lost[at]), room), prepend=0)
    return found
