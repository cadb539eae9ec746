"""What a console shows, and to whom."""

from dataclasses import dataclass
from pathlib import Path

from vpm.verify.options import SlaTerm


@dataclass(frozen=True)
class Source:
    # It need not exist yet.
    ledger: Path
    sla: tuple[SlaTerm, ...] = ()
    as_domain: str | None = None
    # A prefix table, for the origins that it gives.
    prefixes: Path | None = None
    # The Host names to answer, beside loopback's and the address that a request came to.
    hosts: tuple[str, ...] = ()
