"""The systemd units, and the rights that they and the container files grant."""

import configparser
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import pytest
import yaml
from vpm.api import read_receipts
from vpm.lab.netns import Lab, wait_until
from vpm.lab.traffic import send, sink
from vpm.services.agent.settings import DEFAULT_PORT
from vpm.services.agent.status import fetch

CHECKOUT = Path(__file__).parents[2]
DEPLOY = CHECKOUT / "deploy"
UNITS = sorted(DEPLOY.glob("systemd/*.service"))
PROGRAMS = Path(sys.executable).parent
NOBODY = 65534


def service(name):
    unit = configparser.ConfigParser(strict=False, interpolation=None)
    unit.read(DEPLOY / "systemd" / f"{name}.service")
    return unit["Service"]


CAPABILITIES = service("vpm-agent")["AmbientCapabilities"].replace("CAP_", "").split()


def run(*command):
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


@pytest.mark.parametrize("unit", UNITS, ids=lambda path: path.stem)
def test_systemd_accepts_the_unit_and_finds_it_hardened(unit, tmp_path):
    (copy := tmp_path / unit.name).write_text(
        unit.read_text().replace("/opt/vpm/bin", str(PROGRAMS))
    )
    verified = run("systemd-analyze", "verify", copy)
    complaints = [line for line in verified.stderr.splitlines() if unit.name in line]
    assert (verified.returncode, complaints) == (0, [])
    exposure = run("systemd-analyze", "security", "--offline=true", "--threshold=25", copy)
    assert exposure.returncode == 0, exposure.stdout


def test_only_the_agent_has_capabilities_and_containers_get_the_same():
    assert service("vpm-agent")["CapabilityBoundingSet"].replace("CAP_", "").split() == CAPABILITIES
    for name in ("vpm-server", "vpm-collector"):
        assert service(name)["CapabilityBoundingSet"] == ""
    compose = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    granted = {name: each["cap_add"] for name, each in compose.items() if "cap_add" in each}
    assert granted == {"agent": CAPABILITIES}
    assert daemonset_agent()["securityContext"]["capabilities"] == {
        "drop": ["ALL"],
        "add": [*CAPABILITIES, "IPC_LOCK"],
    }


@pytest.mark.parametrize("name", ["vpm-server", "vpm-collector"])
def test_the_agents_unit_makes_the_domains_folder_and_must_hide_it(name):
    """With a leading "-", systemd would pass over a folder that is made later.

    tests/install/services-job.sh tries to read the key under systemd itself.
    """
    folder = re.search(r"VPM_DIR=(\S+)", service(name)["Environment"])[1]
    agent = service("vpm-agent")
    assert folder in agent["InaccessiblePaths"].split()
    assert folder in [f"/var/lib/{each}" for each in agent["StateDirectory"].split()]


def manifests():
    documents = yaml.safe_load_all((DEPLOY / "kubernetes/daemonset.yaml").read_text())
    return {document["kind"]: document for document in documents}


def daemonset_agent():
    return manifests()["DaemonSet"]["spec"]["template"]["spec"]["containers"][0]


@pytest.mark.parametrize("address", ["198.18.0.1", "2001:db8::1"])
def test_the_agent_accepts_the_daemonsets_command_and_settings(tmp_path, address):
    [(name, settings)] = manifests()["ConfigMap"]["data"].items()
    (tmp_path / name).write_text(settings)
    values = {"$(NODE_NAME)": Path(name).stem, "$(NODE_IP)": address, "/etc/vpm": str(tmp_path)}
    program, *flags = (
        re.sub("|".join(map(re.escape, values)), lambda found: values[found[0]], word)
        for word in daemonset_agent()["command"]
    )
    checked = run(PROGRAMS / program, *flags, "--check")
    assert checked.returncode == 0, checked.stderr
    assert address in tomllib.loads(checked.stdout)["listen"]


def test_every_file_that_compose_mounts_exists():
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"].values()
    sources = [volume.split(":")[0] for each in services for volume in each["volumes"]]
    files = [DEPLOY / source for source in sources if source.startswith(".")]
    assert files
    assert [path for path in files if not path.exists()] == []


@pytest.fixture
def open_folder():
    """Unlike tmp_path, an ordinary user can reach it."""
    with tempfile.TemporaryDirectory() as name:
        os.chown(name, NOBODY, NOBODY)
        yield Path(name)


