"""Paths by origin AS. The prefix table is read when first needed, and no request waits long."""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path as File
from xml.etree.ElementTree import Element

from vpm.capture.prefixes import Origins, load_origins
from vpm.protocol.errors import InputError
from vpm.report import parts, text
from vpm.report.extract import MAX_PATHS, Extract
from vpm.report.markup import linked, tag
from vpm.verify.findings import Path, PathFigures

PATIENCE_S = 0.3
MAX_EXAMPLES = 3
_REMEDY = "give --prefixes an MRT dump, an ipasn or pfx2as file, or a router's BGP listing"


class OriginTable:
    """Reads the file again when it changes."""

    def __init__(self) -> None:
        self._version: object = None
        self._reading: threading.Thread | None = None
        self._found: Origins | str = ""

    def of(self, file: File | None) -> Origins | str:
        """The origins, or why there are none."""
        if file is None:
            return f"No prefix table names the origins: {_REMEDY}."
        try:
            status = file.stat()
        except OSError as error:
            return f"Cannot read the prefix table: {error.strerror}."
        version = file, status.st_mtime_ns, status.st_size
        if version != self._version and not (self._reading and self._reading.is_alive()):
            self._version = version
            self._found = "The prefix table is being read. The origins will appear when it is."
            self._reading = threading.Thread(target=self._read, args=(file,), daemon=True)
            self._reading.start()
            self._reading.join(PATIENCE_S)
        return self._found

    def _read(self, file: File) -> None:
        try:
            self._found = load_origins(file) or f"The prefix table names no origin: {_REMEDY}."
        except (InputError, OSError, MemoryError) as error:
            self._found = f"Cannot read the origins: {str(error) or 'too little memory'}."


def ends(table: OriginTable, file: File | None, path: Path) -> Iterator[str]:
    if not isinstance(origins := table.of(file), str):
        for end, prefix in ("source", path.src), ("destination", path.dst):
            if number := origins.of(prefix):
                yield f"Its {end} is in AS{number}."


def grouped(
    table: OriginTable,
    file: File | None,
    extract: Extract,
    end: str,
    address: Callable[[Path], str] | None = None,
) -> Iterator[Element]:
    if isinstance(origins := table.of(file), str):
        yield tag("p.empty", origins)
        return
    subject = extract.subject
    groups: defaultdict[int | None, list[PathFigures]] = defaultdict(list)
    for each in subject.paths:
        groups[origins.of(each.path.src if end == "source" else each.path.dst)].append(each)
    # Nothing is left out just if the paths add up to the whole.
    kept = sum(each.packets for each in subject.paths), sum(each.lost for each in subject.paths)
    least = "≥ " * (kept != (subject.packets, subject.lost))

    def row(number: int | None, paths: list[PathFigures]) -> Element:
        packets, lost = sum(each.packets for each in paths), sum(each.lost for each in paths)
        examples = (
            tag(
                "small",
                linked(
                    address(each.path) if address else None, f"{each.path.src} → {each.path.dst}"
                ),
            )
            for each in paths[:MAX_EXAMPLES]
        )
        share = (
            least + text.percent(lost / subject.lost) if 0 < lost <= subject.lost else text.NOTHING
        )
        numbers = f"{len(paths):,}", f"{least}{packets:,}", f"{least}{lost:,}", share
        return tag(
            f"tr.{extract.reading.standing(subject)}",
            tag("td", tag("strong", f"AS{number}") if number else "no origin known"),
            tag("td", examples),
            (tag("td.number", each) for each in numbers),
        )

    ranked = sorted(groups.items(), key=lambda group: -sum(each.lost for each in group[1]))
    yield parts.table(
        (f"Origin of the {end}", "Its worst paths"),
        ("Paths", "Packets", "Lost", "Of all loss"),
        (row(*each) for each in ranked[:MAX_PATHS]),
    )
    yield from parts.more(len(ranked), MAX_PATHS, "origins")
    bound = "≥ marks a lower bound: the sums hold only the worst paths, which the ledger keeps. "
    yield tag("p.aside", bound * bool(least), "Origins are those of the prefix table as it is now.")
