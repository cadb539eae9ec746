"""Tests that samples look like a fair draw, where no neighbour can check them one by one.

A neighbour with a lower rate sees only the samples with the highest scores, so a liar has to be
truthful about those alone. But an honest HOP's scores are uniform, and say nothing about delay.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from vpm.protocol.engine import sample_threshold
from vpm.protocol.records import Array
from vpm.verify.audits import chance
from vpm.verify.audits.sample_evidence import NotEveryPacket, TwoFaced, UnevenScores, UnfairDraw
from vpm.verify.binding import Addresses, Loop
from vpm.verify.delay.listed import MARKER, REPEATED, Listed, Stretch
from vpm.verify.findings import Kind
from vpm.verify.pair.context import Context
from vpm.verify.paths import BACKWARD, FORWARD, SIGNS
from vpm.verify.verdicts.accusations import Accusation

# Band j holds the highest 2**-j of the scores that make a sample.
BANDS = 12
_BAND_SHARES = 0.5 ** np.arange(1, BANDS)
_FEWEST_SAMPLES = 16
# agent/native/verify/fairness.c tests each band but the lowest at each of 11 delays.
_TWO_FACED_LIMIT = chance.limit((BANDS - 1) * 11)
# By side.
Going = tuple[Array, Array]

_find_ways = Loop("find_ways", Addresses, Addresses, SIGNS)
_find_in_question = Loop("find_in_question", Addresses, SIGNS, "i8", int, int, "i8")
_find_two_faced = Loop("find_two_faced", Addresses, Addresses, "i8", int, float, float, "i8", "i8")


def check(context: Context, stretch: Stretch) -> None:
    a, b = (side.hop for side in stretch.sides)
    if context.pair.kind == Kind.SPAN or a.digest_key_id != b.digest_key_id:
        return
    for way in ways_of(context, stretch):
        up, down = stretch.along(way)
        if context.pair.kind == Kind.DOMAIN:
            clocks_ns = -stretch.clocks_ns if way else stretch.clocks_ns
            _test(context, way, up, partial(_two_faced, up, down, clocks_ns))
            continue
        for own, other in (up, down), (down, up):
            if own.hop.sample_rate < 1:
                _test(context, way, own, partial(_uneven, own))
            elif other.hop.sample_rate < 1:
                _test(context, way, own, partial(_too_few, own, other))


def ways_of(context: Context, stretch: Stretch) -> list[int]:
    """Each way that has entries of wanted paths."""
    found = _find_ways(stretch.sides[0].addresses, stretch.sides[1].addresses, context.paths.signs)
    return [way for way in (FORWARD, BACKWARD) if found >> way & 1]


def question(context: Context, way: int) -> Array:
    """Asks a loop for the entries of wanted paths that go this way, in the period asked for."""
    return np.array([way, *context.tallies[0].period], "i8")


def ways_in_use(context: Context, stretch: Stretch) -> list[tuple[int, Going]]:
    """Each way that has entries, and which of each side's are of wanted paths that go that way."""
    signs = context.paths.signs
    wanted = [signs["wanted"][side.path] for side in stretch.sides]
    back = [signs["way"][side.path] > 0 for side in stretch.sides]
    ways = [
        (wanted[0] & ~back[0], wanted[1] & ~back[1]),
        (wanted[0] & back[0], wanted[1] & back[1]),
    ]
    return [(way, going) for way, going in enumerate(ways) if going[0].any() or going[1].any()]


def in_question(context: Context, listed: Listed, going: Array) -> Array:
    """Which entries are of the stretch, of the period asked for, and `going`."""
    start, end = context.tallies[0].period
    return np.asarray(listed.inside & (listed.time >= start) & (listed.time < end) & going)


def _test(
    context: Context,
    way: int,
    own: Listed,
    test: Callable[[Array], UnfairDraw | None],
) -> None:
    at, signs, asked = np.empty(len(own), "i8"), context.paths.signs, question(context, way)
    at = at[: _find_in_question(own.addresses, signs, asked, MARKER | REPEATED, 0, at)]
    # Finding the copies of a packet takes a sort, so it waits until there is a suspicion.
    if len(at) >= _FEWEST_SAMPLES and test(at) and (evidence := test(chance.distinct(own.id, at))):
        first, last = own.path[at[[0, -1]]].tolist()
        path = context.paths.states[first] if first == last else None
        span = int(own.time[at].min()), int(own.time[at].max())
        context.accusations.add(Accusation(evidence, way, path, *span))


def _room(sample_rate: float) -> int:
    """How many scores make a sample."""
    return max(1, 2**32 - sample_threshold(sample_rate))


def _bands(scores: Array, sample_rate: float) -> Array:
    """-1 or less for a score that makes no sample."""
    room = _room(sample_rate)
    return np.asarray(np.minimum(-np.frexp((2**32 - 0.5 - scores) / room)[1], BANDS - 1))


def _uneven(own: Listed, at: Array) -> UnfairDraw | None:
    bands = _bands(own.score[at], own.hop.sample_rate)
    reached = np.bincount(bands[bands >= 0], minlength=BANDS)[::-1].cumsum()[::-1]
    total, high = int(reached[0]), reached[1:]
    surprises = np.maximum(
        chance.surprise(high, total, _BAND_SHARES),
        chance.surprise(total - high, total, 1 - _BAND_SHARES),
    )
    if not chance.significant(surprises, 2 * len(high)):
        return None
    band = int(surprises.argmax())
    return UnevenScores(*_counts(high[band], total, _BAND_SHARES[band]), own.hop.hop_id)


def _too_few(own: Listed, other: Listed, at: Array) -> UnfairDraw | None:
    partners = own.partner[at]
    taken = int(np.count_nonzero(other.flags[partners[partners >= 0]] & MARKER == 0))
    if not chance.significant(chance.surprise(taken, len(at), other.hop.sample_rate)):
        return None
    return NotEveryPacket(*_counts(taken, len(at), other.hop.sample_rate), own.hop.hop_id)


def _two_faced(up: Listed, down: Listed, clocks_ns: int, at: Array) -> UnfairDraw | None:
    room, found = _room(min(up.hop.sample_rate, down.hop.sample_rate)), np.empty(5, "i8")
    scratch = np.empty(2 * len(at), "i8")
    if not _find_two_faced(
        up.addresses, down.addresses, at, len(at), room, _TWO_FACED_LIMIT, scratch, found
    ):
        return None
    slow, in_band, all_slow, samples, cut_ns = found.tolist()
    others = (all_slow - slow) / (samples - in_band)
    return TwoFaced(*_counts(slow, in_band, others), (cut_ns + clocks_ns) / 1e6)


def _counts(found: float, samples: float, share: float) -> tuple[int, int, int]:
    """The fields of an `UnfairDraw`."""
    return int(samples), int(found), round(samples * share)
