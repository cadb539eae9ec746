"""All that release 6a05081 offered is still there. Additions are free."""

import json

import pytest
from support import release_surface as surface
from support.release_network import RELEASE

PROMISED = json.loads((RELEASE / "promises.json").read_text())
COMMANDS = "flags", "api", "agent settings", "bench json"
EXCHANGE = "json", "csv", "exchange metrics", "exchange routes", "exchange settings"
AGENTS = "agent json", "agent metrics", "agent routes"


def broken(today):
    return {name: sorted(set(PROMISED[name]) - lines) for name, lines in today.items()}


def test_every_group_of_promises_is_held_below():
    assert sorted(PROMISED) == sorted(COMMANDS + EXCHANGE + AGENTS)
    assert all(PROMISED.values())


def test_flags_settings_and_the_library():
    assert broken(surface.of_commands()) == {name: [] for name in COMMANDS}


def test_what_verifying_serving_and_collecting_give(tmp_path):
    assert broken(surface.of_exchange(tmp_path)) == {name: [] for name in EXCHANGE}


@pytest.mark.kernel
def test_what_running_agents_give(tmp_path):
    assert broken(surface.of_agents(tmp_path)) == {name: [] for name in AGENTS}
