"""Why packets could not be compared, in an operator's words."""

from enum import StrEnum
from typing import Self

from vpm.protocol.causes import MEANINGS, Meaning


class Reason(StrEnum):
    """The value is the reason's name in every output."""

    words: str

    def __new__(cls, name: str, words: str) -> Self:
        member = str.__new__(cls, name)
        member._value_, member.words = name, words
        return member

    @property
    def code(self) -> int:
        return CODES[self]

    EDGE = (
        "edge",
        "they passed near the start or end of a HOP's observation, where the other HOP may not "
        "have been looking",
    )
    OPEN = (
        "open",
        "their aggregates were still open when the receipts were read; collect again later",
    )
    GAP = "gap", "a HOP declared a gap in its observation"
    MISSING = "missing", "a HOP's batches for that period are missing or damaged"
    NOT_DISCLOSED = (
        "not-disclosed",
        "a HOP did not disclose their path; ask its operator for a grant",
    )
    NOT_WATCHED = (
        "not-watched",
        "a HOP's capture holds nothing in their direction; capture both directions",
    )
    OVERFLOW = "overflow", "a HOP had no room for their path; raise its --max-paths"
    SHORT_CAPTURE = (
        "short-capture",
        "too little of some packets was captured to identify them; raise the snap length to 128 "
        "bytes or more",
    )
    PREFIX_TABLES = (
        "prefix-tables",
        "the HOPs' prefix tables put them on different paths; use the same table",
    )
    DIGEST_KEYS = "digest-keys", "the HOPs use different digest keys; use the same key"
    CLOCK = (
        "clock",
        "a HOP's clock stepped or drifted, or its ticks changed, and the two HOPs' receipts could "
        "not be lined up",
    )
    SLOW = (
        "slow",
        "packets took seconds, or longer than the tick window, or the clocks are over 50 ms apart, "
        "so their loss could not be dated; raise --tick-window, or synchronise the clocks",
    )
    INCOMPLETE = (
        "incomplete",
        "a HOP could not tell on which side of a tick they passed, so their loss could not be "
        "dated; choose a longer period, or give its agent more CPU",
    )
    OWN_PREFIX = (
        "own-prefix",
        "their path both crosses the domain and may start or end in it; declare narrower "
        "prefixes, or give the agents a longer prefix table",
    )
    REWRITTEN = (
        "rewritten",
        "their paths never came out, while others came out that had not gone in, as under NAT or "
        "in a tunnel; put the HOPs on one side of the device that rewrites them, or if they do "
        "begin and end inside, give the domain's prefixes in a topology",
    )
    APART = (
        "counted-apart",
        "their path also has packets that do not cross, such as a router's own, which only ticks "
        "can take out; run both HOPs with --format 2, on synchronised clocks",
    )
    REORDERING = (
        "reordering",
        "packets may have been reordered across a cut by more than the reorder window; raise "
        "--reorder-window",
    )
    NO_COMMON_CUT = (
        "no-common-cut",
        "the HOPs found no cut in common for a long time; likely causes are NAT and fragmentation "
        "on the path",
    )
    NOT_CROSSING = (
        "not-crossing",
        "their path was never seen to reach the other HOP: it may end on the way, leave by "
        "another HOP or be rewritten by NAT; if it leaves by an interface that is not watched, add "
        "that with --iface, or if all must cross unchanged, set --inner-hop",
    )
    ROUTE_CHANGE = "route-change", "their path also used another HOP of the domain"
    OTHER_EXIT = "other-exit", "they may have left by a HOP whose receipts cannot show them"
    BYPASS = (
        "unwatched-interface",
        "their router was also forwarding by an interface that has no HOP, so they may have left "
        "there; add that with --iface, or if all must cross, set --inner-hop",
    )
    SURPLUS = (
        "surplus",
        "packets came out that had not gone in; likely causes are duplication, another entrance, "
        "fragmentation on the path, MSS clamping, NAT, or stores out of path order",
    )
    ALTERED = "altered", "as many packets came out as went in, but not the same ones"
    INCONSISTENT = "inconsistent", "the receiving HOP reports more packets than the sending one"
    TWO_WAY = (
        "two-way",
        "one path carries both directions, and the captures do not mark them; capture each "
        "direction apart with --direction, or give longer --prefixes",
    )
    DISCARDED = "discarded", "their receipts are inconsistent with a neighbour's"


# Names and words by code, which is how arrays hold a reason. Code 0 is no reason.
NAMED = [
    ("", ""),
    *((reason.value, reason.words) for reason in Reason),
    *((meaning.reason, meaning.words) for meaning in MEANINGS.values()),
]
CODES = {name: code for code, (name, _) in enumerate(NAMED)}

# The verifier's own reason, or the cause of an agent's doubt.
Why = Reason | Meaning
# Format 1 declares a doubt as a gap, with its reason for words.
DOUBT_GAPS = {meaning.reason: meaning for meaning in MEANINGS.values()}
DOUBT_CODES = [CODES[name] for name in DOUBT_GAPS]


def code_of(why: Why | None) -> int:
    return CODES[why.reason if isinstance(why, Meaning) else why or ""]


def dark_note(packets: int) -> str:
    return (
        f"{packets:,} of the lost packets may have left unseen: nothing of their path came out "
        "for a while, or as many came out that had not gone in. Loss looks like that, and so does "
        "a move to an interface that no HOP watches, NAT or a tunnel. Add any such interface with "
        "--iface; if there is none, give a topology with the domain's prefixes."
    )


# For an SLA term that is undecided.
DARK_DOUBT = (
    "packets that were lost, or else left by an interface with no HOP or through NAT or a tunnel, "
    "count as unchecked; if all must cross, give a topology with the domain's HOPs and prefixes"
)


def idle_note(hops: str) -> str:
    return (
        f"Nothing left by {hops}, or next to nothing, for some or all of the time. A link on "
        "standby looks like that, and so does an exit that was dark; then some of these lost "
        "packets were bound for it."
    )


# One HOP saw these packets while the other may not have been looking.
BLIND = frozenset({Reason.EDGE, Reason.OPEN, Reason.GAP, Reason.MISSING, Reason.NOT_DISCLOSED})
