from datetime import timedelta

import pytest
from msgspec.structs import replace

from peerwatt_broker.aggregator import Aggregator
from peerwatt_broker.records.schema import SCHEMA
from peerwatt_broker.settlement.audit import audit
from peerwatt_market.protocol.messages import Readings
from peerwatt_market.terms import NetworkTerms
from peerwatt_runtime import database
from peerwatt_runtime.errors import PeerwattError
from tests.support.community import CALENDAR, DAY
from tests.support.links import ListLink


def test_two_aggregators_split_the_zones_and_still_pool_between_them(make_stepped, tmp_path):
    stepped = make_stepped(homes=[{"zone": 1}, {"zone": 1}, {"zone": 2}], network=NetworkTerms())
    deployed, now, sides = stepped.deployed, CALENDAR.end(DAY.start), []
    deployed.set_time(now)
    for zone in (1, 2):
        settings, link = (
            replace(stepped.settings, database=tmp_path / f"{zone}.db", zones=(zone,), tariff=None),
            ListLink(),
        )
        db = stepped.files.enter_context(database.writing(settings.database, SCHEMA, "test"))
        link.inbox = [
            (home, Readings([deployed.reading(home, DAY.start, wh)])) for home, wh in enumerate((-900, 100, 500), 1)
        ]
        sides.append((Aggregator(settings, db, deployed.contracts, link, lambda: now), db, link, settings))
    for _ in range(3):
        now += 5
        for aggregator, *_ in sides:
            aggregator.step()

    assert [link.homes for _, _, link, _ in sides] == [[1, 2], [3]]
    assert [sum(line.local_wh for line in lines) for lines in deployed.statements().values()] == [-600, 100, 500]
    reports = [audit(deployed.contracts, settings.database, lambda _: None) for *_, settings in sides]
    assert [(report.homes, report.lines, report.differences) for report in reports] == [(2, 3, []), (1, 2, [])]
    with pytest.raises(PeerwattError, match="filled for other zones"):
        Aggregator(replace(settings, zones=(1, 2)), db, deployed.contracts, link, lambda: now)


def test_a_meter_export_from_weeks_ago_gives_the_first_forecast(stepped, tmp_path):
    (tmp_path / "history").mkdir()
    starts = [CALENDAR.local(slot) for slot in range(DAY.start - 48 * 38, DAY.start - 48 * 20)]
    rows = [f"{start.isoformat()},{(start + timedelta(minutes=30)).isoformat()},0.777" for start in starts]
    (tmp_path / "history" / "2.csv").write_text("\n".join(["Start,End,Import (kWh)", *rows]))
    stepped.settings = replace(stepped.settings, history=tmp_path / "history")
    stepped.restart()
    proposed = stepped.propose()
    # The cold start keeps a hundredth of the weight.
    assert [energy_wh for energy_wh, _ in proposed[2].orders] == pytest.approx([777] * 48, rel=0.01)
    assert max(energy_wh for energy_wh, _ in proposed[3].orders) == 300
