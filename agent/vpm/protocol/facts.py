"""The protocol's numbers. They are stated in facts.h, which the C libraries compile."""

import re
from importlib.resources import files

_HEADER = files(__package__).joinpath("facts.h").read_text()
FACTS = {name: int(value) for name, value in re.findall(r"^#define (\w+) (-?\d+)$", _HEADER, re.M)}

SECOND_NS = 10**9

ID_BITS = FACTS["ID_BITS"]
# An id below the first is a short id, and one below the second a tag, which is too little to match.
SHORT_LIMIT, TAG_LIMIT = 1 << 32, 1 << FACTS["TAG_BITS"]
LANES = FACTS["LANES"]
SKETCH_BUCKETS = FACTS["SKETCH_BUCKETS"]
WINDOW_OPENS_NS = FACTS["WINDOW_OPENS_US"] * 1000
WINDOW_CLOSES_NS = FACTS["WINDOW_CLOSES_US"] * 1000
PACKETS_PER_THRESHOLD_MARKER = FACTS["PACKETS_PER_THRESHOLD_MARKER"]
LATE_MARKER_WAIT_NS = FACTS["LATE_MARKER_WAIT_US"] * 1000
IDLE_NS = FACTS["IDLE_US"] * 1000
EDGE_NS = FACTS["EDGE_US"] * 1000
EDGE_MAX_PACKETS = FACTS["EDGE_MAX_PACKETS"]
STEP_LAG_NS = FACTS["STEP_LAG_US"] * 1000
TICK_SLOT_NS = FACTS["TICK_SLOT_US"] * 1000
MAX_TICK_WINDOW_NS = FACTS["MAX_TICK_WINDOW_US"] * 1000
SLOT_EARLIER_COPY = FACTS["SLOT_EARLIER_COPY"]
SLOT_INCOMPLETE = FACTS["SLOT_INCOMPLETE"]
IPV6_LENGTH_BASE = FACTS["IPV6_LENGTH_BASE"]
CODE_BITS = FACTS["CODE_BITS"]
OVERFLOW_LENGTH = FACTS["OVERFLOW_LENGTH"]
END_MASK = FACTS["END_MASK"]
