"""An unfit machine gets one line with the cause and the remedy."""

import json
import os
import sys
from pathlib import Path

import pytest
from vpm.capture.kernel import check, probe
from vpm.protocol.errors import InputError

pytestmark = pytest.mark.kernel

# Root without capabilities has no more rights here than any user, but can read this checkout.
SCRIPT = """
import json, socket
from vpm.capture.kernel import KernelSource, probe
from vpm.capture.table import PrefixTable
from vpm.protocol.errors import InputError
try:
    with KernelSource("e", PrefixTable.of([])) as source:
        socket.socket(type=socket.SOCK_DGRAM).sendto(b"", ("198.18.0.2", 9))
        result = [source.counters().mode, source.counters().packets[2]]
except InputError as error:
    result = str(error)
print(json.dumps([result, [feature.name for feature in probe() if not feature.ok]]))
"""


def attempt(node, *prefix):
    return json.loads(node.run(*prefix, sys.executable, "-c", SCRIPT, timeout_s=600))


def holding(*capabilities):
    bound = ",".join(["-all", *(f"+{name}" for name in capabilities)])
    return "prlimit", "--memlock=1048576", "setpriv", f"--bounding-set={bound}"


def test_every_feature_is_here():
    features = probe()
    assert [feature.detail for feature in features if not feature.ok] == []
    assert "programs" in [feature.name for feature in features]


def test_no_root(pair):
    message, lacking = attempt(pair[0], *holding("net_raw"))
    assert message.endswith("run with sudo, or grant CAP_BPF, CAP_PERFMON, CAP_NET_ADMIN")
    assert lacking == ["rights"]


def test_four_capabilities_are_enough_unless_perf_is_restricted(pair):
    result, lacking = attempt(pair[0], *holding("bpf", "perfmon", "net_admin", "net_raw"))
    if int(Path("/proc/sys/kernel/perf_event_paranoid").read_text()) > 2:
        assert "kernel.perf_event_paranoid" in result
        result, lacking = attempt(pair[0], *holding("sys_admin", "net_admin", "net_raw"))
    assert (result, lacking) == (["xdp", 1], [])


def test_no_bcc(pair, tmp_path):
    (tmp_path / "bcc.py").write_text("raise ImportError('hidden\\nfor this test')")
    message, lacking = attempt(pair[0], "env", f"PYTHONPATH={tmp_path}")
    assert message.startswith(
        "cannot load BCC (hidden for this test); run `apt install python3-bpfcc`"
    )
    assert lacking == ["BCC"]


@pytest.mark.parametrize(
    "name", ["eth9", "", "x" * 16, "x" * 5000, "a\nb", "e\0", os.fsdecode(b"\xff")]
)
def test_an_unknown_interface(pair, name):
    with pytest.raises(
        InputError, match=r"^there is no interface .*; choose one of lo, e \("
    ) as error:
        pair[0].call(check, name)
    assert str(error.value).isprintable()
    assert len(str(error.value)) < 200
