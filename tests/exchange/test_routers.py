"""A domain's routers collect from each other, with no peer and no address that is not served."""

import json
import shutil

from support.domains import Domain, free_port
from support.meshes import network, observed, store
from vpm.exchange.home import Home


class Router(Domain):
    def __init__(self, root, name):
        self.name, self.home, self.port = name, Home(root / name), free_port()


def test_two_routers_of_one_domain(tmp_path, vpm):
    mesh = network(1, 20, 500, (1,), (5, 6), loss=0.02)
    stores = [store(tmp_path, each) for each in observed(mesh, mesh.own_hops)]
    one, other = Router(tmp_path, "one"), Router(tmp_path, "other")
    assert "not served" in vpm("keygen", "--domain=X", "--hop", *stores[:2], *one.flags).out
    assert "--url" in vpm("serve", *one.flags, status=2).err
    other.home.directory.mkdir()
    for name in "domain.key", "X.card":
        shutil.copy(one.home.directory / name, other.home.directory)
    vpm("keygen", "--domain=X", "--hop", stores[2], f"--url=127.0.0.1:{other.port}", *other.flags)
    shutil.copy(other.home.card_file("X"), one.home.directory)
    with other.serving():
        [total] = json.loads(vpm("collect", "--once", "--json", *one.flags).out)["domains"]
    assert (total["packets"], total["lost"]) == (len(mesh.lost), mesh.lost.sum())
    assert "no address for HOP 1" in vpm("collect", "--once", *other.flags, status=2).err
