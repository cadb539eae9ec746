"""Fills ledgers from simulated receipts, a period at a time."""

from vpm.config.sla import parse_terms
from vpm.lab.sim import SECOND
from vpm.ledger import Ledger, period_options
from vpm.verify.verifier import Verification, run_here

TICK = 10 * SECOND


def verification(sources, options, start_ns, end_ns):
    return Verification(sources, period_options(options, start_ns, end_ns), run_here)


def ticks(mesh, step=TICK):
    """The periods that hold all of a mesh's traffic."""
    first = int(mesh.entered_ns[0]) // step * step
    return [(at, at + step) for at in range(first, int(mesh.entered_ns[-1]) + 1, step)]


def fill(path, sources, options, periods):
    path.mkdir(exist_ok=True)
    with Ledger(path) as ledger:
        for period in periods:
            assert ledger.record(Verification(sources, ledger.options(options, *period), run_here))
    return path


def terms(text):
    return tuple(term for line in text.strip().splitlines() for term in parse_terms(line))
