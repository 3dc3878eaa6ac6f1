import math
from datetime import date

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import json

from peerwatt_edge.readings.apportion import Sample
from peerwatt_edge.readings.counters import CounterRules, CounterState, advance
from peerwatt_market.slots import Calendar
from peerwatt_market.statement import Quality

CALENDAR = Calendar(15, "UTC")
SUPPLY_W = 3 * 35 * 230
RULES = CounterRules(CALENDAR, SUPPLY_W)
SPARSE = CounterRules(CALENDAR, SUPPLY_W, gap_seconds=math.inf)
MEASURED, ESTIMATED, HELD = Quality.MEASURED, Quality.ESTIMATED, Quality.HELD


def count(samples, rules=RULES, **common):
    state, slots = None, []
    for sample in samples:
        state, more = advance(state, sample if isinstance(sample, Sample) else Sample(*sample, **common), rules)
        slots += more
    return state, slots


def slots_of(*samples, rules=SPARSE, **common):
    return [(energy.net_wh, energy.quality) for _, energy in count(samples, rules, **common)[1]]


def one_slot(*imports_wh, **common):
    """The slot in which the import counter shows these values three seconds apart, and then stays."""
    (slot,) = slots_of(*((3 * i, wh, 0) for i, wh in enumerate(imports_wh)), (900, imports_wh[-1], 0), **common)
    return slot


def test_a_slot_is_import_minus_export():
    assert slots_of((0, 5000, 900), (450, 5400, 900), (900, 5400, 1000)) == [(300, MEASURED)]


def test_a_gap_is_shared_out_and_marked_estimated():
    slots = slots_of((0, 0, 0), (2700, 1000, 0), (3600, 1100, 0))
    assert slots == [(333, ESTIMATED), (334, ESTIMATED), (333, ESTIMATED), (100, MEASURED)]


def test_a_slot_that_began_before_the_first_sample_is_estimated():
    assert slots_of((600, 0, 0), (900, 50, 0)) == [(50, ESTIMATED)]


def test_a_zero_after_a_reboot_never_becomes_the_baseline():
    assert one_slot(3737, 0, 3746) == (9, MEASURED)
    assert one_slot(500, 0, 509) == (9, MEASURED)


def test_a_zero_as_the_very_first_sample_books_nothing():
    assert one_slot(0, 3746, 3747, 3748, 3750) == (4, ESTIMATED)


def test_failed_reads_that_software_turned_into_zeros_book_nothing():
    exports = [35_600, *[0] * 20, 35_600, *[0] * 20, 35_600]
    assert slots_of(*((10 * i, 0, wh) for i, wh in enumerate(exports)), (900, 0, 35_600)) == [(0, MEASURED)]


def test_a_counter_that_steps_back_by_a_digit_keeps_its_highest_value():
    samples = (0, 20_292_800, 0), (900, 20_292_700, 0), (1800, 20_292_900, 0)
    assert slots_of(*samples) == [(0, MEASURED), (100, MEASURED)]


def test_a_counter_that_really_resets_starts_anew_and_the_slot_is_flagged():
    assert one_slot(5000, 0, 10, 20, 30) == (30, ESTIMATED)


def test_a_counter_that_dips_books_only_its_true_advance():
    assert one_slot(5000, 4200, 5010) == (10, MEASURED)


def test_a_reset_that_was_believed_and_then_ends_is_not_counted_twice():
    assert one_slot(5000, 0, 10, 20, 30, 5040, 5050, 5060, 5070) == (70, ESTIMATED)


def test_one_counter_at_zero_while_the_other_moves_loses_nothing():
    stuck = [(10 * i, 0, 9000 + i) for i in range(1, 60)]
    back = [(10 * i, 52_000, 9000 + i) for i in range(60, 91)]
    assert slots_of((0, 50_000, 9000), *stuck, *back) == [(2000 - 90, ESTIMATED)]


def test_a_leap_past_the_supplys_rating_is_held_with_the_suspect_energy():
    after = [(900 + 10 * i, 1_311_000 + i, 0) for i in range(4)]
    assert slots_of((0, 290_000, 0), *after, (1800, 1_311_200, 0)) == [(1_021_000, HELD), (200, MEASURED)]


def test_a_leap_that_passes_at_once_is_ignored_even_after_a_gap():
    samples = (0, 1000, 0), (3600, 40_000, 0), (3610, 1400, 0), (3620, 1401, 0)
    assert [wh for wh, _ in slots_of(*samples, rules=RULES)] == [100, 99, 100, 100]


def test_a_coarse_step_is_shared_by_measured_power_and_the_total_kept():
    def slots(*powers_w):
        counters = 53_740_000, 53_740_000, 53_743_000
        samples = [(900 * i, wh, 0, w) for i, (wh, w) in enumerate(zip(counters, powers_w, strict=True))]
        return slots_of(*samples, resolution_wh=1000)

    assert slots(8200, 8200, 8200) == [(1500, ESTIMATED), (1500, ESTIMATED)]
    assert slots(0, 8000, 8000) == [(1000, ESTIMATED), (2000, ESTIMATED)]


def test_slots_wait_for_a_coarse_step_for_an_hour_at_most_and_not_at_all_if_nothing_flows():
    assert slots_of((0, 500, 0, 0), (900, 500, 0, 0), resolution_wh=100) == [(0, ESTIMATED)]
    trickle = [(900 * i, 500, 0, 5) for i in range(5)]
    assert slots_of(*trickle[:4], resolution_wh=100) == []
    assert slots_of(*trickle, resolution_wh=100) == [(0, ESTIMATED)] * 4


