import pytest

from peerwatt_market.terms import Mechanism
from tests.support.commands import peerwatt_json

OTHERS = [each for each in Mechanism if each not in (Mechanism.UNIFORM, Mechanism.VCG)]


def assert_settled_and_verified(result, homes):
    assert result["readings_settled"] == result["statements_verified"] == homes * 48
    assert result["lines_verified"] == result["lines"]
    assert result["traded_kwh"] > 0


@pytest.mark.parametrize("mechanism", OTHERS)
def test_every_mechanism_settles_and_verifies_a_day_with_trade(mechanism):
    """Under the `retailer` rule nothing is pooled, so what is traded is the mechanism's own doing."""
    rule = "retailer" if mechanism.takes_orders else "pooled"
    assert_settled_and_verified(peerwatt_json("demo", "--homes", 6, "--mechanism", mechanism, "--adjustment", rule), 6)


def test_zones_carbon_and_incentives_run_together_and_gateways_verify_their_lines():
    result = peerwatt_json("demo", "--homes", 7, "--zones", 2, "--carbon", "--incentives")
    assert_settled_and_verified(result, 7)
    assert {"between_zones", "carbon", "grid_fee", "service_fee", "shortfall"} <= set(result["lines_by_kind"])


def test_in_the_shared_scope_neighbours_pay_only_each_other():
    result = peerwatt_json("demo", "--homes", 4, "--scope", "shared")
    assert_settled_and_verified(result, 4)
    assert result["cost"] == pytest.approx(0, abs=1e-6)
    assert all(home["cost"] < home["grid_only_cost"] for home in result["by_home"])
