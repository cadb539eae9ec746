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
from vpm.verify.delay.listed import MARKER, REPEATED, Listed, Stretch
from vpm.verify.findings import Kind
from vpm.verify.pair.context import Context
from vpm.verify.paths import downstream, upstream
from vpm.verify.verdicts.accusations import Accusation

# Band j holds the highest 2**-j of the scores that make a sample.
BANDS = 12
_BAND_SHARES = 0.5 ** np.arange(1, BANDS)
_DELAY_CUTS = np.array([0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.98, 0.99, 0.998])
_FEWEST_SAMPLES = 16
# The cuts are taken from no more delays than this.
_MAX_SORTED_DELAYS = 2048
# By side.
Going = tuple[Array, Array]


def check(context: Context, stretch: Stretch) -> None:
    a, b = (side.hop for side in stretch.sides)
    if context.pair.kind == Kind.SPAN or a.digest_key_id != b.digest_key_id:
        return
    for way, going in ways_in_use(context, stretch):
        up, down = stretch.along(way)
        if context.pair.kind == Kind.DOMAIN:
            clocks_ns = -stretch.clocks_ns if way else stretch.clocks_ns
            _test(context, way, going[upstream(way)], up, partial(_two_faced, up, down, clocks_ns))
            continue
        for own, other, side in (up, down, upstream(way)), (down, up, downstream(way)):
            if own.hop.sample_rate < 1:
                _test(context, way, going[side], own, partial(_uneven, own))
            elif other.hop.sample_rate < 1:
                _test(context, way, going[side], own, partial(_too_few, own, other))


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
    going: Array,
    own: Listed,
    test: Callable[[Array], UnfairDraw | None],
) -> None:
    at = np.flatnonzero(in_question(context, own, going) & (own.flags & (MARKER | REPEATED) == 0))
    # Finding the copies of a packet takes a sort, so it waits until there is a suspicion.
    if len(at) >= _FEWEST_SAMPLES and test(at) and (evidence := test(chance.distinct(own.id, at))):
        first, last = own.path[at[[0, -1]]].tolist()
        path = context.paths.states[first] if first == last else None
        span = int(own.time[at].min()), int(own.time[at].max())
        context.accusations.add(Accusation(evidence, way, path, *span))


def _bands(scores: Array, sample_rate: float) -> Array:
    """-1 or less for a score that makes no sample."""
    room = max(1, 2**32 - sample_threshold(sample_rate))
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
    at = at[up.partner[at] >= 0]
    partners, scores = up.partner[at], up.score[at]
    bands = _bands(scores, min(up.hop.sample_rate, down.hop.sample_rate))
    # Whether a marker survives does depend on delay, so only samples that kept theirs count.
    kept = (down.score[partners] == scores) & (bands >= 0)
    bands, delays = bands[kept], (down.time[partners] - up.time[at])[kept]
    if len(delays) < _FEWEST_SAMPLES:
        return None
    some = np.sort(delays[:: len(delays) // _MAX_SORTED_DELAYS + 1])
    cuts = some[(_DELAY_CUTS * len(some)).astype(int)]
    slowness = np.zeros(len(delays), "u1")
    for cut in cuts:
        slowness += delays > cut
    width = len(cuts) + 1
    cells = np.bincount(bands * width + slowness, minlength=BANDS * width).reshape(BANDS, width)
    # The samples of at least this band that are at least this slow.
    table = cells[::-1, ::-1].cumsum(0).cumsum(1)[::-1, ::-1]
    surprises = chance.surprise(table[1:, 1:], table[1:, :1], table[:1, 1:] / len(delays))
    if not chance.significant(surprises):
        return None
    band, cut = (int(place) + 1 for place in np.unravel_index(surprises.argmax(), surprises.shape))
    others = (table[0, cut] - table[band, cut]) / (len(delays) - table[band, 0])
    over_ms = int(cuts[cut - 1] + clocks_ns) / 1e6
    return TwoFaced(*_counts(table[band, cut], table[band, 0], others), over_ms)


def _counts(found: float, samples: float, share: float) -> tuple[int, int, int]:
    """The fields of an `UnfairDraw`."""
    return int(samples), int(found), round(samples * share)
