import pytest
from vpm.lab.bench.rig import Rig
from vpm.lab.netns import Lab


@pytest.fixture
def lab():
    with Lab() as lab:
        yield lab


@pytest.fixture
def pair(lab):
    """Two nodes, joined by an interface that both call "e"."""
    a, b = lab.node("a"), lab.node("b")
    lab.connect(a, "e", "198.18.0.1/24", b, "e", "198.18.0.2/24")
    return a, b


@pytest.fixture(scope="session")
def rig():
    """Each test reads all the records that it causes."""
    with Rig() as rig:
        yield rig
