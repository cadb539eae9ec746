"""A running agent's rates and problems, from two looks at its status."""

import time
from typing import NamedTuple

from vpm.protocol.errors import InputError
from vpm.services.agent.status import Status, fetch, problems

PERIOD_S = 1


class Watched(NamedTuple):
    status: Status
    # For each HOP, by direction.
    packets_per_s: list[dict[str, float]]
    problems: list[str]


def watch(endpoint: tuple[str, int]) -> Watched:
    before = fetch(endpoint)
    time.sleep(PERIOD_S)
    now = fetch(endpoint)
    period_s = now.uptime_s - before.uptime_s
    if now.pid != before.pid or period_s <= 0 or len(now.hops) != len(before.hops):
        raise InputError("the agent restarted just now; run this again")
    rates = [
        {way: (count - old.packets.get(way, 0)) / period_s for way, count in hop.packets.items()}
        for hop, old in zip(now.hops, before.hops, strict=True)
    ]
    return Watched(now, rates, list(problems(now, before)))
