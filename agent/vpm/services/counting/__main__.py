"""The process in which an agent's stores are verified. Its one argument is its `Orders`.

Twice a second it writes a line to standard output: its figures as JSON, or nothing if they are the
same. It ends when standard input does. It can write to the ledger's folder alone.
"""

import os
import sys
from importlib.util import find_spec
from pathlib import Path

from vpm.services.counting import confinement
from vpm.services.counting.orders import Orders


def main(orders: Orders) -> int:
    library, keeping = find_spec("numpy"), orders.keeping
    code = [__file__, os.__file__, *([library.origin] if library and library.origin else [])]
    databases = [file for store in orders.stores for file in store.glob("receipts.db*")]
    settings = filter(None, [orders.sla, keeping.prefixes])
    confinement.give_way()
    try:
        confinement.drop_rights(keeping.file, [*map(Path, code), *databases, *settings])
    except OSError as error:
        remedy = "check its rights, or give another --ledger"
        print(f"cannot prepare {keeping.folder}: {error.strerror}; {remedy}", file=sys.stderr)
        return 2
    from vpm.services.counting import child

    return child.run(orders)


if __name__ == "__main__":
    sys.exit(main(Orders.decode(sys.argv[1])))
