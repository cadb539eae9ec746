"""The sorting, grouping and numbering that the verifier does in C equal their plain twins."""

import pickle
from collections import defaultdict
from fractions import Fraction
from functools import reduce
from itertools import accumulate, product
from math import comb
from operator import or_

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from vpm.protocol.columns import SAMPLE
from vpm.protocol.facts import SLOT_INCOMPLETE
from vpm.protocol.records import Direction
from vpm.verify import columnar, loops, paths
from vpm.verify.columnar import Groups
from vpm.verify.delay import quantiles
from vpm.verify.loss.ticks import exits
from vpm.verify.loss.ticks.cells import ROW, Rows, balance, member_bits, members_of
from vpm.verify.loss.ticks.lists import Lists, Slots
from vpm.verify.loss.ticks.migration import migrate
from vpm.verify.options import Options
from vpm.verify.reading.keys import Numbering, as_rows
from vpm.verify.region.sets import HopSets
from vpm.verify.spans import SECOND

SEEDS = range(8)


def keys_of(rng, size):
    """Few values or many, close together or as far apart as a word allows."""
    pools = [
        rng.integers(-(2**bits), 2**bits, count)
        for bits, count in zip(
            rng.choice([0, 3, 17, 40, 63], 3).tolist(), rng.choice([1, 3, 50, 5000], 3), strict=True
        )
    ]
    return [rng.choice(pool, size) for pool in pools]


@pytest.mark.parametrize("size", [0, 1, 24, 25, 300, 5000])
def test_rows_are_ordered_and_grouped_by_their_keys(size):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        keys, values = keys_of(rng, size), rng.integers(-99, 99, size)
        assert np.array_equal(columnar.order_by(*keys), np.lexsort(keys[::-1]))
        places = defaultdict(list)
        for place, row in enumerate(zip(*(key.tolist() for key in keys), strict=True)):
            places[row].append(place)
        plain, each = [places[row] for row in sorted(places)], Groups.by(*keys)
        assert [part.tolist() for part in columnar.split_by(*keys)] == plain
        assert each.starts.tolist() == [at[0] for at in plain]
        own = [values[at].tolist() for at in plain]
        for fast, slow in (each.sum, sum), (each.min, min), (each.max, max):
            assert fast(values).tolist() == list(map(slow, own))
        assert each.union(values).tolist() == [reduce(or_, part) for part in own]


@pytest.mark.parametrize(
    ("kind", "width"), [("u2", 16), ("i8", 2), ("f8", 6), ("f8", 1), ("u4", 3)]
)
def test_wide_rows_add_up(kind, width):
    rng = np.random.default_rng(0)
    keys, table = rng.integers(9, size=200), rng.integers(2**16, size=(200, width)).astype(kind)
    plain = [table[keys == key].sum(axis=0, dtype=kind) for key in range(9)]
    assert np.array_equal(Groups.by(keys).sum(table), plain)


ROWS = st.lists(st.tuples(st.integers(0, 3), st.sampled_from([-(2**62), 0, 1, 5])), max_size=30)


def columns_of(rows):
    return list(np.array(rows, "i8").reshape(-1, 2).T)


@given(ROWS, ROWS, st.integers(1, 12))
def test_rows_are_found_among_others_and_the_highest_are_picked(rows, others, count):
    columns = columns_of(rows)
    assert columnar.among(columns, columns_of(others)).tolist() == [row in others for row in rows]
    for column in columns:
        assert columnar.distinct(column) == sorted(set(column.tolist()))
    last = sorted(rows)[-count:][:1]
    highest = [place for place, row in enumerate(rows) if [row] >= last]
    assert sorted(columnar.highest(count, *columns).tolist()) == highest


