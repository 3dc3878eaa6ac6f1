"""A whole gateway on a chain whose validators change, and whose aggregator leaves it out."""

from peerwatt_chain.light.trust import Checkpoint
from peerwatt_edge.settings import ChainSettings
from peerwatt_market.protocol.messages import Stored
from peerwatt_runtime import settings
from tests.edge.test_gateway import SLOT, meter, proposal, report


def test_lines_are_verified_across_an_added_and_a_removed_validator(scripted):
    node = scripted.deployed.node
    meter(scripted, 400, 250)
    scripted.deployed.publish()
    for number, (key, add, energy_wh) in enumerate([(node.candidates[0], True, 400), (node.founders[0], False, 250)]):
        node.vote(key, add)
        assert (key.address in node.current()) == add
        report(scripted, scripted.deployed.settle(SLOT + number, [], [energy_wh, 0, 0])[:1], first=number)
    assert scripted.states() == ["verified", "verified"]


def wait(scripted, start, minutes):
    for now in range(start, start + minutes * 60, 60):
        scripted.deployed.set_time(now)
        scripted.step(at=now)


def test_signed_orders_that_the_aggregator_drops_reach_the_chain(scripted):
    scripted.deployed.publish()
    scripted.step(proposal((500, 250_000)))
    wait(scripted, scripted.deployed.deployment.gate(SLOT) - 15 * 60, 3)
    events = [event for _, batch in scripted.deployed.contracts.history(0) for event in batch]
    assert [event.values["home"] for event in events if event.name == "OrdersAccepted"] == [1]


def test_a_reading_that_the_aggregator_stores_and_drops_is_billed_all_the_same(scripted):
    scripted.deployed.publish()
    meter(scripted, 400)
    scripted.step(Stored([SLOT]))
    wait(scripted, scripted.deployed.deployment.deadline(SLOT) - 90 * 60, 8)
    assert scripted.deployed.settle(SLOT, [], [None, 0, 0])[0].metered_wh == 400


def test_a_chain_that_has_stopped_is_among_its_problems(scripted):
    scripted.step()
    assert "chain progress" not in scripted.gateway.problems.current()
    scripted.step(at=scripted.now + 3600)
    assert "the chain is stale" in scripted.gateway.problems.current()["chain progress"]


def test_its_settings_take_several_nodes_and_a_checkpoint(tmp_path):
    urls, block_hash, file = ["https://a.example.org", "https://b.example.org"], "0x" + "ab" * 32, tmp_path / "c.toml"
    file.write_text(f'version = 1\nrpc_url = {urls}\ncheckpoint = {{ block = 7, hash = "{block_hash}" }}')
    assert settings.load(file, ChainSettings) == ChainSettings(urls, checkpoint=Checkpoint(7, block_hash))
