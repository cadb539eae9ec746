"""Tests that the two ends of a link disagree about samples as often one way as the other.

Jitter can give a packet another marker at each end, and a copy of a packet can fall outside one
end's buffer. Both are as likely to cost either end a sample. A liar's end is short of far more.
"""

from typing import NamedTuple

import numpy as np

from vpm.protocol.engine import sample_threshold
from vpm.protocol.facts import SHORT_LIMIT
from vpm.protocol.records import Array
from vpm.verify import loops
from vpm.verify.audits import chance
from vpm.verify.audits.fairness import in_question, ways_in_use
from vpm.verify.audits.link_samples import by_path, comparable, not_sampled, samples_alike
from vpm.verify.audits.sample_evidence import Lacking, Lopsided, PassedOffAsCopies
from vpm.verify.delay.listed import MARKER, REPEATED, Listed, Stretch
from vpm.verify.delay.matching import in_path_order
from vpm.verify.pair.context import Context
from vpm.verify.spans import SECOND
from vpm.verify.verdicts.accusations import Accusation

# With fewer than 30 votes, even a unanimous result can be chance.
_FEWEST_VOTES = 30
# An aggregate lasts at most three minutes, and is judged soon after.
_WAIT_NS = 240 * SECOND
# The part of a marker's window that a link does not move out of it.
_CORE_NS = SECOND * 35 // 100, SECOND * 85 // 100
# The copies in one burst leave a buffer together, so this much time has one vote.
_VOTE_NS = SECOND // 4


class _Dispute(NamedTuple):
    fault: type[Lopsided]
    way: int
    hop_ids: tuple[int, int]
    # By side, the paths, times and ids of the entries that the other side does not bear out.
    entries: tuple[tuple[Array, Array, Array], ...]
    end: int


class SymmetryAudit:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._waiting: list[_Dispute] = []

    def check(self, stretch: Stretch) -> None:
        context, (a, b) = self._context, stretch.sides
        if not samples_alike(context, stretch):
            return
        for fault, find in (Lacking, _absent), (PassedOffAsCopies, _hidden):
            found = find(a, b), find(b, a)
            if max(map(len, found)) < _FEWEST_VOTES:
                continue
            for way, going in ways_in_use(context, stretch):
                entries = []
                for own, suspects, mine in zip(stretch.sides, found, going, strict=True):
                    at = suspects[in_question(context, own, mine)[suspects]]
                    entries.append((own.path[at], own.time[at], own.id[at]))
                times = np.concatenate([times for _, times, _ in entries])
                if len(times) >= _FEWEST_VOTES:
                    hop_ids = a.hop.hop_id, b.hop.hop_id
                    dispute = _Dispute(fault, way, hop_ids, tuple(entries), int(times.max()))
                    self._waiting.append(dispute)

    def resolve(self, frontier: int) -> None:
        for dispute in self._waiting:
            if dispute.end + _WAIT_NS < frontier:
                self._judge(dispute)
        self._waiting = [each for each in self._waiting if each.end + _WAIT_NS >= frontier]

    def _judge(self, dispute: _Dispute) -> None:
        context, sure = self._context, []
        for owners, times, ids in dispute.entries:
            kept = np.zeros(len(owners), bool)
            for owner, part in by_path(owners):
                kept[part] = comparable(context, owner, times[part])
            at = chance.distinct(ids, np.flatnonzero(kept))
            at = (
                chance.distinct(times // _VOTE_NS, at) if dispute.fault is PassedOffAsCopies else at
            )
            sure.append((owners[at], times[at]))
        counts = [len(times) for _, times in sure]
        if not chance.significant(chance.surprise(counts, sum(counts), 0.5)):
            return
        lister, short = (1, 0) if counts[1] > counts[0] else (0, 1)
        owners, times = sure[lister]
        hop_ids = dispute.hop_ids
        evidence = dispute.fault(counts[lister], counts[short], hop_ids[short], hop_ids[lister])
        path = context.paths.states[owners[0]] if owners[0] == owners[-1] else None
        span = int(times.min()), int(times.max())
        context.accusations.add(Accusation(evidence, dispute.way, path, *span))


def _absent(own: Listed, other: Listed) -> Array:
    """One HOP's samples that both rates cover, and that the other did not take."""
    rates = own.hop.sample_rate, other.hop.sample_rate
    if own.hop.markers != other.hop.markers or max(rates) == 1:
        return np.empty(0, int)
    covered = (own.flags & (MARKER | REPEATED) == 0) & (own.score >= sample_threshold(min(rates)))
    at = np.flatnonzero(covered & not_sampled(own, other))
    common = np.flatnonzero(own.partner >= 0) if len(at) else at
    if not len(common):
        return common
    # A packet whose only follower is at the edge of its window may have a marker at one end alone,
    # every time. So a packet that both list must lie well inside the window.
    keys = in_path_order(own.path, own.time)
    opens, closes = (np.searchsorted(keys[common], keys[at] + wait // 1000) for wait in _CORE_NS)
    return np.asarray(at[opens < closes])


def _hidden(own: Listed, other: Listed) -> Array:
    """The packets that one HOP saw once, and the other flags as repeated or lists twice."""
    single = own.flags & REPEATED == 0
    flagged = np.append(other.flags, np.zeros(2, "u4"))[own.twin] & REPEATED != 0
    crowded = np.flatnonzero((own.twin == loops.AMBIGUOUS) & ~own.missing)
    ids = own.id[crowded] % SHORT_LIMIT
    _, first, copies = np.unique(ids, return_index=True, return_counts=True)
    flagged[crowded[first[copies == 1]]] = True
    return np.flatnonzero(single & flagged)
