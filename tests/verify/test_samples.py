"""The listing, weighing and auditing of samples in C equal their plain twins."""

from collections import defaultdict
from math import ceil
from types import SimpleNamespace

import numpy as np
import pytest
from vpm.protocol.batch import Hop
from vpm.protocol.columns import AGGREGATE, LEAF, SAMPLE
from vpm.protocol.facts import LANES, TAG_LIMIT, WINDOW_CLOSES_NS, WINDOW_OPENS_NS
from vpm.verify import loops
from vpm.verify.audits import chance, fairness, marker_fates
from vpm.verify.delay import groups, strata
from vpm.verify.delay.listed import FOR_ITSELF, LATE_MARKER, MARKER, REPEATED
from vpm.verify.delay.matching import Matcher
from vpm.verify.findings import Kind
from vpm.verify.loss.judged import JUDGED
from vpm.verify.network.survey import sightings_in
from vpm.verify.network.timeline import Run
from vpm.verify.paths import SIGNS
from vpm.verify.region.intake import Leaves
from vpm.verify.spans import FOREVER, SECOND

MS, PATHS, WINDOW_NS = SECOND // 1000, 30, SECOND // 100
FLAGS = [0, 0, 0, 0, MARKER, MARKER, MARKER | LATE_MARKER, MARKER | FOR_ITSELF]
EVERYTHING = np.array([0, -FOREVER, FOREVER])


@pytest.fixture(params=range(6))
def scene(request):
    """HOPs 0 and 1 are entrances, and 2 and 3 exits. A few paths are busy, and a few split."""
    rng, size = np.random.default_rng(request.param), 3000
    rates = rng.choice([2**-7, 2**-6], 4).tolist()
    runs = [Run(Hop(hop_id=m + 1, sample_rate=rate), 0, 0, 0, 0) for m, rate in enumerate(rates)]
    sent = np.zeros(size, SAMPLE)
    sent["id"], sent["flags"] = rng.integers(2**32, 2**48, size), rng.choice(FLAGS, size)
    sent["leaf"], sent["time_ns"] = rng.zipf(1.6, size) % PATHS, rng.permutation(size) * 2 * MS
    left, split = sent.copy(), np.arange(PATHS) % 4 == 2
    left["time_ns"] += (
        20 * MS + (rng.exponential(15_000, size) * (sent["leaf"] % 2)).astype(int) * 1000
    )
    signs = np.zeros(PATHS, SIGNS)
    signs["wanted"], signs["lowest"], signs["highest"] = True, FOREVER, -FOREVER
    context = SimpleNamespace(
        lowest=FOREVER,
        highest=-FOREVER,
        reorder_window=lambda _: WINDOW_NS,
        paths=SimpleNamespace(signs=signs),
        pair=SimpleNamespace(kind=Kind.DOMAIN),
        survey=SimpleNamespace(forward=True, offset=0),
    )
    lines = [SimpleNamespace(runs=[run], run_at=lambda _, run=run: run) for run in runs]
    matcher = Matcher(context, [SimpleNamespace(timeline=line, offset=0) for line in lines])
    for side, samples in enumerate([sent, left]):
        members = 2 * side + split[samples["leaf"]] * rng.integers(2, size=size)
        listed = rng.random(size) < 0.9
        for member in 2 * side, 2 * side + 1:
            matcher.add(side, member, samples[listed & (members == member)])
    [stretch] = matcher.advance(5 * SECOND)
    up, down = stretch.sides
    return SimpleNamespace(**locals())


