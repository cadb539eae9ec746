import pytest
from router.rig import SHAPES, Router
from vpm.lab.netns import Lab


@pytest.fixture
def router(request, tmp_path):
    """One of SHAPES, by indirect parametrization, or else a plain card."""
    with Lab() as lab:
        yield Router(lab, tmp_path, SHAPES[getattr(request, "param", "card")])
