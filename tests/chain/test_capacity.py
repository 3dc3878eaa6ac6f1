"""The gas model against anvil, and the limits that a deployment takes from it."""

from decimal import Decimal
from pathlib import Path

import pytest
import tomli_w
from msgspec import to_builtins
from msgspec.structs import replace

from peerwatt_chain.client.connection import Connection
from peerwatt_chain.client.reverts import Reverted
from peerwatt_chain.deploying import capacity
from peerwatt_chain.deploying.capacity import GasModel
from peerwatt_chain.deploying.deploy import deploy
from peerwatt_chain.deploying.settings import (
    CommunitySettings,
    GeneratorSettings,
    MarketSettings,
    MemberSettings,
    RetailerSettings,
    vacancy,
)
from peerwatt_market.protocol.crypto import Key
from peerwatt_market.terms import CarbonTerms, Mechanism, NetworkTerms, Rule, Terms
from peerwatt_runtime import keyfile, settings
from peerwatt_runtime.errors import PeerwattError
from tests.support import gas, servers
from tests.support.commands import one_message
from tests.support.community import SET_UP

LINKED_NEGOTIATION = {"mechanism": Mechanism.NEGOTIATION, "network": NetworkTerms()}


def model(community=None, **market):
    return GasModel(Terms(**market), is_staked=bool(community))


def assert_bounds(predicted, measured, slack=1.5):
    """A model that is far too high would refuse communities that fit."""
    assert measured <= predicted <= slack * measured


@pytest.mark.parametrize("mechanism", [Mechanism.UNIFORM, Mechanism.SDR, Mechanism.CPA, Mechanism.NEGOTIATION])
@pytest.mark.parametrize(("seats", "zones"), [(96, 1), (12, 8)])
def test_the_model_bounds_the_worst_clearing(on_anvil, mechanism, seats, zones):
    market = {"mechanism": mechanism, **gas.DEAREST_POOL, "network": NetworkTerms() if zones > 1 else None}
    assert_bounds(model(**market).clearing(seats * zones, zones), gas.clearing(on_anvil, seats, zones, **market), 1.7)


@pytest.mark.parametrize(("add_ons", "ordering"), [({}, False), (gas.ALL_ADD_ONS, True)], ids=["plain", "all add-ons"])
def test_the_model_bounds_the_worst_settling_billing_again_and_pooling(on_anvil, add_ons, ordering):
    market = {"adjustment": Rule.DELIVERED, **gas.DEAREST_POOL, **add_ons}
    settling, again, pooling = gas.billing(on_anvil, 24, ordering=ordering, **market)
    assert_bounds(model(**market).billing(24), max(settling, again))
    assert_bounds(model(**market).pooling(24, 8), pooling)


def test_the_model_bounds_closing_a_carbon_period(on_anvil):
    assert_bounds(model(carbon=CarbonTerms()).closing_carbon(24, 3), gas.closing_carbon(on_anvil, 24, 3))


def community_of(seats, zones, generator=None, community=None, **market):
    homes = [
        MemberSettings(vacancy(10**6 + i), vacancy(i + 1), zone=i // seats + 1, generator=generator)
        for i in range(seats * zones)
    ]
    return CommunitySettings(
        "http://127.0.0.1:1",
        Path("operator.key"),
        Path("deployment.toml"),
        [],
        MarketSettings(timezone="UTC", **market),
        homes,
        RetailerSettings(Key().address, Key().address),
        **(community or {}),
    )


@pytest.mark.parametrize(
    ("size", "market", "block_gas", "cause"),
    [
        ((512, 8), LINKED_NEGOTIATION, 10**8, "clearing 4,096 homes in 8 linked zones under `negotiation`.*delivered"),
        ((512, 1), gas.ALL_ADD_ONS, 3 * 10**7, "settling a zone of 512 homes .* holds 30 million.*split the zone"),
        ((1, 2500), {"network": NetworkTerms(), "adjustment": Rule.DELIVERED}, 3 * 10**7, "pooling between 2,500"),
        ((200, 5, GeneratorSettings(1, 1)), {"carbon": CarbonTerms()}, 3 * 10**7, "1,000 generators"),
    ],
)
def test_terms_that_could_exceed_a_block_are_refused_with_what_to_change(size, market, block_gas, cause):
    with pytest.raises(PeerwattError, match=cause):
        capacity.plan(community_of(*size, **market), block_gas)


@pytest.mark.parametrize("block_gas", [3 * 10**7, 10**8])
@pytest.mark.parametrize("market", [{}, LINKED_NEGOTIATION, gas.ALL_ADD_ONS])
def test_a_community_that_has_grown_to_every_limit_still_fits(market, block_gas):
    room = capacity.plan(community_of(100, 3, **market), block_gas)
    assert max(model(**market).needs(room).values()) <= block_gas
    assert (room.seats_in_zone >= 250, room.zones >= 30, room.seats >= 500) == (True, True, True)


def test_ten_thousand_homes_with_every_add_on_fit_the_default_block_under_delivered():
    room = capacity.plan(community_of(500, 20, adjustment=Rule.DELIVERED, **gas.ALL_ADD_ONS), 10**8)
    assert (room.seats_in_zone, room.generators > 1000) == (512, True)


def test_the_command_refuses_before_it_sends_anything(tmp_path):
    operator = keyfile.create(tmp_path / "operator.key")
    with servers.anvil(SET_UP) as url:
        community = replace(community_of(512, 8, **LINKED_NEGOTIATION), rpc_url=url)
        table = settings.without_none({"version": 1, **to_builtins(community, enc_hook=str)})
        (tmp_path / "community.toml").write_text(tomli_w.dumps(table))
        assert "raise the chain's gas limit" in one_message("chain", "deploy", tmp_path / "community.toml")
        assert Connection(url).nonce(operator.address) == 0


def test_the_contracts_hold_a_community_to_its_limits(on_anvil, monkeypatch):
    monkeypatch.setattr(capacity, "plan", lambda *_: capacity.Capacity(3, 1, 3, 1))
    homes = [{"generator": GeneratorSettings(1, 1)}, {}, {}]
    deployed = on_anvil(homes=homes, carbon=CarbonTerms())
    grown = [*deployed.community.homes, MemberSettings(Key().address, Key().address, deposit=Decimal(0))]
    with pytest.raises(PeerwattError, match=r"zone 1 is full\. These contracts take 3 homes in a zone"):
        deploy(replace(deployed.community, homes=grown), SET_UP, lambda _: None)
    deployed.contracts.carbon.send(deployed.operator, "setGenerator", 2, 1, 1)
    with pytest.raises(Reverted, match="no room for another generator"):
        deployed.contracts.carbon.send(deployed.arbiter, "setGenerator", 2, 1, 1)
