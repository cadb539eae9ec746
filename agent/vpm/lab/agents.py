"""VPM's own programs, run as real processes in a lab's nodes."""

import itertools
import signal
import subprocess
import sys
from http.client import HTTPConnection, HTTPException
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from vpm.lab.netns import LabError, Node, wait_until
from vpm.services.agent.status import Status, fetch

# The commands of this very installation, whatever PATH and the working directory hold.
_MAIN = "import sys; from {} import main; sys.exit(main())"
VPM = (sys.executable, "-P", "-c", _MAIN.format("vpm.cli"))
VPM_AGENT = (sys.executable, "-P", "-c", _MAIN.format("vpm.cli.agent"))

_PATIENCE_S = 180
_ports = itertools.cycle(range(20_000, 30_000))


class Service:
    """A process that logs to a file and has /metrics on its node's loopback. Starts at once."""

    def __init__(
        self, node: Node, log: Path, *command: object, metrics_flag: str = "--metrics"
    ) -> None:
        self.node, self.log, self.port = node, log, next(_ports)
        listen = (metrics_flag, f"127.0.0.1:{self.port}")
        log.parent.mkdir(parents=True, exist_ok=True)
        with log.open("a") as file:
            self.process = node.start(*command, *listen, stdout=file, stderr=file)

    def scrape(self) -> str | None:
        """The text of /metrics, or None if it does not answer yet."""
        if self.process.poll() is not None:
            raise self._failure(f"exited with status {self.process.returncode}")
        connection = HTTPConnection("127.0.0.1", self.port, timeout=_PATIENCE_S)
        try:
            self.node.call(connection.request, "GET", "/metrics")
            return connection.getresponse().read().decode()
        except (OSError, HTTPException):
            return None
        finally:
            connection.close()

    def wait_ready(self) -> str:
        return wait_until(self.scrape, f"{self.log.stem} to start", _PATIENCE_S)

    def metric(self, name: str, **labels: str) -> float:
        """The sum of the series that have this name and these labels. There must be one."""
        values = [
            sample.value
            for family in text_string_to_metric_families(self.wait_ready())
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        ]
        if not values:
            raise LabError(f"{self.log.stem} has no metric {name}{labels}; check its name")
        return float(sum(values))

    def stop(self, how: signal.Signals = signal.SIGTERM) -> None:
        """Raises LabError unless the process ends with status 0."""
        self.process.send_signal(how)
        self.wait()

    def wait(self) -> None:
        try:
            if status := self.process.wait(_PATIENCE_S):
                raise self._failure(f"exited with status {status}")
        except subprocess.TimeoutExpired:
            raise self._failure("does not stop") from None

    def _failure(self, what: str) -> LabError:
        last = self.log.read_text(errors="replace").strip().splitlines()[-1:]
        return LabError(": ".join([f"{self.log.stem} {what}", *last]))


class Agent(Service):
    """`vpm-agent` for one HOP, with its store and its log in `folder`. Starts at once."""

    def __init__(
        self, node: Node, interface: str, hop_id: int, folder: Path, *flags: object
    ) -> None:
        self.hop_id, self.store = hop_id, folder / f"hop{hop_id}"
        own = ("--iface", interface, "--hop-id", hop_id, "--store", self.store, *flags)
        super().__init__(
            node, folder / f"hop{hop_id}.log", *VPM_AGENT, *own, metrics_flag="--listen"
        )

    def status(self) -> Status:
        return self.node.call(fetch, ("127.0.0.1", self.port))


def stop_together(*services: Service) -> None:
    for service in services:
        service.process.terminate()
    for service in services:
        service.wait()
