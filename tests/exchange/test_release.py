"""The last release, built from the history, as a peer of this one."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support.domains import Domain, introduce, wait_for
from support.meshes import chance, network, replay, seconds, write_capture
from vpm.lab.sim import SECOND
from vpm.protocol.records import Direction
from vpm.store import open_source

RELEASE = "6a05081"
CHECKOUT = Path(__file__).parents[2]
TUNING = "--whole-stream", "--aggregate-size=50"
BUILD = f"""set -eo pipefail
git -C "$0" archive {RELEASE} agent bpf | tar x
for name in engine merkle reader verify; do
    gcc -shared -fPIC -std=gnu11 -Ibpf agent/native/$name/*.c -o agent/vpm/lib$name.so
done
"""


class Release:
    def __init__(self, folder):
        subprocess.run(["bash", "-c", BUILD, CHECKOUT], cwd=folder, check=True, timeout=300)
        self._environment = os.environ | {"PYTHONPATH": str(folder / "agent")}

    def start(self, module, *words):
        # Only the release has a vpm.daemon.
        main = f"import sys, vpm.daemon; from {module} import main; sys.exit(main())"
        command = [sys.executable, "-P", "-c", main, *map(str, words)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen(command, env=self._environment, text=True, **pipes)

    def run(self, module, *words, status=0):
        process = self.start(module, *words)
        out, err = process.communicate(timeout=120)
        assert process.returncode == status, err
        return out, err


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return Release(tmp_path_factory.mktemp("release"))


class Peers:
    """X's agents read captures in turn, and N collects."""

    def __init__(self, root, release):
        self.root, self.x, self.n = root, Domain(root, "X", 1, 5), Domain(root, "N", 15)
        introduce(self.x, self.n)
        meshes = (network(n, 12, 300, (1,), (5,), mix={"paths": 1}) for n in range(4))
        # Away from the gaps between the captures.
        self.turns = [m.losing(chance(m, 0.1) & m.during(seconds(5, 7))) for m in meshes]
        for hop_id, stream, flags in self._captures(0):
            capture = write_capture(root / "first.pcap", stream)
            own = "--hop-id", hop_id, "--store", root / f"hop{hop_id}"
            release.run("vpm.cli.agent", "--pcap", capture, *own, *flags)

    def _captures(self, turn):
        for hop_id, way, *flags in (
            (1, Direction.IN, "--domain=X"),
            (5, Direction.OUT, "--domain=X", "--peer-hop=15"),
            (15, Direction.IN, "--domain=N", "--peer-hop=5"),
        ):
            stream = self.turns[turn].seen(hop_id)[way].shift(turn * 100 * SECOND)
            yield hop_id, stream, [*flags, *TUNING, "--direction", way.name.lower()]

    def upgraded_agents_write(self, turn, *more, only=(1, 5, 15)):
        for hop_id, stream, flags in self._captures(turn):
            if hop_id in only:
                replay(self.root, hop_id, stream, *flags, *more)

    def assert_measured(self, printed, turns):
        [inside] = [each for each in json.loads(printed)["segments"] if each["domain"] == "X"]
        lost = np.concatenate([each.lost for each in self.turns[:turns]])
        assert (inside["packets"], inside["lost"]) == (len(lost), lost.sum()), inside["reasons"]


def formats(store):
    return [header.hop.format for header in open_source(store).headers()]


def test_the_released_collector_pulls_format_1_and_is_told_to_upgrade_for_2(tmp_path, release):
    peers = Peers(tmp_path, release)
    peers.upgraded_agents_write(1)
    collect = "vpm.cli", "collect", "--once", "--json", *peers.n.flags
    assert set(formats(peers.x.stores[5])) == {1}
    with peers.x.serving():
        peers.assert_measured(release.run(*collect)[0], 2)
        peers.upgraded_agents_write(2)
        written = formats(peers.x.stores[5])
        peers.upgraded_agents_write(3, "--format=2", only=(1, 5))
        out, err = release.run(*collect, status=2)
    assert f"HOP 5 writes format 2 from batch {len(written)} on; upgrade VPM" in err
    assert formats(peers.n.home.collected(5)) == written
    peers.assert_measured(out, 3)
    with peers.x.serving():
        peers.n.pull(5)
    assert formats(peers.n.home.collected(5)) == formats(peers.x.stores[5])


def test_todays_collector_pulls_from_the_released_server(tmp_path, release, vpm):
    peers = Peers(tmp_path, release)
    with release.start("vpm.cli", "serve", *peers.x.flags, "--metrics=off") as server:
        try:
            wait_for(lambda: "serving" in server.stderr.readline())
            peers.assert_measured(vpm("collect", "--once", "--json", *peers.n.flags).out, 1)
        finally:
            server.terminate()
