"""Everything that a source says, as plain JSON values."""

import json

import msgspec
from vpm.protocol.receipts import decode


def contents(source):
    return [
        json.loads(
            msgspec.json.encode(
                {
                    "sequence": batch.sequence,
                    "header": batch.header,
                    "scope": batch.scope,
                    "receipts": [decode(leaf, batch.header) for leaf in batch.leaves],
                }
            )
        )
        for batch in source.batches()
    ]
