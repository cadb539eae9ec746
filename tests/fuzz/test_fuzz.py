"""A few seeded seconds of each fuzz target, and proof that each can find a fault."""

import re
import shutil

import pytest
from fuzz.targets import NATIVE, TARGETS, build, fuzz

RUNS = {"merkle": 15_000, "leaves": 100_000, "packing": 15_000, "captures": 15_000}
# A check to take out: its file, its text, and what replaces it.
FAULTS = {
    "merkle": ("merkle/merkle.c", " && depth < MAX_STACK", ""),
    "leaves": ("engine/bits.h", "byte + 8 <= b->size", "byte < b->size"),
    "packing": ("packing/packing.c", " || size > MAX_HEAD", ""),
    "captures": ("reader/links.c", "offset + 2 <= frame->captured", "1"),
}


def run(name, folder, native=NATIVE):
    build(name, folder, native)
    # Reading the corpus again each second adds runs that depend on the machine's speed.
    flags = "-seed=1", f"-runs={RUNS[name]}", "-reload=0"
    return fuzz(name, folder, *flags, capture_output=True, text=True)


@pytest.mark.parametrize("name", TARGETS)
def test_the_sanitizers_find_nothing(name, tmp_path):
    done = run(name, tmp_path)
    assert done.returncode == 0, done.stderr[-6000:]
    assert f"Done {RUNS[name]} runs" in done.stderr


@pytest.mark.parametrize("name", TARGETS)
def test_a_missing_bounds_check_is_found(name, tmp_path):
    file, check, replacement = FAULTS[name]
    native = shutil.copytree(NATIVE, tmp_path / "native")
    source = (native / file).read_text()
    assert check in source
    (native / file).write_text(source.replace(check, replacement))
    done = run(name, tmp_path, native)
    assert done.returncode != 0
    assert re.search(r"SUMMARY: \w+Sanitizer", done.stderr)
