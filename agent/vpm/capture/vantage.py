"""What the user says of how a capture was taken."""

from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network

from vpm.capture.native import Wrapper


@dataclass(frozen=True)
class Vantage:
    # The tunnel in which a remote mirror arrives.
    unwrap: Wrapper | None = None
    # The interfaces to read, by the numbers that the file gives them. Empty for all.
    interfaces: tuple[int, ...] = ()
    # Whether a packet that comes twice in a moment is one packet.
    drop_copies: bool = False
    own_addresses: tuple[IPv4Network | IPv6Network, ...] = ()
    router_macs: tuple[bytes, ...] = ()
