"""The agent outlasts a verifying process that misbehaves."""

import sys

import pytest
from support.domains import wait_for
from vpm.protocol.batch import DEFAULT_TICK_NS, Hop
from vpm.services.agent import verifying
from vpm.services.agent.verifying import Verifying, comparable
from vpm.services.counting.orders import Keeping, Orders


@pytest.mark.parametrize(
    ("script", "failure"),
    [
        ("exit 3", "exited with status 3"),
        ("exec sleep 60", "said nothing for 1 s"),
        ("echo '[1]'; exec sleep 60", "wrote something other than figures"),
        ("exec cat /dev/zero", "wrote too long a line"),
    ],
)
def test_a_process_that_misbehaves_is_replaced(tmp_path, monkeypatch, script, failure):
    (program := tmp_path / "python").write_text(f"#!/bin/sh\n{script}\n")
    program.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(program))
    monkeypatch.setattr(verifying, "SILENCE_S", 1)
    with Verifying(Orders(stores=(tmp_path,), keeping=Keeping(folder=tmp_path))) as running:
        wait_for(lambda: running.status().restarts)
        assert running.status().failure == f"the verifying process {failure}"


def test_only_hops_that_share_a_domain_are_verified():
    def hops(*domains, tick_ns=DEFAULT_TICK_NS):
        return [Hop(hop_id=9 - n, domain=each, tick_ns=tick_ns) for n, each in enumerate(domains)]

    assert comparable(hops("X", "N", "X")) == [7, 8, 9]
    assert comparable(hops(None, None)) == comparable(hops("X", "X", tick_ns=0)) == [8, 9]
    assert comparable(hops("X")) == comparable(hops("X", "N")) == []
    assert comparable(hops(None, None, tick_ns=0)) == []
