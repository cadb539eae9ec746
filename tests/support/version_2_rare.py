"""The values in fixtures/v2/rare/: every field and kind that a usual HOP leaves at its default."""

from dataclasses import replace

from msgspec import structs
from support.batches import EPOCH, SECOND
from vpm.exchange.evidence import Claim
from vpm.protocol.batch import ClockState, Header, Hop
from vpm.protocol.receipts import (
    Aggregate,
    AggregateFlag,
    Cut,
    Doubt,
    End,
    PathKey,
    PathReceipts,
    Sample,
    Slot,
)
from vpm.protocol.records import Direction


def at(ms):
    return EPOCH + ms * 10**6


HOP = Hop(
    hop_id=2**32 - 1,
    domain="Rare & Co.",
    peer_hop=8,
    inner_hop=9,
    max_diff_ns=7_000_000,
    sample_rate=0.25,
    aggregate_size=77,
    markers="threshold",
    reorder_window_ns=20_000_000,
    digest_key_id="0123456789abcdef",
    tick_ns=60 * SECOND,
    tick_window_ns=SECOND,
    name="Zürich 1",
    siblings=(9, 10),
    digest_version=2,
)
FULL = Header(
    hop=HOP,
    table_id="a table",
    run_ns=at(9000),
    part=1,
    start_ns=at(10_000),
    end_ns=at(15_000),
    settled_ns=at(14_000),
    final=True,
    whole_stream=True,
    replayed=True,
    clock_step_ns=-3 * SECOND,
    gaps=((at(10_100), at(10_200), "the ring was full"),),
    overflows=((at(10_300), at(10_400)),),
    waiting_ns=2 * SECOND,
    clock=ClockState(error_ns=1234, synchronised=False, name="one clock"),
    link_gaps=((at(10_500), at(10_600), "a filter"),),
    bypasses=((at(10_700), at(10_800), "eth9"),),
)


def _bare(hop, start_ms, **more):
    times = dict.fromkeys(("run_ns", "start_ns"), at(start_ms))
    times |= dict.fromkeys(("end_ns", "settled_ns"), at(start_ms + 5000))
    return Header(hop=hop, table_id="a table", part=0, **times, **more)


def _aggregate(end, flags=0, packets=2**46, cut=None, ms=10_000):
    """Its sketch does not add up, so it is written in full."""
    ids = {"first": 0xAAAAAAAA, "last": 0xBBBBBBBB, "id_sum": 0xCCCCCCCC}
    rest = {"sketch": (*range(15), 2**16 - 1), "end": end, "flags": AggregateFlag(flags)}
    return Aggregate(first_ns=at(ms), last_ns=at(ms + 1), packets=packets, cut=cut, **ids, **rest)


PATH = PathKey("198.18.0.0/23", "198.19.0.1/32", shape=0xFEDCBA98)
_PLAIN = PathReceipts(
    direction=Direction.OUT, path=PATH, aggregates=[_aggregate(End.IDLE)], samples=[], thinned=[]
)
_DAY_MS = 86_400_000
RECEIPTS = [
    replace(_PLAIN, direction=Direction.UNKNOWN, path=PathKey("*", "*")),
    replace(_PLAIN, direction=Direction.IN, path=PathKey("::/0", "2001:db8::1/128")),
    *(replace(_PLAIN, apart=kind) for kind in (1, 2, 3)),
    PathReceipts(
        direction=Direction.OUT,
        path=PATH,
        aggregates=[
            _aggregate(End.CUT, 16, cut=Cut(2**48 - 1, at(10_002), (1, 2), (3,))),
            _aggregate(End.FORCED, 4, packets=0),
            _aggregate(End.FORCED, 32 | 8, ms=-_DAY_MS),
            _aggregate(End.STOP, ms=_DAY_MS),
        ],
        samples=[
            *(Sample(2**47 + flags, at(10_000 + flags), flags) for flags in range(32)),
            Sample(2**32 - 1, at(_DAY_MS), 16),
        ],
        thinned=[(at(-_DAY_MS), at(11_000))],
        untimed=(2**32 - 1,),
        head=((5, at(9000)), (6, at(9001))),
        tail=((7, at(14_999)),),
        ticks=(
            *(Slot(at(-20_000), slot, tuple(range(1, slot + 4))) for slot in range(-2, 21, 2)),
            Slot(at(40_000), -3, (0,)),
        ),
        doubts=tuple(Doubt(at(10_000), at(10_001), cause) for cause in (*range(1, 16), 255)),
    ),
]
# One chain: format 1, then format 2, and then an empty batch under a new key.
BATCHES = [
    (_bare(HOP.in_format_1(), 0), [_PLAIN]),
    (FULL, RECEIPTS),
    (_bare(HOP, 20_000, bypasses=(), clock=ClockState(synchronised=True)), []),
]
RETIRED_NS = at(16_000)
# The second batch, as its HOP also signed it.
FORKED = structs.replace(FULL, settled_ns=at(13_000))
CLAIM = Claim(
    from_hop=5,
    to_hop=6,
    kind="count",
    path=None,
    start_ns=at(0),
    end_ns=at(5000),
    message="of a bundle",
    hops=(5, 6, 15, 16),
)
