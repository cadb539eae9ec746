"""What one HOP adds to a live packet, and takes from the forwarding rate."""

from contextlib import ExitStack

from vpm.lab.bench import paths
from vpm.lab.bench.bench import Bench
from vpm.lab.bench.race import LAP_S, MODES, RUN_S, Costs, Race
from vpm.lab.bench.results import Section, Target
from vpm.lab.bench.rig import attach_empty
from vpm.lab.bench.router import WATCHED
from vpm.lab.netns import Lab
from vpm.store import open_source

CPU_ON_THE_MIX = Target("at most", 0.4, 0.2)
CPU_ON_ONE_PATH = Target("at most", 0.9, 0.5)
FORWARDING = Target("at least", 0.88, 0.95)


def _measure(bench: Bench, section: Section, case: str, path_count: int, lab: Lab) -> Costs:
    race = Race(bench, lab, ("empty", *MODES, "softflowd"), path_count)
    agents = {mode: race.routers[mode].start_agent(bench, mode) for mode in MODES}
    peer = race.routers["softflowd"].start_softflowd(bench, WATCHED)
    empty = ExitStack()
    lab.defer(empty.close)
    empty.enter_context(race.routers["empty"].node.call(attach_empty, WATCHED, "tap"))
    for agent in agents.values():
        agent.wait_ready()
    peer.wait_ready()
    pids = {mode: [agent.process.pid] for mode, agent in agents.items()}
    costs = race.run(
        pids | {"softflowd": [peer.process.pid]},
        # On the mix, until softflowd has met every flow of the lap.
        warm_s=bench.size(LAP_S if path_count > 1 else 5, quick=0.2),
        run_s=bench.size(RUN_S, quick=0.5),
        runs=bench.size(3, quick=1),
    )
    race.check_softflowd(section, case, peer)
    race.check_forwarding(section, case)
    for mode, agent in agents.items():
        name, dropped = f"{case}, {MODES[mode]}", agent.metric("vpm_records_dropped_total")
        agent.stop()
        counted = paths.read_receipts(open_source(agent.store).batches()).tally
        section.check_counts(f"{name}: receipts", counted, race.generator.truth())
        section.check(f"{name}: kept up", not dropped, f"{dropped:,.0f} packets left no record")
    section.notes.append(f"{case}: {costs.rate_pps / 1e3:.0f} kpps through each router")
    return costs


def _report(section: Section, case: str, costs: Costs, target: Target) -> None:
    cheaper = costs.cheaper_mode()
    for mode, how in MODES.items():
        name, judged = f"{case}, {how}", mode == cheaper
        ratios = costs.added(mode) / costs.added("softflowd")
        section.add(f"{name}: CPU against softflowd", "x", ratios, target if judged else None)
        rates = costs.bare / (costs.bare + costs.inline[mode])
        section.add(
            f"{name}: forwarding rate against nothing", "x", rates, FORWARDING if judged else None
        )
    for arm, how in (MODES | {"softflowd": "softflowd"}).items():
        section.add(f"{case}, {how}: added in the kernel", "ns", costs.inline[arm])
        section.add(f"{case}, {how}: added in user space", "ns", costs.user[arm])
    section.add(
        f"{case}, a tap that does nothing: added in the kernel", "ns", costs.inline["empty"]
    )
    section.add(f"{case}, nothing attached: sending and forwarding", "ns", costs.bare)


def run(bench: Bench, section: Section) -> None:
    cases = ("the mix", bench.many_paths, CPU_ON_THE_MIX), ("one path", 1, CPU_ON_ONE_PATH)
    for case, path_count, target in cases:
        with Lab() as lab:
            _report(section, case, _measure(bench, section, case, path_count, lab), target)
