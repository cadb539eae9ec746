"""Paths that a peer may see although they do not cross its link: grants.toml."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

from vpm.exchange.prefixes import EVERYTHING, Pair, PairSet, PrefixSet, anywhere, parse_bits
from vpm.protocol.errors import InputError
from vpm.text import load_toml, parse_count, parse_name, parse_prefix, quoted, read_text

MAX_ROUTES_BYTES = 512 << 20
# Past this many routes, a scope lists the paths that were seen instead.
_MAX_SCOPE_ROUTES = 4096
_AS_NUMBER = re.compile(r"(?:AS)?(\d{1,10})", re.IGNORECASE | re.ASCII)
_AS_SET = re.compile(r"\{[^}]*\}")


def _parse_as(text: str) -> int:
    return parse_count(re.sub(r"(?i)^\s*AS ?", "", text), 1, (1 << 32) - 1)


def _read_routes(path: Path) -> Iterator[tuple[str, list[int]]]:
    """Lines of `PREFIX AS AS...` or of `bgpdump -m`. A set in an AS path reads as AS 0."""
    for number, line in enumerate(read_text(path, MAX_ROUTES_BYTES).split("\n"), 1):
        text = line.partition("#")[0].strip()
        if not text or text.startswith(";"):
            continue
        fields = text.split("|")
        if len(fields) > 7:
            # With ADD-PATH, a path identifier comes before the AS path.
            text = f"{fields[5]} {fields[7 if fields[0].endswith('_AP') else 6]}"
        prefix, *words = re.split(r"[\s,;]+", _AS_SET.sub("0", text).strip(" ,;")) or [""]
        numbers = [_AS_NUMBER.fullmatch(word) for word in words]
        bits = parse_bits(prefix)
        if bits is None or not all(numbers):
            raise InputError(
                f"{path}:{number}: {quoted(line)} is not a route; "
                "write a prefix and its AS path, or use the output of bgpdump -m"
            )
        yield prefix, [int(found[1]) for found in numbers if found]


class Routes:
    """For each prefix, the wanted ASes that are on, and that begin, every route listed for it."""

    def __init__(self, routes: Iterable[tuple[str, list[int]]], wanted: set[int]) -> None:
        self.on_path: dict[str, frozenset[int]] = {}
        self.origin: dict[str, frozenset[int]] = {}
        shared: dict[frozenset[int], frozenset[int]] = {}
        for written, as_path in routes:
            prefix = str(parse_prefix(written)) if ":" in written else written
            for table, found in ((self.on_path, as_path), (self.origin, as_path[-1:])):
                ases = frozenset(table.get(prefix, wanted)).intersection(found)
                table[prefix] = shared.setdefault(ases, ases)
        self.prefixes = PrefixSet(self.on_path)


class Grant:
    def __init__(
        self, prefixes: Iterable[str] = (), ases: Iterable[int] = (), routes: Routes | None = None
    ) -> None:
        granted = set(prefixes)
        self.everything = granted.issuperset(EVERYTHING)
        self._pairs = PairSet(
            pair for p in granted for pair in ((p, anywhere(p)), (anywhere(p), p))
        )
        self._ases, self._routes = frozenset(ases), routes
        self.scope = set(self._pairs.pairs)
        if routes and self._ases:
            to = [p for p, ases in routes.on_path.items() if ases & self._ases]
            if len(to) <= _MAX_SCOPE_ROUTES:
                for route in to:
                    p = str(parse_prefix(route))
                    self.scope.add((anywhere(p), p))
                    if routes.origin[route] & self._ases:
                        self.scope.add((p, anywhere(p)))

    def allows(self, path: Pair) -> bool:
        if self._pairs.around(path):
            return True
        if not self._routes or not self._ases:
            return False
        # The route back to a source says nothing of the way its packets came, bar where they began.
        return any(
            table[route] & self._ases
            for prefix, table in zip(path, (self._routes.origin, self._routes.on_path), strict=True)
            for route in self._routes.prefixes.around(prefix)[:1]
        )


def load_grants(path: Path) -> dict[str, Grant]:
    """Each named peer's grant. No file grants nothing."""
    if not path.exists():
        return {}
    settings = load_toml(path)
    settings.allow(["routes", "grant"])
    routes_file = settings.get("routes", settings.path)
    prefixes: dict[str, list[str]] = defaultdict(list)
    ases: dict[str, list[int]] = defaultdict(list)
    for table in settings.tables("grant"):
        table.allow(["peer", "prefixes", "as"])
        peer = table.need("peer", parse_name)
        its_prefixes, its_ases = table.each("prefixes", parse_prefix), table.each("as", _parse_as)
        if not its_prefixes and not its_ases:
            raise table.error(None, "this grant is empty; add prefixes or as")
        if its_ases and routes_file is None:
            raise table.error("as", 'this needs AS paths; add routes = "FILE" at the top')
        prefixes[peer] += map(str, its_prefixes)
        ases[peer] += its_ases
    wanted = {number for numbers in ases.values() for number in numbers}
    routes = Routes(_read_routes(routes_file), wanted) if routes_file and wanted else None
    return {peer: Grant(prefixes[peer], ases[peer], routes) for peer in prefixes}
