"""Format 2's optional fields and rarer files open whole, with the values that were written."""

import shutil

import msgspec
import pytest
from support import version_2_rare as rare
from support.release_network import vpm
from support.version_2 import V2
from vpm.exchange.evidence import Evidence
from vpm.exchange.notices import Notice, open_notice
from vpm.lab.leaves import encode
from vpm.protocol.receipts import decode
from vpm.store import load_keyring, open_source
from vpm.store.envelope import open_envelope, sign_envelope
from vpm.store.errors import InvalidError
from vpm.store.keys import Signer

RARE = V2 / "rare"
KEYRING = load_keyring([RARE / "rare.card"])


def opened(name, tmp_path):
    source = open_source(shutil.copytree(RARE / name, tmp_path / name), KEYRING)
    return list(source.batches()), source


def receipts(batch):
    return [decode(leaf, batch.header) for leaf in batch.leaves]


def test_no_field_of_a_header_is_left_at_its_default():
    """A field that is added needs a new fixture."""
    for value in rare.FULL, rare.FULL.hop, rare.FULL.clock, rare.CLAIM:
        fields = msgspec.structs.fields(value)
        assert [each.name for each in fields if getattr(value, each.name) == each.default] == []


@pytest.mark.parametrize("name", ["waiting_ns", "clock", "link_gaps", "bypasses"])
def test_format_1_is_refused_with_a_field_that_its_own_readers_would_ignore(name):
    signer, header = Signer(), rare.BATCHES[0][0]
    fixed = sign_envelope(signer, 0, bytes(32), bytes(32), header).raw[:105]

    def signed(fields):
        body = fixed + msgspec.msgpack.encode(fields)
        return body + signer.sign(b"VPM batch\0", body)

    assert open_envelope(signed(header)).header == header
    with pytest.raises(InvalidError, match="not of format 1"):
        open_envelope(signed(msgspec.structs.replace(header, **{name: getattr(rare.FULL, name)})))


def test_one_chain_goes_through_both_formats_and_two_keys(tmp_path):
    batches, source = opened("own", tmp_path)
    assert [(each.header, receipts(each)) for each in batches] == rare.BATCHES
    assert [each.raw[0] for each in source.envelopes()] == [1, 2, 2]
    old, _, new = (each.key for each in source.envelopes())
    [card] = KEYRING.cards.values()
    assert (card.hops[0].keys, card.ends()[old]) == ((new, old), rare.RETIRED_NS)
    assert source.problems() == []
    assert batches[1].leaves == [encode(each, rare.FULL) for each in rare.RECEIPTS]


def test_a_collected_store_keeps_its_disclosure_and_its_fork(tmp_path):
    (_, part, _), source = opened("collected", tmp_path)
    shown = sorted(receipts(part), key=lambda each: each.apart or 4)
    assert (shown, part.scope) == (rare.RECEIPTS[2:], (rare.PATH[:2],))
    assert [(each.kind, each.sequence) for each in source.problems()] == [("fork", 1)]
    assert [[each.header for each in pair] for pair in source.forks()] == [[rare.FULL, rare.FORKED]]


@pytest.mark.parametrize(
    ("name", "words"),
    [("fork.evidence", "fork at HOP 4294967295"), ("lie.notice", "count between HOPs 5 and 6")],
)
def test_what_was_handed_over_still_holds(name, words):
    cards = "--cards", RARE / "rare.card", "--cards", V2 / "cards"
    assert vpm("evidence", "check", RARE / name, *cards).startswith(f"Confirmed: {words}")


def test_a_notice_without_receipts_keeps_its_claim():
    notice = open_notice((RARE / "bare.notice").read_bytes(), KEYRING)
    assert notice == Notice(rare.HOP.domain, rare.at(30_000), Evidence(rare.CLAIM))
