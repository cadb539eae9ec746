"""The flow exporters that VPM is measured against, set up to be as cheap as they can be.

Each sees every packet, keeps one flow for each pair of hosts, has room for all of them, and
exports IPFIX to its namespace's loopback. No flow expires during a live run.
"""

import re
import signal
import socket
import subprocess
from pathlib import Path

from vpm.lab.netns import LabError, Node, wait_until

_COLLECTOR = ("127.0.0.1", 9995)
_MAX_FLOWS = 400_000
_BUFFER_BYTES = 64 << 20
_PATIENCE_S = 60

_PMACCTD = f"""\
daemonize: false
promisc: false
snaplen: 128
pmacctd_pipe_size: {_BUFFER_BYTES}
plugins: nfprobe
aggregate: src_host, dst_host
plugin_buffer_size: {_BUFFER_BYTES // 1024}
plugin_pipe_size: {_BUFFER_BYTES}
nfprobe_receiver: {_COLLECTOR[0]}:{_COLLECTOR[1]}
nfprobe_version: 10
nfprobe_maxflows: {_MAX_FLOWS}
"""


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


class Peer:
    """Starts at once."""

    def __init__(self, name: str, node: Node, interface: str, folder: Path) -> None:
        self.name, self._node, self._log = name, node, folder / f"{name}.log"
        self._control = folder / "control"
        if name == "softflowd":
            command = softflowd("-i", interface, "-N", "-B", _BUFFER_BYTES, "-c", self._control)
        else:
            settings = folder / "pmacctd.conf"
            settings.write_text(f"{_PMACCTD}pcap_interface: {interface}\n")
            command = ("pmacctd", "-f", settings)
        open_collector(node)
        with self._log.open("w") as log:
            self.process = node.start(*command, stdout=log, stderr=log)

    def wait_ready(self) -> None:
        def listening() -> bool:
            if self.process.poll() is not None:
                last = self._log.read_text(errors="replace").strip().splitlines()[-1:]
                raise LabError(": ".join([f"{self.name} did not start", *last]))
            sockets = self._node.call(Path("/proc/thread-self/net/packet").read_text)
            return " 0003 " in sockets

        wait_until(listening, f"{self.name} to start", _PATIENCE_S)

    def stop(self) -> int:
        """Returns the number of packets that it says it took in."""
        if self.name == "softflowd":
            shown = self._node.run("softflowctl", "-c", self._control, "statistics")
            self.process.kill()
            return softflowd_packets(shown)
        self.process.send_signal(signal.SIGINT)
        try:
            self.process.wait(_PATIENCE_S)
        except subprocess.TimeoutExpired:
            raise LabError(f"{self.name} does not stop; try again") from None
        output = self._log.read_text(errors="replace")
        counts = re.findall(r"received_packets=(\d+) dropped_packets=(\d+)", output)
        return int(counts[-1][0]) - int(counts[-1][1]) if counts else 0
