"""Seeds Hypothesis, finds the real captures, and makes a skipped test fail in CI."""

import itertools
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "vpm",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("vpm")

DATA = Path(os.environ.get("VPM_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def data():
    """The folder of real captures and routing tables, which is not part of the project."""
    if not DATA.is_dir():
        pytest.skip("no real captures here; set VPM_TEST_DATA to their folder")
    return DATA


@pytest.fixture
def save(tmp_path):
    """Writes bytes or text to a new file, and returns its path."""
    numbers = itertools.count()

    def write(content, name=None):
        path = tmp_path / (name or f"file{next(numbers)}")
        path.write_bytes(content.encode() if isinstance(content, str) else bytes(content))
        return path

    return write


def pytest_runtest_setup(item):
    if item.get_closest_marker("kernel") and os.geteuid():
        pytest.skip("needs root")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"skipped in CI: {report.longrepr}"
    return report
