"""Networks built from namespaces and veth pairs, which vanish when their `with` block ends.

    with Lab() as lab:
        a, b = lab.node("a"), lab.node("b")
        lab.connect(a, "eth0", "198.18.0.1/24", b, "eth0", "198.18.0.2/24")
        a.tbf("eth0", rate="10mbit", latency="40ms")

Nothing is ever added to the caller's own namespace, so a lab has no route out. Nodes are silent:
neighbours are static, and IPv6 is off unless asked for.
"""

import ctypes
import json
import os
import secrets
import shutil
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, ParamSpec, Self, TypeVar

from vpm.protocol.errors import InputError

_CLONE_NEWNET = 0x40000000
_ENDING_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_GRACE_S = 3

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


class LabError(InputError):
    """A step in building or running the lab failed."""


def wait_until(condition: Callable[[], Result | None], what: str, timeout_s: float = 60) -> Result:
    """Polls until `condition` returns something true, and returns that."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise LabError(f"waited {timeout_s:g} s for {what}; try again on a less busy machine")
        time.sleep(0.05)
    return result


def _tool(name: object) -> str:
    found = shutil.which(str(name), path=f"{os.environ.get('PATH', '')}:/usr/sbin:/sbin")
    if not found:
        raise LabError(f"cannot find the program {name}; install it")
    return found


def _run(*command: object, stdin: str = "", timeout_s: float = 60) -> str:
    words = [_tool(command[0]), *map(str, command[1:])]
    done = subprocess.run(
        words,
        input=stdin,
        capture_output=True,
        text=True,
        timeout=timeout_s,
        start_new_session=True,
    )
    if done.returncode:
        raise LabError(f"`{' '.join(words)}` failed: {done.stderr.strip()}")
    return done.stdout


def _enter(descriptor: int) -> None:
    if ctypes.CDLL(None, use_errno=True).setns(descriptor, _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


class Node:
    """One network namespace."""

    def __init__(self, lab: "Lab", name: str) -> None:
        self.lab = lab
        self.name = name

    def command(self, *command: object) -> list[str]:
        """The words that run `command` in this node, under the same process id."""
        return [_tool("ip"), "netns", "exec", self.name, _tool(command[0]), *map(str, command[1:])]

    def run(self, *command: object, stdin: str = "", timeout_s: float = 60) -> str:
        """Runs a command to its end and returns its output. Raises LabError if it fails."""
        return _run(*self.command(*command), stdin=stdin, timeout_s=timeout_s)

    def start(self, *command: object, **options: Any) -> subprocess.Popen[Any]:
        """Starts a process that the lab will end. `options` go to Popen."""
        options.setdefault("stdin", subprocess.DEVNULL)
        words = self.command(*command)
        if threading.current_thread() is threading.main_thread():
            # Covers SIGKILL of this process. The signal follows the thread that started the child.
            words = [_tool("setpriv"), "--pdeathsig", "KILL", *words]
        with self.lab.uninterrupted():
            process = subprocess.Popen(words, start_new_session=True, **options)
            self.lab.defer(lambda: _end(process))
        return process

    @contextmanager
    def inside(self) -> Iterator[None]:
        """Moves this thread into the node. Sockets and threads made meanwhile stay there."""
        with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{self.name}") as there:
            try:
                _enter(there.fileno())
                yield
            finally:
                _enter(home.fileno())

    def call(
        self,
        function: Callable[Parameters, Result],
        *arguments: Parameters.args,
        **keywords: Parameters.kwargs,
    ) -> Result:
        with self.inside():
            return function(*arguments, **keywords)

    def ip(self, *words: object) -> str:
        return _run("ip", "-n", self.name, *words)

    def sysctl(self, name: str, value: object) -> None:
        """`name` is a path under /proc/sys/net, such as "ipv4/ip_forward"."""
        with self.inside():
            Path("/proc/sys/net", name).write_text(str(value))

    def link(self, interface: str) -> dict[str, Any]:
        """What `ip -json -details -statistics link show` says."""
        return dict(json.loads(self.ip("-j", "-d", "-s", "link", "show", "dev", interface))[0])

    def mac(self, interface: str) -> str:
        return str(self.link(interface)["address"])

    def address(self, interface: str, address: str) -> None:
        self.ip("address", "add", address, "dev", interface, *["nodad"] * (":" in address))

    def route(self, prefix: str, via: str) -> None:
        self.ip("route", "replace", prefix, "via", via)

    def neighbour(self, interface: str, address: str, mac: str) -> None:
        self.ip("neigh", "replace", address, "lladdr", mac, "dev", interface, "nud", "permanent")

    def bridge(self, name: str, *ports: str) -> None:
        # Snooping would make the bridge send IGMP reports of its own.
        self.ip("link", "add", "name", name, "up", "type", "bridge", "mcast_snooping", 0)
        for port in ports:
            self.ip("link", "set", "dev", port, "master", name)

    def tbf(self, interface: str, rate: str, latency: str = "40ms", burst: str = "4kb") -> None:
        """Puts a drop-tail queue, drained at `rate`, on the interface's egress."""
        shape = ("rate", rate, "burst", burst, "latency", latency)
        _run("tc", "-n", self.name, "qdisc", "replace", "dev", interface, "root", "tbf", *shape)

    def qdisc(self, interface: str) -> dict[str, Any]:
        """The root queue's counters: "packets", "drops", "qlen" and others."""
        shown = _run("tc", "-n", self.name, "-j", "-s", "qdisc", "show", "dev", interface, "root")
        return dict(json.loads(shown)[0])

    def nft(self, rules: str) -> None:
        self.run("nft", "-f", "-", stdin=rules)

    def counters(self) -> dict[str, int]:
        """Packets in each named nftables counter."""
        items = json.loads(self.run("nft", "-j", "list", "counters"))["nftables"]
        return {i["counter"]["name"]: i["counter"]["packets"] for i in items if "counter" in i}


