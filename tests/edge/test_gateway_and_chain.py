"""A whole gateway on a chain whose validators change, and whose aggregator leaves it out."""

from peerwatt_chain.light.trust import Checkpoint
from peerwatt_edge.settings import ChainSettings
from peerwatt_market.protocol.messages import Stored
from peerwatt_runtime import settings
from tests.edge.test_gateway import SLOT, meter, proposal, report


def test_lines_are_verified_across_an_added_and_a_removed_validator(rig):
    node = rig.deployed.node
    meter(rig, 400, 250)
    rig.deployed.publish()
    for number, (key, add, energy_wh) in enumerate([(node.candidates[0], True, 400), (node.founders[0], False, 250)]):
        node.vote(key, add)
        assert (key.address in node.current()) == add
        report(rig, rig.deployed.settle(SLOT + number, [], [energy_wh, 0, 0])[:1], first=number)
    assert rig.states() == ["verified", "verified"]


def wait(rig, start, minutes):
    for now in range(start, start + minutes * 60, 60):
        rig.deployed.set_time(now)
        rig.step(at=now)


def test_signed_orders_that_the_aggregator_drops_reach_the_chain(rig):
    rig.deployed.publish()
    rig.step(proposal((500, 250_000)))
    wait(rig, rig.deployed.deployment.gate(SLOT) - 15 * 60, 3)
    events = [event for _, batch in rig.deployed.contracts.history(0) for event in batch]
    assert [event.values["home"] for event in events if event.name == "OrdersAccepted"] == [1]


def test_a_reading_that_the_aggregator_stores_and_drops_is_billed_all_the_same(rig):
    rig.deployed.publish()
    meter(rig, 400)
    rig.step(Stored([SLOT]))
    wait(rig, rig.deployed.deployment.deadline(SLOT) - 90 * 60, 8)
    assert rig.deployed.settle(SLOT, [], [None, 0, 0])[0].metered_wh == 400


def test_a_chain_that_has_stopped_is_among_its_problems(rig):
    rig.step()
    assert "chain progress" not in rig.gateway.problems.current()
    rig.step(at=rig.now + 3600)
    assert "the chain is stale" in rig.gateway.problems.current()["chain progress"]


def test_its_settings_take_several_nodes_and_a_checkpoint(tmp_path):
    urls, block_hash, file = ["https://a.example.org", "https://b.example.org"], "0x" + "ab" * 32, tmp_path / "c.toml"
    file.write_text(f'version = 1\nrpc_url = {urls}\ncheckpoint = {{ block = 7, hash = "{block_hash}" }}')
    assert settings.load(file, ChainSettings) == ChainSettings(urls, checkpoint=Checkpoint(7, block_hash))
