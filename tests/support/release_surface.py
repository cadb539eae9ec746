"""All that users can rely on, as lines of text, read from what the installed VPM really does."""

import argparse
import csv
import dataclasses
import inspect
import json
import re
import ssl
import tomllib
import typing
from contextlib import chdir, closing, suppress
from http.client import HTTPConnection, HTTPSConnection
from itertools import filterfalse
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

from prometheus_client.parser import text_string_to_metric_families
from support import live
from support.domains import Service, wait_for
from support.release_network import LYING, SETTINGS, findings, set_up, vpm
from vpm import api, cli
from vpm.cli import agent
from vpm.exchange.home import Home
from vpm.lab import agents, traffic
from vpm.lab.netns import Lab

_AGENT_ROUTES = ("/metrics", "/status")
# An agent has these only once it has verified a period. The collector's are from the same code.
_AFTER_A_PERIOD = re.compile("vpm_domain_(counted|delay|verified|dark)|vpm_pair_delay")


def _parser(main, words):
    with (
        mock.patch.object(argparse.ArgumentParser, "print_help", autospec=True) as print_help,
        suppress(SystemExit),
    ):
        main([*words, "--help"])
    return print_help.call_args.args[0]


def _flags(main, program, *words):
    command = " ".join([program, *words])
    yield command
    for action in _parser(main, words)._actions:
        if action.nargs == argparse.PARSER:
            for name in action.choices:
                yield from _flags(main, program, *words, name)
            continue
        for flag in action.option_strings or ["ARGUMENT"]:
            takes_value = action.option_strings and action.nargs != 0
            yield f"{command} {flag}" + " VALUE" * bool(takes_value)
            yield from (f"{command} {flag} {choice}" for choice in action.choices or ())


