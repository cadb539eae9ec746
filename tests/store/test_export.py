"""Exports, and what becomes of forged, replayed, reordered and forked batches in them."""

import hashlib
import io
import pickle
import shutil
from contextlib import suppress

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.batches import EPOCH, SECOND, batch, write_store
from vpm.cli import main
from vpm.cli.verify_progress import verify_with_progress
from vpm.protocol.errors import InputError
from vpm.store import Keyring, open_source
from vpm.store.cards import Card, CardHop
from vpm.store.checked import Checked
from vpm.store.envelope import NO_PREVIOUS, contradict, open_envelope
from vpm.store.errors import InvalidError
from vpm.store.keys import Signer
from vpm.store.record import Record, disclose, open_content, seal, to_batch
from vpm.store.source import ExportSource
from vpm.store.stream import MAGIC, decode_stream, encode_stream
from vpm.verify.options import Options

HOP5, HOP6, X, N = (Signer() for _ in range(4))
SCOPE = (("198.18.0.0/24", "0.0.0.0/0"),)


def card(name, signer, hop_id, *hop_signers):
    hop = CardHop(hop_id, "https://127.0.0.1:1", tuple(each.public for each in hop_signers))
    return Card(version=1, domain=name, keys=(signer.public,), certificate=b"", hops=(hop,))


KEYRING = Keyring([card("X", X, 5, HOP5), card("N", N, 6, HOP6)])


def chain(batches, signer=HOP5, after=None):
    records = []
    for each in batches:
        place = (after.sequence + 1, after.hash) if after else (0, NO_PREVIOUS)
        after, content = seal(signer, *place, each)
        records.append(Record(after.raw, content))
    return records


def exported(records):
    return b"".join(encode_stream(records))


def read(data, keyring=KEYRING):
    source = ExportSource("export", data, keyring)
    return list(source.batches()), [problem.kind for problem in source.problems()]


def partial(record, chosen, signer=X, scope=SCOPE):
    envelope = open_envelope(record.envelope)
    whole = open_content(envelope, record.content)
    return Record(record.envelope, disclose(signer, envelope, whole, chosen, scope))


def test_an_export_reads_as_its_store_does(tmp_path):
    store, file = write_store(tmp_path / "store", map(batch, range(5))), tmp_path / "hop5.vpm"
    assert main(["export", str(store), "--out", str(file)]) == 0
    source = pickle.loads(pickle.dumps(open_source(file)))
    assert list(source.batches()) == list(open_source(store).batches())
    assert len(list(source.headers())) == 5
    assert [each.sequence for each in source.between(1, 2).batches()] == [1, 2]


def test_export_overwrites_no_part_of_its_store(tmp_path, capsys):
    store = write_store(tmp_path / "store", [batch(0)])
    before = (store / "hop.key").read_bytes()
    for out in store / "hop.key", store / "receipts.db", tmp_path, tmp_path / "absent/file":
        assert main(["export", str(store), "--out", str(out)]) == 2
        assert capsys.readouterr().err.count("\n") == 1
    assert (store / "hop.key").read_bytes() == before


def test_any_changed_bit_and_any_other_length_is_refused():
    data = exported(chain([batch(0), batch(1, [])]))
    assert len(read(data)[0]) == 2
    number = int.from_bytes(data)
    flipped = [(number ^ 1 << bit).to_bytes(len(data)) for bit in range(8 * len(data))]
    for bad in [*flipped, *(data[:size] for size in range(len(data))), data + b"\0", data * 2]:
        with pytest.raises(InputError):
            ExportSource("export", bad)


def test_a_change_is_refused_even_with_its_checksum_put_right():
    first, empty, last = chain([batch(0), batch(1, []), batch(2)])
    body = exported([first, empty, partial(last, [False, True, False])])[:-32]
    for at in range(len(body)):
        changed = body[:at] + bytes([body[at] ^ 1 << at % 8]) + body[at + 1 :]
        with pytest.raises(InputError):
            read(changed + hashlib.sha256(changed).digest())


@pytest.mark.parametrize("order", [(0, 1, 1, 2), (0, 1, 2, 0), (0, 2, 1), (1, 0)])
def test_replayed_and_reordered_batches_are_refused(order):
    records = chain(map(batch, range(3)))
    with pytest.raises(InputError, match="repeated or out of order"):
        read(exported(records[index] for index in order))


def test_a_batch_taken_out_is_reported():
    batches, problems = read(exported(chain(map(batch, range(3)))[::2]))
    assert ([each.sequence for each in batches], problems) == ([0, 2], ["missing"])


@pytest.mark.parametrize("signer", [HOP6, X, N, Signer()])
def test_only_the_key_on_the_card_signs_for_a_hop(signer):
    data = exported(chain([batch(0)], signer))
    assert read(data) == ([], ["unpinned-key"])
    batches, problems = read(data, None)
    assert (len(batches), problems) == (1, ["unpinned-key"])


def test_a_kept_batch_is_held_to_the_cards_of_each_reader():
    data, checked = exported([partial(chain([batch(0)])[0], [True, False, False], N)]), Checked()
    [kept] = ExportSource("export", data).using(checked).batches()
    assert kept.made is not None
    with pytest.raises(InputError, match="refused export at batch 0"):
        list(ExportSource("export", data, KEYRING).using(checked).batches())


