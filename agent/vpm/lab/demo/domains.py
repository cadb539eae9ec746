"""What each domain's operator runs: agents, keys and a server. All are the installed commands."""

import json
import subprocess
from pathlib import Path
from typing import Any

import msgspec

from vpm.exchange.home import Home
from vpm.exchange.keygen import keygen
from vpm.exchange.limits import DEFAULT_PORT
from vpm.lab.agents import VPM, VPM_AGENT, Service
from vpm.lab.demo import network
from vpm.lab.demo.network import DOMAIN_OF, HOPS, Network
from vpm.lab.netns import LabError
from vpm.store import open_source
from vpm.verify import verify
from vpm.verify.findings import Figures, Findings

# Above the defaults, so that seconds of traffic give what minutes would. A busy machine can hold a
# packet on a veth link for milliseconds, so MaxDiff is wider too.
TUNING = ("--sample-rate", "5%", "--tick", "1s", "--max-diff", "20ms")
_COLLECT_TIMEOUT_S = 180


class Domains:
    """Each domain has the folder of its name, with its keys, stores and logs."""

    def __init__(self, net: Network, folder: Path) -> None:
        self._net, self._folder = net, folder

    def home(self, domain: str) -> Path:
        return self._folder / domain

    def store(self, hop: int) -> Path:
        return self.home(DOMAIN_OF[hop]) / f"hop-{hop}"

    def swap_cards(self) -> None:
        """Each domain adds the others as peers, and lets them see the paths from S."""
        cards = [
            keygen(
                Home(self.home(domain)),
                domain,
                {hop: self.store(hop) for hop in hops},
                f"https://{network.exchange_address(domain)}:{DEFAULT_PORT}",
            )
            for domain, hops in HOPS.items()
        ]
        for domain in HOPS:
            home, grants = Home(self.home(domain)), ""
            for card in cards:
                if card.domain != domain:
                    home.add_peer(card)
                    grants += f'[[grant]]\npeer = "{card.domain}"\n'
                    grants += f'prefixes = ["{network.SOURCE_PREFIX}"]\n'
            home.grants_file.write_text(grants)

    def start_agent(self, domain: str) -> Service:
        """One for all the domain's HOPs."""
        home, hops = self.home(domain), HOPS[domain]
        flags = ["--domain", domain, "--store", home if hops[1:] else self.store(hops[0]), *TUNING]
        for hop in hops:
            flags += ["--iface", network.interface(hop), "--hop-id", str(hop)]
            flags += ["--peer-hop", str(network.peer_of(hop))]
        node, log = self._net.nodes[domain], home / f"agent-{domain}.log"
        return Service(node, log, *VPM_AGENT, *flags, metrics_flag="--listen")

    def start_server(self, domain: str) -> Service:
        home = self.home(domain)
        log = home / f"server-{domain}.log"
        return Service(self._net.nodes[domain], log, *VPM, "serve", "--dir", home)

    def collect(self, domain: str) -> Findings:
        """Pulls all receipts over mutual TLS, verifies them, and sends any notices."""
        collector = self._net.nodes[domain].start(
            *(*VPM, "collect", "--dir", self.home(domain), "--once", "--json"),
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        try:
            output, log = collector.communicate(timeout=_COLLECT_TIMEOUT_S)
        except subprocess.TimeoutExpired:
            raise LabError(
                f"{domain}'s collector hangs; try again on a less busy machine"
            ) from None
        if collector.returncode not in (0, 1) or not output:
            last = log.strip().rpartition("\n")[2]
            raise LabError(f"{domain} could not collect the receipts: {last}")
        return msgspec.json.decode(output, type=Findings)

    def claim(self, pair: tuple[int, int], collector: str) -> Figures:
        """What a domain's receipts say of a pair by themselves, in the collector's copies."""
        home = Home(self.home(collector))
        alone = verify([open_source(home.collected(hop)) for hop in HOPS[DOMAIN_OF[pair[0]]]])
        return next(each for each in alone.segments if (each.from_hop, each.to_hop) == pair)

    def notices(self, domain: str) -> list[dict[str, Any]]:
        listed = self._net.nodes[domain].run(*VPM, "notices", "--json", "--dir", self.home(domain))
        return [json.loads(line) for line in listed.splitlines()]
