"""What a ledger holds of a stretch of time. These structures are its stored format, so a field may
only be added, last and with a default: see docs/reference/ledger.md."""

import threading
from collections.abc import Callable
from enum import IntEnum
from functools import cache
from typing import Any, TypeVar

import msgspec
import zstandard
from msgspec import Raw, Struct

from vpm.store import frames
from vpm.verify.findings import Inconsistency, Kind, Verdict

MAX_PAGE_BYTES = 256 << 20
T = TypeVar("T")
Periods = list[tuple[int, int]]


class Note(Struct, array_like=True):
    """The latest of the sentences that differ only in their numbers."""

    text: str
    periods: int
    at_ns: int


Notes = dict[str, Note]


class Place(Struct, frozen=True, order=True, array_like=True):
    # "domain X", or another kind and the numbers of its HOPs.
    region: str
    # None for the region's total.
    pair: tuple[int, int] | None = None


class KeptPath(Struct, array_like=True):
    src: str
    dst: str
    # The first four of `COUNTS`.
    counts: list[int]
    samples: bytes
    untimed: float
    mean_us: float
    partial: bool


COUNTS = (
    *("packets", "lost", "unverifiable_packets", "loss_intervals", "altered_packets"),
    *("exposed_samples", "shared_packets", "shared_lost"),
    # Of the periods that neighbours checked.
    *("verified_packets", "own_packets", "excused_packets"),
    # An entry that was written before a count was added lacks it.
    "dark_packets",
)


class Entry(Struct, array_like=True, kw_only=True):
    """A segment or a total. Its samples are in the accounts."""

    kind: Kind
    domain: str | None
    hops: list[int]
    counts: list[int]
    verdict: Verdict
    # Those in which packets were compared.
    periods: int
    # Whether it or one of its links was in any.
    disputed: bool
    # What its neighbours found lost, less its links' loss and its own.
    excess_lost: int
    tick_ns: int
    clock_error_ms: float | None
    # Whether any period had samples and no bound on the clocks' error.
    unclocked: bool
    # By name: how many packets, and why.
    reasons: dict[str, tuple[int, str]]
    notes: Notes
    # Entrances, exits, packets and those lost.
    shared: list[tuple[tuple[int, ...], tuple[int, ...], int, int]]
    # The first four counts by its neighbours' receipts, their HOPs, and the most that links add.
    confirmed: list[int] | None
    confirmed_by: tuple[int, int] | None
    links_ms: float
    # A packed list of KeptPath, worst first. There were at least `path_count`.
    paths: bytes
    path_count: int
    has_every_path: bool


class Role(IntEnum):
    OWN = 0
    # By the domain's neighbours, and the same where one of its own HOPs stood in for one.
    THEIRS = 1
    STAND_IN = 2
    # What its links could not compare.
    UNCHECKED = 3
    # The samples of a segment that is no part of its region's total.
    ASIDE = 4


class Footing(IntEnum):
    """What the domain's receipts were worth in a period."""

    DISCREDITED = 0
    CREDIBLE = 1
    CHECKED = 2


class Key(Struct, frozen=True, array_like=True, kw_only=True):
    region: str
    role: Role
    footing: Footing
    # Which traffic, as `scopes` writes it. Empty for all.
    scope: str
    # Whether it is the sum over all the HOPs that the scope selects.
    narrowed: bool
    pair: tuple[int, int] | None = None
    entrances: tuple[int, ...] = ()
    exits: tuple[int, ...] = ()
    # The size of its slack, roughly, so that one period's bad clock does not widen the others.
    clocks: tuple[int, ...] = ()


class Account(Struct, array_like=True, kw_only=True):
    """Counts have the columns of `contracts.slices`."""

    counts: list[int]
    # Those that may have entered before the page's time, from this second on.
    early: list[int]
    since_s: int
    # If it is narrowed, all of them by their seconds. Both arrays are compressed apart from their
    # page, so that a reader expands only those that it wants.
    dated: bytes
    samples: bytes
    untimed: float
    markerless: float
    unproven: float
    # To add to the least and to the most delay. Then the same for the link-by-link record if the
    # role is OWN, and else for jitter.
    slack_ms: tuple[float, float, float, float]


class Case(Struct, array_like=True, kw_only=True):
    """What a domain's dossier needs beside the accounts."""

    domain: str
    # Those with traffic, and how many of them neighbours checked.
    periods: int
    verified_periods: int
    trusted: bool
    tick_ns: int
    # By each of its HOPs, the domains across its link.
    faces: dict[int, list[str]]
    # When its own HOPs, its neighbours and the checks of its links were all observing.
    seen: tuple[Periods, Periods, Periods]
    # The scopes that every period kept apart: those by pair, and the narrowed.
    scopes: tuple[list[str], list[str]]
    checks_loss: bool
    checks_delay: bool
    contested: str | None
    why: Notes
    faults: Notes


class Hop(Struct, array_like=True, kw_only=True):
    domain: str | None
    name: str | None
    source: str
    tick_ns: int
    observed_ns: int
    gaps: list[tuple[int, int, str]]
    clock_error_ms: float | None
    clock_synchronised: bool | None


class Dispute(Struct, frozen=True, kw_only=True):
    """The inconsistencies of one kind between two HOPs in one hour."""

    id: str
    from_hop: int
    to_hop: int
    kind: str
    start_ns: int
    end_ns: int
    count: int
    first: Inconsistency
    has_evidence: bool = False


class Page(Struct, kw_only=True, omit_defaults=True):
    """A row has two: one with the pairs' entries and accounts, and one with all else."""

    # How many periods were verified, and the time that they cover.
    periods: int = 0
    covered: Periods = []
    hops: dict[int, Hop] = {}
    warnings: Notes = {}
    disputes: dict[str, Dispute] = {}
    inconsistency_count: int = 0
    cases: dict[str, Case] = {}
    # Each is an Entry or an Account, decoded only if it is wanted.
    entries: list[tuple[Place, Raw]] = []
    accounts: list[tuple[Key, Raw]] = []


class Running(Struct, kw_only=True):
    """Totals since the ledger began, which never fall. A domain's have no HOPs."""

    domain: str | None
    from_hop: int | None
    to_hop: int | None
    kind: Kind
    packets: int = 0
    lost: int = 0
    shared_packets: int = 0
    shared_lost: int = 0
    unverifiable: dict[str, int] = {}
    # The end of the last period that had it.
    until_ns: int = 0
    # What revisions took off the first four, to be set against what they gain next.
    owed: list[int] = msgspec.field(default_factory=lambda: [0, 0, 0, 0])


_decoder: Callable[[Any], Any] = cache(msgspec.msgpack.Decoder)


def raw(value: object) -> Raw:
    return Raw(msgspec.msgpack.encode(value))


def decoded(data: Raw | bytes, kind: type[T]) -> T:
    value: T = _decoder(kind).decode(data)
    return value


class _Codecs(threading.local):
    def __init__(self) -> None:
        self.compressor = zstandard.ZstdCompressor(write_checksum=True)


_codecs = _Codecs()


def compress(data: bytes) -> bytes:
    return data and _codecs.compressor.compress(data)


def expand(data: bytes) -> bytes:
    return data and frames.expand(data, MAX_PAGE_BYTES)


def pack(value: object) -> bytes:
    return compress(msgspec.msgpack.encode(value))


def unpack(data: bytes, kind: type[T]) -> T:
    return decoded(expand(data), kind)
