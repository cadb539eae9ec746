import pytest
from router.rig import SHAPES, Router, take_programs_from_the_host
from vpm.lab.netns import Lab


@pytest.fixture
def router(request, tmp_path):
    """One of SHAPES, by indirect parametrization, or else a plain card."""
    take_programs_from_the_host()
    with Lab() as lab:
        yield Router(lab, tmp_path, SHAPES[getattr(request, "param", "card")])


def pytest_runtest_logreport(report):
    """A run takes long, so a failure is shown at once."""
    if report.failed:
        print(f"\n{report.longreprtext}", flush=True)
