import pytest
from support import consoles
from vpm.services.console import serve

LOOPBACK = "127.0.0.1", 0


@pytest.fixture(scope="package")
def router(tmp_path_factory):
    return consoles.router(tmp_path_factory.mktemp("router"))


@pytest.fixture(scope="package")
def disputed(tmp_path_factory):
    return consoles.disputed(tmp_path_factory.mktemp("disputed"))


@pytest.fixture
def console(router):
    with serve(LOOPBACK, router.source) as address:
        yield address
