"""The process in which an agent's stores are verified: `... LOG_FORMAT FOLDER STORE...`.

It writes the domains' counts to standard output, as a line of JSON twice a second, and ends
when standard input does. It can write to FOLDER alone.
"""

import os
import sys
from importlib.util import find_spec
from pathlib import Path

from vpm.services.counting import confinement


def main(log_format: str, folder: Path, stores: list[Path]) -> int:
    library = find_spec("numpy")
    code = [__file__, os.__file__, *([library.origin] if library and library.origin else [])]
    databases = [file for store in stores for file in store.glob("receipts.db*")]
    confinement.give_way()
    try:
        confinement.drop_rights(folder, [*map(Path, code), *databases])
    except OSError as error:
        print(f"cannot prepare {folder}: {error.strerror}; check its rights", file=sys.stderr)
        return 2
    from vpm.services.counting import child

    return child.run(log_format, folder, stores)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1], Path(sys.argv[2]), list(map(Path, sys.argv[3:]))))
