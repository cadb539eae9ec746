import pytest
from support.kernel import HAS_HOOKS, Watched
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


@pytest.fixture(params=[False, True], ids=["socket", "hooks"])
def either_tap(request, monkeypatch, caplog):
    monkeypatch.setattr(Watched, "hooks", request.param)
    yield
    fell_back = any("using a socket tap" in each.message for each in caplog.get_records("call"))
    assert fell_back == (request.param and not HAS_HOOKS)


@pytest.fixture(scope="session")
def rig():
    """Each test reads all the records that it causes."""
    with Rig() as rig:
        yield rig
