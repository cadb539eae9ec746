"""Reads a topology file: `[[domain]]` tables with a name and HOPs, and `[[link]]` tables."""

import re
from pathlib import Path

from vpm.protocol.errors import InputError
from vpm.text import Table, load_toml, parse_name, printable, quoted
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
        table.allow(("name", "hops"))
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


def _links(document: Table, owners: dict[int, str]) -> tuple[tuple[int, int], ...]:
    links, peers = [], dict[int, int]()
    for table in document.tables("link"):
        table.allow(("hops",))
        hops = table.each("hops", _hop)
        if len(hops) != 2:
            raise table.error("hops", "a link joins two HOPs; write it as hops = [5, 6]")
        near, far = hops
        if peers.get(near) == far:
            continue
        for hop in hops:
            if hop not in owners:
                raise table.error("hops", f"HOP {hop} is in no domain; add it to a [[domain]]")
            if hop in peers:
                raise table.error(
                    "hops", f"HOP {hop} is already linked to HOP {peers[hop]}; give it one link"
                )
        if owners[near] == owners[far]:
            raise table.error(
                "hops", f"both HOPs are in {owners[near]}; list only links between domains"
            )
        peers |= {near: far, far: near}
        links.append((near, far))
    return tuple(links)


def load_topology(path: Path | str) -> Topology:
    document = load_toml(path)
    document.allow(("domain", "link"))
    domains = _domains(document)
    if not domains:
        raise InputError(
            f"{printable(path)} describes no domain; add a [[domain]] table with name and hops"
        )
    owners = {hop: name for name, hops in domains.items() for hop in hops}
    return Topology(domains, _links(document, owners))
