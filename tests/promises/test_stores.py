"""Stores, ledgers, a notice and evidence that a release wrote give the figures of that release."""

import json
import shutil

import pytest
from support.format_2_surface import FIXTURES, VALUES
from support.release_network import HONEST, LYING, RELEASE, findings, vpm

CARDS = "--cards", RELEASE / "cards"
TRUTH = json.loads((RELEASE / "truth.json").read_text())


@pytest.fixture(autouse=True)
def _beside_copies(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASE / "stores", tmp_path / "stores"))


def differences(then, now, at=""):
    """Only a new key is no difference."""
    if isinstance(then, dict) and isinstance(now, dict):
        for key, value in then.items():
            yield from differences(value, now.get(key, "<missing>"), f"{at}.{key}")
    elif isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        for index, pair in enumerate(zip(then, now, strict=True)):
            yield from differences(*pair, f"{at}[{index}]")
    elif then != now:
        yield f"{at}: {then!r:.200} became {now!r:.200}"


def test_the_comparison_allows_only_new_keys():
    then = {"a": [{"b": 1, "c": None}]}
    assert not list(differences(then, {"a": [{"b": 1, "c": None, "d": 2}]}))
    for now in {"a": [{"b": 2, "c": None}]}, {"a": [{"b": 1}]}, {"a": []}, {}:
        assert len(list(differences(then, now))) == 1


@pytest.mark.parametrize(("name", "stores"), [("honest", HONEST), ("lying", LYING)])
def test_every_value_is_the_releases(name, stores):
    then = json.loads((RELEASE / f"{name}.json").read_text())
    assert list(differences(then, findings(stores, *CARDS))) == []


@pytest.mark.parametrize("name", VALUES)
def test_every_value_of_format_2_and_of_a_ledger_is_the_releases(name, tmp_path):
    then = json.loads((FIXTURES / "promises-2" / f"{name}.json").read_text())
    assert list(differences(then, VALUES[name](tmp_path / name))) == []


@pytest.mark.parametrize("truth", TRUTH, ids=["eastward", "westward"])
def test_the_figures_are_the_generators(truth):
    found = findings(HONEST, *CARDS)
    [x] = (s for s in found["segments"] if (s["from"], s["to"]) == (truth["from"], truth["to"]))
    assert (found["inconsistencies"], x["verified"]) == ([], True)
    assert truth["paths"] == {
        "{src} {dst}".format(**each["path"]): {"packets": each["packets"], "lost": each["lost"]}
        for each in x["paths"]
    }
    for share, true_ms in truth["delay_ms"].items():
        bounds = x["delay_ms"][share]
        assert bounds["low"] <= true_ms <= bounds["high"] < bounds["low"] + 1


def test_the_lie_is_found_on_its_link_and_to_the_packet():
    found = findings(LYING, *CARDS)["inconsistencies"]
    assert {(each["from"], each["to"]) for each in found} == {(5, 6)}
    hidden = {path: each["lost"] for path, each in TRUTH[0]["paths"].items() if each["lost"]}
    shown = dict.fromkeys(hidden, 0)
    for each in found:
        if each["kind"] == "count":
            shown["{src} {dst}".format(**each["path"])] += each["evidence"]["difference"]
    assert shown == hidden


@pytest.mark.parametrize("name", ["lie.notice", "lie.evidence"])
def test_what_was_handed_over_still_proves_the_lie(name):
    printed = vpm("evidence", "check", RELEASE / name, *CARDS)
    assert printed.startswith("Confirmed: count between HOPs 5 and 6")
    assert "HOP 5 reports 4,000 packets sent, and HOP 6 reports 3,871 received" in printed
