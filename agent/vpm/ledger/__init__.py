"""Each period's findings, kept after the receipts are gone and rolled up as they age."""

from vpm.ledger.database import DEFAULT_MAX_BYTES, FILE_NAME, MIN_BYTES
from vpm.ledger.pages import Dispute, Running
from vpm.ledger.reader import Budget, Detail, LedgerReader
from vpm.ledger.recording import period_options
from vpm.ledger.writer import Ledger

__all__ = [
    "DEFAULT_MAX_BYTES",
    "FILE_NAME",
    "MIN_BYTES",
    "Budget",
    "Detail",
    "Dispute",
    "Ledger",
    "LedgerReader",
    "Running",
    "period_options",
]
