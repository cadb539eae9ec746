"""The times that a HOP's clock has read twice. A period holds the packets of one reading only."""

from collections.abc import Container, Iterable

from vpm.ledger.database import Database
from vpm.verify.spans import Spans

# Past these, a HOP's nearest stretches are joined, and the HOP that was noted first is forgotten.
_MAX_STRETCHES, _MAX_HOPS = 64, 4096

Stretches = list[tuple[int, int]]


def read(database: Database) -> dict[int, Stretches]:
    return database.fact("repeats", dict[int, Stretches]) or {}


def note(database: Database, hop_id: int, stretches: Iterable[tuple[int, int]]) -> None:
    known = read(database)
    known[hop_id] = Spans.of([*known.get(hop_id, ()), *stretches], _MAX_STRETCHES).periods()
    database.note("repeats", dict(list(known.items())[-_MAX_HOPS:]))


def unseen(
    database: Database, seen: Stretches, period: tuple[int, int], hops: Container[int] | None
) -> Spans:
    """The rest of a period, and what these HOPs, or any, read twice of it."""
    repeated = Spans.union(
        Spans.of(each) for hop, each in read(database).items() if hops is None or hop in hops
    )
    return Spans.of([*Spans.of(seen).holes(*period), *repeated.periods(*period)])
