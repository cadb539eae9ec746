"""Has a helper settle a region's rounds, while the region's own worker reads the next ones.

The helper has copies of the feeds and the paths, which follow the region's from round to round. So
it settles each round on just what one process would have known then.
"""

from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from functools import partial

from vpm.protocol.batch import MemorySource
from vpm.services.cluster.helpers import Desk, Helper, HelperLost, crew_here
from vpm.verify.loss.ticks.lists import as_one
from vpm.verify.network.method import Ticks
from vpm.verify.paths import News, Paths
from vpm.verify.reading.feed import Feed
from vpm.verify.region.balancing import Balancing
from vpm.verify.region.results import balance, by_ticks
from vpm.verify.region.rounds import Round, Rounds
from vpm.verify.region.task import Result, Task

# How far the region may be ahead, and how many stretches a round counts for in a helper's load.
ROUNDS_AHEAD, _ROUND_WEIGHT = 3, 2


def balance_with_help(task: Task, ticks: Ticks) -> Result:
    """What was settled is lost with its helper, so the region then begins again."""
    crew = crew_here.get()
    for helper in crew.living() if crew else ():
        with suppress(HelperLost):
            return _relay(task, ticks, helper)
    return balance(task, ticks)


def _relay(task: Task, ticks: Ticks, helper: Helper) -> Result:
    rounds, known = Rounds(task, ticks), 0
    feeds, paths = rounds.feeds, rounds.paths
    bare = replace(task, sources={hop: MemorySource("", ()) for hop in task.sources})
    begin = partial(_begin, bare, ticks, [feed.shadow() for feed in feeds], deepcopy(paths))
    ahead: deque[Future[None]] = deque([helper.submit(begin)])
    for each in rounds:
        # Dask's cost is more by the array than by the byte.
        each.lists = [as_one(each.lists)] if each.lists else []
        settle = partial(_settle, each, [feed.shadow() for feed in feeds], paths.news(known))
        known = len(paths)
        ahead.append(helper.submit(settle, _ROUND_WEIGHT))
        while len(ahead) > ROUNDS_AHEAD or (ahead and ahead[0].done()):
            ahead.popleft().result()
    result = helper.submit(partial(_conclude, bare)).result()
    read = {
        hop: (line, [*task.sources[hop].problems(), *problems])
        for hop, (line, problems) in result.read.items()
    }
    return replace(result, read=read)


def _begin(task: Task, ticks: Ticks, feeds: Sequence[Feed], paths: Paths, desk: Desk) -> None:
    desk["balancing"] = Balancing(task, ticks, feeds, paths)


def _settle(read: Round, feeds: Sequence[Feed], news: News, desk: Desk) -> None:
    balancing: Balancing = desk["balancing"]
    for own, later in zip(balancing.feeds, feeds, strict=True):
        own.follow(later)
    balancing.pairs.whole.paths.follow(news)
    balancing.take(read)


def _conclude(task: Task, desk: Desk) -> Result:
    return by_ticks(task, desk.pop("balancing"))
