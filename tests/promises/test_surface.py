"""All that each release offered is still there. Additions are free."""

import json

import pytest
from support import release_surface as surface
from support.format_2_surface import FIXTURES, of_format_2
from support.release_network import RELEASE

FIRST, ADDED = (
    json.loads((each / "promises.json").read_text()) for each in (RELEASE, FIXTURES / "promises-2")
)
PROMISED = {name: FIRST.get(name, []) + ADDED.get(name, []) for name in FIRST | ADDED}
COMMANDS = "flags", "api", "agent settings", "bench json"
EXCHANGE = "json", "csv", "exchange metrics", "exchange routes", "exchange settings"
AGENTS = "agent json", "agent metrics", "agent routes"
FORMAT_2 = (
    *("reasons", "settings keys", "topology", "receipts json", "status json"),
    *("csv order", "console routes", "ledger pages"),
)


def broken(today):
    return {name: sorted(set(PROMISED[name]) - lines) for name, lines in today.items()}


def test_every_group_of_promises_is_held_below():
    assert sorted(PROMISED) == sorted(COMMANDS + EXCHANGE + AGENTS + FORMAT_2)
    assert all(PROMISED.values())


def test_flags_settings_and_the_library():
    assert broken(surface.of_commands()) == {name: [] for name in COMMANDS}


def test_what_verifying_serving_and_collecting_give(tmp_path):
    assert broken(surface.of_exchange(tmp_path)) == {name: [] for name in EXCHANGE}


def test_what_came_with_format_2_and_the_ledger(tmp_path):
    assert broken(of_format_2(tmp_path)) == {name: [] for name in FORMAT_2}


@pytest.mark.kernel
def test_what_running_agents_give(tmp_path):
    assert broken(surface.of_agents(tmp_path)) == {name: [] for name in AGENTS}
