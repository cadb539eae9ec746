"""A fixture stands for the files that users already have, so its bytes never change."""

import hashlib

from support.format_2_surface import FIXTURES, files


def test_no_fixture_was_made_again_or_dropped_and_each_is_listed():
    listed = dict(line.split()[::-1] for line in (FIXTURES / "SHA256SUMS").read_text().splitlines())
    assert listed == {
        str(each.relative_to(FIXTURES)): hashlib.sha256(each.read_bytes()).hexdigest()
        for each in files()
    }
