import pytest

from peerwatt_market.protocol.crypto import Key
from peerwatt_market.protocol.messages import Proposal, Readings, Stored
from tests.support.community import CALENDAR, DAY

SLOT = DAY.start


def costs(stepped, home):
    return [
        (line["quality"], line["kind"], round(line["payment"] + line["adjustment"], 9))
        for line in stepped.statement(home)
    ]


def test_a_reading_that_comes_twice_is_acknowledged_twice_and_settled_once(stepped):
    stepped.report(SLOT, [1000, 0, 0])
    stepped.restart()
    stepped.report(SLOT, [1000, 0, 0])
    assert stepped.link.take(Stored) == [Stored([SLOT])] * 6
    assert costs(stepped, 1) == [("measured", "slot", 0.3)]


def test_a_forged_misaddressed_or_future_reading_is_not_stored(stepped):
    reading = stepped.deployed.reading
    bad = [reading(1, SLOT, 5, key=Key()), reading(2, SLOT, 5), reading(1, SLOT + 1, 5)]
    stepped.step((1, Readings(bad)), (9, Readings([reading(1, SLOT, 5)])), at=CALENDAR.end(SLOT))
    assert stepped.link.take(Stored) == [Stored([])]
    assert stepped.db.execute("SELECT count(*) FROM readings").fetchone() == (0,)


def test_a_silent_gateway_is_waited_for_until_the_deadline_and_corrected_later(stepped):
    deadline = stepped.deployed.deployment.deadline(SLOT)
    stepped.report(SLOT, [-1000, 1000, None])
    stepped.step(at=deadline - 1)
    assert costs(stepped, 1) == []
    assert stepped.db.execute("SELECT seat FROM confirmed").fetchall() == [(0,), (1,)]
    stepped.step(at=deadline)
    stepped.report(SLOT, [None, None, 500])
    assert costs(stepped, 3) == [
        ("missing", "slot", 0),
        ("measured", "correction", 0.15),
        ("measured", "reshare", -0.0333),
    ]
    assert costs(stepped, 1) == [("measured", "slot", -0.2)]


def test_after_its_own_outage_the_aggregator_listens_before_it_uses_the_deadline(stepped):
    stepped.now = stepped.deployed.deployment.deadline(SLOT) + 10
    stepped.deployed.set_time(stepped.now)
    stepped.restart()
    stepped.report(SLOT, [1, 1, 1], at=stepped.now + 200)
    assert costs(stepped, 1)[0][0] == "measured"


def test_a_reading_signed_by_a_replaced_key_does_not_block_its_zone(stepped):
    stepped.report(SLOT, [1000, 0, None])
    stepped.deployed.gateways[1] = Key()
    for key in (stepped.deployed.operator, stepped.deployed.members[1]):
        stepped.deployed.contracts.registry.send(key, "replaceGateway", 1, stepped.deployed.gateways[1].address)
    stepped.report(SLOT, [1000, None, 0], at=stepped.now + 5)
    assert costs(stepped, 1) == [("measured", "slot", 0.3)]


def proposal_states(stepped):
    return stepped.db.execute("SELECT state, reason FROM proposals ORDER BY home").fetchall()


@pytest.mark.parametrize(
    ("contract", "call", "reason"),
    [
        ("settlement", ("withdraw", 2, 10**11), "home 2 has a balance of 0"),
        ("caps", ("setDailyCap", 2, 1), "daily cap"),
    ],
)
def test_a_home_that_the_contract_refuses_does_not_keep_its_neighbours_orders_out(stepped, contract, call, reason):
    proposed = stepped.propose()
    getattr(stepped.deployed.contracts, contract).send(stepped.deployed.members[2], *call)
    stepped.step(*map(stepped.sign, proposed.values()))
    states = proposal_states(stepped)
    assert [state for state, _ in states] == ["accepted", "refused", "accepted"]
    assert reason in states[1][1]


def test_orders_are_cut_to_the_collateral_that_their_home_has(make_stepped):
    stepped = make_stepped(("0.5", 1, 100))
    proposed = stepped.propose()
    stepped.step(*map(stepped.sign, proposed.values()))
    assert [state for state, _ in proposal_states(stepped)] == ["accepted"] * 3
    seller, buyer, _ = stepped.deployed.balances()
    assert 0 <= seller < 10**8 / 5
    assert 0 <= buyer < 10**8 / 5
    assert min(energy_wh for energy_wh, _ in proposed[1].orders) < 0
    assert "cut to the collateral" in stepped.api.get("/homes/2/plan").text
    assert "cut to the collateral" not in stepped.api.get("/homes/3/plan").text


def test_an_unanswered_proposal_is_repeated_and_the_others_go_in_without_it(stepped):
    proposed = stepped.propose()
    stepped.step(stepped.sign(proposed[1]), stepped.sign(proposed[2]))
    stepped.step(at=stepped.now + 121)
    assert [proposal.orders for proposal in stepped.link.take(Proposal)] == [proposed[3]]
    assert stepped.db.execute("SELECT home FROM orders").fetchall() == [(1,), (2,)]


def test_homes_with_no_history_trade_on_their_first_day(stepped):
    stepped.step(*map(stepped.sign, stepped.propose().values()))
    for slot in DAY[:26]:
        stepped.report(slot, [0, 0, 0])
    noon = [stepped.statement(home)[25]["position_kwh"] for home in (1, 2, 3)]
    assert noon == [-0.35, 0.175, 0.175]


def test_the_api_gives_results_and_tells_an_overdue_zone(stepped):
    stepped.report(SLOT, [-1500, 1800, 300])
    day = stepped.api.get("/v1/days/2026-04-15").json()
    assert day["total"] == {
        "readings_settled": 3,
        "bought_kwh": 1.5,
        "sold_kwh": 1.5,
        "cost": 0.18,
        "grid_only_cost": 0.48,
    }
    assert [home["funds"] for home in stepped.api.get("/v1/homes").json()["items"]] == [
        b / 10**9 for b in stepped.deployed.balances()
    ]
    assert stepped.api.get("/v1/homes/4/lines").status_code == 404
    assert stepped.api.get("/v1/health").json()["ok"]
    stepped.now += 24 * 3600
    health = stepped.api.get("/v1/health")
    assert (health.status_code, list(health.json()["problems"])) == (503, ["zone 1"])


def test_a_node_that_has_dropped_old_events_is_not_taken_for_the_whole_history(stepped, monkeypatch):
    stepped.files.close()
    stepped.settings.database.unlink()
    monkeypatch.setattr(stepped.deployed.contracts.connection, "logs", lambda *_: [])
    stepped.restart()
    stepped.step(at=stepped.now + 60)
    assert "lost some of the contracts' events" in stepped.aggregator.problems.current()["chain"]
