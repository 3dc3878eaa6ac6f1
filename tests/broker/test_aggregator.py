from peerwatt_market.crypto import Key
from peerwatt_market.messages import Proposal, Readings, Stored
from tests.support.community import CALENDAR, DAY

SLOT = DAY.start


def costs(rig, home):
    return [(line["quality"], line["kind"], line["payment"] + line["adjustment"]) for line in rig.statement(home)]


def test_a_reading_that_comes_twice_is_acknowledged_twice_and_settled_once(rig):
    rig.report(SLOT, [1000, 0, 0])
    rig.restart()
    rig.report(SLOT, [1000, 0, 0])
    assert rig.link.take(Stored) == [Stored([SLOT])] * 6
    assert costs(rig, 1) == [("measured", "slot", 0.3)]


def test_a_forged_misaddressed_or_future_reading_is_not_stored(rig):
    reading = rig.bench.reading
    bad = [reading(1, SLOT, 5, key=Key()), reading(2, SLOT, 5), reading(1, SLOT + 1, 5)]
    rig.step((1, Readings(bad)), (9, Readings([reading(1, SLOT, 5)])), at=CALENDAR.end(SLOT))
    assert rig.link.take(Stored) == [Stored([])]
    assert rig.db.execute("SELECT count(*) FROM readings").fetchone() == (0,)


def test_a_silent_gateway_is_waited_for_until_the_deadline_and_corrected_later(rig):
    deadline = rig.bench.deployment.deadline(SLOT)
    rig.report(SLOT, [-1000, 1000, None])
    rig.step(at=deadline - 1)
    assert costs(rig, 1) == []
    assert rig.db.execute("SELECT seat FROM confirmed").fetchall() == [(0,), (1,)]
    rig.step(at=deadline)
    rig.report(SLOT, [None, None, 500])
    assert costs(rig, 3) == [("missing", "slot", 0), ("measured", "correction", 0.15)]
    assert costs(rig, 1) == [("measured", "slot", -0.2)]


def test_after_its_own_outage_the_aggregator_listens_before_it_uses_the_deadline(rig):
    rig.now = rig.bench.deployment.deadline(SLOT) + 10
    rig.bench.set_time(rig.now)
    rig.restart()
    rig.report(SLOT, [1, 1, 1], at=rig.now + 200)
    assert costs(rig, 1)[0][0] == "measured"


def test_a_reading_signed_by_a_replaced_key_does_not_block_its_zone(rig):
    rig.report(SLOT, [1000, 0, None])
    rig.bench.gateways[1] = Key()
    rig.bench.contracts.registry.send(rig.bench.operator, "replaceGateway", 1, rig.bench.gateways[1].address)
    rig.report(SLOT, [1000, None, 0], at=rig.now + 5)
    assert costs(rig, 1) == [("measured", "slot", 0.3)]


def test_a_home_without_funds_does_not_keep_its_neighbours_orders_out(make_rig):
    rig = make_rig((100, 0, 100))
    rig.step(*map(rig.sign, rig.propose().values()))
    states = rig.db.execute("SELECT state, reason FROM proposals ORDER BY home").fetchall()
    assert [state for state, _ in states] == ["accepted", "refused", "accepted"]
    assert "home 2 has a balance of 0" in states[1][1]


def test_an_unanswered_proposal_is_repeated_and_the_others_go_in_without_it(rig):
    proposed = rig.propose()
    rig.step(rig.sign(proposed[1]), rig.sign(proposed[2]))
    rig.step(at=rig.now + 121)
    assert [proposal.orders for proposal in rig.link.take(Proposal)] == [proposed[3]]
    assert rig.db.execute("SELECT home FROM orders").fetchall() == [(1,), (2,)]


def test_homes_with_no_history_trade_on_their_first_day(rig):
    rig.step(*map(rig.sign, rig.propose().values()))
    for slot in DAY[:26]:
        rig.report(slot, [0, 0, 0])
    noon = [rig.statement(home)[25]["position_kwh"] for home in (1, 2, 3)]
    assert noon == [-0.35, 0.175, 0.175]


def test_the_api_gives_results_and_tells_an_overdue_zone(rig):
    rig.report(SLOT, [-1500, 1800, 300])
    day = rig.api.get("/v1/days/2026-04-15").json()
    assert day["total"] == {
        "readings_settled": 3,
        "bought_kwh": 1.5,
        "sold_kwh": 1.5,
        "cost": 0.18,
        "grid_only_cost": 0.48,
    }
    assert [home["funds"] for home in rig.api.get("/v1/homes").json()["items"]] == [
        b / 10**9 for b in rig.bench.balances()
    ]
    assert rig.api.get("/v1/homes/4/lines").status_code == 404
    assert rig.api.get("/v1/health").json()["ok"]
    rig.now += 24 * 3600
    health = rig.api.get("/v1/health")
    assert (health.status_code, list(health.json()["problems"])) == (503, ["zone 1"])


def test_a_node_that_has_dropped_old_events_is_not_taken_for_the_whole_history(rig, monkeypatch):
    rig.files.close()
    rig.settings.database.unlink()
    monkeypatch.setattr(rig.bench.contracts.connection, "logs", lambda *_: [])
    rig.restart()
    rig.step(at=rig.now + 60)
    assert "lost some of the contracts' events" in rig.aggregator.problems.current()["chain"]
