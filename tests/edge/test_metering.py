import sqlite3
from contextlib import closing
from types import SimpleNamespace

import pytest

from peerwatt_edge.devices.override import Override
from peerwatt_edge.meters import sources
from peerwatt_edge.meters.sources import GridMeterSettings
from peerwatt_edge.meters.values import MeterValues
from peerwatt_edge.modbus import ModbusBuses
from peerwatt_edge.readings.totals import EnergyTotals
from peerwatt_edge.trading import statement
from peerwatt_market.home import Equipment, Plan
from peerwatt_market.protocol.messages import Proposal, Readings, Signed, Statement, Status
from peerwatt_market.protocol.signed import DayOrders
from peerwatt_market.statement import Quality
from peerwatt_market.units import MAX_WH
from peerwatt_runtime.clock import HostTime
from peerwatt_runtime.errors import PeerwattError
from tests.support.community import CALENDAR, DAY, SET_UP
from tests.support.meters import simulated

NOON, NIGHT = DAY.start + 24, DAY.start + 4
MEASURED, ESTIMATED, HELD = Quality.MEASURED, Quality.ESTIMATED, Quality.HELD
PLANNED = Proposal(DayOrders(1, DAY.start, ((0, 0),) * 48), Plan((1000,) * 48))


class Pi:
    """A machine with no real-time clock, in a home that draws 360 W. `scripted.now` is the true time."""

    def __init__(self, scripted, now):
        self.scripted, scripted.now = scripted, now
        self.boot("first", error=0, synchronised=True)

    def boot(self, name, error, synchronised):
        self.name, self.booted_at, self.error, self.synchronised = name, self.scripted.now - 20, error, synchronised
        self.restart()

    def restart(self):
        clock, uptime = (lambda: self.scripted.now + self.error), (lambda: self.scripted.now - self.booted_at)
        self.scripted.restart(host=HostTime(clock, uptime, lambda: self.synchronised, self.name))
        self.scripted.step()

    def run(self, seconds):
        for _ in range(seconds // 10):
            self.scripted.step(at=self.scripted.now + 10, used_wh=1)

    def off(self, seconds):
        self.scripted.now += seconds
        self.scripted.import_wh += seconds // 10


def test_a_clock_that_boots_in_the_past_puts_nothing_in_settled_slots(scripted):
    pi = Pi(scripted, CALENDAR.start(NOON - 2))
    pi.run(3600)
    settled = scripted.stored()
    pi.off(7200)
    pi.boot("second", error=-(2 * 3600 + 43 * 60), synchronised=False)
    pi.run(90)
    assert scripted.stored() == settled == [(NOON - 2, 180, MEASURED), (NOON - 1, 180, MEASURED)]
    assert "not synchronised" in scripted.link.take(Status)[-1].problems["clock"]
    pi.error, pi.synchronised = 0, True
    pi.run(1710)
    assert scripted.stored()[2:] == [*((NOON + i, 180, ESTIMATED) for i in range(4)), (NOON + 4, 180, MEASURED)]


def test_samples_from_before_the_clock_was_set_are_dated_afterwards_even_across_a_restart(scripted):
    pi = Pi(scripted, CALENDAR.start(NOON))
    pi.boot("second", error=10**8, synchronised=False)
    pi.run(1800)
    scripted.import_wh += 500
    pi.run(2400)
    pi.restart()
    pi.run(1200)
    assert scripted.stored() == []
    pi.error, pi.synchronised = 0, True
    pi.run(10)
    assert scripted.stored() == [(NOON, 180, MEASURED), (NOON + 1, 680, MEASURED), (NOON + 2, 180, MEASURED)]
    assert scripted.db.execute("SELECT count(*) FROM parked").fetchone() == (0,)


def test_samples_of_a_boot_that_never_knew_the_time_are_dropped_but_not_their_energy(scripted):
    pi = Pi(scripted, CALENDAR.start(NOON))
    pi.boot("second", error=-5000, synchronised=False)
    pi.run(3600)
    pi.boot("third", error=0, synchronised=True)
    pi.run(10)
    assert scripted.stored() == [(NOON, 180, ESTIMATED), (NOON + 1, 180, ESTIMATED)]


def test_a_clock_that_was_synchronised_is_counted_on_from_when_the_network_goes(scripted):
    pi = Pi(scripted, CALENDAR.start(NOON))
    pi.error, pi.synchronised = 86_400, False
    pi.run(900)
    pi.restart()
    pi.run(900)
    assert scripted.stored() == [(NOON, 180, MEASURED)]


def test_without_the_time_no_orders_are_signed_and_no_plan_is_followed(scripted):
    pi = Pi(scripted, SET_UP)
    scripted.step(PLANNED)
    assert scripted.link.take(Signed)
    pi.boot("second", error=13 * 3600, synchronised=False)
    scripted.step(PLANNED)
    assert (scripted.link.take(Signed), scripted.commands) == ([], [])


def test_polls_are_not_committed_one_by_one(scripted):
    pi, commits = Pi(scripted, CALENDAR.start(NOON)), []
    scripted.db.set_trace_callback(lambda sql: sql == "COMMIT" and commits.append(sql))
    pi.run(3600)
    assert 2 <= len(commits) <= 32


def test_a_meter_that_does_not_answer_gives_no_reading_and_not_a_zero(scripted):
    scripted.step(at=CALENDAR.start(NOON))
    scripted.failure = "no answer"
    scripted.step(at=CALENDAR.end(NOON), used_wh=300)
    assert scripted.stored() == []
    assert scripted.link.take(Status)[-1].problems["meter"] == "no answer"
    scripted.failure = None
    scripted.step(at=CALENDAR.end(NOON + 1), used_wh=100)
    assert scripted.stored() == [(NOON, 200, ESTIMATED), (NOON + 1, 200, ESTIMATED)]


@pytest.mark.parametrize(
    ("equipment", "slot", "import_wh", "quality"),
    [
        (Equipment(), NIGHT, 0, HELD),
        (Equipment(), NOON, 500, HELD),
        (Equipment(solar_wp=4000), NIGHT, 0, HELD),
        (Equipment(solar_wp=4000), NOON, 0, MEASURED),
    ],
    ids=["fitted backwards", "one clamp of three", "solar at night", "solar by day"],
)
def test_export_that_nothing_could_have_made_earns_no_credit(scripted, equipment, slot, import_wh, quality):
    scripted.restart(equipment=equipment)
    scripted.step(at=CALENDAR.start(slot))
    scripted.export_wh += 250
    scripted.step(at=CALENDAR.end(slot), used_wh=import_wh)
    (signed,) = scripted.link.take(Readings)[-1].readings
    assert (signed.reading.energy_wh, signed.reading.quality) == (import_wh - 250, quality)
    assert ("invert = true" in scripted.gateway.problems.current().get("counters", "")) == (quality is HELD)


def test_inverting_a_backwards_meter_swaps_its_counters_and_turns_its_power(tmp_path):
    with simulated(tmp_path) as home, closing(ModbusBuses()) as buses:

        def read(invert):
            source = GridMeterSettings(url=home.url, profile="eastron-sdm630", invert=invert)
            return sources.open_meter(source, buses, None).read()

        home.wait(3600)
        right = read(invert=False)
        home.faults("backwards")
        assert read(invert=False) != read(invert=True) == right


def test_a_leap_past_what_a_reading_holds_is_signed_as_held_at_its_limit(scripted):
    scripted.step(at=CALENDAR.start(NOON))
    scripted.import_wh += 10**9
    for seconds in (100, 110, 120, 130, 1800):
        scripted.step(at=CALENDAR.start(NOON) + seconds, used_wh=1)
    assert scripted.stored() == [(NOON, MAX_WH, HELD)]


def test_each_mark_reaches_the_verified_statement_and_a_held_slot_costs_nothing(scripted):
    scripted.restart(equipment=Equipment())
    scripted.step(at=CALENDAR.start(DAY.start) + 600)
    for slot, export_wh in zip(DAY, (0, 0, 900), strict=False):
        scripted.export_wh += export_wh
        scripted.step(at=CALENDAR.end(slot), used_wh=100)
    deployed, lines = scripted.deployed, []
    deployed.publish()
    for signed in scripted.signed():
        slot = signed.reading.slot
        deployed.set_time(CALENDAR.end(slot))
        readings = {0: signed, 1: deployed.reading(2, slot, 0), 2: deployed.reading(3, slot, 0)}
        lines.append(deployed.lines_of(deployed.contracts.settle(deployed.anyone, 1, slot, [], readings))[0].pack())
    scripted.step(Statement(0, lines, deployed.contracts.connection.head()))
    found = [(entry.line.quality, entry.line.cost, entry.state) for entry in statement.entries(scripted.db)]
    assert found == [(ESTIMATED, 30_000_000, "verified"), (MEASURED, 30_000_000, "verified"), (HELD, 0, "verified")]


def test_more_energy_than_the_market_takes_in_a_slot_is_held(scripted):
    scripted.restart(meter=GridMeterSettings(url="tcp://127.0.0.1", profile="sunspec", max_power_w=200_000))
    scripted.step(at=CALENDAR.start(NOON))
    scripted.step(at=CALENDAR.end(NOON), used_wh=50_001)
    assert scripted.stored() == [(NOON, 50_001, HELD)]


def test_phases_are_netted_or_not_as_the_utility_does_and_the_reading_is_the_same(scripted):
    scripted.step(at=CALENDAR.start(NOON))
    scripted.export_wh += 277
    scripted.step(at=CALENDAR.end(NOON), used_wh=31)
    for netted, expected in ((True, (0, 246)), (False, (31, 277))):
        totals = EnergyTotals(scripted.db, netted=netted)
        assert totals.catch_up()
        assert (totals.energy_wh["imported"], totals.energy_wh["exported"]) == expected
    assert scripted.stored() == [(NOON, -246, MEASURED)]


def test_impossible_power_is_dropped_and_a_missing_export_counter_needs_the_households_word():
    def read(**options):
        meter = SimpleNamespace(read=lambda: MeterValues(70, None, -32_536, missing={"export_wh": "refused"}))
        return sources.read_grid(
            meter, GridMeterSettings(url="tcp://a", profile="sunspec", max_power_w=24_150, **options)
        )

    with pytest.raises(PeerwattError, match=r"no export counter: refused; .* import_only = true"):
        read()
    import_wh, export_wh, values = read(import_only=True)
    assert (import_wh, export_wh, values.power_w) == (70, 0, None)


def test_a_reading_that_the_disk_refuses_is_not_sent_until_it_is_stored(scripted):
    scripted.step(at=CALENDAR.start(NOON))
    scripted.db.execute("PRAGMA query_only = ON")
    scripted.step(at=CALENDAR.end(NOON), used_wh=300)
    assert not scripted.link.take(Readings)
    assert "cannot write to the disk" in scripted.gateway.problems.current()["disk"]
    scripted.db.execute("PRAGMA query_only = OFF")
    scripted.step(at=CALENDAR.end(NOON + 1), used_wh=100)
    assert scripted.stored() == [(NOON, 300, MEASURED), (NOON + 1, 100, MEASURED)]


def test_a_crash_between_any_two_statements_neither_loses_nor_doubles_energy(scripted):
    scripted.step(at=CALENDAR.start(NOON))
    for crash_at, slot in enumerate(range(NOON, NOON + 5)):
        statements = []

        def authorise(action, *_, seen=statements, last=crash_at):
            seen += [action] * (action in (sqlite3.SQLITE_TRANSACTION, sqlite3.SQLITE_INSERT))
            return sqlite3.SQLITE_DENY if len(seen) > last else sqlite3.SQLITE_OK

        scripted.db.set_authorizer(authorise)
        try:
            scripted.step(at=CALENDAR.end(slot), used_wh=100)
        except sqlite3.DatabaseError:
            assert crash_at < 4  # Begin, the tally, the reading, commit.
        scripted.restart()
        scripted.step()
    assert scripted.stored() == [(slot, 100, MEASURED) for slot in range(NOON, NOON + 5)]


def test_devices_are_released_at_the_start_during_an_override_and_when_the_plan_ends(scripted):
    def doing(at):
        scripted.commands, scripted.released = [], 0
        scripted.step(at=at)
        return len(scripted.commands), scripted.released

    start = CALENDAR.start(DAY.start)
    scripted.step(PLANNED)
    assert scripted.released == 1
    assert doing(start) == (1, 0)
    Override(scripted.path).set(start + 3600)
    assert [doing(start + seconds) for seconds in (10, 3590, 3600)] == [(0, 1), (0, 0), (1, 0)]
    assert doing(CALENDAR.start(DAY.stop)) == (0, 1)
