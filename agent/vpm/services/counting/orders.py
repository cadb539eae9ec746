"""Where findings are kept and shown. The agent loads this, and hands it to its second process."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Self

LEDGER_FILE = "ledger.db"


@dataclass(frozen=True, kw_only=True)
class Keeping:
    folder: Path
    # None leaves it to the ledger.
    max_bytes: int | None = None
    console: tuple[str, int] | None = None
    console_hosts: tuple[str, ...] = ()
    # A routing table, for the origin AS of a path.
    prefixes: Path | None = None

    @property
    def file(self) -> Path:
        return self.folder / LEDGER_FILE


@dataclass(frozen=True, kw_only=True)
class Orders:
    stores: tuple[Path, ...]
    keeping: Keeping
    sla: Path | None = None
    log_format: str = "text"

    def encode(self) -> str:
        return json.dumps(asdict(self), default=lambda path: str(path.absolute()))

    @classmethod
    def decode(cls, text: str) -> Self:
        told = json.loads(text)
        kept = told["keeping"]
        keeping = Keeping(
            folder=Path(kept["folder"]),
            max_bytes=kept["max_bytes"],
            console=kept["console"] and tuple(kept["console"]),
            console_hosts=tuple(kept["console_hosts"]),
            prefixes=kept["prefixes"] and Path(kept["prefixes"]),
        )
        return cls(
            stores=tuple(map(Path, told["stores"])),
            keeping=keeping,
            sla=told["sla"] and Path(told["sla"]),
            log_format=told["log_format"],
        )
