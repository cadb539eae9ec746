"""The packets behind fixtures/v2/odd.vpm: one HOP that meets everything a leaf can say."""

import random
from pathlib import Path

V2 = Path(__file__).parents[1] / "fixtures" / "v2"
# Times are in microseconds from twins.START_US. A path is the third byte of its destination.
BUSY, BURSTY, OWN, BLIND = range(4)
DOUBT = 3_000_000, 3_005_000
LINK_GAP = 4_000_000, 4_500_000
BYPASS = 6_000_000, 7_000_000
# Packets of BLIND that left no record: how many, and when.
UNRECORDED = 7, 9_990_000, 10_010_000


def packets():
    """Each path's times and ids."""
    draw = random.Random(2).random

    def at(times):
        return [(time, 1 + int(draw() * (2**48 - 1))) for time in sorted(times)]

    busy = at(range(-2_900_000, 22_000_000, 5000))
    # One is sent again in the list of the tick at 10 s.
    busy[2590] = busy[2590][0], busy[2500][1]
    bursts = (start + n * 900 for start in range(0, 21_000_000, 3_000_000) for n in range(40))
    found = {BUSY: busy, BURSTY: at(bursts)}
    found |= {path: at(range(path, 14_000_000, 250_000)) for path in (OWN, BLIND)}
    for path in range(4, 44):
        found[path] = at(5_000_000 + int(draw() * 900_000) for _ in range(path - 3))
    return found
