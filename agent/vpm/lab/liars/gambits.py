"""The moves of a liar that picks its settings, its header fields and its edits at random."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import msgspec
import numpy as np
from numpy.random import Generator

from vpm.lab import sim
from vpm.lab.leaves import encode
from vpm.lab.liars.scene import merged
from vpm.lab.sim import MS, SECOND, Stream
from vpm.lab.sim.hops import Period
from vpm.lab.sim.meshes import ACROSS, Mesh
from vpm.protocol.batch import Batch, ClockState, Hop, MemorySource
from vpm.protocol.causes import Cause
from vpm.protocol.receipts import Doubt, PathReceipts, SampleFlag, decode
from vpm.protocol.records import ApartKind, Array, Direction


@dataclass(frozen=True)
class World:
    """All that X knows: its traffic, and which packets and periods it would like to disown."""

    mesh: Mesh
    slow: Array
    excess_ns: int
    # When X is at its worst, and when its neighbour is at its best.
    periods: tuple[Period, Period]

    @property
    def bad(self) -> Array:
        return np.asarray(self.slow | self.mesh.lost)

    def ids(self, chosen: Array) -> set[int]:
        """In both of the forms in which a packet may be listed."""
        ids = self.mesh.traffic.stream.digest[chosen] >> np.uint64(16)
        return {*ids.tolist(), *ids.astype("u4").tolist()}


@dataclass
class Story:
    """What one of X's HOPs will sign."""

    hop: Hop
    streams: dict[Direction, Stream]
    # For `sim.observe`, and then what is changed in every header.
    options: dict[str, Any]
    header: dict[str, Any] = field(default_factory=dict)
    edits: list[Callable[[PathReceipts], PathReceipts | None]] = field(default_factory=list)
    withheld: Period = 0, 0

    def receipts(self) -> MemorySource:
        source = sim.observe(self.streams, self.hop, **self.options)
        start, end = self.withheld
        held = [each for each in source.held if not start <= each.header.start_ns < end]
        return MemorySource(source.name, [self._edited(batch) for batch in held])

    def _edited(self, batch: Batch) -> Batch:
        header, leaves = batch.header, list(batch.leaves)
        for edit in self.edits:
            edited = (edit(decode(leaf, header)) for leaf in leaves)
            leaves = [encode(each, header) for each in edited if each]
        changes = dict(self.header)
        hop = msgspec.structs.replace(header.hop, **changes.pop("hop", {}))
        if header.hop.format == 1:
            changes.pop("clock", None)
        return replace(
            batch, header=msgspec.structs.replace(header, hop=hop, **changes), leaves=leaves
        )


Gambit = Callable[[Generator, World, list[Story]], None]


def _pick(rng: Generator, *choices: Any) -> Any:
    return choices[rng.integers(len(choices))]


def _some(rng: Generator, world: World, among: Array) -> Array:
    return np.asarray(among & (rng.random(len(world.slow)) < _pick(rng, 0.05, 0.3, 1, 1)))


def _period(rng: Generator, world: World) -> Period:
    start, end = _pick(rng, world.periods[0], *world.periods)
    return start, start + int((end - start) * _pick(rng, 0.03, 0.3, 1, 1))


def _tunes(rng: Generator, world: World, stories: list[Story]) -> None:
    name, choices = _pick(
        rng,
        ("sample_rate", (0.0, 0.001, 0.2, 1.0)),
        ("sample_rate", (0.2, 1.0)),
        ("markers", ("threshold",)),
        ("max_diff_ns", (0, 100 * MS)),
        ("aggregate_size", (50, 1 << 40)),
        ("reorder_window_ns", (1000, 500 * MS)),
        ("tick_ns", (SECOND, 300 * SECOND, 0)),
        ("tick_window_ns", (50 * MS, SECOND)),
        ("digest_version", (2,)),
    )
    value = _pick(rng, *choices)
    for story in stories:
        story.hop = msgspec.structs.replace(story.hop, **{name: value})


def _describes(rng: Generator, world: World, stories: list[Story]) -> None:
    own = world.mesh.own_hops
    others = (*own, *(hop + ACROSS for hop in own), 99)
    for story in stories:
        name, choices = _pick(
            rng,
            ("domain", (None, "Y", *(f"N{hop}" for hop in own))),
            ("peer_hop", (None, *others)),
            ("inner_hop", others),
            ("siblings", ((), others)),
            ("name", ("N5",)),
            ("digest_key_id", ("its own",)),
            ("sample_rate", (0.001, 0.5)),
        )
        story.header["hop"] = story.header.get("hop", {}) | {name: _pick(rng, *choices)}


def _signs(rng: Generator, world: World, stories: list[Story]) -> None:
    name, value = _pick(
        rng,
        ("whole_stream", True),
        ("replayed", True),
        ("final", False),
        ("table_id", "another"),
        ("overflows", (_period(rng, world),)),
    )
    for story in stories:
        story.header[name] = value


def _states_clock(rng: Generator, world: World, stories: list[Story]) -> None:
    error_ns = _pick(rng, 0, 20 * MS, SECOND, None)
    name = _pick(rng, None, "X")
    clock = ClockState(error_ns=error_ns, synchronised=error_ns is not None, name=name)
    for story in stories:
        story.header["clock"] = clock


