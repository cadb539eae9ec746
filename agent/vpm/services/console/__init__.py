"""The console: a ledger as read-only web pages.

A request is an address, which `view` reads. `site` chooses the page, and each page asks the ledger
only for what it shows. The charts and the words are the report's.
"""

from vpm.services.console.server import PORT, serve
from vpm.services.console.source import Source

__all__ = ["PORT", "Source", "serve"]
