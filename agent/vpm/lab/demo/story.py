"""The demo, from the first namespace to the verdict."""

import tempfile
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path

from vpm.capture import kernel
from vpm.lab.agents import stop_together
from vpm.lab.demo import judge, lie
from vpm.lab.demo.domains import Domains
from vpm.lab.demo.judge import Truths
from vpm.lab.demo.network import HOPS, Network
from vpm.lab.demo.show import PATH, Show
from vpm.lab.netns import Lab, LabError
from vpm.report.page import to_html
from vpm.text import printable
from vpm.verify.findings import Findings

Progress = Callable[[str], AbstractContextManager[Callable[[float], None]]]


class _Story:
    def __init__(self, lab: Lab, folder: Path, show: Show, progress: Progress) -> None:
        self._net = Network(lab)
        self._domains = Domains(self._net, folder)
        self._show, self._progress = show, progress
        self.faults: list[str] = []

    def measure(self, seconds: int) -> Truths:
        show, domains = self._show, self._domains
        show.heading("1. Five domains swap keys, and each starts an agent on its border interfaces")
        show.say(f"\n{PATH}")
        domains.swap_cards()
        with self._progress("starting agents and servers") as advance:
            agents = [domains.start_agent(domain) for domain in HOPS]
            self._servers = {domain: domains.start_server(domain) for domain in HOPS}
            services = [*agents, *self._servers.values()]
            for done, service in enumerate(services, 1):
                service.wait_ready()
                advance(done / len(services))

        show.heading(f"2. S sends to D for {seconds} s. Midway, surges overflow one of X's exits")
        sender = self._net.start_traffic(seconds)
        with self._progress("sending") as advance:
            while sender.running:
                advance(sender.sent / sender.planned)
                time.sleep(0.2)
        sender.wait()
        truths = self._net.truth()
        stop_together(*agents)
        show.say(f"Of {sender.sent:,} packets, tc counted {self._net.drops():,} dropped in X.")
        return truths

    def verify_honest(self, truths: Truths) -> None:
        self._show.heading("3. S collects everyone's signed receipts over mutual TLS")
        findings = self._domains.collect("S")
        self._show.comparison(findings, truths)
        self._show.say("VPM has only the receipts. The truth is from a capture at each HOP.", "dim")
        self._show.say("S and D have one HOP each, so nothing crosses them.", "dim")
        self._show.when(findings, truths[4, 5])
        self.faults += judge.judge_honest(findings, truths)

    def verify_lie(self, truths: Truths) -> Findings:
        show, domains = self._show, self._domains
        show.heading("4. Before its customer L collects, X rewrites HOP 5's receipts")
        claim = f"no loss and {lie.CLAIMED_DELAY_NS / 1e6:g} ms of delay"
        show.say(f"It claims {claim}, and signs with its own valid key.")
        with self._progress("lying, collecting and verifying") as advance:
            self._servers["X"].stop()
            lie.forge(domains.store(4), domains.store(5))
            domains.start_server("X").wait_ready()
            advance(1 / 3)
            findings = domains.collect("L")
            advance(2 / 3)
            notices = {domain: domains.notices(domain) for domain in HOPS}
        show.lie(findings, domains.claim((4, 5), "L"), truths[4, 5])
        show.disputes(findings)
        told = set()
        for domain, held in notices.items():
            if any((n["from"], n["to"]) == judge.LIED_ON and n["receipts"] for n in held):
                told.add(domain)
                sender = held[0]["sender"]
                show.say(f"{domain} has {sender}'s signed notice, with both HOPs' receipts.")
        if findings.inconsistencies:
            show.say("X could only move its loss onto the link, where N can see it.")
        self.faults += judge.judge_lie(findings, truths, told)
        return findings


def tell(seconds: int, report: Path, keep: Path | None, progress: Progress) -> bool:
    """Returns whether VPM agreed with the truth throughout."""
    show = Show()
    with Lab() as lab:
        for feature in kernel.probe():
            # The demo is as true without the JIT, only slower.
            if not feature.ok and feature.name != "JIT compiler":
                raise LabError(feature.detail)
        with lab.uninterrupted():
            scratch = tempfile.TemporaryDirectory(prefix="vpm-demo-")
            lab.defer(scratch.cleanup)
        story = _Story(lab, keep or Path(scratch.name), show, progress)
        truths = story.measure(seconds)
        story.verify_honest(truths)
        findings = story.verify_lie(truths)
    report.write_text(to_html(findings, title="VPM demo: L's view after X lied"), encoding="utf-8")

    if story.faults:
        show.heading("VPM and the truth DIFFER")
        for fault in story.faults:
            show.say(f"  {printable(fault)}", "red")
    else:
        show.heading("Every loss was exact, every delay within sampling error, and the lie caught.")
    show.say(f"L's report is in {printable(report)}.")
    if keep:
        show.say(f"The keys, stores and logs are in {printable(keep)}.")
    return not story.faults
