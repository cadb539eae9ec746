"""The guide, typed as it stands: one router, one network, a neighbour, a dispute."""

import re
import shutil

import pytest
from support.machines import ROOT, Machine, Page
from vpm.lab import traffic
from vpm.lab.netns import Lab, wait_until

EXAMPLES = {
    "412907331": ("r1", "cust"),
    "780215644": ("r1", "upA"),
    "135560982": ("r1", "upB"),
    "903318274": ("r2", "upC"),
    "561204870": ("n1", "toX"),
}
BEHIND_N, BEHIND_B, BEHIND_C = "198.19.2.2", "198.19.3.2", "198.19.4.2"
FOUND = (0, 1)


def build(lab):
    """The customer's host, X's two routers, a wire, N's router, and the rest of the world."""
    host, r1, r2, wire, n1, world = map(lab.node, ("host", "r1", "r2", "wire", "n1", "world"))
    lab.connect(host, "eth0", "198.18.1.2/24", r1, "cust", "198.18.1.1/24")
    lab.connect(r1, "inner", "198.18.0.1/24", r2, "inner", "198.18.0.2/24")
    lab.veth(r1, "upA", wire, "west")
    lab.veth(wire, "east", n1, "toX")
    wire.bridge("across", "west", "east")
    r1.address("upA", "198.18.2.1/24")
    n1.address("toX", "198.18.2.2/24")
    for n, (router, name) in enumerate(((n1, "onward"), (r1, "upB"), (r2, "upC")), 2):
        lab.connect(router, name, f"198.19.{n}.1/24", world, name, f"198.19.{n}.2/24")
    traffic.sink(world)
    host.route("198.18.0.0/15", via="198.18.1.1")
    r1.route("198.19.2.0/24", via="198.18.2.2")
    r1.route("198.19.4.0/24", via="198.18.0.2")
    r2.route("198.18.0.0/16", via="198.18.0.1")
    n1.route("198.18.0.0/16", via="198.18.2.1")
    return host, wire, {"r1": r1, "r2": r2, "n1": n1, "the arbiter's": lab.node("arbiter")}


def one_router(page, r1, router, host):
    page.follow()
    _, [command] = page.take()
    assert f"```sh\n{command}\n" in (ROOT / "README.md").read_text()
    r1.type(f"{command.removeprefix('sudo ')} >../first.log 2>&1 & running[first]=$!")
    wait_until(lambda: r1.type("sleep 2; vpm status")[0] == 0, "the agent", 180)
    router.tbf("upB", "500kbit")
    traffic.send(host, [BEHIND_N, BEHIND_B], 4000, 5000)
    assert (drops := router.qdisc("upB")["drops"])
    status = page.follow(until=r"any +any +4,000 ")
    assert re.search(rf"cust +upB +2,000 +{drops:,} ", status), status
    assert re.search(r"cust +upA +2,000 +0 ", status), status
    assert r1.type("stop first")[0] == 0
    page.follow()
    # The trial's loss counts under the name that the router has since been given.
    page.follow(until="violated", statuses=(3,))
    assert f"{drops:,}" in (r1.home / "month.html").read_text()


def one_network(page):
    page.follow()
    assert "upC" in page.follow()
    page.follow()
    page.follow(until="Fingerprint")
    assert page.follow(until="Fingerprint").count("https://") == 4
    page.follow()
    page.follow(until=r"cust\W+upC.*self-reported")


def a_neighbour(page, machines):
    for _ in range(3):
        page.follow()
    page.follow(until="Fingerprint")
    for owner, card in ("r1", "X.card"), ("n1", "N.card"):
        for other in "r1", "n1", "the arbiter's":
            shutil.copy(machines[owner].folder / "lib/vpm/domain" / card, machines[other].home)
    for _ in range(3):
        page.follow()
    page.follow(until=r"ok +peers +N")
    page.follow(until=r"X-N.* consistent")


def a_dispute(page, r1, arbiter):
    page.follow(until="DISPUTED", statuses=(1,))
    page.follow(until="Confirmed: ")
    page.follow()
    shutil.copy(r1.home / "dispute.evidence", arbiter.home)
    assert "Confirmed: " in page.follow()
    page.follow(statuses=FOUND)
    assert "DISPUTED" in (r1.home / "month.html").read_text().upper()
    assert r1.type("vpm receipts upA.vpm")[0] == 0


@pytest.mark.kernel
def test_from_one_router_to_a_dispute(tmp_path):
    with Lab() as lab:
        host, wire, nodes = build(lab)
        machines = {name: Machine(node, tmp_path / name.split()[0]) for name, node in nodes.items()}

        def opened(name):
            return Page(f"docs/guide/{name}.md", machines, EXAMPLES)

        with opened("router") as page:
            one_router(page, machines["r1"], nodes["r1"], host)
        sender = traffic.Sender(host, [BEHIND_N, BEHIND_C], traffic.steady(180_000, 200))
        with opened("network") as page:
            one_network(page)
        with opened("neighbour") as page:
            a_neighbour(page, machines)
        with opened("troubleshooting") as page:
            assert re.search(r"ok +keys.*\n(.*\n)*ok +peers +N", page.follow())
        wire.nft(
            "table bridge fault { chain drops { type filter hook forward priority 0;"
            f" ip daddr {BEHIND_N} numgen inc mod 10 == 0 drop; }}; }}"
        )
        with opened("dispute") as page:
            a_dispute(page, machines["r1"], machines["the arbiter's"])
        sender.stop()


def test_the_guide_names_only_the_folders_that_the_units_use():
    unit = (ROOT / "deploy/systemd/vpm-collector.service").read_text()
    text = "".join(page.read_text() for page in (ROOT / "docs/guide").glob("*.md"))
    named = set(re.findall(r"(?:--dir |VPM_DIR=)(/[\w/]+)", text))
    assert named == {re.search(r"VPM_DIR=(\S+)", unit)[1]}