@pytest.mark.parametrize("members", [3, 70])
def test_rows_are_summed_and_balanced(members):
    rng, bits, size = np.random.default_rng(0), member_bits(members), 600
    path, period = rng.choice([0, 1, 2**21 + 1], size), rng.choice([-(2**33), -1, 0, 2**33], size)
    rows = Rows.blank(
        path, period, members - 1 - rng.integers(3, size=size), rng.integers(2, size=size)
    )
    for name in ROW.names[4:]:
        rows.table[name] = rng.integers(-(2**33), 2**33, rows.table[name].shape)
    summed = Rows(rows.table[:200]).summed(Rows(rows.table[:0]), Rows(rows.table[200:]))
    keys = ["path", "period", "side", "member"]
    assert summed.table[keys].tolist() == sorted(set(rows.table[keys].tolist()))
    cells, of = balance(summed, summed.side == 1, bits)
    assert np.array_equal(cells.path[of], summed.path)
    assert len(cells) == 12
    early, early_of = balance(summed, summed.side == 1, bits, before=0)
    assert np.array_equal(early_of < 0, summed.period >= 0)
    for name, column in vars(cells[cells.period < 0]).items():
        assert np.array_equal(getattr(early, name), column)
    for at in range(len(cells)):
        own = rows.table[(rows.path == cells.path[at]) & (rows.period == cells.period[at])]
        up, down = sides = [own[own["side"] == side] for side in (0, 1)]
        hops = [
            sum(
                1 << m
                for m in set(s["member"].tolist())
                if s["packets"][s["member"] == m].sum() > 0
            )
            for s in sides
        ]
        plain = {name: own[name].sum() for name in ("aside", "foreign", "unlisted", "cuts")} | {
            "entered": up["packets"].sum(),
            "left": down["packets"].sum(),
            "id_sum": (up["id_sum"].sum() - down["id_sum"].sum()) % 2**32,
            "sketch": (up["sketch"].sum(axis=0) - down["sketch"].sum(axis=0)) % 2**16,
            "first": [side["first"].min() for side in sides],
            "last": [side["last"].max() for side in sides],
            "flags": reduce(or_, own["flags"]),
            "joins": own["joins"].max(),
            "entrances": hops[0],
            "exits": hops[1],
        }
        for name, value in plain.items():
            assert np.array_equal(getattr(cells, name)[at], value), name


@pytest.mark.parametrize("size", [0, 20, 2000])
def test_samples_are_put_in_order_of_path_and_time(size):
    rng, samples = np.random.default_rng(size), np.zeros(size, SAMPLE)
    samples["id"], samples["leaf"] = np.arange(size), rng.choice([0, 1, 70_000], size)
    samples["time_ns"] = rng.integers(-50, 50, size) << 50
    plain = samples[np.lexsort((samples["time_ns"], samples["leaf"]))]
    assert np.array_equal(loops.order_samples(np.split(samples, [5, 5])), plain)


