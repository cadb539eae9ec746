"""NAT and tunnels move packets to other paths: some vanish in a domain, and others appear.

A digest covers the addresses, so only the counts can show it.
"""

# What vanished may be this many times what appeared, since some of it may have been lost too.
REWRITTEN_RATIO = 2
# Two counts of at least this many packets, within this share of each other, are no coincidence.
_ENOUGH_PACKETS, _NEAR_SHARE = 100, 0.1


def paths_look_rewritten(vanished: int, appeared: int) -> bool:
    """Traffic may also begin and end in the domain, so neither count bounds the other."""
    return 0 < max(vanished, appeared) <= REWRITTEN_RATIO * min(vanished, appeared)


def loss_looks_rewritten(lost: int, vanished: int, appeared: int) -> bool:
    """Whether what paths that cross have lost is what appeared, beyond the paths that vanished."""
    return lost >= _ENOUGH_PACKETS and abs(appeared - vanished - lost) <= _NEAR_SHARE * lost
