"""How evidence merges, and which accusations are listed."""

import pytest
from vpm.verify.audits.marker_evidence import Dropped, HeldBack, Injected
from vpm.verify.audits.sample_evidence import Invented, Lacking, LeftOut, TwoFaced, UnevenScores
from vpm.verify.paths import FORWARD
from vpm.verify.verdicts.accusations import (
    EPISODE_GAP_NS,
    Accusation,
    Accusations,
    worst_of_each_kind,
)
from vpm.verify.verdicts.evidence import (
    ContentDiffers,
    CountsDiffer,
    MaxDiffsDiffer,
    SlowLink,
)


def held(*evidence, apart_ns=1):
    accusations = Accusations(lambda start, end: [(start, end), (start, end)])
    for index, each in enumerate(evidence):
        accusations.add(Accusation(each, FORWARD, None, index * apart_ns, index * apart_ns))
    return accusations.held


@pytest.mark.parametrize(
    ("first", "later", "figures"),
    [
        (
            CountsDiffer.of(10, 7, False),
            CountsDiffer.of(5, 6, True),
            {"sent": 15, "received": 13, "difference": 2},
        ),
        (ContentDiffers(10, 1), ContentDiffers(20, 2), {"packets": 30, "altered": 3}),
        (MaxDiffsDiffer(1.0, 2.0), MaxDiffsDiffer(3.0, 4.0), {"up_ms": 1.0, "down_ms": 2.0}),
        (
            SlowLink(2, 9.0, 1.0),
            SlowLink(3, 7.0, 2.0),
            {"samples": 5, "worst_delay_ms": 9.0, "max_diff_ms": 2.0},
        ),
        (
            LeftOut(2, 5, 0xAB),
            LeftOut(3, 6, 0xCD),
            {"samples": 5, "hop": "5", "first_id": "0000000000ab"},
        ),
        (
            Lacking(40, 1, 5, 6),
            Lacking(50, 2, 6, 5),
            {"samples": 90, "reverse": 3, "hop": "5", "other": "6"},
        ),
        (
            UnevenScores(100, 90, 50, 5),
            UnevenScores(10, 9, 5, 5),
            {"samples": 110, "found": 99, "expected": 55, "hop": "5"},
        ),
        (
            TwoFaced(100, 90, 50, 1.5),
            TwoFaced(10, 9, 5, 2.5),
            {"samples": 110, "found": 99, "expected": 55, "over_ms": 1.5},
        ),
        (
            Injected(30, 1024, 1),
            Injected(20, 2048, 2),
            {"markers": 50, "rarity": "1,024", "expected": 3},
        ),
        (
            Dropped(30, 1024, 1, 100),
            Dropped(20, 2048, 2, 200),
            {"markers": 50, "rarity": "1,024", "expected": 3, "lost": 300},
        ),
        (HeldBack(9, 10), HeldBack(18, 20), {"markers": 27, "compared": 30}),
    ],
)
def test_like_evidence_close_together_is_one_accusation(first, later, figures):
    (merged,) = held(first, later)
    assert type(merged.evidence) is type(first)
    assert list(merged.evidence.figures().items()) == list(figures.items())
    assert merged.evidence.likely_cause() == first.likely_cause()
    assert (merged.start, merged.end, merged.batches) == (0, 1, [(0, 1), (0, 1)])


def test_a_surplus_outlasts_the_merge():
    (merged,) = held(CountsDiffer.of(10, 7, False), CountsDiffer.of(5, 6, True))
    assert merged.evidence.surplus


def test_two_sorts_of_one_kind_stay_apart():
    assert len(held(LeftOut(2, 5, 1), Invented(2, 5, 1))) == 2


def test_the_largest_of_each_kind_are_listed():
    loss, gain = CountsDiffer.of(10, 7, False), CountsDiffer.of(10, 19, True)
    few, many = LeftOut(2, 5, 1), Invented(4, 5, 1)
    accusations = held(loss, few, gain, many, apart_ns=2 * EPISODE_GAP_NS)
    assert [each.evidence for each in worst_of_each_kind(accusations, 1)] == [gain, many]
