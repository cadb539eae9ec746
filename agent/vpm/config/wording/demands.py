"""Makes one term of its phrases. Where they can be read in several ways, it offers the readings."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from vpm.config.wording.phrases import EXAMPLE, OVER, UNDER, Phrase, Says
from vpm.protocol.errors import InputError
from vpm.text import quoted
from vpm.verify.contracts.term import DOWN_LOSS, SlaTerm, TermKind
from vpm.verify.spans import SECOND

_JITTER_SHARE = 0.99
_LONGEST_INTERVAL_NS = 86400 * SECOND
_NO_EXTREMES = "samples cannot vouch for 0% or 100% of packets; use a share such as 99%"
_NOUNS = {
    Says.METRIC: "measures",
    Says.STATISTIC: "statistics",
    Says.WAY: "directions",
    Says.SHARE: "shares",
    Says.TIME: "times",
    Says.INTERVAL: "lengths of period",
    Says.DOWN: "thresholds",
}


@dataclass(frozen=True)
class _Said:
    values: dict[Says, Any]
    # For SHARE and TIME: UNDER, OVER, or 0 if the words do not say.
    sides: dict[Says, int]

    def __getitem__(self, says: Says) -> Any:
        return self.values.get(says)


def _gather(phrases: Sequence[Phrase]) -> _Said:
    found: dict[Says, Phrase] = {}
    for phrase in phrases:
        says = Says.STATISTIC if phrase.says is Says.LATE_STATISTIC else phrase.says
        if (first := found.setdefault(says, phrase)).value != phrase.value and says in _NOUNS:
            if says is Says.WAY and "one-way" not in (first.value, phrase.value):
                continue
            raise InputError(
                f"{quoted(first.text)} and {quoted(phrase.text)} are two {_NOUNS[says]} in one "
                "term; give each a term of its own"
            )
    return _Said({says: phrase.value for says, phrase in found.items()}, _sides(phrases))


def _sides(phrases: Sequence[Phrase]) -> dict[Says, int]:
    sides: dict[Says, set[int]] = {}
    waiting: set[int] = set()
    last, negated = set[int](), False
    for says, value, _ in phrases:
        if says is Says.NOT and not negated:
            negated = True
        elif says is Says.BEFORE:
            waiting.add(-value if negated else value)
            negated = False
        elif negated:
            break
        elif says is Says.AFTER:
            last.add(value)
        elif says in (Says.SHARE, Says.TIME):
            last, waiting = sides.setdefault(says, waiting), set()
    if negated:
        raise InputError('"not" or "no" needs a comparison after it, as in "shall not exceed 1%"')
    last |= waiting
    if any({UNDER, OVER} <= each for each in sides.values()):
        raise InputError("a limit is given as both a most and a least; keep one")
    return {says: sum(each) for says, each in sides.items()}


def demand(domain: str, phrases: Sequence[Phrase]) -> SlaTerm:
    said = _gather(phrases)
    metric, timed = said[Says.METRIC], Says.TIME in said.values
    if metric != "availability":
        if said[Says.INTERVAL] is not None or said[Says.DOWN] is not None:
            raise InputError(
                "only availability has short periods and a threshold; put them right after it"
            )
        if Says.OF_THE_TIME in said.values:
            raise InputError('only availability is a share of the time; write "of packets"')
    if not timed and Says.SHARE not in said.values:
        what = quoted(" ".join(phrase.text for phrase in phrases))
        raise InputError(f"{what} has no limit; {EXAMPLE}")
    if metric in ("loss", "availability") or (metric == "delivery" and not timed):
        return _counted(domain, metric, said)
    if not timed and metric:
        raise InputError(f"{metric} needs a time as its limit, such as 20 ms")
    if not timed:
        raise InputError("a share of what? Name loss, packet delivery or availability, or a time")
    return _timed(domain, metric, said)


def check_subject(before: Sequence[SlaTerm], phrases: Sequence[Phrase], term: SlaTerm) -> None:
    """A term that does not say what it measures may go on about the measure of one before it."""
    said, kinds = {phrase.says for phrase in phrases}, {each.kind for each in before}
    if term.kind not in ("delay", "mean") or Says.WAY in said:
        return
    if Says.SHARE in said and "mean-jitter" not in kinds:
        return
    words = quoted(" ".join(phrase.text for phrase in phrases))
    if "round-trip" in kinds:
        raise InputError(f"{words} is ambiguous after a round trip; add one-way or round-trip")
    if kinds & {"jitter", "mean-jitter"} and Says.METRIC not in said:
        raise InputError(f"{words} is ambiguous after jitter; add jitter or one-way delay")


def _counted(domain: str, kind: TermKind, said: _Said) -> SlaTerm:
    if Says.TIME in said.values:
        raise InputError(f"{kind} is a share, not a time; give its limit in %")
    if said[Says.STATISTIC] not in (None, "mean") or Says.FOR_MORE_THAN in said.values:
        raise InputError(f"{kind} is counted over a whole period, and has no percentile or peak")
    if said[Says.WAY] not in (None, "one-way"):
        raise InputError(f"{kind} is counted one way, since receipts pair no packet with its reply")
    if said.sides[Says.SHARE] == (OVER if kind == "loss" else UNDER):
        right = "under" if kind == "loss" else "at least"
        raise InputError(f'that asks for {kind} to be worse than its limit; write "{right}"')
    interval_ns, down = said[Says.INTERVAL], said[Says.DOWN]
    if interval_ns is not None and (
        not interval_ns or _LONGEST_INTERVAL_NS % interval_ns or interval_ns % SECOND
    ):
        raise InputError(
            "availability's periods must be whole seconds that divide a day; use 5 min"
        )
    if down == 0:
        raise InputError("no loss is under 0%, so every period would be down; raise the threshold")
    return SlaTerm(
        domain,
        said[Says.SHARE],
        kind=kind,
        down_loss=down or DOWN_LOSS,
        interval_s=interval_ns and interval_ns // SECOND,
    )


def _statistic(said: _Said) -> Any:
    statistic, share = said[Says.STATISTIC], said[Says.SHARE]
    slow, few = said.sides[Says.TIME] == OVER, said.sides.get(Says.SHARE) == UNDER
    if slow != few:
        raise InputError('that asks for packets to be slow; write "99% within 20 ms"')
    if (rest := said[Says.FOR_MORE_THAN]) is not None:
        if Says.NOT not in said.values or rest >= 0.5 or share is not None:
            raise InputError('"for more than" is ambiguous here; write "for 99% of packets"')
        share, few = rest, True
    if share is None:
        return statistic
    if statistic is not None:
        raise InputError("a term has a share of packets or a statistic, not both; keep one")
    return float(1 - Decimal(str(share))) if few else share


def _timed(domain: str, metric: str | None, said: _Said) -> SlaTerm:
    statistic, limit_ms = _statistic(said), said[Says.TIME] / 1e6
    round_trip, under = said[Says.WAY] not in (None, "one-way"), f"under {limit_ms:g} ms"
    kind: TermKind
    if statistic in (0, 1):
        raise InputError(_NO_EXTREMES)
    if statistic == "extreme":
        what = "jitter" if metric == "jitter" else "delay"
        raise InputError(
            f'samples cannot vouch for the worst packet; write "p99.9 {what} {under}" or '
            f'"p99 {what} {under}"'
        )
    if round_trip and (metric in ("jitter", "delivery") or isinstance(statistic, float)):
        raise InputError(
            "receipts pair no packet with its reply, so a round trip has only a mean; write "
            f'"mean round-trip delay {under}", or a term for one way'
        )
    if metric == "jitter":
        kind = "mean-jitter" if statistic == "mean" else "jitter"
        statistic = statistic or _JITTER_SHARE
    elif statistic is None:
        readings = [] if round_trip else ["mean one-way delay", "median delay", "p99 delay"]
        readings += [] if said[Says.WAY] == "one-way" else ["mean round-trip delay"]
        offered = " or ".join(f'"{reading} {under}"' for reading in readings)
        raise InputError(f"a delay {under} is ambiguous without its statistic; write {offered}")
    elif statistic == "mean":
        kind = "round-trip" if round_trip else "mean"
    else:
        kind = "delivered-within" if metric == "delivery" else "delay"
    return SlaTerm(domain, 0 if statistic == "mean" else statistic, limit_ms, kind=kind)
