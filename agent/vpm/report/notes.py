"""What qualifies the figures. Each thing is said once, with the places where it holds."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from vpm.report import text
from vpm.report.reading import Reading, Subject, hops_of
from vpm.text import printable
from vpm.verify.findings import Findings, Measured, Segment, Total


def _groups(
    reading: Reading, only: Subject | None
) -> Iterator[tuple[Total | None, Sequence[Segment]]]:
    if only is not None:
        yield (only, reading.parts(only)) if isinstance(only, Total) else (None, [only])
        return
    for total in reading.totals:
        yield total, reading.parts(total)
    yield None, [each for each in reading.findings.segments if not reading.total_of(each)]


def _pair(reading: Reading, segment: Segment) -> str:
    if reading.go_by_name(hops := hops_of(segment)):
        return " > ".join(map(reading.called, hops))
    return f"{segment.from_hop}>{segment.to_hop}"


def reasons(reading: Reading, only: Subject | None = None) -> dict[tuple[str, str], list[str]]:
    """Each reason and its message, with how many packets it kept out, and where."""
    found = defaultdict(list)
    for total, segments in _groups(reading, only):
        summed = {each.reason for each in total.reasons} if total else set()
        places: list[tuple[str, Measured]] = [
            (f"at {_pair(reading, each)}", each) for each in segments
        ]
        for where, measured in [(f"in {reading.name(total)}", total), *places] if total else places:
            for each in measured.reasons:
                if measured is total or each.reason not in summed:
                    key = printable(each.reason), reading.with_names(printable(each.message))
                    found[key].append(f"{each.packets:,} {where}")
    return found


def _remarks(measured: Measured) -> list[str]:
    lines = []
    if measured.altered_packets:
        altered = text.counted(measured.altered_packets, "packet")
        lines.append(f"About {altered} left in another form than they entered.")
    if measured.exposed_samples:
        lines.append(
            f"{text.counted(measured.exposed_samples, 'sample')} could be recognised while still"
            " inside, and so favoured."
        )
    return [printable(line) for line in [*lines, *measured.notes]]


def _but_for_numbers(line: str) -> str:
    """Nor does it differ by how many HOPs it lists, or by the periods that a ledger adds."""
    line = re.sub(r" \([^()]*\bperiod[^()]*\)(?=\.?$)", "", line)
    return re.sub(r"s? ?\d[\d,.]*(?:(?: and)? \d[\d,.]*)*(?: more)?", "", line)


def remarks(reading: Reading, only: Subject | None = None) -> dict[str, list[str]]:
    """Each remark with its places. A total speaks for its pairs, whose own figures it sums.
    Where only the numbers differ, one pair speaks for its domain's others, or a link for links."""
    found: defaultdict[str, list[str]] = defaultdict(list)
    firsts, alike = dict[tuple[str | None, str], str](), Counter[str]()
    for total, segments in _groups(reading, only):
        summed = _remarks(total) if total else []
        for line in summed:
            assert total is not None
            found[line].append(reading.name(total))
        said = set(map(_but_for_numbers, summed))
        for segment in segments:
            for line in _remarks(segment):
                if (shape := _but_for_numbers(line)) in said:
                    continue
                if (first := firsts.setdefault((segment.domain, shape), line)) != line:
                    alike[first] += 1
                else:
                    found[line].append(f"{reading.name(segment)} {_pair(reading, segment)}")
    for line, count in alike.items():
        found[line].append(f"and with other numbers {text.counted(count, 'more pair')}")
    named: defaultdict[str, list[str]] = defaultdict(list)
    for line, places in found.items():
        named[reading.with_names(line)] += places
    return named


def definitions(findings: Findings) -> dict[str, list[str]]:
    """Each definition that an SLA result used, with its terms."""
    found: defaultdict[str, dict[str, None]] = defaultdict(dict)
    for result in findings.sla:
        if result.definition:
            found[printable(result.definition)][printable(result.term)] = None
    return {definition: list(terms) for definition, terms in found.items()}
