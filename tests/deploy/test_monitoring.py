"""The Prometheus files and the dashboard, against a real Prometheus and live services."""

import json
import re
import subprocess
import sys
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlencode

import pytest
import yaml
from vpm.lab.netns import Lab, wait_until
from vpm.lab.traffic import Sender, steady

DEPLOY = Path(__file__).parents[2] / "deploy"
RULE_TESTS = Path(__file__).with_name("rules.test.yml")
VPM, AGENT = (Path(sys.executable).with_name(name) for name in ("vpm", "vpm-agent"))
RULES = [
    rule
    for group in yaml.safe_load((DEPLOY / "prometheus/rules.yml").read_text())["groups"]
    for rule in group["rules"]
]
PATIENCE_S = 180


@pytest.mark.parametrize(
    "words",
    [("check", "config", DEPLOY / "prometheus/prometheus.yml"), ("test", "rules", RULE_TESTS)],
)
def test_promtool_passes(words):
    done = subprocess.run(["promtool", *words], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_alert_is_seen_to_fire_in_the_rule_tests():
    fired = {
        case["alertname"]
        for test in yaml.safe_load(RULE_TESTS.read_text())["tests"]
        for case in test.get("alert_rule_test", [])
        if case.get("exp_alerts")
    }
    assert fired == {rule["alert"] for rule in RULES if "alert" in rule}


def build_path(lab):
    """S's HOP 1, a wire, then X's HOPs 2 and 3. All three share one loopback with Prometheus."""
    host, wire, end = lab.node("host"), lab.node("wire"), lab.node("end")
    # What the host sent itself would be its own traffic, and not transit.
    source = lab.node("source")
    lab.veth(source, "eth0", host, "inside")
    lab.veth(host, "hop1", wire, "west")
    lab.veth(wire, "east", host, "hop2")
    lab.veth(host, "hop3", end, "eth0")
    wire.bridge("across", "west", "east")
    host.bridge("across", "hop2", "hop3")
    host.bridge("outward", "inside", "hop1")
    source.address("eth0", "198.18.0.1/24")
    source.neighbour("eth0", "198.18.0.2", "02:00:00:00:00:02")
    return source, host, wire


def start_services(host, folder):
    # Wide, so that a stalled CPU is no fault of the link.
    tuning = (
        "--aggregate-size=1000",
        "--max-diff=200ms",
        "--reorder-window=400ms",
        "--sample-rate=0.5",
    )
    (folder / "x.toml").write_text(
        '[[hop]]\niface = "hop2"\nhop_id = 2\npeer_hop = 1\n[[hop]]\niface = "hop3"\nhop_id = 3\n'
    )
    (folder / "sla.txt").write_text("X: loss under 1%\n")
    for name, port, hops in (("S", 9488, [1]), ("X", 9478, [2, 3])):
        stores = [f"--hop={hop}={folder}/hop-{hop}" for hop in hops]
        url = f"--url=https://127.0.0.1:{port}"
        host.run(VPM, "keygen", "--dir", folder / name, "--domain", name, url, *stores)
    for name, other in ("SX", "XS"):
        host.run(VPM, "peer", "add", "--dir", folder / name, folder / other / f"{other}.card")
    host.start(AGENT, "--config", folder / "x.toml", "--domain=X", "--store", folder, *tuning)
    host.start(
        *(AGENT, "--iface=hop1", "--hop-id=1", "--peer-hop=2", "--domain=S", *tuning),
        *("--store", folder / "hop-1", "--listen=127.0.0.1:9487"),
    )
    host.start(VPM, "serve", "--dir", folder / "S", "--metrics=off")
    host.start(VPM, "serve", "--dir", folder / "X")
    host.start(
        *(VPM, "collect", "--dir", folder / "X", "--path=1,2,3", "--sla", folder / "sla.txt"),
        *("--interval=1s", "--window=20s"),
    )
    settings = (DEPLOY / "prometheus/prometheus.yml").read_text().replace("15s", "1s")
    (folder / "prometheus.yml").write_text(
        settings.replace("rules.yml", str(DEPLOY / "prometheus/rules.yml"))
    )
    host.start(
        *("prometheus", f"--config.file={folder}/prometheus.yml", "--log.level=warn"),
        *(f"--storage.tsdb.path={folder}/series", "--web.listen-address=127.0.0.1:9090"),
    )


def query(host, expression):
    """The labels of each series that the expression gives; none until Prometheus is up."""
    connection = HTTPConnection("127.0.0.1", 9090, timeout=60)
    try:
        with host.inside():
            connection.request("GET", f"/api/v1/query?{urlencode({'query': expression})}")
        reply = connection.getresponse()
        if reply.status == 503:
            return []
        return [series["metric"] for series in json.load(reply)["data"]["result"]]
    except ConnectionRefusedError:
        return []
    finally:
        connection.close()


@pytest.mark.kernel
def test_a_faulty_link_fires_the_alert_and_the_dashboard_has_data(tmp_path):
    with Lab() as lab:
        source, host, wire = build_path(lab)
        start_services(host, tmp_path)

        def eventually(expression):
            return wait_until(lambda: query(host, expression), expression, PATIENCE_S)

        eventually('count(up{job=~"vpm-.+"} == 1) == 3')
        sender = Sender(source, ["198.18.0.2"], steady(600_000, 1000))
        eventually('vpm_segment_verdict{kind="link",verdict="consistent"} == 1')
        for panel in json.loads((DEPLOY / "grafana/dashboard.json").read_text())["panels"]:
            for target in panel.get("targets", []):
                series = eventually(target["expr"].replace("$__rate_interval", "1m"))
                named = set(re.findall(r"{{(\w+)}}", target.get("legendFormat", "")))
                assert any(named <= each.keys() for each in series), panel["title"]
        assert query(host, 'count_over_time(ALERTS{alertname="VpmInconsistency"}[1h])') == []

        wire.nft(
            "table bridge fault { chain drops { type filter hook forward priority 0;"
            " numgen inc mod 100 == 0 drop; }; }"
        )
        [alert] = eventually(
            'ALERTS{alertname="VpmInconsistency",alertstate="firing",kind="count"}'
        )
        assert (alert["from"], alert["to"]) == ("1", "2")
        for name in {n for rule in RULES for n in re.findall(r"\bvpm[_:][\w:]+", rule["expr"])}:
            eventually(name)
        sender.stop()
