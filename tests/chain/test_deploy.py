from decimal import Decimal

import pytest
from msgspec.structs import replace

from peerwatt_chain.deploying.deploy import deploy
from peerwatt_chain.deploying.settings import MemberSettings
from peerwatt_chain.node import server
from peerwatt_market.protocol.crypto import Key
from peerwatt_market.terms import Rule
from peerwatt_runtime.errors import PeerwattError
from tests.support.community import CALENDAR, DAY, SET_UP
from tests.support.node import community_on, node_settings


def test_deploying_again_adds_new_homes_and_pays_no_deposit_twice(on_anvil):
    deployed = on_anvil()
    homes = [*deployed.community.homes, MemberSettings(Key().address, Key().address, deposit=Decimal(7))]
    contracts = deploy(replace(deployed.community, homes=homes), SET_UP, lambda _: None)
    assert [contracts.account(home).balance // 10**9 for home in range(1, 5)] == [100, 100, 100, 7]


def test_a_term_that_was_fixed_at_deployment_cannot_be_changed(on_anvil):
    community = on_anvil().community
    with pytest.raises(PeerwattError, match="adjustment was fixed"):
        deploy(replace(community, market=replace(community.market, adjustment=Rule.RETAILER)), SET_UP, lambda _: None)


def test_a_market_whose_first_tariff_comes_late_opens_with_that_day(on_anvil):
    deployed, second = on_anvil(), CALENDAR.day_of(DAY.stop)
    deployed.close_gate()
    deployed.publish(day=second)
    assert [line.cost for line in deployed.settle(second.start, [], [1000, 0, 0])] == [300_000_000, 0, 0]


def test_the_embedded_node_goes_on_after_a_restart(tmp_path):
    settings = node_settings(tmp_path)
    with server.running(settings):
        deployed = community_on(settings)
        deployed.publish()
    with server.running(settings):
        contracts = deploy(deployed.community, SET_UP, lambda _: None)
        deployed.contracts = contracts
        deployed.settle(DAY.start, [], [1000, 0, 0])
        assert deployed.balances() == [99_700_000_000, 10**11, 10**11]
