"""The prefix table of a run: the user's or a generated one, with the lab's own prefixes added."""

from dataclasses import dataclass
from ipaddress import ip_network
from pathlib import Path

import numpy as np

from vpm.capture.prefixes import load_table
from vpm.capture.table import PrefixTable
from vpm.lab.bench.paths import WEST, join
from vpm.protocol.errors import InputError
from vpm.protocol.facts import IPV6_LENGTH_BASE
from vpm.protocol.receipts import prefix_text
from vpm.protocol.records import Array
from vpm.text import printable

# Prefixes by length, rounded from Route Views' table of November 2015.
_IPV4 = {14: 1500, 16: 15_000, 18: 21_000, 19: 27_000, 20: 40_000, 21: 42_000, 22: 65_000}
_IPV4 |= {23: 58_000, 24: 324_000, 26: 2100, 28: 2000, 30: 4000, 32: 4000}
_IPV6 = {32: 9000, 40: 3500, 48: 14_000, 64: 1000}

LAB_PREFIXES = (
    *ip_network((WEST, 15)).subnets(new_prefix=24),
    *ip_network("2001:db8::/39").subnets(new_prefix=48),
)


@dataclass(frozen=True)
class Table:
    file: Path
    table: PrefixTable
    description: str

    def paths(self, count: int) -> Array:
        """Paths between the table's own IPv4 prefixes. They must never go on a wire."""
        prefixes = self.table.describe(self.table.codes)
        # With no longer prefix inside, a prefix's first host can belong to no other.
        plain = (prefixes["shape"] == 0) & (prefixes["length_code"] < 32)
        codes, rng = self.table.codes[plain], np.random.default_rng(0)
        return rng.permutation(np.unique(join(*rng.choice(codes, (2, 2 * count)))))[:count]

    def ipv6_paths(self, count: int) -> tuple[Array, Array]:
        """The same for IPv6, with the 32 bytes of a host at each end."""
        prefixes, rng = self.table.describe(self.table.codes), np.random.default_rng(0)
        lengths = prefixes["length_code"].astype("i8") - IPV6_LENGTH_BASE
        plain = (prefixes["shape"] == 0) & (lengths > 0) & (lengths <= 48)
        chosen = rng.choice(np.flatnonzero(plain), (count, 2))
        hosts = prefixes["address"][chosen]
        hosts[:, :, 6:] = rng.integers(256, size=(count, 2, 10))
        return join(*self.table.codes[chosen].T), hosts.reshape(count, -1)


def _generated(share: float) -> list[str]:
    rng, lines = np.random.default_rng(0), []
    for length, count in _IPV4.items():
        addresses = rng.integers(1 << 24, 224 << 24, round(count * share))
        octets = (addresses >> 32 - length << 32 - length).astype(">u4").view("u1").reshape(-1, 4)
        lines += [f"{a}.{b}.{c}.{d}/{length}" for a, b, c, d in octets.tolist()]
    for length, count in _IPV6.items():
        tops = rng.integers(0x2001 << 48, 0x2C10 << 48, round(count * share)).tolist()
        lines += [str(ip_network((top << 64, length), strict=False)) for top in tops]
    return lines


def _listed(file: Path) -> list[str]:
    table = load_table(file)
    if not isinstance(table, PrefixTable):
        raise InputError(f"{printable(file)} is no prefix table; give an MRT dump or a list")
    listed = map(prefix_text, table.describe(table.codes))
    return [line for line in listed if not line.endswith("/0")]


def make_table(given: Path | None, folder: Path, share: float = 1) -> Table:
    """`share` scales a generated table down from the size of a full one."""
    lines = _listed(given) if given else _generated(share)
    lines = [line for line in lines if not line.startswith(("198.18.", "198.19.", "2001:db8:"))]
    file = folder / "prefixes.txt"
    file.write_text("\n".join([*lines, *map(str, LAB_PREFIXES), ""]))
    table = load_table(file)
    assert isinstance(table, PrefixTable)
    origin = printable(given.name) if given else "generated at random, as --prefixes was not given"
    return Table(file, table, f"{len(table):,} prefixes ({origin}), the lab's 1,024 among them")
