"""Serves the console beside the loop that writes its ledger."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from vpm.protocol.errors import InputError
from vpm.services.counting.orders import Keeping
from vpm.verify.options import Options

log = logging.getLogger(__name__)


class Shown(NamedTuple):
    url: str | None = None
    failure: str | None = None


@contextmanager
def open_console(keeping: Keeping, options: Callable[[], Options]) -> Iterator[Shown]:
    """A port that is taken costs the console, and not the figures."""
    if keeping.console is None:
        yield Shown()
        return
    from vpm.services.console import Source, serve

    def source() -> Source:
        now = options()
        return Source(
            ledger=keeping.file,
            sla=now.sla,
            as_domain=now.as_domain,
            prefixes=keeping.prefixes,
            hosts=keeping.console_hosts,
        )

    with ExitStack() as stack:
        try:
            shown = Shown(stack.enter_context(serve(keeping.console, source)))
            log.info("the console is at %s", shown.url)
        except InputError as error:
            shown = Shown(failure=str(error))
            log.warning("there is no console: %s", error)
        yield shown
