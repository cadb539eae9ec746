"""The networks in what routers print: `show ip bgp`, `show ip route`, BIRD's and Junos's
`show route`, and `ip route`.

A row is a few short status codes, a network, and its route. A row that repeats the network above
leaves it out and starts with a next hop, so what follows a bare address says which it is.
"""

import re
from ipaddress import IPv4Address, IPv4Network

from vpm.protocol.errors import InputError
from vpm.text import parse_prefix, quoted

# The rest of a longer row is its AS path or its next hops.
_ROW_START = 400

_ADDRESS = (
    r"(?:(?:\d+\.){3}[\d.]+|\d+\.[\d.]+(?=/)|[0-9a-fA-F]{0,4}:[0-9a-fA-F]{0,4}:[0-9a-fA-F:.]*)"
)
_KERNEL_WORDS = r"(?:via|dev|proto|nhid|metric|from|tos|encap|scope|table|src)\s"
_FORWARDING = ("unicast", "blackhole", "unreachable", "prohibit")
_KERNEL_TYPES = (*_FORWARDING, "local", "broadcast", "multicast", "anycast", "throw", "nat")
_KERNEL_TYPE = "|".join(_KERNEL_TYPES)

_SIGN = re.compile(
    rf"""\s*(?:
        Network\s+Next\ ?Hop | (?:Status\ )?[Cc]odes: | BIRD\ [\d.]+
      | (?:\S{{1,2}}\s+)?[VIN]?[*>][*>=\sa-z]*{_ADDRESS}\S*\s+{_ADDRESS}
      | (?:{_KERNEL_TYPE})\s+(?:default|{_ADDRESS})
      | (?:default|{_ADDRESS}(?:/\d+)?)\s+{_KERNEL_WORDS} | nexthop\s+(?:via|dev|encap)\s
      | (?:[^\s#;/]{{1,4}}\s+){{0,2}}{_ADDRESS}(?:/\d+)?,?\s+
        (?:(?:\w+\s+|[-+*])?\[\S+[\]\ ] | is\ (?:directly|variably|subnetted) | ubest)
    )""",
    re.VERBOSE,
)
_KERNEL_ROW = re.compile(
    rf"\s*(?:({_KERNEL_TYPE})\s+)?(default|{_ADDRESS}(?:/\d+)?)"
    rf"(?(1)(?!\S)|\s+(?:\\|{_KERNEL_WORDS}))"
)
_OTHER_TABLE = re.compile(r"\stable\s+(?!main\b|254\b)")
_ROW = re.compile(
    rf"\s*(?:[^\s:]{{1,4}}\s+){{0,4}}?[^\d\s:]{{0,6}}?({_ADDRESS})(/\d+)?(?![^\s,(])[\s,]*(.*)"
)
_ROUTE = re.compile(r"\[\d+/\d+\]|is\s+(?:directly|a\s+summary|possibly)")
# An address, or a host's name, but not a metric, an AS path or an origin code.
_NEXT_HOP = re.compile(rf"{_ADDRESS}|[^\W\d]\S")
_SUBNETS = re.compile(r"is\s+(variably\s+)?subnetted")
# Next hops, attributes and headings, comments, and a prompt with its command.
_NO_ROW = re.compile(
    r"\s*(?:[*>=+a-z]{1,3}\s*)??\b(?:via|to|nexthop|dev|from)\s|\s*[A-Za-z][\w .-]*:(?:\s|$)"
    r"|\s*(?:[#;!]|//)|\S*(?:\w[#>]|\$)\s*[a-z]{2,}\s"
)
_PREFIX = re.compile(rf"{_ADDRESS}/\d")
# A pager's prompt, and what erases it.
_TERMINAL = re.compile(
    r"\x1b\[[\d;?]*[A-Za-z]|\x08|\ufeff|\x1a|<?-{2,} ?\(?more[^-]*-{2,}>?", re.IGNORECASE
)
# NX-OS joins a letter for the path's type to the network, where it may pass for a hex digit.
_JOINED_TYPE = re.compile(r"[*x ][>|& ][ace](?=[0-9a-f]{1,4}:)")


def is_listing(lines: list[str]) -> bool:
    return any(_SIGN.match(_TERMINAL.sub("", line[:_ROW_START])) for line in lines)


def _classful(address: IPv4Address) -> IPv4Network:
    first = address.packed[0]
    length = 0 if not int(address) else 8 if first < 128 else 16 if first < 192 else 24
    return IPv4Network((address, length), strict=False)


class Listing:
    """Takes the lines in order."""

    def __init__(self) -> None:
        # IOS gives the length of equal subnets once, in a row above them.
        self._subnets: IPv4Network | None = None
        # An address alone on its line: a network or a host, if a route follows.
        self._alone: str | None = None

    def prefix(self, line: str) -> str | None:
        """The prefix that this line names or completes."""
        line = line[:_ROW_START]
        if "--" in line or not line.isprintable():
            line = _TERMINAL.sub("", line)
        if not line.strip():
            return None
        alone, self._alone = self._alone, None
        if alone and _ROUTE.match(line.lstrip()):
            return self._with_length(alone, self._subnets)
        if alone and line.split()[0] == "nexthop":
            return alone
        if line.strip() == "default":
            return "0.0.0.0/0"
        if kernel := _KERNEL_ROW.match(line):
            return _kernel_prefix(kernel[1], kernel[2], line)
        if _NO_ROW.match(line):
            return None
        if row := _ROW.match(line, 3 if _JOINED_TYPE.match(line) else 0):
            return self._row(*row.groups())
        if _PREFIX.search(line):
            raise InputError(
                f"{quoted(line.strip())} is not a row of a unicast table; remove it, or list only "
                "IPv4 and IPv6 unicast routes"
            )
        return None

    def _row(self, address: str, length: str | None, rest: str) -> str | None:
        if length and (subnets := _SUBNETS.match(rest)):
            network = parse_prefix(address + length)
            self._subnets = network if isinstance(network, IPv4Network) and not subnets[1] else None
            return None
        if length:
            return address + length
        if ":" in address:
            return None
        if rest.startswith("255."):
            return f"{address}/{rest.split()[0]}"
        if _ROUTE.match(rest):
            return self._with_length(address, self._subnets)
        if _NEXT_HOP.match(rest):
            return self._with_length(address, None)
        self._alone = None if rest else address
        return None

    @staticmethod
    def _with_length(text: str, subnets: IPv4Network | None) -> str:
        address = IPv4Address(parse_prefix(text).network_address)
        network = _classful(address)
        if subnets and subnets.network_address in network:
            return f"{address}/{subnets.prefixlen}"
        if network.network_address != address:
            raise InputError(
                f"{quoted(text)} has no prefix length, and is no classful network; add its length"
            )
        return str(network)


def _kernel_prefix(kind: str | None, target: str, line: str) -> str | None:
    """As with `--prefixes fib`: the main table's routes that forward or refuse."""
    if (kind and kind not in _FORWARDING) or _OTHER_TABLE.search(line):
        return None
    if target == "default":
        # Only IPv6 routes have a preference.
        return "::/0" if re.search(r"\spref\s|\svia\s+\w*:", line) else "0.0.0.0/0"
    return target
