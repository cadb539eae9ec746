"""What has become of the device that last had an interface's name."""

from collections.abc import Collection

from vpm.capture.kernel.links import Link
from vpm.capture.kernel.watch import News


class Holder:
    """A deleted device passes nothing. One that was renamed or moved may still forward."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._index: int | None = None
        self.deleted = False

    def found(self, link: Link) -> None:
        # The news tell of no alternative names, so such a name is never known to be free.
        self._index, self.deleted = link.index if link.name == self._name else None, False

    def hear(self, news: News, present: Collection[int]) -> None:
        for place, link in enumerate(news.links):
            if link.name == self._name:
                self.found(link)
            if link.index == self._index and (place in news.deleted or place in news.moved):
                self._index, self.deleted = None, place in news.deleted
        if self._index not in present:
            self._index = None