def start_as_nobody(node, folder, capabilities, **options):
    """The checkout may lie where only root can go, so it is mounted where anyone can."""
    mounts = {CHECKOUT / "agent": "agent", CHECKOUT / "bpf": "bpf", Path(sys.prefix): "venv"}
    steps = []
    for source, name in mounts.items():
        (folder / name).mkdir()
        steps.append(shlex.join(["mount", "--bind", "-o", "ro", str(source), str(folder / name)]))
    (folder / "agent.toml").write_text(f'store = "{folder}"\n{(DEPLOY / "agent.toml").read_text()}')
    held = ",".join(["-all", *(f"+{name.lower()}" for name in capabilities)])
    command = [
        *("setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups", "--no-new-privs"),
        *(f"--{kind}={held}" for kind in ("inh-caps", "ambient-caps", "bounding-set")),
        *(f"{folder}/venv/bin/python", f"{folder}/venv/bin/vpm-agent"),
        f"--config={folder}/agent.toml",
    ]
    environment = {
        "PATH": "/usr/bin:/bin:/usr/sbin:/sbin",
        "PYTHONPATH": f"{folder}/agent",
        "NOTIFY_SOCKET": f"{folder}/notify",
        "WATCHDOG_USEC": "1000000",
    }
    script = " && ".join([*steps, f"exec {shlex.join(command)}"])
    return node.start("sh", "-c", script, env=environment, cwd=folder, **options)


def counting(router):
    verifier = router.call(fetch, ("127.0.0.1", DEFAULT_PORT)).verifier
    return verifier if verifier.domains else None


def border(lab):
    outside, router = lab.node("outside"), lab.node("router")
    lab.connect(outside, "eth0", "198.18.0.1/24", router, "eth1", "198.18.0.2/24")
    lab.veth(outside, "spare", router, "eth2")
    outside.route("198.19.0.0/24", "198.18.0.2")
    sink(router, "198.19.0.0/24")
    return outside, router


@pytest.mark.kernel
def test_the_agent_runs_as_an_ordinary_user_with_just_the_units_capabilities(open_folder):
    with Lab() as lab, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notices:
        notices.bind(f"{open_folder}/notify")
        os.chown(open_folder / "notify", NOBODY, NOBODY)
        notices.settimeout(120)

        def hear(word):
            assert any(word in notices.recv(4096) for _ in range(500))

        outside, router = border(lab)
        # Where deploy/systemd/60-vpm.conf is not in force, the docs' other way is what can be run.
        restricted = int(Path("/proc/sys/kernel/perf_event_paranoid").read_text()) > 2
        held = [*CAPABILITIES, *["SYS_ADMIN"] * restricted]
        agent = start_as_nobody(router, open_folder, held)
        hear(b"READY=1")
        status = Path(f"/proc/{agent.pid}/status").read_text()
        assert f"\nUid:\t{NOBODY}\t{NOBODY}\t" in status
        assert int(re.search(r"CapPrm:\t(\w+)", status)[1], 16).bit_count() <= len(held)
        hear(b"WATCHDOG=1")
        verifier = wait_until(lambda: counting(router), "the agent's first counts")
        status = Path(f"/proc/{verifier.pid}/status").read_text()
        assert set(re.findall(r"Cap(?:Inh|Prm|Eff|Amb):\t0*(\w+)", status)) == {"0"}
        agent.send_signal(signal.SIGHUP)
        hear(b"RELOADING=1")
        hear(b"READY=1")
        send(outside, ["198.19.0.1"], 1000, 10_000)
        agent.terminate()
        hear(b"STOPPING=1")
        assert agent.wait(120) == 0
    [store] = (f.parent for f in open_folder.glob("hop-*/interface") if "eth1" in f.read_text())
    receipts = list(read_receipts(store))
    assert sum(aggregate.packets for each in receipts for aggregate in each.aggregates) == 1000


@pytest.mark.kernel
@pytest.mark.parametrize("missing", CAPABILITIES)
def test_the_agent_names_a_capability_that_it_lacks(open_folder, missing):
    with Lab() as lab:
        fewer = [name for name in CAPABILITIES if name != missing]
        agent = start_as_nobody(border(lab)[1], open_folder, fewer, stderr=subprocess.PIPE)
        assert f"grant CAP_{missing}\n".encode() in agent.communicate(timeout=120)[1]
        assert agent.returncode == 2
