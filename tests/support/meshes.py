"""Simulated meshes as a user has them: capture files, stores and a topology file."""

import json

import msgspec
import numpy as np
from vpm.cli import agent, main
from vpm.lab import sim
from vpm.lab.pcap import udp_frames, write_chunks
from vpm.lab.trials import logged, meshes
from vpm.store import StoreWriter
from vpm.verify import verify
from vpm.verify.findings import Findings
from vpm.verify.options import Options

EVERY_PATH = 1_000_000


def network(seed, seconds=30, rate_pps=2000, *ends, mix=None, **options):
    """Has few paths by default, since listing every path's figures is most of a test's time."""
    rng = np.random.default_rng(seed)
    return sim.mesh(
        rng, sim.mix(rng, seconds, rate_pps, **{"paths": 400} | (mix or {})), *ends, **options
    )


def chance(mesh, share):
    """A fixed, random share of the packets."""
    return np.random.default_rng(len(mesh.lost)).random(len(mesh.lost)) < share


def seconds(start, end):
    return tuple(sim.START_NS + round(each * sim.SECOND) for each in (start, end))


def observed(mesh, only=None, **tuning):
    hops = mesh.hops(**tuning)
    return [mesh.observe(hops[hop]) for hop in only or hops]


def findings_of(mesh, sources=None, **options):
    """By default from every HOP, with a topology in which X has no prefix of its own."""
    options = {"topology": meshes.topology(mesh), "max_paths": EVERY_PATH} | options
    return verify(sources or observed(mesh), Options(path_delays=False, **options))


def assert_exact(mesh, findings, **options):
    assert logged.faults(mesh, findings, **options) == []
    total = logged.total_of(findings)
    true = mesh.transit.sum(), (mesh.transit & mesh.lost).sum(), 0
    assert (total.packets, total.lost, total.unverifiable_packets) == true, total.reasons
    return total


def pairs_of(findings):
    return {(each.from_hop, each.to_hop): each for each in findings.segments if each.domain == "X"}


def write_capture(path, stream):
    """IPv4 only. Packets with one digest get the same bytes."""
    src, dst = (stream.records[end] & 0xFFFFFFFF | 1 for end in ("src", "dst"))
    write_chunks(path, [(stream.time_ns, udp_frames(stream.digest, src, dst))])
    return path


def replay(folder, hop_id, stream, *flags):
    """The store that `vpm-agent` makes of a capture of this stream."""
    capture = write_capture(folder / f"hop{hop_id}.pcap", stream)
    store = folder / f"hop{hop_id}"
    arguments = ["--pcap", capture, "--hop-id", hop_id, "--store", store, *flags]
    assert agent.main(list(map(str, arguments))) == 0
    return store


def store(folder, source):
    with StoreWriter(folder / source.name, source.held[0].header.hop.hop_id) as writer:
        writer.extend(source.held)
    return folder / source.name


def write_topology(path, topology):
    text = ""
    for name, hops in topology.domains.items():
        text += f'[[domain]]\nname = "{name}"\nhops = {list(hops)}\n'
        if name in topology.prefixes:
            text += f"prefixes = {json.dumps(list(map(str, topology.prefixes[name])))}\n"
    for link in topology.links:
        text += f"[[link]]\nhops = {list(link)}\n" + "shared = true\n" * (
            link in topology.shared_links
        )
    path.write_text(text)
    return path


def run_verify(capsys, *arguments, status=0):
    capsys.readouterr()
    found = main(["verify", *map(str, arguments), "--json", "--top", str(EVERY_PATH)])
    printed = capsys.readouterr()
    assert found == status, printed.err or json.loads(printed.out)["inconsistencies"][:3]
    return msgspec.json.decode(printed.out, type=Findings)