@pytest.mark.parametrize("new_wh", [0, 5030, 750_000])
def test_another_serial_number_is_another_meter_whatever_it_shows(new_wh):
    old = [Sample(10 * i, 5000 + 10 * i, 0, serial="old") for i in range(3)]
    new = [Sample(100 + 100 * i, new_wh + 5 * i, 0, serial="new") for i in range(9)]
    assert slots_of(*old, *new) == [(20 + 40, ESTIMATED)]


def test_slots_in_which_no_meter_counted_are_held_and_not_billed_as_zero():
    new = [(2700 + 300 * i, 10 * i, 0) for i in range(4)]
    assert slots_of((0, 9000, 0), *new) == [(0, HELD), (0, HELD), (0, HELD), (30, MEASURED)]


def test_a_side_counter_that_is_missing_or_jumps_is_unknown_and_spoils_nothing():
    sides = [(0, 100), (50, 300), (None, 0), (90, 40), (70, 50)]
    _, slots = count([(900 * i, 10 * i, 0, None, *side) for i, side in enumerate(sides)], SPARSE)
    found = [(energy.net_wh, energy.devices_wh, energy.solar_wh) for _, energy in slots]
    assert found == [(10, 50, 200), (10, None, None), (10, None, 40), (10, -20, 10)]


@pytest.mark.parametrize(("day", "count_"), [(date(2026, 3, 29), 92), (date(2026, 10, 25), 100)])
def test_a_day_on_which_the_clocks_change_has_each_of_its_slots_once(day, count_):
    berlin = Calendar(15, "Europe/Berlin")
    start = berlin.start(berlin.day(day).start)
    _, slots = count([(start + 60 * i, 2 * i, 0) for i in range(15 * count_ + 1)], CounterRules(berlin, SUPPLY_W))
    assert [slot for slot, _ in slots] == list(berlin.day(day))
    assert {(energy.net_wh, energy.quality) for _, energy in slots} == {(30, MEASURED)}


GLITCHES = {
    "none": lambda wh, size: wh,
    "zero": lambda wh, size: 0,
    "restart": lambda wh, size: wh - 10**7,
    "back": lambda wh, size: wh - size,
    "up": lambda wh, size: wh + size,
}
EPISODES = st.tuples(
    st.sampled_from([*GLITCHES, "gap", "crash", "exchange"]),
    st.sampled_from([(0,), (1,), (0, 1)]),  # Which counters.
    st.integers(1, 12),  # For how many polls.
    st.sampled_from([1, 100, 300, 800, 5000, 1_021_000]),
    st.integers(-6000, 6000),
)


@settings(max_examples=400)
@given(st.lists(EPISODES, min_size=1, max_size=8), st.sampled_from([1, 10, 100]))
def test_glitches_gaps_restarts_and_exchanges_never_invent_or_lose_energy(episodes, resolution_wh):
    time, true, serial, advance_wh = 0, [10**7, 10**7], 0, 0
    state, slots = None, []

    def shown():
        return [int(wh // resolution_wh * resolution_wh) for wh in true]

    def poll(power_w, seconds=10, spoil=lambda counters: counters):
        nonlocal time, advance_wh, state
        before = shown()
        time += seconds
        true[power_w < 0] += abs(power_w) * seconds / 3600
        advance_wh += (shown()[0] - before[0]) - (shown()[1] - before[1])
        sample = Sample(time, *spoil(shown()), power_w, resolution_wh=resolution_wh, serial=str(serial))
        state, more = advance(state, sample, RULES)
        slots.extend(more)

    poll(0)
    for kind, which, polls, size, power_w in episodes:
        if kind == "gap":
            poll(power_w, seconds=polls * 1000)
        elif kind == "crash":
            state = json.decode(json.encode(state), type=CounterState)
        elif kind == "exchange":
            true, serial = [10**7 + size, 10**7 + polls], serial + 1
            poll(0)
        for _ in range(polls if kind in GLITCHES else 0):
            glitch = GLITCHES[kind]
            poll(power_w, spoil=lambda shown: [glitch(wh, size) if i in which else wh for i, wh in enumerate(shown)])  # noqa: B023
        # Long enough for each counter to pass any value that a believable glitch gave it.
        for index in range(24):
            poll(20_000 if index % 2 else -20_000, seconds=20)

    assert [slot for slot, _ in slots] == list(range(time // 900))
    assert sum(energy.net_wh for _, energy in slots) + state.open_slot.net_wh == advance_wh
    assert state.suspect_samples == ()
    for _, energy in slots:
        assert energy.quality is HELD or 0 <= energy.import_wh <= RULES.most_wh(900, state.last)


def test_the_counters_state_is_stored_under_the_names_of_the_first_release():
    sample = '{"time":1.0,"import_wh":2,"export_wh":3}'
    stored = (
        f'{{"last":{sample},"gathered":{{"import_wh":4,"export_wh":0,"devices_wh":0,"solar_wh":0,"quality":0}},'
        f'"trail":[{sample}],"doubted":[{sample},{sample}],'
        '"former":{"time":1.0,"unseen_seconds":5.0,"import_wh":-6,"export_wh":0}}'
    )
    state = json.decode(stored, type=CounterState)
    assert (state.open_slot.import_wh, len(state.pending_samples), len(state.suspect_samples)) == (4, 1, 2)
    assert state.last_jump.import_wh == -6
    assert json.encode(state).decode() == stored
