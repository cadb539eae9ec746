"""The C headers, compiled for user space, against published vectors and the NumPy layouts."""

import subprocess

import pytest
from support.packets import siphash13
from vpm.capture.kernel import layout
from vpm.capture.kernel.compiler import SOURCES
from vpm.capture.table import LONGER_INSIDE
from vpm.protocol import records

# By message length, from the tests of Rust's core library: key 00..0f, message 00, 01, 02...
VECTORS = {
    0: "dcc40f055801acab",
    1: "93ca577df39bf4c9",
    7: "4011b19b987d92d3",
    8: "8e9a298d11959036",
    15: "5699512a6dd820d3",
    47: "fd14518b9c16fb49",
    63: "a8b3bbb76290199d",
}


def evaluate(folder, expressions, prelude=""):
    prints = "".join(f'printf("%llu\\n", (unsigned long long)({e}));' for e in expressions)
    includes = ("<stddef.h>", "<stdio.h>", '"layout.h"', '"apart.h"', '"siphash.h"', '"symbols.h"')
    source = "".join(f"#include {name}\n" for name in includes)
    source += f"{prelude}\nint main(void) {{ {prints} }}"
    command = ["gcc", "-xc", "-", f"-I{SOURCES}", "-o", folder / "program"]
    subprocess.run(command, input=source, text=True, check=True)
    values = map(int, subprocess.check_output([folder / "program"]).split())
    return dict(zip(expressions, values, strict=True))


def test_siphash_in_c_matches_published_vectors(tmp_path):
    prelude = """
    __u64 hash(int size) {
        struct vpm_key key = {0x0706050403020100, 0x0f0e0d0c0b0a0908};
        struct vpm_siphash state = vpm_siphash_start(key);
        __u64 word = 0x0706050403020100;
        for (int left = size; left >= 8; left -= 8, word += 0x0808080808080808)
            vpm_siphash_add(&state, word);
        return vpm_siphash_finish(&state, word & vpm_first_bytes(size % 8), size);
    }"""
    wanted = {f"hash({n})": int.from_bytes(bytes.fromhex(v), "little") for n, v in VECTORS.items()}
    assert evaluate(tmp_path, wanted, prelude) == wanted


@pytest.mark.parametrize("size", VECTORS)
def test_siphash_twin_matches_published_vectors(size):
    value = siphash13(bytes(range(16)), bytes(range(size)))
    assert value.to_bytes(8, "little").hex() == VECTORS[size]


def test_c_and_numpy_agree_on_every_layout(tmp_path):
    nested = {"src": "path.src", "dst": "path.dst"}
    wanted = {
        "VPM_SYMBOL_BASE": layout.SYMBOL_BASE,
        "VPM_KIND_BITS": layout.KIND_BITS,
        "VPM_SYMBOLS": len(layout.Symbol),
        "VPM_COUNTERS": len(layout.COUNTERS),
        "VPM_DIRECTIONS": len(layout.DIRECTIONS),
        "VPM_OVERFLOW_CODE": records.OVERFLOW_CODE,
        "VPM_CODE_BITS": records.CODE_BITS,
        "VPM_LONGER_INSIDE": LONGER_INSIDE,
        "VPM_IPV6_LENGTH_BASE": records.IPV6_LENGTH_BASE,
    }
    wanted |= {f"VPM_SYMBOL_{symbol.name}": symbol for symbol in layout.Symbol}
    wanted |= {f"VPM_COUNT_{name.upper()}": n for n, name in enumerate(layout.COUNTERS)}
    wanted |= {f"VPM_{direction.name}": n for n, direction in enumerate(layout.DIRECTIONS)}
    wanted |= {f"VPM_{each.name}": each for each in (*layout.Owner, *records.ApartKind)}
    wanted |= {f"VPM_DOUBT_{cause.name}": mark for cause, mark in layout.DOUBT_MARKS.items()}
    wanted |= {f"VPM_HEARS_{each.name}": each for each in layout.Hears}
    wanted |= {f"VPM_MERGES_{each.name}": each for each in layout.Merging}
    for name, dtype, members in (
        ("record", records.RECORD, nested),
        ("spill_key", layout.SPILL_KEY, nested),
        ("tally", layout.TALLY, {}),
        ("stage", layout.STAGE, {"direction": "batch.direction"}),
        ("border", layout.BORDER, {}),
        ("address_key", layout.ADDRESS_KEY, {}),
        ("shared", layout.CONTROL, {}),
    ):
        wanted[f"sizeof(struct vpm_{name})"] = dtype.itemsize
        for field, (kind, offset) in dtype.fields.items():
            member = members.get(field, field)
            wanted[f"offsetof(struct vpm_{name}, {member})"] = offset
            wanted[f"sizeof ((struct vpm_{name} *)0)->{member}"] = kind.itemsize
    assert evaluate(tmp_path, wanted) == wanted
