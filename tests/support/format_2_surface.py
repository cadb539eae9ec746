"""What came with format 2 and the ledger: more that users can rely on, and their files' values."""

import csv
import json
import shutil
import typing
from contextlib import chdir
from enum import Enum
from http.client import HTTPConnection
from urllib.parse import urlsplit

import msgspec
from support.release_network import HONEST, LYING, findings, vpm
from support.release_surface import ask_once, json_keys
from support.version_2 import V2
from vpm.config.topology import load_topology
from vpm.ledger import LedgerReader, pages
from vpm.protocol.causes import MEANINGS
from vpm.services import console
from vpm.services.agent.options import OPTIONS
from vpm.services.agent.status import Status
from vpm.verify.reasons import Reason
from vpm.verify.seams import Course

FIXTURES = V2.parent
LEDGER = FIXTURES / "ledger-v1"
_TOPOLOGY = """
[[domain]]
name = "X"
hops = [5, 6]
prefixes = ["198.18.0.0/20"]
[[domain]]
name = "N"
hops = [15, 16]
[[link]]
hops = [5, 15, 6, 16]
shared = true
"""


def files():
    """Those that a release wrote, or that say what it gave."""
    found = (each for each in FIXTURES.glob("*/**/*") if each.is_file())
    return sorted(each for each in found if each.suffix != ".pyc")


def _of_stores(root, stores):
    with chdir(shutil.copytree(V2 / "stores", root / "stores")):
        return findings(stores, "--cards", V2 / "cards")


def _of_ledger(root, folder, status):
    with chdir(shutil.copytree(folder, root / "ledger")):
        flags = "--ledger", ".", "--sla", "terms.txt", "--as", "X", "--json"
        return json.loads(vpm("verify", *flags, status=status))


# Each takes an empty folder.
VALUES = {
    "honest": lambda root: _of_stores(root, HONEST),
    "lying": lambda root: _of_stores(root, LYING),
    "ledger": lambda root: _of_ledger(root, LEDGER, 1),
    "aged-ledger": lambda root: _of_ledger(root, LEDGER / "aged", 0),
}


def _layout(kind, seen):
    """A page's arrays are read by position, its maps by key and its enumerations by value."""
    for inner in typing.get_args(kind):
        yield from _layout(inner, seen)
    if not isinstance(kind, type) or kind in seen:
        return
    seen.add(kind)
    if issubclass(kind, Enum):
        yield from (f"{kind.__name__}.{each.name} is {each.value}" for each in kind)
    elif issubclass(kind, msgspec.Struct):
        for place, field in enumerate(msgspec.structs.fields(kind)):
            where = place if kind.__struct_config__.array_like else field.encode_name
            yield f"{kind.__name__}.{field.name} is at {where}"
            yield from _layout(field.type, seen)
        required = sum(field.required for field in msgspec.structs.fields(kind))
        yield f"{kind.__name__} requires {required} fields"


def _keys(kind, at):
    """Also those that only a long run shows."""
    for inner in typing.get_args(kind):
        yield from _keys(inner, at)
    if isinstance(kind, type) and issubclass(kind, msgspec.Struct):
        for field in msgspec.structs.fields(kind):
            yield (key := f"{at}.{field.encode_name}")
            yield from _keys(field.type, key)


def _console(ledger):
    with LedgerReader(ledger) as reader:
        [dispute] = reader.disputes()
    routes = "", "terms", "disputes", "report", f"evidence?id={dispute.id}", "traffic?of=domain-1"
    with console.serve(("127.0.0.1", 0), console.Source(ledger)) as address:
        for route in *routes, "traffic?of=1-5", "nothing", "?since=no", "?until=no", "?at=no":
            connection = HTTPConnection(urlsplit(address).netloc, timeout=60)
            status, headers, _ = ask_once(connection, "GET", f"/{route}")
            yield f"GET /{route} answers {status}, {headers['Content-Type']}"


def of_format_2(root):
    ledger = shutil.copytree(LEDGER, root / "ledger")
    vpm("verify", "--ledger", ledger, "--sla", ledger / "terms.txt", "--csv", root, status=1)
    heads = {each.name: each.read_text().splitlines()[:1] for each in root.glob("*.csv")}
    (root / "topology.toml").write_text(_TOPOLOGY)
    topology = load_topology(root / "topology.toml")
    stored = pages.Page, pages.Entry, pages.Account, pages.KeptPath, pages.Running
    return {
        "reasons": {
            *map(str, Reason),
            *(f"cause {int(n)} is {e.reason}" for n, e in MEANINGS.items()),
        },
        "settings keys": {each.key for each in OPTIONS},
        "topology": {f"prefixes {topology.prefixes['X'][0]}", f"shared {topology.shared_links}"},
        "receipts json": set(json_keys("receipts", vpm("receipts", V2 / "odd.vpm", "--json"))),
        "status json": set(_keys(Status, "/status ")),
        "csv order": {
            f"{name}: {column} is column {place}"
            for name, head in heads.items()
            for place, column in enumerate(next(csv.reader(head)), 1)
        },
        "console routes": set(_console(ledger)),
        "ledger pages": {
            *_layout(tuple[stored], set()),
            *(f"Course.{name} is at {place}" for place, name in enumerate(Course._fields)),
            *(f"count {place} is {name}" for place, name in enumerate(pages.COUNTS)),
        },
    }
