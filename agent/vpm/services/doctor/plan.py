"""Which checks to make, in the order that data takes from the wire to the peers."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from vpm.capture.kernel.clock import read_clock
from vpm.exchange.home import Home
from vpm.protocol.batch import Hop
from vpm.protocol.errors import InputError
from vpm.services.agent.settings import STATE, Settings
from vpm.services.agent.status import Status, fetch
from vpm.services.doctor import machine, receipts
from vpm.services.doctor.check import Check


def checks(
    settings: Settings, iface: str | None, store: Path | None, home: Home, *, peers_required: bool
) -> Iterator[Check]:
    """Checks what the settings name, or else `iface` and `store`, or else what the agent uses."""
    status: Status | None = None
    with suppress(InputError):
        status = fetch(settings.listen)
    running = {hop.iface: hop for hop in status.hops} if status else {}

    interfaces = [own.iface for own in settings.hops if own.iface]
    interfaces = interfaces or ([iface] if iface else list(running))
    stores: dict[Path, int | None] = {own.store: own.hop.hop_id for own in settings.hops}
    if not stores and store:
        stores = {store: None}
    elif not stores:
        stores = {Path(running[i].store.path): running[i].hop for i in interfaces if i in running}
    hops = [own.hop for own in settings.hops]

    yield from machine.check_kernel()
    for name in interfaces:
        yield from machine.check_interface(name, running.get(name))
    if not interfaces:
        yield Check("interface", "skipped", "none was named; give --iface or --config")
    max_diff_ns = min(hop.max_diff_ns for hop in hops or [Hop(hop_id=0)])
    yield machine.check_clock(read_clock(), max_diff_ns)
    if settings.prefixes:
        yield receipts.check_table(settings)
    yield from receipts.check_agent(settings.listen, status)
    for path, hop_id in (stores or {STATE: None}).items():
        yield receipts.check_store(path, hop_id)
    yield from receipts.check_peers(home, hops, required=peers_required)
