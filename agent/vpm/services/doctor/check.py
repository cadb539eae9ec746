"""The outcome of one check."""

from typing import Literal

from msgspec import Struct

State = Literal["ok", "warning", "failed", "skipped"]


class Check(Struct, frozen=True):
    name: str
    state: State
    # Unless the state is "ok": the cause, then the remedy.
    detail: str
