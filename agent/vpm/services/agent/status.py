"""What a running agent says about itself. Field names are the keys of /status."""

from collections.abc import Iterator
from http.client import HTTPConnection, HTTPException

import msgspec
from msgspec import Struct, field

from vpm.protocol.errors import InputError
from vpm.services.agent import mirror
from vpm.services.counting.figures import Figures
from vpm.text import format_endpoint

MAX_LAG_S = 5
MAX_SILENCE_S = 60
_MAX_REPLY_BYTES = 8 << 20
_TIMEOUT_S = 10


class StoreStatus(Struct, kw_only=True):
    path: str
    size_bytes: int
    batches: int = 0
    written_bytes: int = 0
    gaps: int = 0
    batches_dropped: int = 0
    errors: int = 0
    last_write_ns: int = 0
    # The cause and the remedy, until a write succeeds again.
    failure: str | None = None


class BusyPath(Struct, frozen=True):
    direction: str
    src: str
    dst: str
    packets_per_s: float


class HopStatus(Struct, frozen=True, kw_only=True):
    """Counts are since the agent started, but for `paths`, which is the number held now."""

    hop: int
    domain: str | None
    iface: str
    attached: bool
    link_up: bool
    mode: str
    fallback: str | None
    packets: dict[str, int]
    unmeasured_packets: dict[str, int]
    records_dropped: int
    late_records: int
    overflow_packets: int
    thinned_seconds: int
    kernel_events: dict[str, int]
    paths: int
    samples: int
    aggregates: int
    clock_steps: int
    lag_s: float
    store: StoreStatus
    busiest: list[BusyPath]
    # An older agent sends none of the rest.
    apart_packets: dict[str, int] = field(default_factory=dict)
    # The devices on which egress is observed, and whether a queue still lies after them.
    egress: list[str] = field(default_factory=list)
    egress_before_queue: bool = False
    mirror_suspected: bool = False
    name: str | None = None
    carrier: bool = True


class VerifierStatus(Figures, frozen=True, kw_only=True):
    """Of the process that verifies the agent's own stores."""

    pid: int | None
    restarts: int
    # How it last ended, until another answers.
    failure: str | None
    silent_s: float = 0


class Status(Struct, frozen=True, kw_only=True):
    version: str
    pid: int
    uptime_s: float
    table_id: str
    table_reloads: dict[str, int]
    # Why the last reload failed, if it did.
    reload_failure: str | None
    hops: list[HopStatus]
    # None where there is nothing to verify.
    verifier: VerifierStatus | None = None
    # Why loss is not measured, and what would measure it.
    unmeasured: str | None = None
    # The interfaces with no HOP that may have forwarded packets in the last minute.
    unwatched: list[str] = field(default_factory=list)


def problems(now: Status, before: Status) -> Iterator[str]:
    """What is wrong now or went wrong since `before`, each as a cause and a remedy."""
    if now.reload_failure:
        yield f"the last reload failed: {now.reload_failure}"
    if now.verifier and now.verifier.failure:
        yield f"loss is not being counted: {now.verifier.failure}; see the agent's log"
    elif now.verifier and now.verifier.silent_s > MAX_SILENCE_S:
        yield (
            f"loss figures are stale: the verifying process has been silent for "
            f"{now.verifier.silent_s:.0f} s; give it more CPU, or check that it is not stopped"
        )
    for hop, earlier in zip(now.hops, before.hops, strict=True):
        name = f"HOP {hop.hop}"
        if not hop.attached:
            yield f"{name}: {hop.iface} is gone, misnamed or cannot be observed; see the log"
        elif not hop.link_up:
            yield f"{name}: {hop.iface} is down; bring it up"
        elif not hop.carrier:
            yield f"{name}: {hop.iface} has no carrier; check the cable and its peer"
        if hop.mirror_suspected:
            yield f"{name}: {hop.iface}: {mirror.REASON}"
        if hop.store.failure:
            yield f"{name}: receipts are being lost: {hop.store.failure}"
        if hop.lag_s > MAX_LAG_S:
            yield f"{name}: the agent is {hop.lag_s:.0f} s behind; give it more CPU"
        if hop.records_dropped > earlier.records_dropped:
            yield f"{name}: the agent is giving up samples to keep counts exact; give it more CPU"
        if hop.overflow_packets > earlier.overflow_packets:
            yield f"{name}: new paths find no room and are counted together; raise max_paths"


def fetch(endpoint: tuple[str, int]) -> Status:
    """Asks the agent that listens there. Uses no proxy, and follows no redirect."""
    host, port = endpoint
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    where = format_endpoint((host, port))
    connection = HTTPConnection(host, port, timeout=_TIMEOUT_S)
    try:
        connection.request("GET", "/status")
        reply = connection.getresponse()
        if reply.status == 403:
            raise InputError(
                f"the agent at {where} shows its paths only over loopback; "
                "run this on its machine, with the agent listening on 127.0.0.1 or 0.0.0.0"
            )
        return msgspec.json.decode(reply.read(_MAX_REPLY_BYTES), type=Status)
    except OSError as error:
        raise InputError(
            f"no agent answers at {where} ({error.strerror or error}); "
            "start vpm-agent, or give its address with --listen"
        ) from error
    except (HTTPException, msgspec.DecodeError, ValueError, RecursionError) as error:
        raise InputError(
            f"what answers at {where} is not vpm-agent; give the agent's address with --listen"
        ) from error
    finally:
        connection.close()
