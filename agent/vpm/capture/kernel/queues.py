"""Watches queues that lie after the tap, whose drops and delay would be blamed on the link."""

from collections.abc import Collection

from vpm.capture.kernel.links import routing

_TC_H_ROOT = 0xFFFFFFFF


class HiddenQueues:
    """A tapped device counts what the queue below it refuses. A bridge does not, so the queues of
    `bottom` are read too. Raises OSError."""

    def __init__(self, tapped: Collection[int], bottom: Collection[int]) -> None:
        self.tapped, self.bottom = tapped, bottom
        self._drops, self._waiting = self._read()

    def acted(self) -> bool:
        """Whether one has dropped or held packets since the last call."""
        drops, waited = self._drops, self._waiting
        self._drops, self._waiting = self._read()
        return waited or self._waiting or self._drops != drops

    def _read(self) -> tuple[int, bool]:
        with routing() as routes:
            links = [routes.link("get", index=index)[0] for index in self.tapped]
            queues = [
                queue.get_attr("TCA_STATS")
                for queue in routes.get_qdiscs()
                if queue["index"] in self.bottom and queue["parent"] == _TC_H_ROOT
            ]
        refused = sum(link.get("stats64")["tx_dropped"] for link in links)
        return refused + sum(each["drop"] for each in queues), any(each["qlen"] for each in queues)
