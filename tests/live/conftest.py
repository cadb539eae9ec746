import pytest
from support.live import Line
from vpm.lab.netns import Lab


@pytest.fixture
def lab():
    with Lab() as lab:
        yield lab


@pytest.fixture
def line(lab, tmp_path):
    return Line(lab, tmp_path)
