import pytest
from hypothesis import given
from hypothesis import strategies as st
from vpm import text
from vpm.protocol.errors import InputError


@pytest.mark.parametrize(
    ("parse", "spellings", "value"),
    [
        (
            text.parse_duration,
            ["5ms", "5 ms", " 5\xa0MS", "0.005s", "5000\xb5s", "5e6ns"],
            5_000_000,
        ),
        (text.parse_duration, ["90m", "1.5h", "90 minutes"], 5400 * 10**9),
        (text.parse_rate, ["1%", "1 %", "0.01", ".01", "1e-2", "1/100", "1 in 100"], 0.01),
        (text.parse_rate, ["1", "100%", "1.0"], 1),
        (text.parse_size, ["2GiB", "2 G", "2048 mib"], 2 << 30),
        (text.parse_size, ["0.5GB", "500000000"], 500_000_000),
        (text.parse_count, ["100000", "100,000", "100 000", "100_000", "100k", "1e5"], 100_000),
        (text.parse_bool, ["true", "Yes", "ON"], True),
        (text.parse_name, [" Z\xfcrich", "Zu\u0308rich "], "Z\xfcrich"),
        (text.parse_endpoint, ["127.0.0.1:80", ":80"], ("127.0.0.1", 80)),
        (text.parse_endpoint, ["[2001:DB8::1]:80"], ("2001:db8::1", 80)),
    ],
)
def test_spellings(parse, spellings, value):
    assert [parse(spelling) for spelling in spellings] == [value] * len(spellings)


@pytest.mark.parametrize(
    ("parse", "spellings"),
    [
        (text.parse_duration, ["5", "-5ms", "1,5ms", "3M", "nan s", "1e99d", "ms", ""]),
        (text.parse_rate, ["5", "101%", "-1%", "0,01", "nan", "inf", "1/0", ""]),
        (text.parse_size, ["1XB", "-1", "1e30"]),
        (text.parse_count, ["1.5", "100.000", "1,00", "-1", "9" * 5000, "true"]),
        (text.parse_name, ["", "a\x1b[0m", "x" * 129, "\udcff"]),
        (text.parse_prefix, ["198.18.0.0/33", "fe80::%eth0/64", "198.18/16"]),
        (
            text.parse_endpoint,
            ["80", "host", "::1:80", "a:65536", "a b:1", "1.2.3:4", "a..b:1", ""],
        ),
    ],
)
def test_what_is_ambiguous_is_refused_in_one_printable_line(parse, spellings):
    for spelling in spellings:
        with pytest.raises(InputError) as error:
            parse(spelling)
        assert str(error.value).isprintable()
        assert len(str(error.value)) < 200


@given(st.integers(0, 1 << 61), st.sampled_from([1, 1000, 1024, 10**9]))
def test_formats_read_back(number, unit):
    number -= number % unit
    assert text.parse_duration(text.format_duration(number)) == number
    assert text.parse_size(text.format_size(number)) == number


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_encodings(save, encoding):
    assert text.read_text(save("a = 1\r\nb = '\xfc'\r".encode(encoding))) == "a = 1\nb = '\xfc'\n"


def test_unreadable_files(save, tmp_path):
    for path, cause in (
        (save(b"a\nb = '\xfc'"), ":2: this is not UTF-8"),
        (save(b"x" * 101), "over the limit"),
        (save(b"\x7fELF\x02\x01\x01\0\0\0"), "not a text file"),
        (tmp_path, "Is a directory"),
    ):
        with pytest.raises(InputError, match=cause):
            text.read_text(path, 100)


def test_each_key_knows_its_line(save):
    document = '''\
note = """
[[peer]] # not a table
wait = 5ms
"""
list = [ # ]
  "[", 2,
]
[[peer]]
name = "a"
[[peer]]
Long-Name = 5 ms # quoted for the user
[peer.more]
inner.most = { deep = 1 }
'''
    top = text.load_toml(save(document, "t"))
    peer = top.tables("peer")[1]
    deep = peer.table("more").table("inner").table("most")
    places = [top.where("list"), peer.where(), peer.where("long_name"), deep.where("deep")]
    assert [place.rpartition("/")[2] for place in places] == ["t:5", "t:10", "t:11", "t:13"]
    assert peer.need("long_name", text.parse_duration) == 5_000_000
    assert top.need("note", str) == "[[peer]] # not a table\nwait = 5ms\n"


@given(st.text("ab.=\"'[]{}#\\\n 15ms%,", max_size=40))
def test_any_text_loads_or_is_refused(tmp_path_factory, document):
    path = tmp_path_factory.getbasetemp() / "any.toml"
    path.write_text("first = 1\n" + document)
    with pytest.raises(InputError, match=r"any\.toml:\d+: "):
        text.load_toml(path).allow([])