def key(number, direction=0):
    return bytes([direction, 24, 198, 18, number % 256, 24, 198, 19, number // 256])


@pytest.mark.parametrize("limit", [700, 10_000])
def test_keys_are_numbered_as_they_first_come(limit):
    rng, fast, plain = np.random.default_rng(0), Numbering(), {}
    longest = [bytes([4, 192, *[0] * 16, 192, *[0] * 16, 0, 0, 0, last]) for last in (1, 2)]
    for size in 0, 1, 17, 400, 3000:
        keys = [*map(key, rng.integers(2000, size=size).tolist()), *longest]
        assert fast.find(as_rows(keys)).tolist() == [plain.get(each, -1) for each in keys]
        for each in keys:
            if len(plain) < limit:
                plain.setdefault(each, len(plain))
        found = fast.number(as_rows(keys), limit=limit)
        assert found.tolist() == [plain.get(each, -1) for each in keys]
        fast = pickle.loads(pickle.dumps(fast))
    assert list(fast) == fast[:] == list(plain)


def test_paths_past_the_limit_are_the_overflow_of_their_way(monkeypatch):
    monkeypatch.setattr(paths, "MAX_PATHS", 3)
    known = paths.Paths((Direction.IN, Direction.OUT), Options(), coarser={key(9): key(1)})
    keys = [key(1, 1), key(1, 2), key(2, 1), key(3, 1), key(4, 2), key(9, 2), key(5, 1)]
    assert known.number(0, as_rows(keys)).tolist() == [0, 1, 2, 3, 4, 1, 3]
    assert known.number(1, as_rows([key(1, 2), key(2, 2)])).tolist() == [0, 2]
    assert known.find(paths.OVERFLOW_PATH) == [3, 4]
    assert known.signs[:5][["way", "family", "coarse"]].tolist() == [
        *((0, 0, True), (1, 0, True), (0, 2, False), (0, 3, False), (1, 3, False))
    ]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("link_slots", [None, 1])
@pytest.mark.parametrize("busy", [False, True])
def test_sifting_the_lists_changes_no_correction_and_no_sign(seed, link_slots, busy):
    rng, size, window, ways = np.random.default_rng(seed), 150, 3, np.array([0, 1])
    path, tick, side = rng.integers(2, size=(3, size))
    slot, sizes = rng.integers(SLOT_INCOMPLETE, window + 2, size), rng.integers(1, 9, size)
    sizes *= 40 if busy else 1
    starts, apart = np.cumsum(sizes) - sizes, rng.random(size) < 0.03
    slots = Slots(path, tick, side, side, slot, np.arange(size), apart, starts, sizes)
    ids = (2**32 - 1 - rng.integers(100, size=sizes.sum())).astype("u4")
    if busy:
        # Long lists of rising ids are taken in parts.
        ids = rng.choice(rng.integers(2**32, size=4000, dtype="u4"), len(ids))
        ids = ids[np.lexsort((ids, np.repeat(np.arange(size), sizes)))]
    lists = Lists()
    lists.add(slots, ids)
    sifted = [lists.take(due, ways, window, link_slots) for due in (0, 1)]
    assert not lists
    every = slots.entries(np.repeat(np.arange(size), sizes), ids)
    for due, own in enumerate(sifted):
        fast, plain = (
            migrate(each, ways, window, link_slots, lambda periods: periods == 1)
            for each in (own.entries, every[every.tick == due])
        )
        assert len(own.followed)
        assert len(own.moves[0])
        assert {*own.followed, *fast.within} == set(plain.within)
        assert set(fast.beyond) == set(plain.beyond)
        assert np.array_equal(
            fast.corrections.summed(*own.moves).table, plain.corrections.summed().table
        )


@pytest.mark.parametrize("bits", [0, 6, 10])
def test_a_histogram_holds_the_sums_of_each_groups_bins(bits):
    rng, histograms = np.random.default_rng(bits), quantiles.Histograms(bits)
    groups = rng.choice([0, 1, 70_000], 3000)
    delays = rng.integers(-(2**12), 2**22, 3000) >> rng.integers(22, size=3000)
    columns = rng.integers(1, 9, (6, 3000)).astype("f8")
    for part in slice(0, 0), slice(0, 1000), slice(1000, None):
        histograms.add(groups[part], delays[part], columns[:, part])
    bins = quantiles.bins_of(delays, bits)
    for group in 0, 1, 70_000:
        found, own = histograms.distribution(group), groups == group
        assert found.bins.tolist() == sorted(set(bins[own].tolist()))
        assert np.array_equal(
            found.table, [columns[:, own & (bins == b)].sum(1) for b in found.bins]
        )
    mean = columns[1, groups == 1].sum() / columns[0, groups == 1].sum()
    assert histograms.means(np.array([1, 2, 80_000]))[1].tolist() == [mean, 0, 0]


@pytest.mark.parametrize("size", [1, 2, 7, 60, 400])
@pytest.mark.parametrize("share", [2**-40, 1 / 64, 0.5, 29 / 32, 1 - 2**-40])
def test_ranks_are_those_of_the_exact_binomial(size, share):
    hits, whole = share.as_integer_ratio()
    ways = (comb(size, k) * hits**k * (whole - hits) ** (size - k) for k in range(size + 1))
    at_most, tail = list(accumulate(ways)), Fraction(1, 40) * whole**size
    plain = sum(e <= tail for e in at_most), sum(e < whole**size - tail for e in at_most) + 1
    assert quantiles.ranks(size, share) == plain


@pytest.mark.parametrize("members", [2, 20, 63, 64, 130])
def test_an_exit_is_forgotten_at_a_clean_period_long_after_its_last_use(members):
    rng, bits, tick_ns = np.random.default_rng(members), member_bits(members), 100 * SECOND
    fast, last, forgot = exits.Exits(bits, tick_ns, 0), defaultdict(dict), False
    fast.grow(5)
    for period in range(0, 40, 4):
        # Every other period, so that no cell takes the exits of the next.
        path, periods = np.repeat(np.arange(5), 2), np.tile([period, period + 2], 5)
        rows = Rows.blank(path, periods, rng.choice([0, members // 2, members - 1], 10), 1)
        rows.packets[:] = 5
        cells, _ = balance(rows, np.ones(10, bool), bits)
        cells.entered = rng.choice([5, 6], 10)
        plain = []
        for owner, now, member, clean in zip(path, periods, rows.member, cells.clean, strict=True):
            seen = last[owner]
            seen |= {member: now} | ({"clean": now} if clean else {})
            used = sorted(seen.keys() - {"clean"})
            plain.append([each for each in used if seen[each] + 3 > seen.get("clean", -9)])
            forgot |= plain[-1] != used
        assert list(map(members_of, fast.of_cells(cells).tolist())) == plain
        fast.remember(cells)
        assert list(map(members_of, fast.of_paths(np.arange(5)).tolist())) == plain[1::2]
    assert forgot


@pytest.mark.parametrize("members", [4, 70])
def test_each_pair_of_hops_gets_the_rows_whose_sets_have_it(members):
    rng, bits = np.random.default_rng(0), member_bits(members)
    ups, downs = ((bits[-4:] * (rng.random((60, 4)) < 0.4)).sum(axis=1) for _ in range(2))
    plain = defaultdict(list)
    for row, (up, down) in enumerate(zip(ups.tolist(), downs.tolist(), strict=True)):
        for pair in list(product(members_of(up), members_of(down))) or [None]:
            plain[pair].append(row)
    found = HopSets(ups, downs, bits).by_pair()
    assert {pair: sorted(rows.tolist()) for pair, _, rows in found} == plain
