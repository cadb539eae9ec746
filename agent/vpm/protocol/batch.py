"""A batch: what one HOP observed in one period, before signing and after checking."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal, Protocol

import msgspec
from msgspec import Meta

from vpm.protocol.facts import LATE_MARKER_WAIT_NS, MAX_TICK_WINDOW_NS, SECOND_NS, TICK_SLOT_NS

MAX_GAPS = 1024
MAX_LEAVES = 1 << 20
MAX_BATCH_BYTES = 64 << 20
MAX_SIBLINGS = 1024
# Every tick divides the longest, so any HOPs' periods nest in one of at most that length.
LONGEST_TICK_NS = 300 * SECOND_NS
DEFAULT_TICK_NS = 10 * SECOND_NS

HopId = Annotated[int, Meta(ge=0, lt=1 << 32)]
Time = Annotated[int, Meta(ge=-(1 << 62), le=1 << 62)]
Duration = Annotated[int, Meta(ge=0, le=3600 * 10**9)]
Name = Annotated[str, Meta(max_length=128)]
Gaps = Annotated[tuple[tuple[Time, Time, Name], ...], Meta(max_length=MAX_GAPS)]
MarkerRule = Literal["window", "threshold"]


class Hop(msgspec.Struct, frozen=True, kw_only=True):
    """Who a HOP is and how it is tuned."""

    hop_id: HopId
    domain: Name | None = None
    peer_hop: HopId | None = None
    # Set only where all that enters by this HOP must leave by that one, and the reverse.
    inner_hop: HopId | None = None
    max_diff_ns: Duration = 5_000_000
    sample_rate: Annotated[float, Meta(ge=0, le=1)] = 0.01
    aggregate_size: Annotated[int, Meta(ge=1, le=1 << 40)] = 100_000
    markers: MarkerRule = "window"
    # The paper's J.
    reorder_window_ns: Annotated[int, Meta(ge=1000, le=500_000_000)] = 10_000_000
    # "public", or a fingerprint of the network's own digest key.
    digest_key_id: Name = "public"

    # The rest is of format 2, which is the one that has a tick.
    tick_ns: Annotated[int, Meta(ge=0, le=LONGEST_TICK_NS, multiple_of=SECOND_NS)] = 0
    # How long after a tick packets are listed: the longest delay that the balance takes in stride.
    tick_window_ns: Annotated[
        int, Meta(ge=TICK_SLOT_NS, le=MAX_TICK_WINDOW_NS, multiple_of=TICK_SLOT_NS)
    ] = 250_000_000
    name: Name | None = None
    # The domain's other HOPs that this one knows of.
    siblings: Annotated[tuple[HopId, ...], Meta(max_length=MAX_SIBLINGS)] = ()
    # HOPs that differ in this give some packets different ids.
    digest_version: Annotated[int, Meta(ge=1, le=255)] = 1

    def __post_init__(self) -> None:
        if self.tick_ns and LONGEST_TICK_NS % self.tick_ns:
            raise ValueError("its tick does not divide five minutes")

    @property
    def format(self) -> int:
        return 2 if self.tick_ns else 1

    def format_1_fields(self) -> dict[str, Any]:
        names = self.__struct_fields__
        return {name: getattr(self, name) for name in names[: names.index("tick_ns")]}

    def in_format_1(self) -> "Hop":
        return Hop(**self.format_1_fields())


class ClockState(msgspec.Struct, frozen=True, kw_only=True):
    """What a HOP says of its clock, for the period of one batch."""

    # The most by which it is off from UTC. None if it is not synchronised, or nobody said.
    error_ns: Duration | None = None
    synchronised: bool | None = None
    # HOPs that give the same name here read one clock.
    name: Name | None = None

    def worse(self, other: "ClockState") -> "ClockState":
        """What holds for a period in which the clock was in both states."""
        return max(self, other, key=lambda each: (each.synchronised is False, each.error_ns or 0))


class Header(msgspec.Struct, frozen=True, kw_only=True):
    """The period that a batch covers. A run is unbroken observation on one clock."""

    hop: Hop
    table_id: Name
    # The run's first instant, which also names it, and this batch's place in it from 0.
    run_ns: Time
    part: Annotated[int, Meta(ge=0, le=1 << 62)]
    start_ns: Time
    end_ns: Time
    # Every packet before this time is in an aggregate of this batch or an earlier one.
    settled_ns: Time
    final: bool = False
    # No traffic came before or after this HOP's runs, so their edges hide nothing.
    whole_stream: bool = False
    # The packets came from a file, which may have been captured in one direction only.
    replayed: bool = False
    # How far the clock jumped just before this run.
    clock_step_ns: Time = 0
    gaps: Gaps = ()
    # Periods in which some paths found no room and were counted together.
    overflows: Annotated[tuple[tuple[Time, Time], ...], Meta(max_length=MAX_GAPS)] = ()
    # In format 2: packets from this long before the end on may still be waiting for a marker.
    waiting_ns: Annotated[int, Meta(ge=0, le=2 * LATE_MARKER_WAIT_NS)] = 0
    # In format 2.
    clock: ClockState = ClockState()
    # In format 2: gaps in which the HOP missed only packets that never entered its domain.
    link_gaps: Gaps = ()
    # In format 2, from an agent that has all the HOP's siblings: when its machine may have
    # forwarded by an interface with no HOP, and the name of that. None if it did not look.
    bypasses: Gaps | None = None


# Pairs of source and destination prefixes. A path is inside if one pair contains both of its own.
Scope = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class Batch:
    header: Header
    # One encoded leaf for each path and direction that has something to report.
    leaves: Sequence[bytes]
    # The place in the HOP's chain, once stored.
    sequence: int = 0
    # None if no leaf was left out. Otherwise none was left out for the paths inside this scope.
    scope: Scope | None = None
    # Where its source will give it again, a reader may leave what it decoded here.
    made: list[Any] | None = field(default=None, init=False, compare=False, repr=False)

    def kept(self, *made: object) -> "Batch":
        """A copy that has room for that."""
        batch = replace(self)
        object.__setattr__(batch, "made", list(made))
        return batch


@dataclass(frozen=True)
class Problem:
    """Something wrong with a HOP's signed history. Only a fork proves a lie."""

    kind: Literal["damaged", "missing", "fork", "unpinned-key"]
    message: str
    sequence: int | None = None
    # The fingerprint of a key whose batches were used though no card pins it.
    key: str | None = None


class Source(Protocol):
    """One HOP's authentic batches in chain order: a store, an export, or a list. Picklable."""

    @property
    def name(self) -> str: ...

    def headers(self) -> Iterator[Header]:
        """The header of each batch, without the cost of its leaves."""

    def batches(self) -> Iterator[Batch]:
        """Each batch that checks out. One that does not is left out, and is a problem."""

    def problems(self) -> Sequence[Problem]:
        """Complete once `batches` has been read to its end."""


@dataclass(frozen=True)
class MemorySource:
    name: str
    held: Sequence[Batch]

    def headers(self) -> Iterator[Header]:
        return (batch.header for batch in self.held)

    def batches(self) -> Iterator[Batch]:
        return iter(self.held)

    def problems(self) -> Sequence[Problem]:
        return ()
