"""What either way of finding loss tells the audits."""

import numpy as np

from vpm.protocol.facts import SKETCH_BUCKETS

# One interval of one path. Pairs are upstream, then downstream. `reason` is the code of why it was
# not compared, or 0, and `sketch` is one side's less the other's.
JUDGED = np.dtype(
    [
        ("path", "u4"),
        ("way", "i1"),
        ("reason", "u1"),
        ("partial", "?"),
        # Nothing was in flight at either end.
        ("isolated", "?"),
        ("packets", "i8", 2),
        ("first", "i8", 2),
        ("last", "i8", 2),
        ("sketch", "i2", SKETCH_BUCKETS),
    ]
)
