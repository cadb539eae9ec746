"""What a router's agent says of the interfaces that have no HOP."""

from collections.abc import Sequence

from vpm.verify.findings import Kind
from vpm.verify.network.plan import Region
from vpm.verify.network.timeline import Timeline
from vpm.verify.spans import Spans


class Bypasses:
    """It counts only where that agent has all the domain's HOPs. In a larger domain, such
    interfaces are the way to its other routers."""

    def __init__(self, region: Region, timelines: Sequence[Timeline]) -> None:
        places = region.members
        if region.kind != Kind.DOMAIN:
            # Against a topology, a domain's word does not excuse what its neighbours measure.
            places = region.encloses if region.unlisted else ()
        ids = {timelines[place].hop.hop_id for place in places}
        lines = [
            line
            for line in map(timelines.__getitem__, places)
            if ids <= {line.hop.hop_id, *line.hop.siblings}
        ]
        self.spans = Spans.union(line.bypassed for line in lines)
        self.names = sorted({name for line in lines for name in line.bypasses})
        # Whether what went missing at any other time is sure to have been lost.
        self.known = any(line.knows_bypasses for line in lines)
