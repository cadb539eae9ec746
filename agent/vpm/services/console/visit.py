"""One request's view of the ledger."""

from dataclasses import dataclass
from functools import cached_property

from msgspec.structs import replace

from vpm.ledger import Budget, Detail, LedgerReader
from vpm.report.charts import Timeline
from vpm.report.reading import Reading, Subject
from vpm.report.series import Span
from vpm.services.console.origins import OriginTable
from vpm.services.console.source import Source
from vpm.services.console.view import View


@dataclass(frozen=True)
class Visit:
    source: Source
    view: View
    ledger: LedgerReader
    # From the ledger's first instant to its last.
    recorded: Span
    now_ns: int
    origins: OriginTable

    @cached_property
    def period(self) -> Span:
        return self.view.period(self.recorded, self.now_ns)

    def read(
        self,
        span: Span,
        detail: Detail = None,
        *,
        paths: int = 0,
        terms: bool = False,
        others: bool = True,
    ) -> Reading:
        found = self.ledger.findings(
            *span,
            sla=self.source.sla if terms else (),
            as_domain=self.source.as_domain,
            max_paths=paths,
            detail=detail,
            other_pairs=others,
        )
        return Reading(
            found
            if found.start_ns < found.end_ns
            else replace(found, start_ns=span[0], end_ns=span[1])
        )

    def budgets(self) -> list[Budget]:
        """In the calendar periods that hold the last figures."""
        if not self.source.sla:
            return []
        return self.ledger.budgets(self.source.sla, self.source.as_domain, self.recorded[1] - 1)

    def timeline(self, reading: Reading, subject: Subject, chosen: Span | None = None) -> Timeline:
        """All the time that was asked for, so that what the ledger lacks of it shows as a gap."""
        return Timeline(
            min(self.period[0], reading.findings.start_ns),
            max(self.period[1], reading.findings.end_ns),
            address=lambda span: f"{self.view.to_moment(subject, span)}#paths",
            chosen=chosen,
        )
