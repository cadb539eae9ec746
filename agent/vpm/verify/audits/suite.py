"""The audits of one pair of HOPs."""

from collections.abc import Callable
from typing import Protocol

from vpm.verify.audits import fairness
from vpm.verify.audits.link_samples import LinkAudit
from vpm.verify.audits.markers import MarkerAudit
from vpm.verify.audits.replacement import ReplacementAudit
from vpm.verify.audits.symmetry import SymmetryAudit
from vpm.verify.delay.listed import Stretch
from vpm.verify.findings import Kind
from vpm.verify.pair.context import Context
from vpm.verify.paths import FORWARD
from vpm.verify.spans import FOREVER
from vpm.verify.verdicts.accusations import Accusation
from vpm.verify.verdicts.evidence import MaxDiffsDiffer


class _Audit(Protocol):
    def check(self, stretch: Stretch) -> None:
        """Looks at a stretch's samples."""

    def resolve(self, frontier: int) -> None:
        """Concludes what the aggregates judged so far allow. FOREVER is the last call."""


_LINK_AUDITS: list[Callable[[Context], _Audit]] = [LinkAudit, SymmetryAudit]
_OTHER_AUDITS: list[Callable[[Context], _Audit]] = [MarkerAudit, ReplacementAudit]


class Audits:
    def __init__(self, context: Context) -> None:
        self._context, self._link = context, context.pair.kind == Kind.LINK
        self._audits = [kind(context) for kind in (_LINK_AUDITS if self._link else _OTHER_AUDITS)]
        self._max_diff_checked = -FOREVER

    def check(self, stretch: Stretch) -> None:
        fairness.check(self._context, stretch)
        for audit in self._audits:
            audit.check(stretch)

    def resolve(self, until: int, frontier: int) -> None:
        """The samples before `until` were checked, and the packets before `frontier` judged."""
        for audit in self._audits:
            audit.resolve(frontier)
        if self._link:
            self._check_max_diff(until)

    def _check_max_diff(self, until: int) -> None:
        context, since = self._context, self._max_diff_checked
        a, b = (feed.timeline for feed in context.feeds)
        offset, period = context.survey.offset, context.tallies[0].period
        for start in sorted({*a.run_starts, *(time - offset for time in b.run_starts)}):
            first, second = a.run_at(start), b.run_at(start + offset)
            span = (
                max(first.start, second.start - offset, since, period[0]),
                min(first.end, second.end - offset, until, period[1]),
            )
            if first.hop.max_diff_ns != second.hop.max_diff_ns and span[0] <= span[1]:
                evidence = MaxDiffsDiffer(first.hop.max_diff_ns / 1e6, second.hop.max_diff_ns / 1e6)
                context.accusations.add(Accusation(evidence, FORWARD, None, *span))
        self._max_diff_checked = until
