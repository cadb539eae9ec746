"""The flow exporter that VPM is measured against, set up to be as cheap as it can be.

It sees every packet, keeps one flow for each pair of hosts, has room for all of them, and exports
IPFIX to its namespace's loopback. No flow expires during a live run.
"""

import re
import socket
from pathlib import Path

from vpm.lab.netns import LabError, Node, wait_until

_COLLECTOR = ("127.0.0.1", 9995)
_MAX_FLOWS = 400_000
_BUFFER_BYTES = 64 << 20
_PATIENCE_S = 60


def open_collector(node: Node) -> None:
    """A socket that nobody reads, so that exports cause no ICMP errors."""
    collector = node.call(socket.socket, socket.AF_INET, socket.SOCK_DGRAM)
    node.lab.defer(collector.close)
    collector.bind(_COLLECTOR)


def softflowd(*source: object) -> tuple[object, ...]:
    export = ("-n", "{}:{}".format(*_COLLECTOR), "-v", 10)
    return ("softflowd", "-d", *source, "-T", "ip", "-m", _MAX_FLOWS, *export)


def softflowd_packets(output: str) -> int:
    counts = re.findall(r"Packets processed: (\d+)", output)
    return int(counts[-1]) if counts else 0


class Softflowd:
    """Starts at once."""

    def __init__(self, node: Node, interface: str, folder: Path) -> None:
        self._node, self._log, self._control = node, folder / "log", folder / "control"
        self._index = node.link(interface)["ifindex"]
        command = softflowd("-i", interface, "-N", "-B", _BUFFER_BYTES, "-c", self._control)
        with self._log.open("w") as log:
            self.process = node.start(*command, stdout=log, stderr=log)

    def wait_ready(self) -> None:
        def listening() -> bool:
            if self.process.poll() is not None:
                last = self._log.read_text(errors="replace").strip().splitlines()[-1:]
                raise LabError(": ".join(["softflowd did not start", *last]))
            sockets = self._node.call(Path("/proc/thread-self/net/packet").read_text)
            return bool(re.search(rf" 0003 +{self._index} ", sockets)) and self._control.exists()

        wait_until(listening, "softflowd to start", _PATIENCE_S)

    def stop(self) -> int:
        """Returns the number of packets that it says it took in."""
        shown = self._node.run("softflowctl", "-c", self._control, "statistics")
        self.process.kill()
        return softflowd_packets(shown)
