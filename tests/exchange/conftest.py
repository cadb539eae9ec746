import numpy as np
import pytest
from support.batches import write_store
from support.domains import PRIVATE, SHARED, Domain, introduce, later, receipts, traffic
from vpm.cli import main


class Network:
    """X (HOPs 4 and 5) hands one of its two paths to N (6 and 7). S only watches."""

    def __init__(self, root):
        self.root = root
        self.x, self.n, self.s = Domain(root, "X", 4, 5), Domain(root, "N", 6, 7), Domain(root, "S")
        introduce(self.x, self.n, self.s)
        self.stores = self.x.stores | self.n.stores

    def batches(self, *, lie=False, both=False, **period):
        """X loses one packet in 50 and takes 2 ms. If it lies, HOP 5 claims them all."""
        shared, private = traffic(SHARED, **period), traffic(PRIVATE, **period)
        left = later(np.delete(shared, np.s_[25::50]), 2_000_000)
        extra = [later(private, 2_000_000)] if both else []
        seen = {
            4: [shared, private],
            5: [later(shared, 2_000_000) if lie else left, *extra],
            6: [later(each, 100_000) for each in (left, *extra)],
            7: [later(each, 1_100_000) for each in (left, *extra)],
        }
        return {
            hop_id: receipts(
                hop_id,
                np.concatenate(records),
                domain="X" if hop_id < 6 else "N",
                peer_hop={5: 6, 6: 5}.get(hop_id),
                **period,
            )
            for hop_id, records in seen.items()
        }

    def run(self, **story):
        batches = self.batches(**story)
        for hop_id, each in batches.items():
            write_store(self.stores[hop_id], each)
        return batches

    def grant(self, text='prefixes = ["198.18.0.0/24"]'):
        for domain in self.x, self.n:
            domain.home.grants_file.write_text(f'[[grant]]\npeer = "S"\n{text}\n')


@pytest.fixture
def vpm(capsys):
    def run(*words, status=0):
        assert main([str(word) for word in words]) == status, capsys.readouterr()
        return capsys.readouterr()

    return run


@pytest.fixture
def network(tmp_path):
    return Network(tmp_path)
