"""Reads a topology file: `[[domain]]` tables with a name and HOPs, and `[[link]]` tables."""

import re
from pathlib import Path

from vpm.protocol.errors import InputError
from vpm.text import Table, load_toml, parse_bool, parse_name, parse_prefix, printable, quoted
from vpm.verify.options import Topology


def _hop(text: str) -> int:
    # Stricter than a count, for which "100,101" would be one number.
    if not re.fullmatch(r"[0-9]{1,10}", text.strip()) or int(text) >= 1 << 32:
        raise InputError(f"{quoted(text)} is not a HOP's number; write a list such as [4, 5]")
    return int(text)


def _domains(document: Table) -> dict[str, tuple[int, ...]]:
    domains: dict[str, tuple[int, ...]] = {}
    owners: dict[int, str] = {}
    for table in document.tables("domain"):
        table.allow(("name", "hops", "prefixes"))
        name, hops = table.need("name", parse_name), table.each("hops", _hop)
        if name in domains:
            raise table.error("name", f"{name} is described twice; list all its HOPs in one table")
        if not hops:
            raise table.error("hops", f"{name} has no HOP; add a list such as hops = [4, 5]")
        for hop in hops:
            if hop in owners:
                raise table.error("hops", f"HOP {hop} is already in {owners[hop]}; list it once")
            owners[hop] = name
        domains[name] = tuple(hops)
    return domains


def _links(document: Table, owners: dict[int, str]) -> dict[tuple[int, ...], bool]:
    """Each with whether it is shared."""
    links: dict[tuple[int, ...], bool] = {}
    linked: dict[int, tuple[int, ...]] = {}
    for table in document.tables("link"):
        table.allow(("hops", "shared"))
        hops = tuple(table.each("hops", _hop))
        if len(set(hops)) < max(2, len(hops)):
            raise table.error(
                "hops", "a link joins two HOPs or more, each once; write it as hops = [5, 6]"
            )
        shared = "shared" in table and table.need("shared", parse_bool)
        if set(earlier := linked.get(hops[0], ())) == set(hops):
            links[earlier] |= shared
            continue
        for hop in hops:
            if hop not in owners:
                raise table.error("hops", f"HOP {hop} is in no domain; add it to a [[domain]]")
            if hop in linked:
                other = next(each for each in linked[hop] if each != hop)
                raise table.error(
                    "hops",
                    f"HOP {hop} is already linked to HOP {other}; give it one link, with all the "
                    "HOPs of a bundle or a LAN in it",
                )
        if len({owners[hop] for hop in hops}) == 1:
            which = "both HOPs are" if len(hops) == 2 else "all its HOPs are"
            raise table.error(
                "hops", f"{which} in {owners[hops[0]]}; list only links between domains"
            )
        linked |= dict.fromkeys(hops, hops)
        links[hops] = shared
    return links


def load_topology(path: Path | str) -> Topology:
    document = load_toml(path)
    document.allow(("domain", "link"))
    domains = _domains(document)
    if not domains:
        raise InputError(
            f"{printable(path)} describes no domain; add a [[domain]] table with name and hops"
        )
    owners = {hop: name for name, hops in domains.items() for hop in hops}
    links = _links(document, owners)
    prefixes = {
        table.need("name", parse_name): tuple(table.each("prefixes", parse_prefix))
        for table in document.tables("domain")
        if "prefixes" in table
    }
    return Topology(domains, tuple(links), prefixes, tuple(filter(links.get, links)))
