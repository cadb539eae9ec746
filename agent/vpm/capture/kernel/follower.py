"""Keeps the programs on an interface's name, and tells them of the devices and addresses around."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from vpm.capture.kernel import drivers
from vpm.capture.kernel.attachment import Attachment, Ingress, Programs
from vpm.capture.kernel.border import Border
from vpm.capture.kernel.clock import kernel_ns
from vpm.capture.kernel.holder import Holder
from vpm.capture.kernel.layout import Hears, Owner
from vpm.capture.kernel.links import Link, find_link, mac_number, require_link
from vpm.capture.kernel.other_xdp import OtherXdp
from vpm.capture.kernel.queues import HiddenQueues
from vpm.capture.kernel.stack import Site, Stack
from vpm.capture.kernel.watch import Network, News, Watch
from vpm.protocol.errors import InputError

_RETRY_NS = 1_000_000_000
_QUEUE_LOOK_NS = 1_000_000_000
_OUTAGE_LOOK_NS = 500_000_000

_CAME_UP = "the interface was coming up"
_GONE = "the interface was gone"
# Its traffic may be on a device with another name.
_ABSENT = "no interface has had this name since the agent started"
_REARRANGED = "the interface's members or MAC addresses changed"
_QUEUED = "a queue after the tap dropped or held packets; observe the device that has it"


class LinkOnly(str):
    """Why packets were missed that never entered the domain."""


# Such an interface passes nothing, but a neighbour behind a switch may go on sending to it.
_DOWN = LinkOnly("the interface was down")
_DELETED = LinkOnly("the interface was deleted")
_PREEMPTED = LinkOnly(
    "another XDP program ran before the tap, and may have taken packets; remove it"
)

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Router:
    """What the settings say of the router, beyond what the kernel knows."""

    own_addresses: Sequence[Network] = ()
    # If any, the interface is a mirror port of the router that has them.
    macs: Sequence[bytes] = ()


class Follower:
    """Attaches when made, or raises OSError. Its plain attributes may be read from any thread."""

    def __init__(
        self,
        name: str,
        ingress: Ingress,
        router: Router,
        programs: Programs,
        border: Border,
        watch: Watch,
        other_xdp: OtherXdp,
        *,
        allow_absent: bool = False,
    ) -> None:
        self._name, self._ingress, self._router = name, ingress, router
        self._programs, self._border, self._watch = programs, border, watch
        self._other_xdp, self._preempted = other_xdp, False
        # The devices on which an XDP program would run before the tap.
        self._before_tap: list[int] = []
        self.attachment: Attachment | None = None
        # No fault that `follow` has yet to tell of began before this.
        self.calm_ns = 0
        self.mode = "tap"
        self.fallback: str | None = None
        self.outage: str | None = None
        self.egress: list[str] = []
        self.before_queue = False
        self.addressed = False
        self.events = {"link_outages": 0, "reattached": 0, "rearranged": 0}
        self._spared: str | None = None
        self._macs: frozenset[int] | None = None
        self._queues: HiddenQueues | None = None
        self._queues_read_ns = kernel_ns()
        self._holder, self._settled_ns = Holder(name), kernel_ns()
        self._layered = False
        self._retry_ns: int | None = None
        self._renumbered: list[Network] = []
        self._away = _ABSENT
        try:
            if link := find_link(name) if allow_absent else require_link(name):
                self._attach(link)
            else:
                self._set_outage(_ABSENT)
            self._learn_addresses()
            self._look_for_xdp()
        except BaseException:
            self.close()
            raise

    @property
    def carrier(self) -> bool:
        attachment = self.attachment
        return bool(attachment and attachment.link.carrier)

    def close(self) -> None:
        attachment, self.attachment, self._queues = self.attachment, None, None
        if attachment:
            attachment.close()

    def use(self, programs: Programs) -> None:
        if self.attachment:
            self.attachment.replace(programs)
        self._programs = programs

    def follow(self, *, last: bool) -> str | None:
        """Catches up with the kernel. Says why the programs miscounted, if they may have."""
        missed = [self.outage] if self.outage else []
        try:
            missed += self._act_on(self._news(last=last))
            if self._queues and (last or kernel_ns() >= self._queues_read_ns + _QUEUE_LOOK_NS):
                self._queues_read_ns = kernel_ns()
                with self._watch.at_home():
                    if self._queues.acted():
                        missed.append(_QUEUED)
            if self._preempted | self._look_for_xdp():
                missed.append(_PREEMPTED)
        except (OSError, InputError) as error:
            _log.warning("cannot observe %s (%s); trying again", self._name, error)
            self._retry_ns, self._queues = kernel_ns() + _RETRY_NS, None
            self._set_outage(_GONE)
            missed.append(_GONE)
        if self.outage:
            missed.append(self.outage)
        return min(missed, key=lambda reason: isinstance(reason, LinkOnly), default=None)

    def calm(self, past_ns: int) -> bool:
        """Whether `follow` can wait. It alone looks at tcx, which remembers every change."""
        if self.outage or self._queues or self._preempted or self._retry_ns is not None:
            return False
        try:
            if self._watch.has_news() or self._look_for_xdp():
                return False
        except OSError:
            return False
        self.calm_ns = past_ns
        return True

    def vouched_ns(self, time_ns: int) -> int:
        """The latest time, up to this one, before which `follow` has told of every fault."""
        if isinstance(self.outage, LinkOnly):
            time_ns = min(time_ns, self._settled_ns)
        return min(time_ns, self._queues_read_ns) if self._queues else time_ns

    def take_renumbered(self) -> list[Network]:
        """The router's addresses that have come or gone since the last call."""
        changed, self._renumbered = self._renumbered, []
        return changed

    def _look_for_xdp(self) -> bool:
        found = bool(self.attachment) and self._other_xdp.on_any(self._before_tap)
        if found and not self._preempted:
            _log.warning(
                "%s: the tap misses what an XDP program drops or redirects, so until that is "
                "removed the link's loss is unverifiable",
                self._name,
            )
        self._preempted = found
        return found

    def _news(self, *, last: bool) -> News:
        news = self._watch.news()
        due = last or kernel_ns() >= self._settled_ns + _OUTAGE_LOOK_NS
        if (due and isinstance(self.outage, LinkOnly)) or not all(self._states(news)):
            # A device may pass packets before it is said to be up, and is said to be down before
            # it is said to be deleted.
            asked_ns = kernel_ns()
            self._watch.settle()
            self._watch.news(news)
            self._settled_ns = asked_ns
        self._holder.hear(news, self._watch.links)
        return news

    def _states(self, news: News) -> list[bool]:
        """Whether the attached device was up, each time that it was heard of."""
        index = self.attachment.link.index if self.attachment else None
        return [link.up for link in news.links if link.index == index]

    def _act_on(self, news: News) -> Iterator[str]:
        due = self._retry_ns is not None and kernel_ns() >= self._retry_ns
        if news.addresses or news.missed or due:
            self._renumbered += self._learn_addresses()
        if not (news.links or news.missed or due):
            return
        self._retry_ns = None
        attachment, states = self.attachment, self._states(news)
        if news.missed and self.outage:
            yield _GONE
        if not all(states):
            self._set_outage(_DOWN)
        with self._watch.at_home():
            settled = attachment and not (states or news.missed or due)
            link = attachment.link if attachment and settled else find_link(self._name)
            if link and attachment and attachment.link.index == link.index and attachment.bound():
                # The kernel puts the taps back only after the device has started.
                if (False, True) in pairwise([attachment.link.up, *states, link.up]):
                    self._watch.settle()
                    yield _CAME_UP
                attachment.link = link
                stirred = {each.index for each in news.links} if settled else None
                if self._arrange(attachment, stirred):
                    self.events["rearranged"] += 1
                    yield _REARRANGED
                self._set_outage(None if link.up else _DOWN)
                return
            if link or not self._ended_in_sight(news):
                yield self._away
            self.close()
            self._set_outage(_DELETED if self._holder.deleted and not link else self._away)
            if link:
                self._attach(link)
                self.events["reattached"] += 1

    def _ended_in_sight(self, news: News) -> bool:
        """With no device of the name now: whether the programs saw just what passed under it."""
        named = [place for place, link in enumerate(news.links) if link.name == self._name]
        if not self.attachment:
            return not named
        ours = self.attachment.link
        # Taps on the devices below go on counting after the interface has gone.
        return not (
            self._layered
            or news.missed
            or (False, True) in pairwise([ours.up, *self._states(news)])
            or any(news.links[place].index != ours.index for place in named)
            or any(place in news.deleted | news.moved for place in named[:-1])
        )

    def _attach(self, link: Link) -> None:
        mirror = bool(self._router.macs)
        if mirror and not link.ethernet:
            raise InputError(f"{self._name} has no Ethernet header; remove --router-mac")
        sites = self._sites(link)
        attachment = Attachment(link, self._programs, sites, self._ingress, promiscuous=mirror)
        self.attachment, self._away = attachment, _GONE
        self._holder.found(link)
        if attachment.fallback and attachment.fallback != self.fallback:
            message = "%s: observing ingress with a socket tap, because %s"
            _log.warning(message, self._name, attachment.fallback)
        elif attachment.spared not in (None, self._spared) and drivers.may_have_xdp(link):
            message = (
                "%s: leaving XDP alone, because %s; to use it all the same, give --ingress xdp"
            )
            _log.info(message, self._name, attachment.spared)
        self.mode, self.fallback = attachment.mode, attachment.fallback
        self._spared = attachment.spared
        self._arrange(attachment, None)
        self._set_outage(None if link.up else _DOWN)

    def _sites(self, link: Link) -> frozenset[Site]:
        # What this machine sends on a mirror port is not the router's.
        if self._router.macs:
            return frozenset([Stack(link, {}).inlet()])
        return Stack(link, self._watch.links).sites()

    def _arrange(self, attachment: Attachment, stirred: set[int] | None) -> bool:
        """True if the programs were out of date. `stirred` are the changed links, if known."""
        stack = Stack(attachment.link, self._watch.links)
        sites, bottom = self._sites(attachment.link), stack.bottom()
        changed = attachment.follow(sites, self._programs)
        self._layered = any(each.index != attachment.link.index for each in sites)
        self.egress = sorted({each.name for each in sites if each.filter.hears == Hears.EGRESS})

        given = [mac_number(mac) for mac in self._router.macs]
        macs = frozenset(given) if given else stack.macs()
        self._border.set_macs(given[0] if given else attachment.link.mac, macs)
        changed, self._macs = changed or macs != self._macs, macs

        tapped = attachment.mode == "tap"
        self._before_tap = [each.index for each in stack.downwards() if tapped]
        indexes = {each.index for each in bottom}
        if changed or stirred is None or stirred & indexes:
            self._border.set_merging(max(map(drivers.merging, bottom)))
        self._watch_queues({each.index for each in sites if each.before_queue}, indexes)
        return changed

    def _watch_queues(self, tapped: set[int], bottom: set[int]) -> None:
        if tapped and not self.before_queue:
            _log.warning(
                "%s: egress cannot be observed after its queue, so periods in which that drops or "
                "holds packets are gaps; to measure them, observe the devices below it",
                self._name,
            )
        self.before_queue = bool(tapped)
        if not tapped:
            self._queues = None
        elif self._queues:
            self._queues.tapped, self._queues.bottom = tapped, bottom
        else:
            self._queues = HiddenQueues(tapped, bottom)

    def _learn_addresses(self) -> list[Network]:
        owners = dict.fromkeys(self._router.own_addresses, Owner.DOMAIN)
        if not self._router.macs:
            owners |= dict.fromkeys(self._watch.addresses.values(), Owner.MACHINE)
        index = self.attachment.link.index if self.attachment else None
        self.addressed = any(key[0] == index for key in self._watch.addresses)
        return self._border.set_addresses(owners)

    def _set_outage(self, reason: str | None) -> None:
        if reason and not self.outage:
            self.events["link_outages"] += 1
        if reason and reason != self.outage:
            effect = "it passes nothing" if isinstance(reason, LinkOnly) else "that is a gap"
            _log.warning("%s: %s; until it is up, %s", self._name, reason, effect)
        elif self.outage and not reason:
            _log.info("%s is up, and observed", self._name)
        self.outage = reason
