"""A real SuperLink and four real nodes, over TLS."""

import json
import threading
from contextlib import ExitStack

import numpy as np
from flwr.app import ConfigRecord
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAdam, FedAvg

from fedecg.deployment.certificates import Authority
from fedecg.deployment.site.home import Home
from fedecg.federation.superlink import SuperLink
from fedecg.flower import Masked, public_key
from tests.deployment.helpers import PATIENCE_S, ROOT, Command, wait_for
from tests.flower.app import UPLOAD, initial
from tests.flower.helpers import PLAIN, assert_same_result, federate


def test_pinned_nodes_give_the_unmasked_result_though_one_dies_mid_round(tmp_path, caplog):
    homes = [Home(tmp_path / f"node-{number}") for number in range(4)]
    roster = tmp_path / "roster.txt"
    roster.write_text("".join(f"{public_key(home.path)}\n" for home in homes))
    authority = Authority(tmp_path)
    tls = authority.issue("link", ["127.0.0.1"])
    link = SuperLink(tmp_path, authority.certificate, tls.certificate, tls.key)
    server, nodes, results = ServerApp(), [], {}

    @server.main()
    def main(grid, _):
        wait_for(lambda: len(list(grid.get_node_ids())) == 4, *nodes)
        for kind in (FedAvg, FedAdam):
            masked = Masked(kind(fraction_evaluate=0), roster=roster)
            config = ConfigRecord({"rate": np.float64(1), "name": "a", "sizes": [1, 2]})
            results[kind] = masked.start(grid, initial(), 1, PATIENCE_S, config)

    def expel_the_dead():
        """The link would take a minute to notice."""
        nodes[3].process.wait()
        if link.address:
            link.expel(homes[3].link_public_key())

    with link.running(), ExitStack() as stack:
        for number, home in enumerate(homes):
            home.settle(home.path.name, None)
            own = {"masking-home": str(home.path), "masking-roster": str(roster)}
            own |= {"partition-id": number} | ({"fails-at": UPLOAD} if number == 3 else {})
            place = [link.address, str(authority.certificate), str(home.path)]
            line = ("-m", "tests.flower.node")
            line += (json.dumps([*place, link.admit(home.link_public_key()), own]),)
            node = Command(home.path / "app.log", "python", *line, PYTHONPATH=str(ROOT))
            nodes.append(stack.enter_context(node))
        threading.Thread(target=expel_the_dead, daemon=True).start()
        link.run(server)

    assert "Masking lost 1 of 4 nodes" in caplog.text
    assert all((home.path / "masking-ledger.sqlite").exists() for home in homes)
    for kind in (FedAvg, FedAdam):
        assert_same_result(results[kind], federate(kind(fraction_evaluate=0), PLAIN, nodes=3))