def test_the_command_holds_a_hop_to_the_card_of_the_domain_that_it_names():
    hops = [(5, HOP5), (7, Signer())]
    sources = [
        ExportSource(
            str(hop), exported(chain([batch(0, [], hop_id=hop, domain="X")], key)), KEYRING
        )
        for hop, key in hops
    ]
    warnings = verify_with_progress(sources, Options()).warnings
    assert any("HOP 7 says that it is of X, whose card does not list it" in w for w in warnings)


def test_a_hop_cannot_borrow_another_domains_name():
    assert read(exported(chain([batch(0, domain="N")]))) == ([], ["unpinned-key"])


def test_cards_that_claim_the_same_hop_or_key_are_refused():
    for rival in card("N", N, 5, HOP6), card("N", N, 6, HOP5), card("X", N, 6, HOP6):
        with pytest.raises(InputError):
            Keyring([card("X", X, 5, HOP5), rival])


def test_a_partial_batch_shows_its_scope_and_nothing_else():
    record = partial(chain([batch(0)])[0], [False, True, False])
    [found], problems = read(exported([record]))
    assert (found.leaves, found.scope, problems) == ([b"leaf 1 of part 0"], SCOPE, [])
    assert b"leaf 0" not in record.content


def test_nobody_else_can_withhold_a_leaf():
    [record] = chain([batch(0)])
    with pytest.raises(InputError, match="scope is signed by a key that is not on X's card"):
        read(exported([partial(record, [False, True, False], N)]))
    honest = msgspec.msgpack.decode(partial(record, [True, True, False]).content)
    fewer = msgspec.msgpack.decode(partial(record, [False, True, False]).content)
    spliced = msgspec.msgpack.encode(fewer[:-1] + honest[-1:])
    with pytest.raises(InputError, match="signature is wrong"):
        read(exported([Record(record.envelope, spliced)]))


@pytest.mark.parametrize("prefix", ["198.18.0.1/24", "198.18.0.0", "*", "\x1b[2J", "x" * 99])
def test_a_scope_holds_only_prefixes(prefix):
    record = partial(chain([batch(0)])[0], [True, False, False], scope=((prefix, "::/0"),))
    with pytest.raises(InputError):
        read(exported([record]))


def test_two_histories_are_a_fork():
    honest = chain(map(batch, range(3)))
    other = chain([batch(1, [b"lie"]), batch(2)], after=open_envelope(honest[0].envelope))
    assert read(exported([*honest[:2], other[0]]))[1] == ["fork"]
    assert read(exported([*honest[:2], other[1]]))[1] == ["fork"]


def test_a_forgery_is_no_fork():
    honest, forged = chain(map(batch, range(2))), chain(map(batch, range(2)), Signer())
    for keyring in KEYRING, None:
        assert "fork" not in read(exported([honest[0], forged[1]]), keyring)[1]


def test_a_store_restored_from_a_backup_is_no_fork(tmp_path):
    store = write_store(tmp_path / "store", map(batch, range(2)))
    backup = shutil.copytree(store, tmp_path / "backup")
    write_store(store, map(batch, range(2, 5)))
    write_store(backup, [batch(part, run_ns=EPOCH + 60 * SECOND) for part in range(4)])
    before, after = (list(open_source(each).envelopes()) for each in (store, backup))
    assert not any(contradict(one, other) for one in before + after for other in before + after)


values = st.recursive(
    st.none() | st.integers(-(1 << 63), 1 << 63) | st.floats() | st.binary() | st.text(),
    lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
    max_leaves=8,
)


def signed_header(raw):
    body = chain([batch(0)])[0].envelope[:105] + raw
    return body + HOP5.sign(b"VPM batch\0", body)


@given(st.data(), values)
def test_a_signed_header_is_valid_or_refused(data, value):
    header = msgspec.to_builtins(batch(0).header)
    target = data.draw(st.sampled_from([header, header["hop"]]))
    target[data.draw(st.sampled_from(sorted(target)))] = value
    with suppress(InvalidError):
        found = open_envelope(signed_header(msgspec.msgpack.encode(header))).header
        assert msgspec.convert(msgspec.to_builtins(found), type(found)) == found


@given(
    st.binary(max_size=300) | values.map(msgspec.msgpack.encode),
    st.sampled_from([b"", b"\x93\0", b"\x98\1"]),
)
def test_other_bytes_are_no_content_envelope_or_stream(junk, start):
    envelope = open_envelope(chain([batch(0)])[0].envelope)
    with pytest.raises(InvalidError):
        to_batch(envelope, open_content(envelope, start + junk))
    with pytest.raises(InvalidError):
        open_envelope(signed_header(start + junk))
    with pytest.raises(InputError):
        read(MAGIC + b"\0\0\0\1" + junk + hashlib.sha256(MAGIC + b"\0\0\0\1" + junk).digest())


@given(st.lists(st.builds(Record, st.binary(min_size=1), st.binary())))
def test_streams_round_trip(records):
    assert list(decode_stream(io.BytesIO(exported(records)))) == records


def test_deep_nesting_and_huge_counts_are_refused():
    with pytest.raises(InvalidError, match="nested too deeply"):
        open_envelope(signed_header(b"\x81\xa1x" + b"\x91" * 1_000_000))
    envelope = open_envelope(chain([batch(0)])[0].envelope)
    with pytest.raises(InvalidError, match="malformed"):
        open_content(envelope, b"\x93\0\xc4\x10" + bytes(16) + b"\xdd\xff\xff\xff\xff")
    with pytest.raises(InvalidError, match="over the limit"):
        list(decode_stream(io.BytesIO(MAGIC + b"\xff\xff\xff\xff")))
