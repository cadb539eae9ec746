"""What an agent can doubt about a path's packets. The numbers are part of format 2."""

from dataclasses import dataclass
from enum import IntEnum


class Cause(IntEnum):
    # Stands for a number that this release does not know.
    OTHER = 0
    MERGED = 1
    FRAGMENTS = 2
    LARGE = 3
    SEGMENTS = 4
    CROPPED = 5
    COPIES = 6
    INTERFACES = 7
    WRAPPER = 8
    WRAPPED = 9
    OTHER_HOSTS = 10
    SESSIONS = 11
    MERGED_IDS = 12
    ADDRESSES_CHANGED = 13
    CUT_SEGMENTS = 14
    REPEATS = 15
    OFFLOADED = 16


@dataclass(frozen=True)
class Meaning:
    # The reason's name in findings, and its words: the cause, then the remedy.
    reason: str
    words: str
    # Such packets usually pass unchanged, so the doubt counts only if just one side has it, or if
    # packets came out that had not gone in.
    weak: bool = False
    # Senders commonly have such packets, so a weak doubt does not count for being upstream alone.
    usual_upstream: bool = False


_OFFLOADS_OFF = "turn offloads off (ethtool -K IF gro off lro off gso off tso off tx off)"
_MERGED = (
    "a HOP saw long packets that an offload may have merged, and could not tell them apart; for "
    f"TCP or jumbo frames in a capture file give the link's --mtu, and otherwise {_OFFLOADS_OFF}"
)
_MIRROR = (
    "a HOP captured a remote mirror and left it in its tunnel; read that capture again with "
    "--unwrap, as the agent's warning says"
)

MEANINGS = {
    Cause.OTHER: Meaning(
        "doubted", "a HOP doubts them for a cause that this release does not know; upgrade VPM"
    ),
    Cause.MERGED: Meaning("merged-packets", _MERGED),
    Cause.FRAGMENTS: Meaning(
        "fragments",
        "packets were fragmented or reassembled between the HOPs; put both HOPs on one side of "
        "the device that does it",
        weak=True,
    ),
    # Over 1,500 bytes, with nothing to say whether they are jumbo frames.
    Cause.LARGE: Meaning("merged-packets", _MERGED, weak=True),
    Cause.OFFLOADED: Meaning(
        "offloaded-packets",
        "a HOP's capture has packets whose checksums an offload left unfinished, so each may be "
        f"several short ones merged; run the agent live, or {_OFFLOADS_OFF}",
        weak=True,
        usual_upstream=True,
    ),
    Cause.SEGMENTS: Meaning(
        "guessed-segments",
        "a HOP split merged TCP packets by its --mtu, but their segments may have been shorter; "
        f"run the agent live, or {_OFFLOADS_OFF}",
    ),
    Cause.CUT_SEGMENTS: Meaning(
        "cut-segments",
        "a HOP split merged TCP packets whose later segments had not been captured, so it could "
        "not identify those; capture whole packets (tcpdump -s 0)",
    ),
    Cause.CROPPED: Meaning(
        "cropped",
        "a HOP's capture has frames that are shorter than their IP packets among whole ones, so "
        "they may be damaged; crop all of the mirror to one length, or none of it",
    ),
    Cause.COPIES: Meaning(
        "captured-twice",
        "a HOP's capture holds packets twice, as from a mirror of two ports; mirror only the "
        "border's port, or give --drop-copies",
    ),
    # Too few to prove a mirror's fault, since real traffic has equal packets too.
    Cause.REPEATS: Meaning(
        "repeated-packets",
        "a HOP's capture holds some packets more than once, so either the network duplicated them "
        "or the capture did; mirror only the border's port, or if none is there more than twice, "
        "give --drop-copies",
        weak=True,
    ),
    Cause.INTERFACES: Meaning(
        "several-interfaces",
        "a HOP's capture is of several interfaces, as with tcpdump -i any; pick the border's with "
        "--capture-interface, or capture only that one",
    ),
    # The tunnel's own packets, which may as well be on their way to someone else.
    Cause.WRAPPER: Meaning("remote-mirror", _MIRROR, weak=True),
    Cause.WRAPPED: Meaning("remote-mirror", _MIRROR),
    Cause.OTHER_HOSTS: Meaning(
        "other-hosts",
        "a HOP's frames were marked as for other hosts, but may have crossed the border; on a "
        "mirror port give --router-mac, and on a bridge's port capture it as Ethernet with tcpdump",
    ),
    Cause.SESSIONS: Meaning(
        "own-sessions",
        "a HOP's capture has BGP or BFD on their path, which may end at its router; give each of "
        "the router's addresses with --own-address",
    ),
    Cause.MERGED_IDS: Meaning(
        "guessed-ids",
        "a HOP saw packets that GRO had merged, and had to guess their IPv4 IDs; use --ingress "
        "xdp, or turn GRO off (ethtool -K IF gro off)",
    ),
    Cause.ADDRESSES_CHANGED: Meaning(
        "addresses-changed",
        "a HOP's router gained or lost an address just then, so its own traffic may have passed "
        "for transit; name addresses that come and go with --own-address",
    ),
}


def cause_of(number: int) -> Cause:
    return Cause(number) if number in MEANINGS else Cause.OTHER