@pytest.mark.parametrize("short_ends", [False, True])
def test_a_batchs_packets_are_taken_in_with_their_paths(short_ends):
    rng = np.random.default_rng(0)
    samples, ends, leaves = np.zeros(200, SAMPLE), np.zeros(40, AGGREGATE), np.zeros(9, LEAF)
    for table, names in (samples, ["id"]), (ends, ["first", "last"]):
        table["leaf"] = np.sort(rng.integers(9, size=len(table)))
        for name in names:
            table[name] = rng.integers(2**48, size=len(table)) >> rng.choice(
                [0, 16, 40], len(table)
            )
    samples["flags"], leaves["direction"] = rng.integers(4, size=200), rng.integers(3, size=9)
    samples["time_ns"], ends["first_ns"], ends["last_ns"] = np.arange(200), 7, 8
    chunk = SimpleNamespace(
        columns=SimpleNamespace(samples=samples, aggregates=ends, leaves=leaves)
    )
    paths, sides, used = rng.integers(2**20, size=9), np.arange(9) % 2, np.arange(9) % 3 > 0
    for side, part in Leaves(chunk, 0, paths, sides, used).samples():
        own = samples[(used & (sides == side))[samples["leaf"]]]
        assert part.tolist() == [(*row[:2], paths[row[2]], row[3]) for row in own.tolist()]
    seen = [(*row[:3], row[0] >= 2**32) for row in samples.tolist() if not row[3] & REPEATED]
    for name in "first", "last":
        rows = ends[[name, f"{name}_ns", "leaf"]].tolist()
        seen += [(*row, False) for row in rows if row[0] >= TAG_LIMIT]
    plain = []
    for packet, time, leaf, whole in seen:
        if short_ends and not whole:
            packet = (paths[leaf] % 0xFFFF + 1) << 32 | packet % 2**32
        plain.append((packet, time, paths[leaf], leaves["direction"][leaf]))
    assert sightings_in(chunk, paths, short_ends).tolist() == plain


def test_each_hops_samples_have_its_own_markers(scene):
    for side in scene.stretch.sides:
        assert np.array_equal(np.lexsort((side.time, side.path)), np.arange(len(side)))
        assert np.array_equal(side.inside, side.time < 5 * SECOND)
        for member in set(side.member.tolist()):
            at = np.flatnonzero(side.member == member)
            own = np.zeros(len(at), SAMPLE)
            own["id"], own["time_ns"], own["leaf"] = side.id[at], side.time[at], side.path[at]
            markers, scores = loops.find_markers(own, "window")
            assert np.array_equal(side.marker[at], np.append(at, loops.NONE)[markers])
            assert np.array_equal(side.score[at], scores)