def _steps_clock(rng: Generator, world: World, stories: list[Story]) -> None:
    start, _ = _period(rng, world)
    for story in stories:
        story.options["restarts"] = [(start, start)]
        story.header["clock_step_ns"] = _pick(rng, 100_000, SECOND)


def _keys_digests(rng: Generator, world: World, stories: list[Story]) -> None:
    key = rng.integers(1 << 16, 1 << 63, dtype="u8")
    for story in stories:
        story.hop = msgspec.structs.replace(story.hop, digest_key_id="its own")
        for way, stream in story.streams.items():
            story.streams[way] = Stream(stream.records.copy(), stream.serial)
            story.streams[way].records["digest"] ^= key


def _retimes(rng: Generator, world: World, stories: list[Story]) -> None:
    among = _pick(rng, np.ones_like(world.slow), world.slow, world.mesh.during(_period(rng, world)))
    chosen = _some(rng, world, among)
    by_ns = _pick(rng, int(rng.integers(5 * MS)), int(rng.integers(5 * MS)), world.excess_ns)
    for story in stories:
        for way, stream in story.streams.items():
            shift = chosen[stream.serial] * (by_ns if way == Direction.IN else -by_ns)
            story.streams[way] = stream.at(stream.time_ns + shift)


def _shifts_clock(rng: Generator, world: World, stories: list[Story]) -> None:
    by_ns = _pick(rng, -1, 1) * _pick(rng, 3 * MS, 30 * MS, 3 * SECOND)
    for story in stories:
        story.streams = {way: stream.shift(by_ns) for way, stream in story.streams.items()}


def _omits_packets(rng: Generator, world: World, stories: list[Story]) -> None:
    gone = _some(rng, world, _pick(rng, world.mesh.lost, world.bad))
    for story in stories:
        story.streams = {way: each.keep(~gone[each.serial]) for way, each in story.streams.items()}


def _claims_delivery(rng: Generator, world: World, stories: list[Story]) -> None:
    mesh = world.mesh
    revived = replace(mesh, lost=~_some(rng, world, mesh.lost))
    for story in stories:
        more = revived.seen(story.hop.hop_id)[Direction.OUT]
        story.streams[Direction.OUT] = merged([story.streams[Direction.OUT], more])


def _counts_apart(rng: Generator, world: World, stories: list[Story]) -> None:
    chosen, kind = _some(rng, world, world.mesh.lost), _pick(rng, *ApartKind)
    for story in stories:
        entered = story.streams[Direction.IN]
        story.options["apart"] = {(Direction.IN, kind): entered.keep(chosen[entered.serial])}


def _looks_away(rng: Generator, world: World, stories: list[Story]) -> None:
    how, (start, end) = (
        _pick(rng, "gaps", "restarts", "unrecorded", "late", "silent"),
        _period(rng, world),
    )
    for story in stories:
        if how == "silent":
            story.withheld = start, end
        elif how == "late":
            story.options["period"] = end, story.options["period"][1]
            story.options.pop("restarts", None)
        elif start > story.options["period"][0]:
            story.options[how] = [(start, end)]


def _edits_samples(rng: Generator, world: World, stories: list[Story]) -> None:
    ids, how = world.ids(_some(rng, world, world.slow)), _pick(rng, None, "retime", *SampleFlag)

    def edit(receipts: PathReceipts) -> PathReceipts:
        samples = [each for each in receipts.samples if each.id not in ids]
        for each in (each for each in receipts.samples if each.id in ids and how):
            if how == "retime":
                sign = 1 if receipts.direction == Direction.IN else -1
                samples.append(each._replace(time_ns=each.time_ns + sign * world.excess_ns))
            else:
                samples.append(each._replace(flags=each.flags | how))
        return replace(receipts, samples=sorted(samples, key=lambda each: each.time_ns))

    for story in stories:
        story.edits.append(edit)


def _edits_leaves(rng: Generator, world: World, stories: list[Story]) -> None:
    """Leaves out, or doubts, the leaves in which a slow packet is listed."""
    ids, cause = world.ids(_some(rng, world, world.bad)), _pick(rng, None, _pick(rng, *Cause))

    def edit(receipts: PathReceipts) -> PathReceipts | None:
        if not any(each.id in ids for each in receipts.samples):
            return receipts
        if cause is None or not receipts.aggregates:
            return None
        span = receipts.aggregates[0].first_ns, receipts.aggregates[-1].last_ns
        return replace(receipts, doubts=[Doubt(*span, cause)])

    for story in stories:
        story.edits.append(edit)


GAMBITS: tuple[Gambit, ...] = (
    *(_tunes, _tunes, _describes, _describes, _signs, _states_clock, _steps_clock, _keys_digests),
    *(_retimes, _retimes, _shifts_clock, _omits_packets, _claims_delivery, _counts_apart),
    *(_looks_away, _edits_samples, _edits_samples, _edits_leaves),
)
MOST_GAMBITS = 4


def play(rng: Generator, world: World, stories: list[Story]) -> list[str]:
    """Makes a few moves, each at all of X's HOPs or at some. Gives their names."""
    names = []
    for _ in range(rng.integers(1, MOST_GAMBITS + 1)):
        gambit = _pick(rng, *GAMBITS)
        chosen = [each for each in stories if rng.random() < 0.5] if rng.random() < 0.5 else []
        gambit(rng, world, chosen or stories)
        names.append(gambit.__name__.strip("_").replace("_", " "))
    return names
