import gc
import os

import pytest
from vpm.exchange.client import PeerError


def test_a_request_leaves_no_socket_to_the_garbage_collector(network):
    network.run()
    gc.collect()
    gc.disable()
    try:
        with network.x.serving():
            for _ in range(5):
                assert network.n.fetch(5)
                with pytest.raises(PeerError, match="403"):
                    network.s.fetch(5)
        left = set(os.listdir("/proc/self/fd"))
        gc.collect()
        assert set(os.listdir("/proc/self/fd")) == left
    finally:
        gc.enable()