def _keys(value, at):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{at}.{key}"
            yield from _keys(inner, f"{at}.{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from _keys(inner, f"{at}[]")


def json_keys(name, printed):
    for each in live.json_lines(printed):
        kind = f"({each['type']})" if "type" in each else ""
        yield from _keys(each, f"{name} {kind}")


def _file_keys(name):
    return _keys(tomllib.loads((SETTINGS / name).read_text()), f"{name} ")


def _metrics(service, text):
    for family in text_string_to_metric_families(text):
        for sample in family.samples:
            yield f"{service}: {sample.name} is a {family.type}"
            yield from (f"{service}: {sample.name}{{{label}}}" for label in sample.labels)


def _fields(kind, at):
    """By the way that leads to each, since only the outermost type's name is promised."""
    for inner in typing.get_args(kind):
        yield from _fields(inner, at)
    if not (isinstance(kind, type) and kind.__module__.startswith("vpm.")):
        return
    yield from (f"{at}.{name}" for name in getattr(kind, "__members__", ()))
    properties = inspect.getmembers(kind, lambda member: isinstance(member, property))
    yield from (f"{at}.{name}" for name, _ in properties if not name.startswith("_"))
    for name, hint in typing.get_type_hints(kind).items():
        if not name.startswith("_"):
            yield f"{at}.{name}"
            yield from _fields(hint, f"{at}.{name}")


def _api():
    for name in api.__all__:
        yield name
        thing = getattr(api, name)
        yield from _fields(thing, name)
        if inspect.isfunction(thing) or dataclasses.is_dataclass(thing):
            for place, each in enumerate(inspect.signature(thing).parameters.values()):
                yield f"{name}({each.name})"
                if each.kind is not each.KEYWORD_ONLY:
                    yield f"{name}({each.name}) is argument {place + 1}"
                if each.default is not each.empty:
                    yield f"{name}({each.name}) is optional"


def _agent_settings():
    """Between them, the two files set every key, and none to its default."""
    for name in "agent-live.toml", "agent-files.toml":
        yield from _file_keys(name)
        printed = vpm("--config", SETTINGS / name, "--check", main=agent.main)
        for line in printed.replace(str(SETTINGS.absolute()), ".").splitlines():
            key = line.partition(" = ")[0]
            if f"\n{key} = " in "\n" + (SETTINGS / name).read_text():
                yield f"{name} gives {line}"


def of_commands():
    return {
        "flags": {*_flags(cli.main, "vpm"), *_flags(agent.main, "vpm-agent")},
        "api": set(_api()),
        "agent settings": set(_agent_settings()),
        "bench json": set(json_keys("bench", vpm("bench", "scaling", "--quick", "--json"))),
    }


def ask_once(connection, method, route, body=None):
    with closing(connection):
        connection.request(method, route, body)
        reply = connection.getresponse()
        return reply.status, reply.headers, reply.read()


def _peer_routes(root, port, notice):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.load_cert_chain(Home(root / "N").key_file)

    def ask(*request):
        return ask_once(HTTPSConnection("127.0.0.1", port, timeout=60, context=context), *request)

    route = "/v1/hops/5/batches"
    status, headers, whole = ask("GET", route)
    yield f"serve: GET {route} answers {status}"
    yield from (f"serve: GET {route} sends {name}" for name in headers if "vpm" in name.lower())
    for query in "after=0", "until=0", "src=198.18.0.0/24&dst=198.19.0.0/24":
        status, _, part = ask("GET", f"{route}?{query}")
        yield f"serve: GET {route}?{query} answers {status}, with less: {len(part) < len(whole)}"
    yield f"serve: GET {route}?hash=no answers {ask('GET', f'{route}?hash=no')[0]}"
    yield f"serve: POST /v1/notices answers {ask('POST', '/v1/notices', notice)[0]}"


def _scrape(service):
    port = int(service.log.partition("http://127.0.0.1:")[2].partition("/")[0])
    status, _, body = ask_once(HTTPConnection("127.0.0.1", port, timeout=60), "GET", "/metrics")
    assert status == 200
    return body.decode()


def _service(root, domain, *words):
    home = SimpleNamespace(directory=root / domain)
    return Service(SimpleNamespace(name=domain, home=home, flags=["--dir", root / domain]), *words)


def first_notice(root):
    return Path(live.json_lines(vpm("notices", "--json", "--dir", root / "X"))[0]["file"])


def of_exchange(root):
    """N collects from L and X, and catches X's lie."""
    ports = set_up(root)
    with chdir(root):
        found = findings(LYING, "--topology", SETTINGS / "topology.toml", "--csv", "tables")
    columns = set()
    for table in (root / "tables").iterdir():
        head = next(csv.reader(table.read_text().splitlines()))
        columns |= {f"{table.name}: {name}" for name in head}
    terms = "--sla", SETTINGS / "terms.txt"
    with _service(root, "L", "serve"), _service(root, "X", "serve") as server:
        collected = vpm("collect", "--once", "--json", *terms, "--dir", root / "N", status=1)
        with _service(root, "N", "collect", *terms) as collector:
            wait_for(lambda: collector.metric("vpm_segment_packets"))
            wait_for(lambda: collector.metric("vpm_pair_delay_seconds"))
            wait_for(lambda: collector.metric("vpm_sla_budget_left_ratio") is not None)
            metrics = set(_metrics("collect", _scrape(collector)))
        routes = set(_peer_routes(root, ports["X"], first_notice(root).read_bytes()))
        metrics |= set(_metrics("serve", _scrape(server)))
    outputs = {
        "verify": json.dumps(found),
        "collect": collected,
        "receipts": vpm("receipts", root / "hop4", "--json"),
        "notices": vpm("notices", "--json", "--dir", root / "X"),
        "peer list": vpm("peer", "list", "--json", "--dir", root / "X"),
    }
    return {
        "json": {key for name, text in outputs.items() for key in json_keys(name, text)},
        "csv": columns,
        "exchange metrics": metrics,
        "exchange routes": routes,
        "exchange settings": {*_file_keys("topology.toml"), *_file_keys("grants.toml")},
    }


def of_agents(root):
    """Needs root. One agent has one HOP, and the other has two."""
    (root / "two.toml").write_text(
        'store = "two"\n'
        + "".join(f'[[hop]]\niface = "hop{hop}"\nhop_id = {hop}\n' for hop in (4, 5))
    )
    with Lab() as lab:
        line = live.Line(lab, root)
        command = *agents.VPM_AGENT, "--config", root / "two.toml"
        two = agents.Service(line.router, root / "two.log", *command, metrics_flag="--listen")
        [one] = line.agents(3)
        two.wait_ready()

        def ask(route):
            connection = HTTPConnection("127.0.0.1", one.port, timeout=60)
            return line.west.call(ask_once, connection, "GET", route)

        # A path is forgotten at the first tick after its last packet.
        traffic.Sender(line.west, live.EAST, traffic.steady(60_000, 200))
        wait_for(lambda: json.loads(ask("/status")[2])["hops"][0]["busiest"])
        wait_for(lambda: "\nvpm_pair_packets_total{" in two.scrape())
        listen = "--json", "--listen", f"127.0.0.1:{one.port}"
        outputs = {
            "/status": ask("/status")[2].decode(),
            "status": live.vpm("status", *listen, node=line.west).stdout,
            "doctor": live.vpm("doctor", *listen, "--dir", root, node=line.west).stdout,
        }
        return {
            "agent json": {key for name, text in outputs.items() for key in json_keys(name, text)},
            "agent metrics": {
                *_metrics("one HOP", one.scrape()),
                *filterfalse(_AFTER_A_PERIOD.search, _metrics("two HOPs", two.scrape())),
            },
            "agent routes": {f"GET {each} answers {ask(each)[0]}" for each in _AGENT_ROUTES},
        }
