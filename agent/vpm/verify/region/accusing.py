"""The inconsistencies that the balance itself finds."""

import numpy as np
from msgspec.structs import replace

from vpm.protocol.records import Array
from vpm.verify.findings import Kind
from vpm.verify.loss.ticks.cells import APART, Cells
from vpm.verify.loss.ticks.judge import SURELY_ALTERED
from vpm.verify.loss.ticks.lags import Lags
from vpm.verify.paths import Paths
from vpm.verify.reasons import Reason
from vpm.verify.region.pairs import Pairs
from vpm.verify.spans import Spans
from vpm.verify.tally import Count
from vpm.verify.verdicts.accusations import Accusation
from vpm.verify.verdicts.evidence import ContentDiffers, CountsDiffer, Evidence, ListsDiffer

_MAX_UNCLEAN_SPANS = 64


def accuse(pairs: Pairs, groups: Cells, selected: Array, lags: Lags) -> None:
    kind, reason = pairs.whole.pair.kind, groups.reason
    altered = reason == Reason.ALTERED.code
    if kind == Kind.LINK:
        forged = groups.clean & (groups.unlisted > 0) & (reason == 0)
        forged &= ~lags.near(lags.beyond, groups.period * pairs.rest.tick_ns)
        wrong = forged | altered | (reason == Reason.INCONSISTENT.code)
        wrong |= ~groups.clean & (reason == 0)
    else:
        wrong = pairs.whole.paths.signs["crosses"][groups.path]
        wrong &= altered | ((reason == Reason.SURPLUS.code) & groups.surplus)
    groups = groups[wrong & selected & (groups.start <= groups.end)]
    changed, surplus, clean = groups.altered, groups.surplus, groups.clean
    starts, ends = groups.start.tolist(), groups.end.tolist()
    for ups, downs, places in pairs.sets(groups.entrances, groups.usual_exits):
        context, way = pairs.of(*pairs.representatives(ups, downs))
        for at in places.tolist():
            sent, received = int(groups.entered[at]), int(groups.left[at])
            evidence: Evidence = ContentDiffers(sent, int(changed[at]))
            if clean[at]:
                evidence = ListsDiffer(int(groups.unlisted[at]))
            elif kind == Kind.LINK and sent != received:
                evidence = CountsDiffer.of(sent, received, bool(surplus[at]))
                evidence = replace(evidence, senders=pairs.ids(ups), receivers=pairs.ids(downs))
            else:
                context.tallies[way].counts[Count.ALTERED] += int(changed[at])
                sure = kind == Kind.DOMAIN and changed[at] >= SURELY_ALTERED
                if kind != Kind.LINK and not sure:
                    continue
            path = context.paths.states[groups.path[at]]
            context.accusations.add(Accusation(evidence, way, path, starts[at], ends[at]))


def note_unclean(paths: Paths, groups: Cells) -> None:
    """Tells a link's audits where its two ends were not shown to have seen the same packets."""
    np.maximum.at(paths.signs["judged_ns"], groups.path, groups.end)
    unclean: Array = ~groups.clean | (groups.aside > 0) | (groups.flags & APART != 0)
    columns = groups.path[unclean], groups.start[unclean], groups.end[unclean]
    for owner, start, end in zip(*(column.tolist() for column in columns), strict=True):
        path = paths.states[owner]
        path.unclean = path.unclean or Spans(_MAX_UNCLEAN_SPANS)
        path.unclean.add(start, end)
