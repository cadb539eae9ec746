"""The signed evidence of a ledger's disputes, within its share of the room."""

from vpm.ledger import ageing
from vpm.ledger.database import Database

MAX_EVIDENCE_BYTES = 64 << 20
_SHARE = 0.25


def has(database: Database, dispute: str) -> bool:
    return bool(database.value("SELECT 1 FROM evidence WHERE dispute = ?", dispute))


def keep(database: Database, dispute: str, content: bytes, ledger_bytes: int) -> bool:
    """Where there is no room for all, each day's first of a link and kind stays longest."""
    room = int(ledger_bytes * _SHARE)
    if len(content) > min(MAX_EVIDENCE_BYTES, room):
        return False
    what, _, hour = dispute.rpartition("-")
    earlier = [f"{what}-{each}" for each in range(int(hour) - int(hour) % 24, int(hour))]
    with database.transaction(writing=True):
        rank = sum(has(database, each) for each in earlier)
        database.query("REPLACE INTO evidence VALUES (?, ?, ?)", dispute, rank, content)
        while database.value("SELECT TOTAL(LENGTH(content)) FROM evidence") > room:
            database.query(
                "DELETE FROM evidence WHERE rowid = "
                "(SELECT rowid FROM evidence ORDER BY rank DESC, rowid LIMIT 1)"
            )
        ageing.make_room(database, ledger_bytes)
        return has(database, dispute)