def test_the_common_samples_give_each_path_its_signs(scene):
    up, down, signs, ways = scene.up, scene.down, scene.signs, np.zeros(PATHS, "i8")
    a, b = scene.stretch.common
    assert set(up.id[a]) == set(down.id[b]) == set(up.id[up.inside]) & set(down.id)
    lags = down.time[b] - up.time[a]
    scene.stretch.count_strangers(ways, signs)
    for path, own in enumerate(signs):
        latest, overtook, mine = (-FOREVER, 0), False, up.path[a] == path
        for arrival, lag in zip(down.time[b][mine], lags[mine], strict=True):
            latest = (arrival, lag) if arrival >= latest[0] else latest
            overtook |= latest[1] - lag > WINDOW_NS + 2000
        assert (own["crosses"], own["reordered"]) == (mine.any(), overtook)
        assert own["lowest"] == lags[mine].min(initial=FOREVER)
        assert own["highest"] == lags[mine].max(initial=-FOREVER)
        assert own["strangers"] == (2 * down.missing[down.inside & (down.path == path)] - 1).sum()

    def shown(times, lags):
        return lags.min(), lags.max(), set(zip(times // SECOND, lags > 90 * MS, strict=True))

    assert shown(*scene.stretch.lags(ways, signs, (0, 90 * MS))) == shown(up.time[a], lags)


def test_a_part_holds_its_paths_entries_with_their_links(scene):
    parts = np.arange(PATHS) % 3
    for number, part in enumerate(scene.stretch.parted(parts, [(0, 2), (1, 3)])):
        at = [np.flatnonzero(parts[side.path] == number) for side in scene.stretch.sides]
        for whole, side, own, theirs in zip(
            scene.stretch.sides, part.sides, at, at[::-1], strict=True
        ):
            for name, fast in vars(side).items():
                if places := {"partner": [theirs], "twin": [theirs], "marker": [own]}.get(name):
                    fast = np.append(places, [loops.AMBIGUOUS, loops.NONE])[fast]
                assert name == "hop" or np.array_equal(fast, getattr(whole, name)[own])


def plain_stratum(scene, drawn, odds, split, late):
    """The weight, the skew and the cluster of each draw for which a weight stands."""
    down, rates, common = scene.down, np.array(scene.rates), drawn.partner >= 0
    rate, shared = rates[drawn.exit[0]], np.ones(len(drawn))
    shared *= min(1, rates[: 1 + split].min() / rate)
    expected = max((common if split else shared).mean(), 1 / len(drawn))
    order, of = groups.in_groups(drawn.path, down.time[drawn.at], groups.GROUP_SAMPLES / expected)
    order = np.arange(len(drawn))[order]
    drawn, odds, common = drawn[order], odds[order], common[order]
    unknown = (np.bincount(of, common) == 0)[of] | (~common & (shared == 1) & (late and not split))
    yield from ((at, 1 / rate, 0, 0) for at in drawn.at[unknown])
    if not common.any():
        return
    sizes, lost = np.bincount(of, ~unknown), max(0, 1 - common.sum() / shared[~unknown].sum())
    drawn, odds, of = drawn[common], odds[common], of[common]
    marker, skew = down.marker[drawn.at], np.full(len(drawn), groups.SKEW["window"] * lost)
    if not late:
        other_lane = (marker < 0) | ((down.id[marker] ^ down.id[drawn.at]) % LANES != 0)
        skew[other_lane & (not split)] = groups.SLOW_SKEW * lost
        kept = groups.keeps_marker(drawn.path, of, (down.time[drawn.at] - drawn.time) // 1000)
        again = kept + (1 - kept) * np.maximum(rates[drawn.entrance], rate)
        again[~scene.signs["reordered"][drawn.path]] = 1
        odds, skew = odds / again, skew + groups.REORDER_SKEW * (1 - again)
    weights = odds * sizes[of] / np.bincount(of, odds)[of] / rate
    yield from zip(
        drawn.at, weights, skew, np.full(len(of), groups.WINDOW_CLUSTER * lost), strict=True
    )


def test_each_groups_common_samples_stand_for_it(scene):
    up, down, rates = scene.up, scene.down, np.array(scene.rates)
    drawn = strata.draws(up, down, np.ones(PATHS, bool), (-FOREVER, FOREVER))
    assert np.array_equal(drawn.at, np.flatnonzero(down.inside & (down.flags != MARKER)))
    assert np.array_equal(drawn.partner, down.partner[drawn.at])
    weigher = strata.Weigher(scene.stretch, 0, scene.signs, scene.split, 1 + 2 * scene.split)
    split, flags = scene.split[drawn.path], down.flags[drawn.at]
    sharing = weigher._sharing(drawn)[drawn.entrance * 4 + drawn.exit]
    odds = np.maximum(1, rates[drawn.exit] / rates[drawn.entrance]) * np.where(split, sharing, 1)
    alone, late = flags & FOR_ITSELF != 0, flags & LATE_MARKER != 0
    rows = [(at, 1, 0, 0) for at in drawn.at[alone & (drawn.partner >= 0)]]
    for exit, is_split, is_late in np.ndindex(4, 2, 2):
        if (own := ~alone & (drawn.exit == exit) & (split == is_split) & (late == is_late)).any():
            rows += plain_stratum(scene, drawn[own], odds[own], is_split == 1, is_late == 1)
    plain, untimed = defaultdict(list), []
    for at, weight, skew, cluster in rows:
        if (partner := down.partner[at]) < 0:
            untimed.append((down.path[at], down.time[at], down.member[at], weight))
            continue
        delay_us = (down.time[at] - up.time[partner]) // 1000
        sums = 1, delay_us, weight, weight**2, weight * skew, weight * cluster
        plain[up.member[partner], down.member[at]].append((down.path[at], up.time[partner], *sums))
    weighted, unmatched = weigher.weigh(drawn, [])
    assert list(zip(*unmatched, strict=True)) == untimed
    assert [(each.entrance, each.exit) for each in weighted] == sorted(plain)
    for each in weighted:
        fast = np.column_stack([each.path, each.time, each.columns.T])
        assert np.allclose(fast, plain[each.entrance, each.exit], rtol=1e-9, atol=1e-12)


def test_a_marker_is_passed_over_if_a_sample_whose_window_held_it_took_a_lower(scene):
    blind, found = np.array([[0, SECOND], [2 * SECOND, 2 * SECOND + 200 * MS]]), 0
    for side, (own, other) in enumerate([(scene.up, scene.down), (scene.down, scene.up)]):
        at = marker_fates.markers_seen(own, scene.signs, EVERYTHING, blind)
        hidden = ((blind[:, :1] <= own.time) & (own.time <= blind[:, 1:])).any(axis=0)
        assert np.array_equal(at, np.flatnonzero(own.inside & (own.flags & MARKER != 0) & ~hidden))
        absent, plain = marker_fates.marks_of(own, at, unmatched=True), []
        assert absent[:, marker_fates.ID].tolist() == own.id[at][own.missing[at]].tolist()
        for path, time, packet in absent.tolist():
            lags = [(-1) ** side * int(scene.signs[name][path]) for name in ("lowest", "highest")]
            soonest, latest = time + min(lags) - 50 * MS, time + max(lags) + 50 * MS
            near = (other.path == path) & (other.id % LANES == packet % LANES) & (other.marker >= 0)
            near &= (other.flags & MARKER == 0) & (other.time + WINDOW_OPENS_NS < soonest)
            for last in np.flatnonzero(near)[-1:]:
                taken, held = int(other.id[other.marker[last]]), other.time[last] + WINDOW_CLOSES_NS
                if held >= latest and (taken < packet or (taken - packet) % LANES):
                    plain.append([path, time, packet])
        scene.context.thinned = {}, {}
        assert (
            marker_fates.passed_over(scene.context, scene.stretch, side, absent).tolist() == plain
        )
        found += len(plain)
    assert found


def test_a_marker_is_held_back_if_the_next_sample_overtook_it(scene):
    up, down, plain, waiting = scene.up, scene.down, [], None
    for at in np.flatnonzero(up.partner >= 0):
        if up.flags[at] & MARKER:
            waiting = at
            continue
        if waiting is not None and up.path[at] == up.path[waiting]:
            lead = down.time[up.partner[waiting]] - down.time[up.partner[at]]
            plain += [(waiting, lead > 50 * MS)] * int(up.time[at] - up.time[waiting] < 50 * MS)
        waiting = None
    fast = marker_fates.held_back(scene.stretch, 0, scene.signs, np.flatnonzero(up.flags & MARKER))
    assert list(zip(*fast, strict=True)) == plain


@pytest.mark.parametrize("lie", [False, True])
def test_samples_with_high_scores_must_be_no_slower(scene, lie):
    up, down = scene.up, scene.down
    at = np.flatnonzero((up.partner >= 0) & (up.flags & (MARKER | REPEATED) == 0))
    rate = min(up.hop.sample_rate, down.hop.sample_rate)
    scores = 2**32 - 1 - scene.rng.integers(int(rate * 2**32), size=len(at))
    up.score[at] = down.score[up.partner[at]] = scores
    bands = fairness._bands(scores, rate)
    down.time[up.partner[at]] += lie * (bands >= 2) * 200 * MS
    delays = down.time[up.partner[at]] - up.time[at]
    shares = np.array([0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.98, 0.99, 0.998])
    tests = [
        ((slow & high).sum(), high.sum(), slow.mean(), slow[~high].mean(), cut)
        for high in (bands >= band for band in range(1, fairness.BANDS))
        for cut in np.sort(delays)[(shares * len(at)).astype(int)]
        for slow in [delays > cut]
    ]
    surprises, found = (
        chance.surprise(*np.transpose(tests)[:3]),
        fairness._two_faced(up, down, 0, at),
    )
    assert chance.significant(surprises) == lie == bool(found)
    if found:
        slow, high, _, others, cut = tests[surprises.argmax()]
        assert found == fairness.TwoFaced(high, slow, round(high * others), cut / 1e6)


@pytest.mark.parametrize("seed", range(6))
def test_a_mark_is_settled_by_the_first_row_of_its_path_that_ends_no_sooner(seed):
    rng, rows = np.random.default_rng(seed), np.zeros(60, JUDGED)
    rows["path"], rows["packets"][:, 1] = (
        np.sort(rng.integers(8, size=60)),
        rng.integers(4, size=60),
    )
    rows["last"][:, 1] = rng.integers(90, size=60)
    rows["first"][:, 1] = rows["last"][:, 1] - rng.integers(30, size=60)
    ids = 2**48 - 1 - (rng.integers(2**48, size=300) >> rng.integers(49, size=300))
    marks = np.column_stack([rng.integers(9, size=300), rng.integers(99, size=300), ids])
    hits, waiting = {}, []
    for path, time, packet in marks.tolist():
        later = (rows["path"] == path) & (rows["packets"][:, 1] > 0) & (rows["last"][:, 1] >= time)
        row = min(np.flatnonzero(later), key=lambda row: rows["last"][row, 1], default=None)
        if row is None:
            waiting.append([path, time, packet])
        elif time >= rows["first"][row, 1]:
            hits.setdefault(packet, [row, min(31, 48 - (2**48 - 1 - packet).bit_length())])
    parts = [marks[:100], marks[100:]]
    plain = sorted(hits.values(), key=lambda hit: hit[0])
    assert marker_fates.settle(parts, rows, 1).tolist() == plain
    assert np.concatenate(parts).tolist() == waiting


@pytest.mark.parametrize(("size", "boost"), [(8, 0), (90, 0), (90, 20), (700, 0), (700, 5)])
def test_the_run_of_rows_with_most_excess_is_found(size, boost):
    rng, rows = np.random.default_rng(size), np.zeros(40, JUDGED)
    rows["path"], trials = np.arange(40), rng.integers(20, 60, 40)
    hits, offsets = (
        np.column_stack([np.sort(rng.integers(40, size=n)), rng.geometric(0.5, n) - 1])
        for n in (size, size // 9)
    )
    hits[size // 3 : size // 2, 1] += boost
    edges, tests = [*range(0, size, ceil(size / 128)), size], []
    for start, end in zip(*chance.blocks(len(edges) - 1), strict=True):
        own = hits[edges[start] : edges[end]]
        first, last = own[0, 0], own[-1, 0] + 1
        others = offsets[(offsets[:, 0] >= first) & (offsets[:, 0] < last), 1]
        for band in range(own[:, 1].max() + 1):
            seen, packets = (own[:, 1] >= band).sum(), trials[first:last].sum()
            net = seen - 2 * (others >= band).sum()
            counts = seen, 2**band, ceil(packets / 2**band)
            tests.append((net, max(packets, net), 0.5**band, list(range(first, last)), counts))
    surprises = chance.surprise(*np.transpose([each[:3] for each in tests]))
    found = marker_fates.excess(rows, trials, hits, offsets)
    assert chance.significant(surprises, 40**2 * 32) == bool(boost) == bool(found)
    if found:
        assert (found.rows["path"].tolist(), found.counts) == tests[surprises.argmax()][3:]