def _end(process: subprocess.Popen[Any]) -> None:
    if process.poll() is None:
        os.killpg(process.pid, signal.SIGTERM)
        os.killpg(process.pid, signal.SIGCONT)
        try:
            process.wait(_GRACE_S)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()


class Lab:
    """Owns nodes and processes. Inside its block, SIGTERM and SIGHUP act as Ctrl-C does."""

    def __init__(self) -> None:
        self.prefix = f"vpm-{os.getpid()}-{secrets.token_hex(2)}-"
        self._undo = ExitStack()

    def __enter__(self) -> Self:
        if os.geteuid():
            raise LabError("making network namespaces needs root; run this command with sudo")
        self._undo_signals = _handle_signals(signal.default_int_handler)
        return self

    def __exit__(self, *exception: object) -> None:
        with self._undo_signals, _handle_signals(lambda number, frame: None):
            self._undo.close()

    def defer(self, action: Callable[[], object]) -> None:
        """Runs `action` when the lab ends, before those that were deferred earlier."""
        self._undo.callback(action)

    @contextmanager
    def uninterrupted(self) -> Iterator[None]:
        """Holds Ctrl-C back, so that nothing is made without its undoing being noted."""
        caught: list[int] = []
        with _handle_signals(lambda number, frame: caught.append(number)):
            yield
        if caught:
            raise KeyboardInterrupt

    def node(self, name: str, *, ipv6: bool = False) -> Node:
        """A new namespace that forwards, with its loopback up."""
        node = Node(self, self.prefix + name)
        with self.uninterrupted():
            _run("ip", "netns", "add", node.name)
            self.defer(lambda: _run("ip", "netns", "delete", node.name))
        node.sysctl("ipv4/ip_forward", 1)
        for scope in ("all", "default"):
            node.sysctl(f"ipv4/conf/{scope}/rp_filter", 0)
            node.sysctl(f"ipv4/conf/{scope}/send_redirects", 0)
        if Path("/proc/sys/net/ipv6").exists():
            node.sysctl("ipv6/conf/default/disable_ipv6", int(not ipv6))
            node.sysctl("ipv6/conf/default/addr_gen_mode", 1)
            node.sysctl("ipv6/conf/default/accept_dad", 0)
            node.sysctl("ipv6/conf/all/forwarding", int(ipv6))
        node.ip("link", "set", "lo", "up")
        return node

    def veth(self, a: Node, a_name: str, b: Node, b_name: str, *, mtu: int = 1500) -> None:
        """A veth pair with both ends up and no addresses."""
        peer = ("peer", "name", b_name, "mtu", mtu, "netns", b.name)
        a.ip("link", "add", "name", a_name, "mtu", mtu, "type", "veth", *peer)
        a.ip("link", "set", "dev", a_name, "up")
        b.ip("link", "set", "dev", b_name, "up")
        wait_until(
            lambda: a.link(a_name)["operstate"] == b.link(b_name)["operstate"] == "UP",
            f"{a_name} to come up",
        )

    def connect(
        self,
        a: Node,
        a_name: str,
        a_address: str,
        b: Node,
        b_name: str,
        b_address: str,
        *,
        mtu: int = 1500,
    ) -> None:
        """A veth pair with an address ("198.18.0.1/24") and a static neighbour at each end."""
        self.veth(a, a_name, b, b_name, mtu=mtu)
        a.address(a_name, a_address)
        b.address(b_name, b_address)
        a.neighbour(a_name, b_address.partition("/")[0], b.mac(b_name))
        b.neighbour(b_name, a_address.partition("/")[0], a.mac(a_name))


def _handle_signals(handler: Callable[[int, Any], object]) -> ExitStack:
    """Installs `handler` at once. Leaving the result puts the former handlers back."""
    undo = ExitStack()
    if threading.current_thread() is threading.main_thread():
        for number in _ENDING_SIGNALS:
            undo.callback(signal.signal, number, signal.signal(number, handler))
    return undo
